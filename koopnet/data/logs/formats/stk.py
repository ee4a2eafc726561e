"""STK's attitude files (.a), with the columns time, qw, qx, qy, qz and, where they give it, wx, wy, wz."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from koopnet.data.logs.formats.table import Column, Role, Table
from koopnet.data.logs.formats.text import Lines
from koopnet.data.logs.formats.topics import LABELS
from koopnet.data.logs.notation.rotations import from_euler, from_matrices, rate_from_euler
from koopnet.data.logs.settings import axis_sequence
from koopnet.errors import DataError

_VALUES = {
    "quaternions": 4,
    "quatscalarfirst": 4,
    "quatangvels": 7,
    "eulerangles": 3,
    "euleranglesandrates": 6,
    "yprangles": 3,
    "ypranglesandrates": 6,
    "dcm": 9,
    "dcmangvels": 12,
}
_TIME_UNITS = {"epsec": "s", "epmin": "min", "ephr": "h", "epday": "day", "jdate": "day", "modjdate": "day"}


def is_stk(opening: Sequence[str]) -> bool:
    return any(line.lower().startswith("stk.v.") for line in opening[:10])


def read_stk(path: Path, lines: Lines) -> Table:
    """The attitude of the body in the file's coordinate axes."""
    keys, form, rows = _sections(path, lines)
    count = _VALUES[form]
    values, times = np.empty((len(rows), count)), np.empty(len(rows), object)
    for row, (number, cells) in enumerate(rows):
        try:
            values[row], times[row] = np.array(cells[-count:], float).reshape(count), " ".join(cells[:-count])
            if not times[row]:
                raise ValueError
        except ValueError:
            raise DataError(
                f"Line {number} of {path} must hold a time and {count} numbers; it holds "
                f"{' '.join(cells)!r:.120}. Correct it."
            ) from None
    try:
        q, rate = _motion(form, torch.from_numpy(values), keys.get("sequence", ""))
    except ValueError as failure:
        raise DataError(f"{path} needs a valid Sequence: {failure}") from None

    unit = _TIME_UNITS.get(keys.get("timeformat", "epsec").lower(), "")
    columns, data = [Column("time", unit=unit), *map(Column, LABELS["quaternion"])], [times, *q.numpy().T]
    roles = {"quaternion": Role.of(LABELS["quaternion"])}
    if rate is not None:
        columns += [Column(name, unit="rad/s") for name in LABELS["rate"]]
        data += list(rate.numpy().T)
        roles["rate"] = Role.of(LABELS["rate"])
    frames = f"the body in {keys.get('coordinateaxes', 'Inertial'):.60}"
    return Table(
        path,
        columns,
        lambda indices: [data[index] for index in indices],
        lines=np.array([number for number, _ in rows]),
        decimal=".",
        roles=roles,
        clock="time",
        frames=frames,
        remarks={f"Read the attitude of {frames}": 1},
    )


def _sections(path: Path, lines: Lines) -> tuple[dict[str, str], str, list[tuple[int, list[str]]]]:
    """The keywords, the form of the data, and its rows with their line numbers."""
    keys: dict[str, str] = {}
    form, rows = "", list[tuple[int, list[str]]]()
    for number, line in enumerate(lines, 1):
        if not (cells := line.partition("#")[0].split()) or cells[0] == "```":
            continue
        if form and cells[0].lower() == "end":
            return keys, form, rows
        if form:
            rows.append((number, cells))
        elif found := re.fullmatch(r"attitudetime(\w+)", cells[0].lower()):
            if (form := found[1]) not in _VALUES:
                raise DataError(
                    f"{path} holds {cells[0]:.60}, which is no attitude. Export it as quaternions."
                )
        else:
            keys[cells[0].lower()] = " ".join(cells[1:])
    if not form:
        raise DataError(f"{path} is an STK file, but no attitude file. Of those only the .a file is read.")
    if keys.get("numberofattitudepoints") != str(len(rows)):
        raise DataError(f"{path} ends before END Attitude, so it is cut short. Fetch it again.")
    return keys, form, rows


def _motion(form: str, values: torch.Tensor, sequence: str) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The attitude from body to reference, and the body rate in rad/s if the form holds one."""
    rate = values[:, -3:].deg2rad() if form.endswith("angvels") else None
    if form.startswith("quat"):
        return values[:, :4].roll(int(form != "quatscalarfirst"), -1), rate
    if form.startswith("dcm"):  # from the reference to the body, row by row
        return torch.from_numpy(from_matrices(values[:, :9].reshape(-1, 3, 3).mT.numpy())), rate
    axes, angles = axis_sequence(sequence or ("313" if form.startswith("euler") else "321")), values.deg2rad()
    order = [0, 1, 2]
    if form.startswith("ypr"):  # always yaw, pitch, roll, about fixed axes: moving axes in the reverse order
        axes = axes[::-1]
        order = ["ZYX".index(axis) for axis in axes.upper()]
    if form.endswith("rates"):
        rate = rate_from_euler(angles[:, order], angles[:, 3:][:, order], axes)
    return from_euler(angles[:, order], axes), rate
