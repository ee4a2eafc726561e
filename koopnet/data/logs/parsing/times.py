"""Times as logs write them: seconds, counts since 1970, dates with times, or times of day."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.notation.cells import is_placeholder, tidy
from koopnet.data.logs.notation.dates import (
    LEAP_MIDNIGHTS,
    days_since_1970,
    is_leap_second,
    match_stamp,
    seconds_of_day,
)
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError

_DAY = 86400
_EPOCH_UNITS = {"s": 1.0, "ms": 1e3, "µs": 1e6, "ns": 1e9}
_EPOCH_RANGE = (9.4e8, 4.2e9)  # the years 2000 to 2100


class Times(NamedTuple):
    """Seconds `t` after `start`, kept apart so that a large origin costs no digits. NaN where unknown."""

    start: float
    t: np.ndarray

    def since(self, start: float) -> np.ndarray:
        """Seconds after another origin. Differences of large origins are exact only to a microsecond."""
        return np.round(self.t + round(self.start - start, 6 if abs(start) > 1e6 else 9), 9)


def holds_stamps(cells: np.ndarray) -> bool:
    """Whether a column holds dates or times of day, rather than numbers."""
    if cells.dtype.kind in "biufmM":
        return cells.dtype.kind in "mM"
    given = (cell for cell in map(tidy, map(str, cells)) if not is_placeholder(cell))
    return match_stamp(next(given, "")) is not None


def epoch_unit(values: np.ndarray) -> str:
    """The unit in which all of these numbers are times of this century since 1970, or ""."""
    low, high = np.nanmin(values), np.nanmax(values)
    for unit, count in _EPOCH_UNITS.items():
        if _EPOCH_RANGE[0] * count < low and high < _EPOCH_RANGE[1] * count:
            return unit
    return ""


def from_numbers(values: np.ndarray, size: float) -> Times:
    """Times from counts of a unit of `size` seconds, of which at least one is known."""
    start = np.nanmin(values)
    # Digits below the resolution of the largest count are rounding, which would depend on the origin.
    resolution = 2 * np.spacing(np.nanmax(np.abs(values))) * size
    decimals = min(math.floor(-math.log10(max(resolution, 1e-30))), 15)
    return Times(float(start * size), np.round((values - start) * size, decimals))


def from_stamps(cells: np.ndarray, table: Table, name: str, settings: LogSettings) -> Times:
    """Times from dates and times of day. One without an offset is UTC."""
    if cells.dtype.kind in "mM":
        zero = np.zeros(1, cells.dtype)[0]
        first = np.append(cells[~np.isnat(cells)], zero)[0]
        second = np.timedelta64(1, "s")
        return Times(float((first - zero) / second), (cells - first) / second)

    def refuse(row: int, why: str) -> DataError:
        return DataError(f"{table.locate(row, name)} holds {str(cells[row]).strip()!r:.60}, {why}")

    found, order, missing = {}, settings.date_order, {word.lower() for word in settings.missing}
    for row, cell in enumerate(map(tidy, map(str, cells.tolist()))):
        if match := match_stamp(cell):
            found[row] = match
        elif not is_placeholder(cell) and cell.lower() not in missing:
            raise refuse(row, "which is not a time. Write it as 2024-01-31 13:45:00.25, or in seconds.")
    first, dated = next((row, bool(match["date"])) for row, match in found.items())
    dates = dict.fromkeys(match["date"] for match in found.values() if match["date"])
    dotted = any("." in text for text in dates)  # those who write 01.02.2024 put the day first
    orders = [order] if order else ["dmy"] if dotted else ["dmy", "mdy"]
    possible = [each for each in orders if all(days_since_1970(text, each) is not None for text in dates)]
    if len({tuple(days_since_1970(text, each) for text in dates) for each in possible}) > 1 or (
        not order and any(re.fullmatch(r"\d\d?[/-]\d\d?[/-]\d\d", text) for text in dates) and len(dates) > 1
    ):
        raise refuse(first, "and the dates leave their order open. Pass --date-order dmy, mdy or ymd.")

    short = not dated and found[first]["clock"].count(":") == 1 and not found[first]["half"]
    if short and not found[first]["fraction"] and settings.units.get("time") not in ("s", "min"):
        raise refuse(
            first, "which may be hh:mm or mm:ss. Pass --units time=min for the first, time=s for the other."
        )
    minutes_first = short and (bool(found[first]["fraction"]) or settings.units["time"] == "s")

    whole, fraction = np.full((2, len(cells)), np.nan)
    for row, match in found.items():
        days = days_since_1970(match["date"], (possible or orders)[0]) if match["date"] else 0
        seconds = seconds_of_day(match, minutes_first)
        if days is None or seconds is None or bool(match["date"]) != dated:
            raise refuse(row, "which is no valid time like the others. Correct it, or check --date-order.")
        whole[row], fraction[row] = days * _DAY + seconds, float(f"0.{match['fraction'] or match['ms'] or 0}")
    in_leap = np.isin(np.arange(len(cells)), [row for row, match in found.items() if is_leap_second(match)])
    if not dated:  # a clock passes midnight, or a spreadsheet's mm:ss.0 passes the hour
        period = 3600 if minutes_first else _DAY
        whole[list(found)] = np.unwrap(whole[list(found)], period=period, discont=0.9 * period)
    whole += _leap_seconds(whole, fraction, in_leap, table.counts_leap_seconds)
    t = np.round((whole - whole[first]) + (fraction - fraction[first]), 9)
    return Times(float(whole[first] + fraction[first]), t)


def _leap_seconds(whole: np.ndarray, fraction: np.ndarray, in_leap: np.ndarray, is_utc: bool) -> np.ndarray:
    """How many leap seconds each row is later than its date says, from its whole seconds since 1970.

    Computers skip or smear a leap second. So it counts if a row falls in it, if the format states UTC, or if
    the step across it is a second shorter than the others.
    """
    counts, t = np.zeros(len(whole)), whole + fraction
    shown = {midnight for midnight in whole[in_leap].tolist() if midnight % _DAY == 0}
    for midnight in shown | {each for each in LEAP_MIDNIGHTS if np.nanmin(t) < each <= np.nanmax(t)}:
        later, steps = (whole >= midnight) & ~(in_leap & (whole == midnight)), np.diff(np.unique(t[t == t]))
        across = np.min(t[later], initial=np.inf) - np.max(t[t < midnight], initial=-np.inf)
        if midnight in shown or is_utc or abs(across + 1 - np.median(steps)) < 0.01:
            counts += later
    return counts - counts[~np.isnan(whole)][0]


def range_of(text: str, times: Times, table: Table, settings: LogSettings) -> tuple[float, float]:
    """The ends of a --time-range, in seconds since `times.start`."""
    ends = []
    for end, default in zip(map(str.strip, text.split("..")), (-math.inf, math.inf), strict=True):
        if re.fullmatch(r"\d+\.?\d*([eE]\d+)?|\.\d+", end):
            ends.append(np.nanmin(times.t) + float(end))
        elif (match := match_stamp(end)) and (bool(match["date"]) == (times.start > 10 * _DAY)):
            ends.append(
                from_stamps(
                    np.array([end], object), replace(table, lines=None), "--time-range", settings
                ).start
                - times.start
            )
        elif end:
            raise DataError(
                f'--time-range has the end "{end:.40}". Give seconds after the first row, or a date and time '
                f"as {table} has them."
            )
        else:
            ends.append(default)
    return ends[0], ends[1]
