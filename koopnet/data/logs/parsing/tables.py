"""One table's wanted columns as numbers: times in seconds, and states in SI units."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.notation.units import ROLE_UNITS, split_heading, to_si
from koopnet.data.logs.parsing import grouping
from koopnet.data.logs.parsing.clocks import find_clock, read_clock
from koopnet.data.logs.parsing.columns import WantedColumn
from koopnet.data.logs.parsing.numbers import NumberParser, equals_any
from koopnet.data.logs.parsing.time_units import UnitlessClock
from koopnet.data.logs.parsing.times import Times
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import INPUT_ROLES, STATE_ROLES, LogSettings
from koopnet.errors import DataError

_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0, -32768.0, 65535.0)


class ParsedColumn(NamedTuple):
    """One column, with its unit as it now is and whether that is the file's. Episodes' labels are text."""

    label: str
    values: np.ndarray
    unit: str
    converted: bool


@dataclass
class ParsedTable:
    """Columns on one clock.

    Attributes:
        name: What the report calls it.
        tables: The tables that it came from.
        times: The time of each row.
        stamps: The times as the file writes them.
        series: The columns that each wanted name stands for.
        clock: The columns that gave the times.
        doubt: The clock, if it states no unit.
        logged: By role, the rows that its own table has, if several were joined.
    """

    name: str
    tables: list[Table]
    times: Times
    stamps: np.ndarray
    series: dict[WantedColumn, list[ParsedColumn]]
    clock: list[Column]
    doubt: UnitlessClock | None
    logged: dict[str, np.ndarray] = field(default_factory=dict)


def parse_table(
    table: Table,
    name: str,
    found: Mapping[WantedColumn, list[int]],
    is_whole: bool,
    settings: LogSettings,
    report: Report,
) -> ParsedTable:
    """The columns that `found` gives, and their times. `is_whole` says that no other table will be joined."""
    original, indices = table, [index for group in found.values() for index in group]
    if len(set(indices)) < len(indices):
        twice = table.columns[next(index for index in indices if indices.count(index) > 1)].name
        raise DataError(f'Column "{twice}" of {table} is named twice. Give each column one role.')
    clock = find_clock(table, settings, indices)
    labels = [] if settings.episode else grouping.label_columns(table, [*clock, *indices])
    conditions = grouping.conditions(table, settings)
    wanted = sorted({*clock, *indices, *conditions})
    cells = dict(
        zip(
            [*wanted, *(rest := [i for i in labels if i not in wanted])],
            table.load([*wanted, *rest]),
            strict=True,
        )
    )
    rows = max(len(cells[index]) for index in wanted)
    inputs = {index for each, group in found.items() if each.role in INPUT_ROLES for index in group}
    if not rows or any(len(cells[i]) < rows - (i in inputs) for i in wanted):
        sizes = ", ".join(dict.fromkeys(f"{table.columns[i].name} {len(cells[i])}" for i in wanted))
        raise DataError(
            f"The columns of {table} need equally many rows, and not none; they have {sizes:.300}."
        )
    labels = [index for index in labels if len(cells[index]) == rows]
    if conditions:
        kept = grouping.matching_rows(table, conditions, cells)
        report.add(name, "Left out {n} rows that --where does not match", rows - kept.sum())
        cells = {index: each[kept[: len(each)]] for index, each in cells.items() if len(each) <= rows}
        table, rows = (
            replace(table, lines=None if table.lines is None else table.lines[kept]),
            int(kept.sum()),
        )

    parser = NumberParser(table, name, settings, report)
    series = {
        each: [_parse_column(parser, each, index, cells[index], rows, len(group)) for index in group]
        for each, group in found.items()
    }
    states = [column.values for each, group in series.items() if each.role in STATE_ROLES for column in group]
    signals = states or [
        column.values for each, group in series.items() if each.role != "episode" for column in group
    ]
    columns = [(table.columns[index], cells[index]) for index in clock]
    times, stamps, doubt = read_clock(parser, columns, rows, {each.role for each in found}, signals)
    for index in labels:
        label = table.columns[index].name
        grouping.refuse_interleaving(table, label, cells[index], times.t, signals)
        if is_whole and grouping.marks_episodes(label, cells[index], times.t, signals):
            series[WantedColumn("episode", label)] = [
                ParsedColumn(label, cells[index].astype(str), "", False)
            ]
            report.add(name, f'Took column "{label}" as telling episodes apart')
            break
    return ParsedTable(name, [original], times, stamps, series, [column for column, _ in columns], doubt)


def _parse_column(
    parser: NumberParser, reference: WantedColumn, index: int, cells: np.ndarray, rows: int, width: int
) -> ParsedColumn:
    column, role = parser.table.columns[index], reference.role
    label = str(reference) + (f"[{column.name.rpartition('[')[2]}" if width > 1 else "")
    if role == "episode":
        return ParsedColumn(label, cells.astype(str), "", False)
    values, unit = parser.numbers(role, column, cells, str(reference))
    values = np.append(values, np.full(rows - len(values), np.nan))
    _check_sentinels(parser, label, values)
    size, si = 1.0, ROLE_UNITS.get(role, unit)
    if role == "euler" and not unit:
        raise DataError(
            f'{parser.table} does not give the unit of "{column.name}". Pass --units euler=deg or euler=rad.'
        )
    if role in ROLE_UNITS and unit:
        size = parser.size(role, column, unit)
    elif role == "state" and unit not in ("in", "min"):  # as likely to be words as units
        size, si = to_si(unit) or (1.0, unit)
    if size != 1:
        parser.report.add(parser.name, f"Converted {role} from {unit} to {si}")
        label = split_heading(label)[0]
    with np.errstate(over="ignore"):
        values = values * size
    if (huge := np.abs(values) > 1e100).any():
        raise DataError(
            f"{parser.table.locate(int(huge.argmax()), column.name)} holds {cells[huge.argmax()]}, which "
            "is too large to be a measurement. Correct it, or pass it to --missing."
        )
    return ParsedColumn(label, values, si, size != 1)


def _check_sentinels(parser: NumberParser, label: str, values: np.ndarray) -> None:
    marked = equals_any(values, _SENTINELS)
    others = np.abs(values[~marked & ~np.isnan(values)])
    if marked.any() and others.size and 3 * others.max() < abs(value := values[marked][0]):
        parser.report.warn(
            f'Column "{label}" of {parser.table} holds {value:g}, far from its other values. If that means '
            f"no value, pass --missing={value:g}."
        )
