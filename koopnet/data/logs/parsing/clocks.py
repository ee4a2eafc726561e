"""Finding what gives a table its times: a clock under any name, a step, or a sample rate."""

import re
from collections.abc import Sequence

import numpy as np

from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.notation.cells import match_quantity, tidy
from koopnet.data.logs.notation.dates import PANDAS_INDEX, names_times
from koopnet.data.logs.notation.units import split_heading, to_si
from koopnet.data.logs.parsing.columns import WantedColumn, listing, missing_column_error, name_key
from koopnet.data.logs.parsing.numbers import NumberParser, to_numbers
from koopnet.data.logs.parsing.rounded_clocks import unrounded
from koopnet.data.logs.parsing.time_units import UnitlessClock
from koopnet.data.logs.parsing.times import Times, epoch_unit, from_numbers, from_stamps, holds_stamps
from koopnet.data.logs.settings import ATTITUDE_ROLES, LogSettings
from koopnet.errors import DataError

_RATE_NAME = re.compile(r"(sampl(e|ing) ?(rate|freq(uency)?)|fs)( hz)?")
_STEP_NAME = re.compile(
    r"(ts|dt|delta ?t(ime)?|time ?step|sampl(e|ing) ?(time|period|interval))( ?(s|sec|ms|us))?"
)
_CLOCK_NAME = re.compile(
    r"time|stamp|elapsed|clock|\bdate|\bepoch|zeit|temps|tiempo|\b(t|tout|utc|met|tow|x value|secs?|seconds"
    r"|millis|micros|nanos|[mun]s|[mun]sec|(milli|micro|nano)seconds)\b"
)
_NEEDS_SECONDS = {*ATTITUDE_ROLES, "velocity", "rate"}
_SPREADSHEET_DAYS = (36526, 73050)  # the years 2000 to 2100
_MOST_CANDIDATES = 8


def _words(name: str) -> str:
    return name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_heading(name)[0]))


def _names_a_step(name: str) -> bool:
    return bool(_STEP_NAME.fullmatch(_words(name)) or _STEP_NAME.fullmatch(name.lower()))


def find_clock(table: Table, settings: LogSettings, taken: Sequence[int] = ()) -> list[int]:
    """The columns of a table's times: those named, or else the one that is not `taken` and plainly is."""
    if settings.sample_rate is not None:
        return []
    found = []
    for wanted in (WantedColumn("time", name) for name in settings.time or [table.clock] * bool(table.clock)):
        if len(indices := wanted.find(table)) != 1:
            raise missing_column_error(wanted, [table])
        found += indices
    if found:
        return found
    free = {index: column for index, column in enumerate(table.columns) if index not in taken}
    found = [i for i, column in free.items() if any(map(names_times, (column.name, *column.aliases[:1])))]
    if len(found) > 1:  # Ts is a clock only if there is no other
        found = [index for index in found if not _names_a_step(free[index].name)] or found
    found = found or _other_clocks(table, free, settings)
    found = [index for index in found if not free[index].inherited] or found
    if len(found) > 1:
        names = ", ".join(free[index].name for index in found)
        raise DataError(f"{table} has several columns that may be its times: {names}. Pass --time.")
    return found


def _other_clocks(table: Table, free: dict[int, Column], settings: LogSettings) -> list[int]:
    """Columns that rise like a clock and have a fitting name, unit or place; or else hold the step."""
    free = {index: column for index, column in free.items() if not column.array}
    named = [
        index
        for index, column in free.items()
        if _CLOCK_NAME.search(_words(column.name)) or (to_si(column.unit.lower()) or (0, ""))[1] == "s"
    ]
    others = [index for index, column in free.items() if index == 0 or column.name == PANDAS_INDEX]
    candidates = list(dict.fromkeys([*named[:_MOST_CANDIDATES], *others]))
    if not candidates or (not named and any(map(_gives_the_step, table.constants))):
        return [index for index, column in free.items() if _names_a_step(column.name)]
    clocks, suspects = [], []
    for index, cells in zip(candidates, table.load(candidates), strict=True):
        step, name = _rising_step(table, free[index], cells, settings), free[index].name
        is_index = name in (PANDAS_INDEX, "Unnamed: 0", "index") or (name == "1" and not table.hint)
        if step is None or (settings.dt and step >= 1 and not free[index].unit):
            continue
        if (
            (index in named and (step != 1 or free[index].unit or not _names_a_step(name)))
            or (is_index and step < 1)
            or step == 0
        ):
            clocks.append(index)
        elif step != 1 and not settings.dt:
            suspects.append(name)
    clocks = clocks or [index for index, column in free.items() if _names_a_step(column.name)]
    if suspects and not clocks:
        raise DataError(
            f'Column "{suspects[0]}" of {table} rises like a clock. If it is one, pass --time '
            f'"{suspects[0]}"; '
            "otherwise give --sample-rate in Hz."
        )
    return clocks


