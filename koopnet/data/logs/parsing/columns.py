"""Finding the columns that settings name."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from koopnet._registry import suggestion
from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.notation.cells import tidy
from koopnet.data.logs.notation.units import split_heading
from koopnet.data.logs.settings import ATTITUDE_ROLES
from koopnet.errors import DataError

_GROUPS = {
    "position": "pos|trans",
    **dict.fromkeys(ATTITUDE_ROLES, "rot|quat|orient"),
}  # of one body's columns
_LISTED = 60


@dataclass(frozen=True)
class WantedColumn:
    """A name in the settings, or the label of a column that a format gives a role.

    A qualifier is the name of a topic or a body, or part of that of a file or of a group of columns.
    """

    role: str
    name: str
    qualifier: str = ""
    by_format: bool = False

    def __str__(self) -> str:
        return f"{self.qualifier}:{self.name}" if self.qualifier else self.name

    def find(self, table: Table) -> list[int]:
        """Its column in a table, all those of its array, or none. The closest spelling decides."""
        if self.by_format:
            own = table.roles[self.role].columns.get(self.name) if self.role in table.roles else None
            return [index for index, column in enumerate(table.columns) if column.name == own][:1]
        columns = self._qualified_columns(table)
        name, bare = name_key(self.name), name_key(split_heading(self.name)[0])
        tests: tuple[Callable[[Column], bool], ...] = (
            lambda column: self.name == column.name or self.name in column.array,
            lambda column: self.name in column.aliases,
            lambda column: name in map(name_key, (column.name, *column.aliases, *column.array)),
            lambda column: bool(column.unit) and bare in map(name_key, column.aliases[:1]),
        )
        for test in tests:
            if found := [(index, column) for index, column in columns if test(column)]:
                if len(found) > 1 and self.role in _GROUPS and all(column.body for _, column in found):
                    found = [
                        pair for pair in found if re.search(_GROUPS[self.role], pair[1].group.lower())
                    ] or found
                if len(found) > 1 and len({column.array or index for index, column in found}) > 1:
                    raise DataError(self._ambiguity(table, [column for _, column in found]))
                return [index for index, _ in found]
        return []

    def _qualified_columns(self, table: Table) -> list[tuple[int, Column]]:
        """The columns under a heading that holds the qualifier, or else all if the file's name does."""
        word = name_key(self.qualifier)
        columns = [(i, c) for i, c in enumerate(table.columns) if self.role == "time" or not c.inherited]
        if not word:
            return columns
        grouped = [(index, column) for index, column in columns if word == name_key(column.body)]
        grouped = grouped or [(i, c) for i, c in columns if word in name_key(f"{c.body} {c.group}")]
        return grouped or (columns if word in name_key(table.path.name) else [])

    def _ambiguity(self, table: Table, columns: Sequence[Column]) -> str:
        names = list(dict.fromkeys(column.array[0] if column.array else column.name for column in columns))
        remedy = f'Name one in full, as in "{names[0]}".' if len(names) > 1 else "Rename them with --columns."
        if len({column.body for column in columns}) > 1:
            remedy = f"Put the body's name first, as in {columns[0].body}:{self.name}."
        return f'{table} has several columns that "{self}" may mean: {", ".join(names):.300}. {remedy}'


@lru_cache(maxsize=2**16)
def name_key(name: str) -> str:
    """A name without what people vary: letter case, blanks or underscores, and typography."""
    return " ".join(tidy(name).casefold().replace("_", " ").split())


def flag(role: str) -> str:
    return f"--{role.replace('_', '-')}"


def listing(table: Table) -> str:
    """A table's columns, with each array once."""
    names = list(dict.fromkeys(column.array[0] if column.array else column.name for column in table.columns))
    names = [name.removeprefix(f"{table.part}.") for name in names] if table.is_topic else names
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(name[:80] if name.isprintable() else repr(name[:80]) for name in names[:_LISTED]) + more


def missing_column_error(reference: WantedColumn, tables: Iterable[Table]) -> DataError:
    """The error for a column that none of these tables has."""
    distinct = list({listing(table): table for table in reversed(list(tables))}.values())[::-1]
    first, names = distinct[0], [column.name for table in distinct for column in table.columns]
    hints = "".join(dict.fromkeys(table.hint for table in distinct))
    remedy = hints or suggestion(reference.name, [name for name in names[:1000] if name != reference.name])
    if reference.role == "time" and not hints:
        remedy += " If it has no times, pass --sample-rate in place of --time."
    if reference.qualifier:
        remedy += f' "{reference.qualifier}" must be part of the name of a file or of a group of columns.'
    if len(distinct) == 1:
        return DataError(f'{first} has no column "{reference}". Its columns are {listing(first)}.{remedy}')
    each = "".join(f"\n  {table}: {listing(table)}" for table in distinct[:12])
    each += f"\n  and {len(distinct) - 12} more, which `koopnet inspect` lists" * (len(distinct) > 12)
    return DataError(f'None of these has a column "{reference}".{remedy}{each}')
