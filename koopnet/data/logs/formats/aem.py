"""CCSDS attitude ephemeris messages (504.0-B, versions 1 and 2) in their KVN form.

Each segment becomes a table with the columns time, qw, qx, qy, qz (body to reference) and, where the
segment fixes them, wx, wy, wz (in the body frame).
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.notation.euler_angles import from_euler, rate_from_euler
from koopnet.data.logs.settings import axis_sequence
from koopnet.errors import DataError
from koopnet.geometry import quaternion

_VALUES = {
    "QUATERNION": 4,
    "QUATERNION/DERIVATIVE": 8,
    "QUATERNION/RATE": 7,
    "QUATERNION/ANGVEL": 7,
    "EULER_ANGLE": 3,
    "EULER_ANGLE/RATE": 6,
    "EULER_ANGLE/DERIVATIVE": 6,
    "EULER_ANGLE/ANGVEL": 6,
}
_ON_BOARD = re.compile(
    r"(SC_BODY|ACC|ACTUATOR|AST|CSS|DSS|ESA|GYRO|IMU|INSTRUMENT|MTA|RW|SA|SENSOR|STARTRACKER|TAM)"
    r"(_\w+)?"
)
_NEXT = {"": "META_START", "META_START": "META_STOP", "META_STOP": "DATA_START", "DATA_START": "DATA_STOP"}
_Q, _W = ("qw", "qx", "qy", "qz"), ("wx", "wy", "wz")


@dataclass
class _Segment:
    path: Path
    number: int
    keys: dict[str, str]
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    def __str__(self) -> str:
        return f"Segment {self.number} of {self.path}"

    def value(self, key: str, choices: Sequence[str] = (), in_version_2: str = "") -> str:
        """A keyword's value. Version 2 drops some keywords and fixes what they chose."""
        found = self.keys.get(key, in_version_2 if self.keys["CCSDS_AEM_VERS"].startswith("2") else "")
        if not found or (choices and found not in choices):
            allowed = f" one of {', '.join(choices)}" if choices else " a value"
            raise DataError(
                f"{self} has {f'{key} = {found:.40}' if found else f'no {key}'}. Give it{allowed}."
            )
        return found


def is_aem(path: Path, lines: Sequence[str]) -> bool:
    """Whether text is an attitude ephemeris. Another CCSDS message is refused."""
    for line in lines[:50]:
        if match := re.match(r"\s*CCSDS_([A-Z]{3})_VERS", line, re.IGNORECASE):
            if match[1].upper() != "AEM":
                raise DataError(f"{path} is a CCSDS {match[1]}. Of those messages only the AEM is read.")
            return True
    return False


def read_aem(path: Path, lines: Sequence[str]) -> list[Table]:
    """A table for each segment of a quaternion or Euler type, with its number from 1 as its part."""
    segments = list(_segments(path, lines))
    spins = [segment for segment in segments if segment.value("ATTITUDE_TYPE").startswith("SPIN")]
    if len(spins) == len(segments):
        raise DataError(
            f"{path} has ATTITUDE_TYPE = {spins[0].value('ATTITUDE_TYPE'):.40}, and spin types are not read. "
            "Export the attitude as QUATERNION or EULER_ANGLE."
        )
    tables = [_table(s) for s in segments if not s.value("ATTITUDE_TYPE").startswith("SPIN")]
    for spin in spins:
        tables[0].remarks[f"Skipped segment {spin.number}: {spin.value('ATTITUDE_TYPE'):.40} is not read"] = 1
    return tables


def _segments(path: Path, lines: Sequence[str]) -> Iterator[_Segment]:
    header: dict[str, str] = {}
    segment, place = _Segment(path, 0, header), ""
    for number, line in enumerate((line.strip().upper() for line in lines), 1):
        if not line or line.startswith(("COMMENT", "```")):
            continue
        if line == _NEXT[place]:
            place = line.removeprefix("DATA_STOP")
            if line == "META_START":
                if not re.fullmatch(r"[12](\.0)?", version := header.get("CCSDS_AEM_VERS", "")):
                    raise DataError(f'{path} has the AEM version "{version:.20}". Export it as 1.0 or 2.0.')
                check_limit(path, segment.number, "variables")
                segment = _Segment(path, segment.number + 1, {"CCSDS_AEM_VERS": version})
            elif line == "DATA_STOP":
                yield segment
        elif place == "DATA_START" and line[0].isdecimal():
            segment.rows.append((number, line.split()))
        elif "=" in line and (place == "META_START" or not segment.number):
            key, _, value = line.partition("=")
            segment.keys[key.strip()] = value.strip()
        else:
            raise DataError(
                f"Line {number} of {path} holds {line!r:.60} where {_NEXT[place]} is due. Correct it."
            )
    if place or not segment.number:
        raise DataError(f"{path} ends before {_NEXT[place]}, so it is cut short. Fetch it again.")


