"""One table's wanted columns as numbers: times in seconds, and states in SI units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.notation.units import ROLE_UNITS, split_heading, to_si, unit_in_name
from koopnet.data.logs.parsing.columns import WantedColumn, listing, name_key, time_columns
from koopnet.data.logs.parsing.numbers import equals_any, to_numbers
from koopnet.data.logs.parsing.times import Times, epoch_unit, from_numbers, from_stamps, holds_stamps
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import INPUT_ROLES, LogSettings
from koopnet.errors import DataError

_RATE_NAMES = ("sampling_rate", "sample_rate", "fs")
_NEEDS_SECONDS = ("quaternion", "euler", "velocity", "rate")
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0, -32768.0, 65535.0)
_SPREADSHEET_DAYS = (36526, 73050)  # the years 2000 to 2100


class ParsedColumn(NamedTuple):
    """One column, with its unit as it now is and whether that is the file's."""

    label: str
    values: np.ndarray
    unit: str
    converted: bool


@dataclass
class ParsedTable:
    """Columns on one clock. `stamps` are the times as the file writes them."""

    name: str
    tables: list[Table]
    times: Times
    stamps: np.ndarray
    series: dict[WantedColumn, list[ParsedColumn]]


def parse_table(
    table: Table, name: str, found: Mapping[WantedColumn, list[int]], settings: LogSettings, report: Report
) -> ParsedTable:
    """The columns that `found` gives for each reference, and their times."""
    indices = [index for group in found.values() for index in group]
    if len(set(indices)) < len(indices):
        twice = table.columns[next(index for index in indices if indices.count(index) > 1)].name
        raise DataError(f'Column "{twice}" of {table} is named twice. Give each column one role.')
    clock = time_columns(table, settings, indices)
    wanted = sorted({*clock, *indices})
    cells = dict(zip(wanted, table.load(wanted), strict=True))
    rows = max(map(len, cells.values()))
    inputs = {index for reference, group in found.items() if reference.role in INPUT_ROLES for index in group}
    if not rows or any(len(cells[i]) < rows - (i in inputs) for i in wanted):
        sizes = ", ".join(dict.fromkeys(f"{table.columns[i].name} {len(cells[i])}" for i in wanted))
        raise DataError(
            f"The columns of {table} need equally many rows, and not none; they have {sizes:.300}."
        )
    for remark, count in table.remarks.items():
        report.add(name, remark, count)

    reader = _ColumnParser(table, name, settings, report)
    series: dict[WantedColumn, list[ParsedColumn]] = {}
    for reference, group in found.items():
        series[reference] = [reader.series(reference, i, cells[i], rows, len(group)) for i in group]
    if clock:
        times = reader.times([(table.columns[index], cells[index]) for index in clock])
        stamps = cells[clock[0]]
        if len(clock) > 1:
            dated = holds_stamps(stamps)
            stamps = _side_by_side(stamps, cells[clock[1]]) if dated else times.start + times.t
    else:
        times = Times(0.0, np.arange(rows) * reader.step(found))
        stamps = times.t
    return ParsedTable(name, [table], times, stamps, series)