def _rising_step(table: Table, column: Column, cells: np.ndarray, settings: LogSettings) -> float | None:
    """The usual step of a column that rises as steadily as a clock, 0 for dates, and otherwise None."""
    if holds_stamps(cells):
        return 0.0 if len(set(cells[:1000].tolist())) > min(len(cells), 1000) / 10 else None
    try:
        values = to_numbers(cells, table, column.name, settings.missing, settings.decimal)[0]
    except DataError:  # a clock with a bad cell is still the clock, and reading it names that cell
        numbers = [cell for cell in cells.tolist() if match_quantity(tidy(str(cell)))]
        if not len(cells) / 2 < len(numbers) < len(cells):
            return None
        return _rising_step(table, column, np.array(numbers, object), settings)
    values = values[~np.isnan(values)]
    steps = np.diff(np.unique(values))
    if len(steps) < max(2, len(values) / 10):
        return None
    step = float(np.median(steps))
    is_even = np.mean(np.abs(steps - step) < 0.3 * step) > 0.8
    rises = np.mean(np.diff(values) >= 0) > 0.9
    if _CLOCK_NAME.search(_words(column.name)):  # it may jitter, or its rows may be shuffled
        return step if rises or (is_even and len(steps) > 0.95 * len(values)) else None
    return step if is_even and rises else None


def _gives_the_step(name: str) -> bool:
    return _names_a_step(name) or bool(_RATE_NAME.fullmatch(_words(name)))


def read_clock(
    parser: NumberParser,
    columns: Sequence[tuple[Column, np.ndarray]],
    rows: int,
    roles: set[str],
    signals: Sequence[np.ndarray],
) -> tuple[Times, np.ndarray, UnitlessClock | None]:
    """The times of the rows, the same as the file writes them, and the clock if it states no unit."""
    if not columns:
        t = np.arange(rows) * _stated_step(parser, roles)
        return Times(0.0, t), t, None
    (column, cells), table = columns[0], parser.table
    if holds_stamps(cells):
        if len(columns) > 1:
            cells = np.array([f"{a} {b}".strip() for a, b in zip(cells, columns[1][1], strict=True)], object)
        times, doubt = from_stamps(cells, table, column.name, parser.settings), None
        if np.isnan(times.t).all():
            raise _no_times(table, column)
    else:
        values, size, doubt = _counts(parser, column, cells)
        if _names_a_step(column.name) and (summed := _summed_steps(values)) is not None:
            parser.report.add(parser.name, f'Took the step from column "{column.name}"')
            return Times(0.0, summed * size), summed * size, doubt
        if len(columns) > 1:
            fractions, small, _ = _counts(parser, *columns[1])
            if size != 1 or small >= 1:
                raise DataError(
                    "Two --time columns must be a date and a time of day, or seconds and their fraction with "
                    f"its unit, as in --units {columns[1][0].name}=ns."
                )
            times = from_numbers(values, size)
            times, doubt = Times(times.start, np.round(times.t + fractions * small, 9)), None
            cells = times.start + times.t
        else:
            even = unrounded(values, signals)
            parser.report.add(
                parser.name, "Restored an even clock that was saved with few digits", even is not values
            )
            times = from_numbers(even, size)
    if not parser.settings.time and not table.is_topic:
        parser.report.add(parser.name, f'Took the times from column "{column.name}"')
    return times, cells, doubt


