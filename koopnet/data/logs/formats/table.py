"""What every format's reader returns: named columns, loaded on demand."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Column:
    """A column's heading.

    Attributes:
        name: As the file writes it.
        aliases: Other names that it answers to, such as the name without its unit.
        group: The heading above it, or the variable that holds it.
        unit: The unit that the heading states.
        array: The names of the array that it is a column of.
        body: The tracked body that it belongs to, in a motion capture export.
        inherited: It belongs to an enclosing variable, and can serve this table only as its times.
    """

    name: str
    aliases: tuple[str, ...] = ()
    group: str = ""
    unit: str = ""
    array: tuple[str, ...] = ()
    inherited: bool = False
    body: str = ""


class Role(NamedTuple):
    """The columns that a format gives a role, by their labels in a model. The lowest rank in a file wins."""

    columns: Mapping[str, str]
    rank: int = 0

    @classmethod
    def of(cls, names: Sequence[str]) -> "Role":
        """Columns that keep their names."""
        return cls({name: name for name in names})


@dataclass(eq=False)
class Table:
    """Columns that share their rows: a text file, a variable of a MAT file, a segment of an ephemeris.

    Attributes:
        path: The file.
        columns: The headings.
        load: The cells of the columns at some indices: numbers, date-times, or text as objects.
        part: Which table of the file it is, where there may be several.
        lines: The line of the file on which each row stands.
        decimal: The file's decimal mark, or "" if its numbers leave that open.
        roles: The columns of each role, where the format fixes them.
        roles_are_guessed: The roles follow only from usual names or values, so any named state replaces them.
        is_topic: It is one of several streams of a single recording.
        clock: The column of its times, where the format fixes that.
        counts_leap_seconds: Its dates are true UTC, rather than a computer's.
        units: The units that the file states apart from its headings, by role or by column.
        flights: When an autopilot was flying, as pairs of seconds on the log's clock.
        frames: The frames between which its attitude turns, where the format states them.
        constants: Single numbers stored beside the columns.
        hint: Why a column may seem to be missing.
        given: Its file was asked for by name, rather than found in a folder.
        remarks: What the reader skipped or assumed, with counts, for the report.
        warnings: The reader's reasons to doubt the data.
    """

    path: Path
    columns: Sequence[Column]
    load: Callable[[Sequence[int]], list[np.ndarray]]
    part: str = ""
    lines: np.ndarray | None = None
    decimal: str = ""
    roles: dict[str, Role] = field(default_factory=dict)
    roles_are_guessed: bool = False
    is_topic: bool = False
    clock: str = ""
    counts_leap_seconds: bool = False
    units: Mapping[str, str] = field(default_factory=dict)
    flights: np.ndarray | None = None
    frames: str = ""
    constants: Mapping[str, float] = field(default_factory=dict)
    hint: str = ""
    given: bool = True
    remarks: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.path}:{self.part}" if self.part else str(self.path)

    def locate(self, row: int, column: str) -> str:
        """The start of a sentence about one cell."""
        where = f"Row {row + 1}" if self.lines is None else f"Line {self.lines[row]}"
        return f'{where} of {self}, column "{column}",'
