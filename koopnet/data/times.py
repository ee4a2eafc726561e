"""Times as logs write them: seconds, counts since 1970, dates with times, or times of day."""

import math
import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from koopnet.data.cells import LONGEST, is_placeholder, plain
from koopnet.data.settings import LogSettings
from koopnet.data.table import Table
from koopnet.errors import DataError

_DAY = 86400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    rf"\d{{1,4}}-\d\d?-\d{{1,4}}|\d{{1,4}}/\d\d?/\d{{1,4}}|\d{{4}}\.\d\d?\.\d\d?"
    r"|\d\d?\.\d\d?\.(?:\d\d){1,2}|\d{1,5} days?(?= \d)"
    rf"|\d{{4}}[-/]\d{{3}}|\d{{8}}(?=[T_ ]\d)|\d{{1,4}}[ /-]{_MONTH}[ /-]\d{{1,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{{0,6}},? )?(?P<date>{_DATE})?"
    r"(?:(?(date)(?:,? +|[T_]))"
    r"(?P<clock>\d{1,3}:\d\d(?::\d\d)?|(?<=[T_ ])\d{6})"
    r"(?:[.,](?P<fraction>\d+)|(?<=:\d\d:\d\d):(?P<ms>\d{3}))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT|[A-Z]{1,3}T)? ?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_NAME = re.compile(r"(t|time|time ?stamp|date ?time|epoch|utc)( ?(s|sec|ms|us|ns|utc))?", re.IGNORECASE)
_EPOCH_UNITS = {"s": 1.0, "ms": 1e3, "µs": 1e6, "ns": 1e9}
_EPOCH_RANGE = (9.4e8, 4.2e9)  # the years 2000 to 2100


class Times(NamedTuple):
    """Seconds `t` after `start`, kept apart so that a large origin costs no digits. NaN where unknown."""

    start: float
    t: np.ndarray


def names_times(name: str) -> bool:
    """Whether a name is a usual one for a column of times."""
    return bool(_NAME.fullmatch(plain(name).replace("_", " ")))


def stamp(cell: str) -> re.Match[str] | None:
    """The fields of a plain cell that is a date, a time of day, or both."""
    match = _STAMP.fullmatch(cell) if len(cell) <= LONGEST else None
    return match if match and (match["date"] or match["clock"]) else None


def holds_stamps(cells: np.ndarray) -> bool:
    """Whether a column holds dates or times of day, rather than numbers."""
    if cells.dtype.kind in "biufmM":
        return cells.dtype.kind in "mM"
    given = (cell for cell in map(plain, map(str, cells)) if not is_placeholder(cell))
    return stamp(next(given, "")) is not None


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
    """Times from dates and times of day. One without an offset is UTC; leap seconds are not counted."""
    if cells.dtype.kind in "mM":
        zero = np.zeros(1, cells.dtype)[0]
        first = np.append(cells[~np.isnat(cells)], zero)[0]
        second = np.timedelta64(1, "s")
        return Times(float((first - zero) / second), (cells - first) / second)

    def refuse(row: int, why: str) -> DataError:
        return DataError(f"{table.locate(row, name)} holds {str(cells[row]).strip()!r:.60}, {why}")

    found, order, missing = {}, settings.date_order, {word.lower() for word in settings.missing}
    for row, cell in enumerate(map(plain, map(str, cells.tolist()))):
        if match := stamp(cell):
            found[row] = match
        elif not is_placeholder(cell) and cell.lower() not in missing:
            raise refuse(row, "which is not a time. Write it as 2024-01-31 13:45:00.25, or in seconds.")
    first, dated = next((row, bool(match["date"])) for row, match in found.items())
    dates = dict.fromkeys(match["date"] for match in found.values() if match["date"])
    dotted = any("." in text for text in dates)  # those who write 01.02.2024 put the day first
    orders = [order] if order else ["dmy"] if dotted else ["dmy", "mdy"]
    possible = [each for each in orders if all(_days(text, each) is not None for text in dates)]
    if len({tuple(_days(text, each) for text in dates) for each in possible}) > 1 or (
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
        days = _days(match["date"], (possible or orders)[0]) if match["date"] else 0
        seconds = _seconds(match, minutes_first)
        if days is None or seconds is None or bool(match["date"]) != dated:
            raise refuse(row, "which is no valid time like the others. Correct it, or check --date-order.")
        whole[row], fraction[row] = days * _DAY + seconds, float(f"0.{match['fraction'] or match['ms'] or 0}")
    if not dated:  # a clock passes midnight, or a spreadsheet's mm:ss.0 passes the hour
        period = 3600 if minutes_first else _DAY
        whole[list(found)] = np.unwrap(whole[list(found)], period=period, discont=0.9 * period)
    t = np.round((whole - whole[first]) + (fraction - fraction[first]), 9)
    return Times(float(whole[first] + fraction[first]), t)


@lru_cache(maxsize=4096)
def _days(text: str, order: str) -> int | None:
    """Days since 1970, or None for no such date. A four-digit year or a month's name overrules `order`."""
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    try:
        if fields[-1].startswith("day"):  # a duration, as pandas writes it
            return int(fields[0])
        if len(fields) == 2:
            day = date(int(fields[0]), 1, 1).toordinal() + int(fields[1]) - 1
            return (
                day - date(1970, 1, 1).toordinal() if date.fromordinal(day).year == int(fields[0]) else None
            )
        if len(fields) == 1:
            fields = [text[:4], text[4:6], text[6:]]
        if fields[0].isalpha():
            order = "mdy"
        elif len(fields[0]) == 4:
            order = "ymd"
        elif fields[1].isalpha() and (order == "mdy" or len(fields[2]) == 4):
            order = "dmy"
        numbers = [_MONTHS.index(field[:3]) + 1 if field.isalpha() else int(field) for field in fields]
        year, month, day = (numbers[order.index(letter)] for letter in "ymd")
        year += 0 if year >= 100 else 2000 if year < 70 else 1900
        return (date(year, month, day) - date(1970, 1, 1)).days
    except ValueError:
        return None


def _seconds(match: re.Match[str], minutes_first: bool) -> int | None:
    """Whole seconds since midnight UTC, or None for no such time."""
    clock = match["clock"] or "0:00"
    fields = [int(field) for field in (clock.split(":") if ":" in clock else re.findall("..", clock))]
    if len(fields) == 2 and (match["fraction"] or minutes_first):
        return None if not minutes_first or fields[1] > 59 else 60 * fields[0] + fields[1]
    hour, minute, second = [*fields, 0][:3]
    if minute > 59 or second > 60 or (match["date"] and hour > 24) or (match["half"] and hour > 12):
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    offset = (match["offset"] or "+00").replace(":", "").ljust(5, "0")
    ahead = int(offset[0] + "1") * (3600 * int(offset[1:3]) + 60 * int(offset[3:]))
    return 3600 * hour + 60 * minute + second - ahead