def _summed_steps(values: np.ndarray) -> np.ndarray | None:
    """The times that a column of steps gives, or None if it rises as a clock does."""
    known = values[~np.isnan(values)]
    if known.max() <= 0 or known.min() < 0 or (len(known) > 1 and np.mean(np.diff(known) > 0) > 0.8):
        return None
    if not np.ptp(known[known > 0]):
        return np.arange(len(values)) * known.max()
    if len(known) < len(values) - 1 or np.quantile(known, 0.9) > 3 * np.quantile(known, 0.1):
        return None
    return np.append(0, np.cumsum(values[:-1] if np.isnan(values[-1]) else values[1:]))


def _no_times(table: Table, column: Column) -> DataError:
    return DataError(f'Column "{column.name}" of {table} holds no times. Name another with --time.')


def _counts(
    parser: NumberParser, column: Column, cells: np.ndarray
) -> tuple[np.ndarray, float, UnitlessClock | None]:
    """Numeric times, the seconds in their unit, and the clock if that unit is only assumed."""
    values, unit = parser.numbers("time", column, cells)
    if np.isnan(values).all() or np.nanmax(np.abs(values)) > 1e30:
        raise _no_times(parser.table, column)
    if unit and unit.lower() not in ("utc", "unix", "epoch"):
        size = parser.size("time", column, unit)
        parser.report.add(
            parser.name, f"Converted time from {unit} to s", size != 1 and not parser.table.is_topic
        )
        return values, size, None
    where = f'Column "{column.name}" of {parser.table}'
    if unit := epoch_unit(values):
        parser.report.add(parser.name, f"Took the times as {unit} since 1970")
    known = np.unique(values[~np.isnan(values)])
    step = np.median(np.diff(known)) if len(known) > 1 else 1.0
    daily = step < 1e-3 or abs(step * 1e3 - round(step * 1e3)) > 0.01 or "date" in column.name.lower()
    if _SPREADSHEET_DAYS[0] < known[0] <= known[-1] < _SPREADSHEET_DAYS[1] and daily and step < 1.5:
        raise DataError(f"{where} may hold a spreadsheet's days. Pass --units time=day, or time=s.")
    if not unit and 1.99e13 < known[0] <= known[-1] < 2.1e13:
        raise DataError(f"{where} may hold dates as YYYYMMDDhhmmss. Write them as 2024-01-31 13:45:00.")
    doubt = UnitlessClock(where, column.name, unit, not (known % 1).any())
    return values, parser.size("time", column, unit or "s"), doubt


def _stated_step(parser: NumberParser, roles: set[str]) -> float:
    """The seconds between the rows of a table without times."""
    table, settings = parser.table, parser.settings
    rate, constants = settings.sample_rate, {name_key(name): name for name in table.constants}
    if rate is None and (
        rate := min(filter(_gives_the_step, table.constants), key=_names_a_step, default=None)
    ):
        if _names_a_step(rate) and table.constants[rate] <= 0:  # MATLAB's mark of an unspecified step
            rate = None
        else:
            parser.report.add(
                parser.name, f'Took the {"step" if _names_a_step(rate) else "sample rate"} from "{rate}"'
            )
    if isinstance(rate, str):
        name = constants.get(name_key(rate), "")
        if not 1e-12 < table.constants.get(name, 0) < 1e15:
            raise DataError(
                f'{table} has no positive number "{rate}". Give --sample-rate in Hz, or one of its single '
                f"numbers: {', '.join(table.constants) or 'it has none':.300}."
            )
        if not _names_a_step(name):
            return 1 / table.constants[name]
        column = Column(name, unit=split_heading(name)[1])
        values, unit = parser.numbers("time", column, np.array([table.constants[name]]))
        return float(values[0]) * parser.size("time", column, unit or "s")
    if rate is not None:
        return 1 / rate
    if settings.dt is None and roles & _NEEDS_SECONDS:
        raise DataError(
            f"{table} has no column that is plainly its times. Name one with --time, or pass --sample-rate "
            f"in Hz. Its columns are {listing(table)}.{table.hint}"
        )
    step = settings.dt or 1.0
    parser.report.add(parser.name, f"Found no times, so took the rows as {step:g} s apart; see --sample-rate")
    return step
