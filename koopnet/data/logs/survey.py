"""What the tables of a log hold, before any column has a role."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopnet._files import PathLike
from koopnet.data import segments
from koopnet.data.logs.cleaning.ordering import usual_step
from koopnet.data.logs.formats.files import open_tables
from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.parsing.clocks import find_clock, read_clock
from koopnet.data.logs.parsing.numbers import NumberParser
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError

_MOST_COLUMNS = 120  # of one table, whose values are read


class ColumnSurvey(NamedTuple):
    """A column, its unit, and its numbers. Those are None if it holds text, or was not read."""

    column: Column
    unit: str
    values: np.ndarray | None


@dataclass(frozen=True)
class TableSurvey:
    """A table, a sentence on its rows and its clock, and its columns without the clock."""

    table: Table
    clock: str
    columns: list[ColumnSurvey]


def survey(paths: Sequence[PathLike], settings: LogSettings) -> list[TableSurvey]:
    """Every table. Of a topic only the columns with roles are read, and of a repeated table the clock."""
    report, surveys, seen = Report(), [], set()
    with open_tables(paths, settings, report, every_topic=True) as tables:
        for table in (table for table in tables if table.columns):
            kind = (
                table.part.partition("[")[0],
                *name_words(table),
                *(column.name for column in table.columns),
            )
            surveys.append(_survey(NumberParser(table, str(table), settings, report), kind not in seen))
            seen.add(kind)
    return surveys


def name_words(table: Table) -> list[str]:
    """The words of a file's name, without the dates and numbers that tell recordings apart."""
    return "".join(letter if letter.isalpha() else " " for letter in table.path.stem).split()


def _survey(parser: NumberParser, with_values: bool) -> TableSurvey:
    table, clock = parser.table, list[int]()
    own = [index for index, column in enumerate(table.columns) if not column.inherited]
    with_roles = {name for role in table.roles.values() for name in role.columns.values()}
    read = [i for i in own if not table.is_topic or table.columns[i].name in with_roles][:_MOST_COLUMNS]
    try:
        clock = find_clock(table, parser.settings)
        sentence = _describe_clock(parser, clock, read[0]) if read else ""
    except DataError as failure:
        sentence = str(failure)
    cells = dict(zip(read, table.load(read), strict=True)) if read and with_values else {}
    columns = []
    for index in (index for index in own if index not in clock and with_values):
        column = table.columns[index]
        try:
            values, unit = (
                parser.numbers("state", column, cells[index]) if index in cells else (None, column.unit)
            )
        except DataError:
            values, unit = None, column.unit
        columns.append(ColumnSurvey(column, unit, values))
    return TableSurvey(table, sentence, columns)


def _describe_clock(parser: NumberParser, clock: Sequence[int], other: int) -> str:
    table = parser.table
    cells = table.load(clock or [other])
    columns = [(table.columns[index], each) for index, each in zip(clock, cells, strict=False)]
    times, _, doubt = read_clock(parser, columns, len(cells[0]), set(), [])
    t = times.t[~np.isnan(times.t)]
    steps = np.diff(t)
    if not (steps > 0).any() or (not clock and steps[0] == 1):
        return f"{len(cells[0]):,} rows, without times that rise"
    step, unit = (
        usual_step(steps[steps > 0]),
        " s" * (doubt is None or bool(doubt.epoch_unit) or not doubt.is_whole),
    )
    faults = {
        "gaps": segments.gaps(t, step).sum(),
        "repeated times": (steps == 0).sum(),
        "steps back": (steps < 0).sum(),
    }
    source = " and ".join(f'"{column.name}"' for column, _ in columns) or "its sample rate"
    jitter = np.quantile(np.abs(steps[steps > 0] / step - 1), 0.9)
    return (
        f"{len(times.t):,} rows over {np.ptp(t):.6g}{unit} by "
        f"{source}{'' if unit else ', which has no unit'}; a step of "
        f"{step:.6g}{unit}{f' ± {jitter:.0%}' * bool(jitter > 0.005)}; "
        + (", ".join(f"{count:,} {name}" for name, count in faults.items() if count) or "no gaps")
    )
