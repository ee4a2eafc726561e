"""Which columns are wanted, by the settings and by the formats, and which tables hold them."""

from collections.abc import Iterator, Sequence

from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.parsing.columns import WantedColumn, flag, listing, missing_column_error, name_key
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import ATTITUDE_ROLES, NONE, ROLES, STATE_ROLES, LogSettings
from koopnet.errors import DataError

Found = dict[Table, dict[WantedColumn, list[int]]]
"""For each table, the indices of the wanted columns that it holds."""


def find_columns(
    tables: Sequence[Table], settings: LogSettings, report: Report
) -> tuple[list[WantedColumn], Found]:
    """Every column that is wanted but the times, in the order of the roles, and where each is."""
    named = list(_named(tables, settings))
    if repeated := [each for each in named if named.count(each) > 1]:
        raise DataError(f'{flag(repeated[0].role)} names "{repeated[0]}" twice. Name each column once.')
    found: Found = {table: {} for table in tables}
    for each in named:
        if not (holders := _holders(each, tables)):
            raise missing_column_error(each, tables)
        for table, indices in holders.items():
            found[table][each] = indices
    wanted = named + _by_format(named, found, settings, report)
    if not any(each.role in STATE_ROLES for each in wanted):
        raise DataError(
            "No column is named as a state. Name some with --quaternion, --rate, --position, --velocity or "
            f"--state; `koopnet inspect` suggests which. The columns of {tables[0]} are "
            f"{listing(tables[0])}.{tables[0].hint}"
        )
    wanted.sort(key=lambda each: (*ROLES, "episode").index(each.role))
    return wanted, {table: {each: at[each] for each in wanted if each in at} for table, at in found.items()}


def _named(tables: Sequence[Table], settings: LogSettings) -> Iterator[WantedColumn]:
    for role in (*ROLES, "episode"):
        qualifier, names = "", getattr(settings, role)
        for name in () if names == NONE else names:
            if ":" in name and not any(WantedColumn(role, name).find(table) for table in tables):
                qualifier, _, name = (piece.strip() for piece in name.rpartition(":"))
            yield WantedColumn(role, name, qualifier)


def _holders(wanted: WantedColumn, tables: Sequence[Table]) -> dict[Table, list[int]]:
    """The tables that have a named column. Of the topics of one file, only one may."""
    exact = {table.path: table for table in tables if name_key(table.part) == name_key(wanted.qualifier)}
    tables = [table for table in tables if not table.is_topic or exact.get(table.path, table) is table]
    holders = {table: indices for table in tables if (indices := wanted.find(table))}
    for path in {table.path for table in holders if table.is_topic}:
        topics = [table for table in holders if table.path == path]
        first = topics[0].part  # a bare name means the first instance of a sensor
        if any(not table.part.startswith(f"{first}[") for table in topics[1:]):
            raise DataError(
                f'"{wanted}" is a field of {", ".join(table.part for table in topics):.400} in {path}. Put '
                f"its topic first, as in {flag(wanted.role)} {first}:{wanted.name}."
            )
        holders = {table: indices for table, indices in holders.items() if table not in topics[1:]}
    return holders


def _by_format(
    named: Sequence[WantedColumn], found: Found, settings: LogSettings, report: Report
) -> list[WantedColumn]:
    """The roles that the settings leave to the formats, entered in `found`.

    A named column replaces its own role alone. But naming a pose's columns that its format would read
    anyway can only be meant to choose among them, and so leaves the others out.
    """
    states = [each for each in named if each.role in STATE_ROLES]
    sources: dict[object, list[Table]] = {}
    for table in found:
        if table.roles and not (table.roles_are_guessed and states):
            sources.setdefault(table.path if table.is_topic else table, []).append(table)
    offered = [role for role in ROLES if any(role in t.roles for group in sources.values() for t in group)]
    taken = {role for role in ROLES if getattr(settings, role)}
    taken |= set(ATTITUDE_ROLES) if taken & set(ATTITUDE_ROLES) else set()
    roles = [role for role in offered if role not in taken]
    if any(each.role not in ("rate", "velocity") for each in states) and all(
        _has_a_role(each, found) for each in states
    ):
        if left := [role for role in roles if role in STATE_ROLES]:
            report.warn(
                f"The log also holds the {' and the '.join(left)}, which the named columns leave out of the "
                "state. Drop the flags to read all of it, or confirm with "
                f"{' '.join(f'{flag(r)} none' for r in left)}."
            )
        roles = [role for role in roles if role not in STATE_ROLES]

    wanted: dict[WantedColumn, None] = {}
    for role in roles:
        # Segments must all have a role. A file of topics may lack what another one, joined with it, has.
        if any(not group[0].is_topic and role not in group[0].roles for group in sources.values()):
            report.add("", f"Left out the {role}, which not every table has")
            continue
        labels: list[str] = []
        for group in sources.values():
            best = _best_sources(role, group)
            own = [label for table in best for label in table.roles[role].columns]
            if own and not any(table.is_topic for table in best) and labels:  # the same under other names
                best[0].roles[role] = (
                    best[0]
                    .roles[role]
                    ._replace(columns=dict(zip(labels, best[0].roles[role].columns.values(), strict=True)))
                )
            labels = labels or own
            for table in best:
                for each in (
                    WantedColumn(role, label, by_format=True) for label in table.roles[role].columns
                ):
                    if not any(each.find(table) == indices for indices in found[table].values()):
                        wanted[each], found[table][each] = None, each.find(table)
                if table.is_topic:
                    report.add(
                        table.path.name,
                        f"Took the {role.replace('quaternion', 'attitude')} from {table.part}",
                    )
    return list(wanted)


def _has_a_role(wanted: WantedColumn, found: Found) -> bool:
    """Whether a named column is one that its format would read as a state."""
    return any(
        table.columns[index].name in role.columns.values()
        for table, columns in found.items()
        for index in columns.get(wanted, ())
        for name, role in table.roles.items()
        if name in STATE_ROLES and not table.is_topic
    )


def _best_sources(role: str, tables: Sequence[Table]) -> list[Table]:
    """The tables of the lowest rank. Two that offer the same columns are two bodies or sensors."""
    offers = [table for table in tables if role in table.roles]
    best = [table for table in offers if table.roles[role].rank == min(t.roles[role].rank for t in offers)]
    labels = [label for table in best for label in table.roles[role].columns]
    if len(set(labels)) < len(labels):
        raise DataError(
            f"{best[0].path} has the {role} in several topics: "
            f"{', '.join(table.part for table in best):.400}. Keep those of one body with --part, as in "
            f"--part {best[0].part}."
        )
    return best
