"""Poses in the format of the TUM RGB-D benchmark: `timestamp tx ty tz qx qy qz qw`, parted by spaces."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopnet.data.logs.formats.table import Column, Table

_NAMES = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
_ALIASES = (("t", "time"), ("x",), ("y",), ("z",), (), (), (), ())
_NUMBERS = tuple(str(number) for number in range(1, 9))
_ROLES = {"position": ("tx", "ty", "tz"), "quaternion": ("qw", "qx", "qy", "qz")}


def as_tum(table: Table, lines: Sequence[str]) -> Table:
    """A text table with the format's names and roles if it is in that format, and otherwise as it is."""
    names = tuple(column.name.lower() for column in table.columns)
    if names == _NAMES:
        columns = [
            replace(c, aliases=(*c.aliases, *more)) for c, more in zip(table.columns, _ALIASES, strict=True)
        ]
        return replace(table, columns=columns, roles=_ROLES)
    if names != _NUMBERS or table.lines is None or len(lines[table.lines[0] - 1].split(" ")) < len(_NAMES):
        return table
    quaternions = np.stack(table.load(range(4, 8)), -1)
    if quaternions.dtype.kind not in "if" or not 0.99 < np.median(np.hypot.reduce(quaternions, -1)) < 1.01:
        return table
    columns = [
        Column(name, (number, *more)) for name, number, more in zip(_NAMES, _NUMBERS, _ALIASES, strict=True)
    ]
    remarks = {**table.remarks, f"Took eight columns without a header as TUM poses, {' '.join(_NAMES)}": 1}
    return replace(table, columns=columns, roles=_ROLES, hint="", remarks=remarks)
