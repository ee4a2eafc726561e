"""Finding the columns that settings name."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from koopnet._registry import suggestion
from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.notation.cells import tidy
from koopnet.data.logs.notation.dates import names_times
from koopnet.data.logs.notation.units import split_heading
from koopnet.data.logs.settings import ROLES, STATE_ROLES, LogSettings
from koopnet.errors import DataError

_LISTED = 60


@dataclass(frozen=True)
class WantedColumn:
    """A name in the settings. Its qualifier is part of the name of a file or of a group of columns."""

    role: str
    name: str
    qualifier: str = ""

    def __str__(self) -> str:
        return f"{self.qualifier}:{self.name}" if self.qualifier else self.name

    def find(self, table: Table) -> list[int]:
        """Its column in a table, all those of its array, or none. The closest spelling decides."""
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
                if len(found) > 1 and len({column.array or index for index, column in found}) > 1:
                    raise DataError(self._ambiguity(table, [column for _, column in found]))
                return [index for index, _ in found]
        return []

    def _qualified_columns(self, table: Table) -> list[tuple[int, Column]]:
        """The columns under a heading that holds the qualifier, or else all if the file's name does."""
        word = name_key(self.qualifier)
        columns = [(i, c) for i, c in enumerate(table.columns) if self.role == "time" or not c.inherited]
        grouped = [(index, column) for index, column in columns if word in name_key(column.group)]
        return grouped or (columns if word in name_key(table.path.name) else [])

    def _ambiguity(self, table: Table, columns: Sequence[Column]) -> str:
        names = list(dict.fromkeys(column.array[0] if column.array else column.name for column in columns))
        remedy = f'Name one in full, as in "{names[0]}".' if len(names) > 1 else "Rename them with --columns."
        return f'{table} has several columns that "{self}" may mean: {", ".join(names):.300}. {remedy}'


@lru_cache(maxsize=2**16)
def name_key(name: str) -> str:
    """A name without what people vary: letter case, blanks or underscores, and typography."""
    return " ".join(tidy(name).casefold().replace("_", " ").split())


def references(tables: Sequence[Table], settings: LogSettings) -> list[WantedColumn]:
    """Every column that is wanted but the times: those named, or those that the format itself fixes."""
    names = {role: getattr(settings, role) for role in (*ROLES, "episode")}
    if not any(names[role] for role in STATE_ROLES):
        shared = [role for role in tables[0].roles if all(role in table.roles for table in tables)]
        if not shared:
            raise DataError(
                "No column is named as a state. Name some with --quaternion, --rate, --position, --velocity "
                f"or --state. The columns of {tables[0]} are {listing(tables[0])}.{tables[0].hint}"
            )
        names |= {role: tables[0].roles[role] for role in shared}
    found = []
    for role, given in names.items():
        qualifier = ""
        for name in given:
            if ":" in name and not any(WantedColumn(role, name).find(table) for table in tables):
                qualifier, _, name = (piece.strip() for piece in name.partition(":"))
            found.append(WantedColumn(role, name, qualifier))
    if repeated := [each for each in found if found.count(each) > 1]:
        raise DataError(f'--{repeated[0].role} names "{repeated[0]}" twice. Name each column once.')
    return found


def time_columns(table: Table, settings: LogSettings, taken: Sequence[int] = ()) -> list[int]:
    """The columns of a table's times: those named, the one with a usual name and not `taken`, or none."""
    if settings.sample_rate is not None:
        return []
    found = []
    for reference in (WantedColumn("time", name) for name in settings.time):
        indices = reference.find(table)
        if len(indices) != 1:
            raise missing_column_error(reference, [table])
        found += indices
    if not found:
        names = ((column.name, *column.aliases[:1]) for column in table.columns)
        found = [index for index, spellings in enumerate(names) if any(map(names_times, spellings))]
        found = [index for index in found if index not in taken]
        found = [index for index in found if not table.columns[index].inherited] or found
        if len(found) > 1:
            names_found = ", ".join(table.columns[index].name for index in found)
            raise DataError(f"{table} has several columns that may be its times: {names_found}. Pass --time.")
    return found


def listing(table: Table) -> str:
    """A table's columns, with each array once."""
    names = list(dict.fromkeys(column.array[0] if column.array else column.name for column in table.columns))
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
    return DataError(f'None of these has a column "{reference}".{remedy}{each}')
