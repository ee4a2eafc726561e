"""Sorting tables into recordings, and joining the exports of one recording on time."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from koopnet.data.logs.formats.files import has_generic_suffix
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.parsing.columns import WantedColumn, flag, missing_column_error, name_key
from koopnet.data.logs.parsing.datasets import merge_parts, without_archived_copies
from koopnet.data.logs.parsing.numbers import unit_keys
from koopnet.data.logs.parsing.roles import Found, find_columns
from koopnet.data.logs.parsing.tables import ParsedTable, parse_table
from koopnet.data.logs.parsing.times import Times
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError


def join_recordings(tables: Sequence[Table], settings: LogSettings, report: Report) -> list[ParsedTable]:
    """One table with every wanted column for each recording.

    A table that has them all is a recording. The others are joined with those that cover the same time: in
    their own variable, file or folder where that completes them, and otherwise wherever they are.
    """
    wanted, found = find_columns(tables, settings, report)
    root = Path(os.path.commonpath([table.path.absolute().parent for table in tables]))
    used = {table.path for table in tables if found[table]}
    joins = any(0 < len(columns) < len(wanted) for columns in found.values())
    for table in (table for table in tables if table.path not in used):
        if (table.given and not joins) or (
            table.hint and (table.given or not has_generic_suffix(table.path))
        ):
            raise missing_column_error(wanted[0], [table])
        report.add(_name(table, root), "Passed over what has none of the named columns")
    found = {table: columns for table, columns in found.items() if columns}
    _check_choices(found, settings)

    parsed = [
        parse_table(table, _name(table, root), columns, len(columns) == len(wanted), settings, report)
        for table, columns in found.items()
    ]
    for remark in dict.fromkeys((m.name, *pair) for m in parsed for pair in m.tables[0].remarks.items()):
        report.add(*remark)
    for warning in (warning for table in found for warning in table.warnings):
        report.warn(warning)
    _check_keys(parsed, found, settings)
    parsed = merge_parts(without_archived_copies(parsed, report), report)
    whole = [member for member in parsed if member.series.keys() >= set(wanted)]
    rest = [member for member in parsed if not member.series.keys() >= set(wanted)]
    for level in range(4):
        groups: dict[object, list[ParsedTable]] = {}
        for member in rest:
            path, part = member.tables[0].path.absolute(), member.tables[0].part
            groups.setdefault(((path, part.partition(".")[0]), path, path.parent, None)[level], []).append(
                member
            )
        rest = []
        for group in (each for near in groups.values() for each in _concurrent(near)):
            if len({reference for member in group for reference in member.series}) == len(wanted):
                whole.append(_join(group, _joint_name(group, parsed, root), wanted, report))
            else:
                rest += group
    if rest:
        raise _incomplete(rest, wanted)
    order = {table: index for index, table in enumerate(tables)}
    return sorted(whole, key=lambda member: min(map(order.__getitem__, member.tables)))


def _name(table: Table, root: Path) -> str:
    return table.path.absolute().relative_to(root).as_posix() + f":{table.part}" * bool(
        table.part and not table.is_topic
    )


def _check_choices(found: Found, settings: LogSettings) -> None:
    """Refuse to mix what should not be mixed."""
    lists: dict[object, dict[str, None]] = {}
    for table, columns in found.items():
        if "[" in table.part and not table.is_topic:
            sets = lists.setdefault((table.path, *columns), {})
            sets[table.part.partition("[")[0]] = None
            if len(sets) > 1 and not settings.part:
                raise DataError(
                    f"{table.path} holds several sets of episodes, which may overlap: {', '.join(sets)}. "
                    f"Choose with --part {next(iter(sets))}, or --part {','.join(sets)} for both."
                )
    frames = {table.frames: table for table in found if table.frames}
    if len(frames) > 1:
        listed = "; ".join(f"{table} gives {between}" for between, table in frames.items())
        raise DataError(f"The attitudes are between different frames: {listed:.600}. Choose with --part.")


def _check_keys(parsed: Sequence[ParsedTable], found: Found, settings: LogSettings) -> None:
    """Refuse units and conditions that are given for nothing."""
    keys = {"time", *(key for member in parsed for column in member.clock for key in unit_keys("", column))}
    for table, columns in found.items():
        for each, at in columns.items():
            keys.update(key for i in at for key in unit_keys(each.role, table.columns[i], str(each)))
    if unused := [key for key in settings.units if name_key(key) not in keys]:
        raise DataError(f'--units names "{unused[0]}", which is not a role or a column in use. Correct it.')
    for column in (WantedColumn("where", name) for name in settings.where):
        if not any(column.find(table) for table in found):
            raise missing_column_error(column, found)
    if settings.body_frame and not any(table.frames and table.part for table in found):
        raise DataError(
            "--body-frame chooses between the frames of an AEM file, and no log is that. Drop it."
        )


def _span(member: ParsedTable) -> tuple[float, float]:
    return member.times.start + np.nanmin(member.times.t), member.times.start + np.nanmax(member.times.t)


def _concurrent(parsed: Sequence[ParsedTable]) -> list[list[ParsedTable]]:
    """Groups whose times overlap."""
    groups: list[list[ParsedTable]] = []
    end = -np.inf
    for member in sorted(parsed, key=_span):
        if _span(member)[0] > end:
            groups.append([])
        groups[-1].append(member)
        end = max(end, _span(member)[1])
    return groups


def _incomplete(parsed: Sequence[ParsedTable], wanted: Sequence[WantedColumn]) -> DataError:
    group = _concurrent(parsed)[0]
    lacking = next(each for each in wanted if not any(each in member.series for member in group))
    error = missing_column_error(lacking, [member.tables[0] for member in group])
    if other := next((member for member in parsed if lacking in member.series), None):
        spans = [
            f"{member.name} runs from {_span(member)[0]:.15g} to {_span(member)[1]:.15g} s"
            for member in (group[0], other)
        ]
        return DataError(
            f"{error}\n{other.name} has it, but cannot be joined, as the times do not overlap: "
            f"{'; '.join(spans)}. Put them on one clock; in a ROS bag, --time log_time is the recorder's."
        )
    return error


def _joint_name(group: Sequence[ParsedTable], parsed: Sequence[ParsedTable], root: Path) -> str:
    """The file or folder that holds just this group, or else its first member."""
    path = group[0].tables[0].path.absolute()
    for place in (path, path.parent):
        inside = [member for member in parsed if member.tables[0].path.absolute().is_relative_to(place)]
        if {member.name for member in inside} == {member.name for member in group}:
            return place.name if place == root else place.relative_to(root).as_posix()
    return f"{group[0].name} (+{len(group) - 1})"


def _join(
    parsed: Sequence[ParsedTable], name: str, wanted: Sequence[WantedColumn], report: Report
) -> ParsedTable:
    """A row for every time in any member of a group. The k-th rows with one time go together."""
    for reference in wanted:
        holders = [member for member in parsed if reference in member.series]
        if reference.role == "episode":
            raise DataError("--episode needs every column in one table. Merge the files, or drop it.")
        if len(holders) > 1:
            raise DataError(
                f'"{reference}" is a column of {", ".join(member.name for member in holders):.600}, which '
                "cover the same time. Put part of the right file's name before it, as in "
                f"{flag(reference.role)} {_distinguishing_word(holders)}:{reference.name}; or put each "
                "recording's files in their own folder."
            )
    start = min(member.times.start for member in parsed)
    keys = []
    for member in parsed:
        t = member.times.since(start)
        known = t[~np.isnan(t)]
        if (np.diff(known) < -np.ptp(known) / 2).any() and len(np.unique(known)) < 0.9 * len(known):
            raise DataError(
                f"The clock of {member.name} restarts, so it cannot be joined on time. Split it there."
            )
        order = np.argsort(t, kind="stable")[: len(known)]
        keys.append((order, t[order] + 1j * (np.arange(len(order)) - np.searchsorted(t[order], t[order]))))
        report.add(member.name, "Dropped {n} rows without a time", len(t) - len(known))
    rows = np.unique(np.concatenate([key for _, key in keys]))
    check_limit(
        parsed[0].name, len(rows) * sum(len(each) for s in parsed for each in s.series.values()), "values"
    )

    stamps, series, logged = np.empty(len(rows), object), {}, {}
    for member, (order, key) in zip(parsed, keys, strict=True):
        places = np.searchsorted(rows, key)
        stamps[places] = (
            member.stamps[order].astype(str) if member.stamps.dtype.kind in "mM" else member.stamps[order]
        )
        for reference, group in member.series.items():
            logged[reference.role] = np.isin(np.arange(len(rows)), places)
            spread = np.full((len(group), len(rows)), np.nan)
            spread[:, places] = [each.values[order] for each in group]
            series[reference] = [each._replace(values=v) for each, v in zip(group, spread, strict=True)]
    tables = [table for member in parsed for table in member.tables]
    report.add(name, "Joined {n} tables on time", len(tables))
    doubt = next((member.doubt for member in parsed if member.doubt), None)
    return ParsedTable(
        name,
        tables,
        Times(start, rows.real),
        stamps,
        {each: series[each] for each in wanted},
        [],
        doubt,
        logged,
    )


def _distinguishing_word(parsed: Sequence[ParsedTable]) -> str:
    """A word of the first member's name that the others lack."""
    first, *others = (f"{member.tables[0].path.name} {member.tables[0].part}" for member in parsed)
    words = "".join(letter if letter.isalnum() else " " for letter in first).split()
    return next(
        (word for word in words if all(name_key(word) not in name_key(name) for name in others)), "NAME"
    )