def _numbers(segment: _Segment, count: int) -> torch.Tensor:
    values = np.empty((len(segment.rows), count))
    for row, (number, cells) in enumerate(segment.rows):
        try:
            values[row] = np.array(cells[1:], dtype=float).reshape(count)
        except ValueError:
            raise DataError(
                f"Line {number} of {segment.path} must hold a time and the {count} numbers of "
                f"{segment.value('ATTITUDE_TYPE')}; it holds {' '.join(cells)!r:.120}. Correct it."
            ) from None
    return torch.from_numpy(values)


def _table(segment: _Segment) -> Table:
    kind = segment.value("ATTITUDE_TYPE", tuple(_VALUES))
    values, (form, _, extra) = _numbers(segment, _VALUES[kind]), kind.partition("/")
    frames = {key: segment.value(key) for key in ("REF_FRAME_A", "REF_FRAME_B")}
    source, target = frames.values()
    if segment.value("ATTITUDE_DIR", ("A2B", "B2A"), "A2B") == "B2A":
        source, target = target, source

    # The rotation turns the source's axes onto the target's, so as a Hamilton quaternion it takes
    # components from the target to the source. `rate` is the target's, in its own axes.
    rate = None
    if form == "QUATERNION":
        shift = int(segment.value("QUATERNION_TYPE", ("FIRST", "LAST"), "LAST") == "LAST")
        q = values[:, :4].roll(shift, -1)
        if extra == "DERIVATIVE":
            product = quaternion.multiply(quaternion.conjugate(q), values[:, 4:].roll(shift, -1))
            rate = 2 * quaternion.vector_part(product) / quaternion.dot(q, q)
    else:
        try:
            axes = axis_sequence(segment.value("EULER_ROT_SEQ"))
        except ValueError as failure:
            raise DataError(f"{segment} needs a valid EULER_ROT_SEQ: {failure}") from None
        q = from_euler(values[:, :3].deg2rad(), axes)
        if extra == "DERIVATIVE":
            rate = rate_from_euler(values[:, :3].deg2rad(), values[:, 3:].deg2rad(), axes)
    unit = quaternion.normalise(q)
    if extra == "ANGVEL":
        frame = segment.value("ANGVEL_FRAME", (*frames, *frames.values()))
        rate = values[:, -3:].deg2rad()
        if frames.get(frame, frame) != target:
            rate = quaternion.rotate(quaternion.conjugate(unit), rate)
    if _ON_BOARD.fullmatch(source) and not _ON_BOARD.fullmatch(target):
        source, target, q = target, source, quaternion.conjugate(q)
        rate = None if rate is None else -quaternion.rotate(unit, rate)

    epochs = np.array([cells[0] for _, cells in segment.rows], dtype=object)
    columns, cells = [Column("time"), *map(Column, _Q)], [epochs, *q.numpy().T]
    roles: dict[str, tuple[str, ...]] = {"quaternion": _Q}
    remarks = {f"Read the attitude of {target:.40} in {source:.40}": 1}
    if rate is not None:
        columns += [Column(name, unit="rad/s") for name in _W]
        cells += list(rate.numpy().T)
        roles["rate"] = _W
    elif extra == "RATE":
        columns += [Column(f"rate{axis}", unit="deg/s") for axis in "123"]
        cells += list(values[:, -3:].numpy().T)
        remarks[
            "Version 1 rates may be Euler-angle rates, so they serve as the angular velocity only with "
            "--rate rate1,rate2,rate3"
        ] = 1
    return Table(
        segment.path,
        columns,
        lambda indices: [cells[index] for index in indices],
        part=str(segment.number),
        lines=np.array([number for number, _ in segment.rows]),
        roles=roles,
        frames=f"{target:.40} in {source:.40}",
        remarks=remarks,
    )