def _side_by_side(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.array([f"{a} {b}".strip() for a, b in zip(first, second, strict=True)], dtype=object)


def unit_keys(role: str, column: Column, reference: str = "") -> list[str]:
    """The keys of `units` that cover a column, the most particular first."""
    names = (reference, column.name, *column.aliases, *column.array, role)
    return [name_key(name) for name in names if name]


@dataclass
class _ColumnParser:
    table: Table
    name: str
    settings: LogSettings
    report: Report

    def _numbers(self, role: str, column: Column, cells: np.ndarray, key: str = "") -> tuple[np.ndarray, str]:
        """A column's numbers, and their unit by the settings, the cells, the header or the name."""
        values, unit = to_numbers(
            cells, self.table, column.name, self.settings.missing, self.settings.decimal
        )
        if unit and column.unit and (to_si(unit) or unit) != (to_si(column.unit) or column.unit):
            self.report.add(self.name, f'Took {column.name} in "{unit}", as its cells say against its header')
        unit = unit or column.unit
        declared = {name_key(name): each for name, each in self.settings.units.items()}
        given = next((declared[each] for each in unit_keys(role, column, key) if each in declared), "")
        if not unit and role in ROLE_UNITS and (unit := unit_in_name(column.name, ROLE_UNITS[role])) == "cm":
            if not given:
                raise DataError(
                    f'In column "{column.name}" of {self.table}, cm may mean centimetres or the centre of '
                    "mass. Pass --units position=cm, or position=m."
                )
            unit = given
        if given and to_si(unit) not in (None, to_si(given)):
            self.report.warn(
                f"{self.table} gives the {role} in {unit}, but --units says {given}, which is used."
            )
        unit = given or unit
        if "\ufffd" in unit:
            raise DataError(
                f'The unit of column "{column.name}" of {self.table} is not UTF-8 text. Name the file\'s '
                "code page, as in --encoding cp1252."
            )
        return values, unit

    def _size(self, role: str, column: Column, unit: str) -> float:
        known = to_si(unit)
        if known is None or known[1] != ROLE_UNITS[role]:
            other = "" if role == "time" else ", or name the column with --state"
            raise DataError(
                f'Column "{column.name}" of {self.table} is in "{unit}", which is no unit of {role} that '
                f"koopnet knows. Give its true unit, as in --units {role}={ROLE_UNITS[role]}{other}."
            )
        return known[0]

    def series(
        self, reference: WantedColumn, index: int, cells: np.ndarray, rows: int, width: int
    ) -> ParsedColumn:
        column, role = self.table.columns[index], reference.role
        label = str(reference) + (f"[{column.name.rpartition('[')[2]}" if width > 1 else "")
        if role == "episode":
            _, first, codes = np.unique(cells.astype(str), return_index=True, return_inverse=True)
            return ParsedColumn(label, first[codes].astype(float), "", False)
        values, unit = self._numbers(role, column, cells, str(reference))
        values = np.append(values, np.full(rows - len(values), np.nan))
        self._check_sentinels(label, values)
        size, si = 1.0, ROLE_UNITS.get(role, unit)
        if role == "euler" and not unit:
            raise DataError(
                f'{self.table} does not give the unit of "{column.name}". Pass --units euler=deg or '
                "euler=rad."
            )
        if role in ROLE_UNITS and unit:
            size = self._size(role, column, unit)
        elif role == "state" and unit not in ("in", "min"):  # as likely to be words as units
            size, si = to_si(unit) or (1.0, unit)
        if size != 1:
            self.report.add(self.name, f"Converted {role} from {unit} to {si}")
            label = split_heading(label)[0]
        with np.errstate(over="ignore"):
            values = values * size
        if (huge := np.abs(values) > 1e100).any():
            raise DataError(
                f"{self.table.locate(int(huge.argmax()), column.name)} holds {cells[huge.argmax()]}, which "
                "is too large to be a measurement. Correct it, or pass it to --missing."
            )
        return ParsedColumn(label, values, si, size != 1)

    def _check_sentinels(self, label: str, values: np.ndarray) -> None:
        marked = equals_any(values, _SENTINELS)
        others = np.abs(values[~marked & ~np.isnan(values)])
        if marked.any() and others.size and 3 * others.max() < abs(value := values[marked][0]):
            self.report.warn(
                f'Column "{label}" of {self.table} holds {value:g}, far from its other values. If that means '
                f"no value, pass --missing={value:g}."
            )

    def times(self, columns: Sequence[tuple[Column, np.ndarray]]) -> Times:
        column, cells = columns[0]
        if not self.settings.time:
            self.report.add(self.name, f'Took the times from column "{column.name}"')
        if holds_stamps(cells):
            if len(columns) > 1:
                cells = _side_by_side(cells, columns[1][1])
            times = from_stamps(cells, self.table, column.name, self.settings)
            if np.isnan(times.t).all():
                raise self._no_times(column)
            return times
        first, *second = (self._counts(*each) for each in columns)
        if second and (first[1] != 1 or second[0][1] >= 1):
            raise DataError(
                "Two --time columns must be a date and a time of day, or seconds and their fraction with its "
                f"unit, as in --units {columns[1][0].name}=ns."
            )
        times = from_numbers(*first)
        return Times(times.start, np.round(times.t + second[0][0] * second[0][1], 9)) if second else times

    def _no_times(self, column: Column) -> DataError:
        return DataError(f'Column "{column.name}" of {self.table} holds no times. Name another with --time.')

    def _counts(self, column: Column, cells: np.ndarray) -> tuple[np.ndarray, float]:
        """Numeric times, and the seconds in their unit."""
        values, unit = self._numbers("time", column, cells)
        if np.isnan(values).all() or np.nanmax(np.abs(values)) > 1e30:
            raise self._no_times(column)
        unit = "" if unit.lower() in ("utc", "unix", "epoch") else unit
        if not unit and (unit := epoch_unit(values)):
            self.report.add(self.name, f"Took the times as {unit} since 1970")
        elif not unit:
            self._check_seconds(column, values)
        elif self._size("time", column, unit) != 1:
            self.report.add(self.name, f"Converted time from {unit} to s")
        return values, self._size("time", column, unit or "s")

    def _check_seconds(self, column: Column, values: np.ndarray) -> None:
        """Doubt times without a unit that look like a count of something other than seconds."""
        known = np.unique(values[~np.isnan(values)])
        step = np.median(np.diff(known)) if len(known) > 1 else 1.0
        where = f'Column "{column.name}" of {self.table}'
        daily = step < 1e-3 or abs(step * 1e3 - round(step * 1e3)) > 0.01 or "date" in column.name.lower()
        if _SPREADSHEET_DAYS[0] < known[0] <= known[-1] < _SPREADSHEET_DAYS[1] and daily:
            raise DataError(f"{where} may hold a spreadsheet's days. Pass --units time=day, or time=s.")
        if 1.99e13 < known[0] <= known[-1] < 2.1e13:
            raise DataError(f"{where} may hold dates as YYYYMMDDhhmmss. Write them as 2024-01-31 13:45:00.")
        if step >= 2 and not (known % 1).any():
            self.report.add(
                self.name, "Took whole-number times as seconds; if they are not, pass --units time=ms"
            )

    def step(self, found: Mapping[WantedColumn, list[int]]) -> float:
        """The seconds between the rows of a table without times."""
        rate, constants = self.settings.sample_rate, {name_key(k): v for k, v in self.table.constants.items()}
        if rate is None and (
            rate := next((name for name in _RATE_NAMES if name_key(name) in constants), None)
        ):
            self.report.add(self.name, f'Took the sample rate from "{rate}"')
        if isinstance(rate, str):
            if not 1e-12 < constants.get(name_key(rate), 0) < 1e15:
                raise DataError(
                    f'{self.table} has no positive number "{rate}". Give --sample-rate in Hz, or one of its '
                    f"single numbers: {', '.join(self.table.constants) or 'it has none':.300}."
                )
            rate = constants[name_key(rate)]
        if rate is not None:
            return 1 / rate
        if self.settings.dt is None and any(reference.role in _NEEDS_SECONDS for reference in found):
            raise DataError(
                f"{self.table} has no column that is plainly its times. Name one with --time, or pass "
                f"--sample-rate in Hz. Its columns are {listing(self.table)}.{self.table.hint}"
            )
        step = self.settings.dt or 1.0
        self.report.add(self.name, f"Found no times, so took the rows as {step:g} s apart; see --sample-rate")
        return step
