"""The pose files of benchmarks: TUM's `timestamp tx ty tz qx qy qz qw`, and KITTI's 3x4 matrices."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopnet.data.logs.formats.table import Column, Role, Table
from koopnet.data.logs.formats.text import Lines
from koopnet.data.logs.notation.dates import names_times
from koopnet.data.logs.notation.rotations import are_rotations

_TUM = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
_TUM_ALIASES = (("t", "time"), ("x",), ("y",), ("z",), (), (), (), ())
_KITTI = ("r11", "r12", "r13", "x", "r21", "r22", "r23", "y", "r31", "r32", "r33", "z")
_POSITION = r"(t|p|pos|position|translation)?[_. ]?{}"
_ATTITUDE = r"(q|quat|quaternion|orientation|rotation)[_. ]?{}"


def as_poses(table: Table, lines: Lines) -> Table:
    """A text table with a benchmark's names and roles if it is in that format, and otherwise as it is."""
    names = [column.name.lower() for column in table.columns]
    if len(names) not in (8, 12) or table.lines is None:
        return table
    if names != [str(number + 1) for number in range(len(names))]:
        return _with_named_roles(table) if len(names) == 8 else table
    first = lines[int(table.lines[0]) - 1]
    if len(first.split()) < len(names):  # other files of poses, with other orders, have commas
        return table
    values = np.stack(table.load(range(len(names))[-4:] if len(names) == 8 else range(12)), -1)
    if values.dtype.kind not in "if":
        return table
    if len(names) == 8 and 0.99 < np.median(np.hypot.reduce(values, -1)) < 1.01:
        remark = f"Took eight columns without a header as TUM poses, {' '.join(_TUM)}"
        return _with_named_roles(_renamed(table, _TUM, remark))
    if len(names) == 12 and are_rotations(values.reshape(-1, 3, 4)[..., :3]).mean() > 0.9:
        table = _renamed(table, _KITTI, "Took twelve columns without a header as KITTI poses")
        roles = {"position": Role.of("xyz"), "rotation_matrix": Role.of([n for n in _KITTI if n[0] == "r"])}
        return replace(table, roles=roles, roles_are_guessed=True, hint=" Or give its times.txt beside it.")
    return table


def _renamed(table: Table, names: Sequence[str], remark: str) -> Table:
    columns = [Column(name, (column.name,)) for name, column in zip(names, table.columns, strict=True)]
    return replace(table, columns=columns, hint="", remarks={**table.remarks, remark: 1})


def _with_named_roles(table: Table) -> Table:
    """The roles of a time, a position and a quaternion under their usual names, in any order."""
    bare = {(*column.aliases[:1], column.name)[0 if column.unit else -1]: column for column in table.columns}

    def named(pattern: str, axes: str) -> list[str]:
        return [c.name for a in axes for n, c in bare.items() if re.fullmatch(pattern.format(a), n.lower())]

    position, attitude = named(_POSITION, "xyz"), named(_ATTITUDE, "wxyz")
    if (len(position), len(attitude)) != (3, 4) or not names_times(next(iter(bare))):
        return table
    table = replace(table, roles={"position": Role.of(position), "quaternion": Role.of(attitude)})
    if tuple(column.name.lower() for column in table.columns) != _TUM:
        return replace(table, roles_are_guessed=True)
    pairs = zip(table.columns, _TUM_ALIASES, strict=True)
    return replace(table, columns=[replace(c, aliases=(*c.aliases, *more)) for c, more in pairs])


def with_kitti_times(tables: Sequence[Table]) -> list[Table]:
    """The tables, with each file of one column made the times of the KITTI poses that are as long."""
    result, used = [], set()
    for table in tables:
        if "rotation_matrix" in table.roles and table.lines is not None:
            rows = len(table.lines)
            clocks = [
                t for t in tables if len(t.columns) == 1 and t.lines is not None and len(t.lines) == rows
            ]
            clocks = [clock for clock in clocks if clock.path.parent == table.path.parent] or clocks
            if len(clocks) == 1:
                used.add(clocks[0])
                table = _with_clock(table, clocks[0])
        result.append(table)
    return [table for table in result if table not in used]


def _with_clock(poses: Table, clock: Table) -> Table:
    def load(indices: Sequence[int]) -> list[np.ndarray]:
        own = iter(poses.load([index for index in indices if index < len(_KITTI)] or [0]))
        return [next(own) if index < len(_KITTI) else clock.load([0])[0] for index in indices]

    return replace(
        poses, columns=[*poses.columns, Column("time", unit=clock.columns[0].unit)], load=load, hint=""
    )
