"""CCSDS attitude ephemeris messages (504.0-B, versions 1 and 2) in their KVN and XML forms.

Each segment becomes a table with the columns time, qw, qx, qy, qz (body to reference) and, where the
segment fixes them, wx, wy, wz (in the body frame).
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import torch

from koopnet.data.logs.formats.table import Column, Role, Table
from koopnet.data.logs.formats.text import Lines
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.notation.rotations import from_euler, rate_from_euler
from koopnet.data.logs.settings import LogSettings, axis_sequence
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
_BODY = re.compile(r"BODY|(^|[_ -])(SC|S/C|SAT|SPACECRAFT|BUS)($|[_ \d-])")
_EXTERNAL = re.compile(
    r"(EME|J|B|MEME|ECLIPJ?)\d+|[IG][CT]R[FS].*|[MT]O[DE].*|TEME.*|GTOD.*|GRC|TDR|EFG|PEF|[CT]IRS|MCI|ECI|ECE?F"
    r"|WGS.*|[LV]VLH.*|(RTN|QSW|RSW|RIC|TNW|NTW|VNC|NSW|SEZ|NED|ENU|PQW|EQW)(_.*)?|(MOON|IAU)_.*"
    r"|.*(INERTIAL|ORBIT|EARTH|ECLIPTIC).*"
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


def read_aem(path: Path, lines: Lines, settings: LogSettings) -> list[Table]:
    """A table for each segment of a quaternion or Euler type, with its number from 1 as its part."""
    return _tables(path, list(_segments(path, lines)), settings)


def read_aem_xml(path: Path, lines: Lines, settings: LogSettings) -> list[Table]:
    """The same for the XML form, alone or within a combined message."""
    return _tables(path, list(_xml_segments(path, lines)), settings)


def _tables(path: Path, segments: Sequence[_Segment], settings: LogSettings) -> list[Table]:
    spins = [segment for segment in segments if segment.value("ATTITUDE_TYPE").startswith("SPIN")]
    if len(spins) == len(segments):
        raise DataError(
            f"{path} has ATTITUDE_TYPE = {spins[0].value('ATTITUDE_TYPE'):.40}, and spin types are not read. "
            "Export the attitude as QUATERNION or EULER_ANGLE."
        )
    tables = [_table(s, settings) for s in segments if not s.value("ATTITUDE_TYPE").startswith("SPIN")]
    for spin in spins:
        tables[0].remarks[f"Skipped segment {spin.number}: {spin.value('ATTITUDE_TYPE'):.40} is not read"] = 1
    return tables


def _segments(path: Path, lines: Lines) -> Iterator[_Segment]:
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


def _xml_segments(path: Path, lines: Lines) -> Iterator[_Segment]:
    """Segments with the keywords and rows of the KVN form. Entities, which can expand, are refused."""
    other = DataError(f"{path} is XML or HTML, and no CCSDS attitude ephemeris. Export it as CSV.")
    parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser(("start", "end"))
    segment, version, started = _Segment(path, 0, {}), "", False
    try:
        for number, line in enumerate(lines, 1):
            if "<!DOCTYPE" in line or "<!ENTITY" in line:
                raise other
            parser.feed(f"{line}\n" if started else line.lstrip())
            started |= bool(line.strip())
            for event, element in parser.read_events():  # type: ignore[misc]
                assert isinstance(element, ElementTree.Element)
                tag = element.tag.rpartition("}")[2]
                if event == "start":
                    version = element.get("version", "1.0") if tag == "aem" else version
                elif version and tag == "metadata":
                    check_limit(path, segment.number, "variables")
                    keys = {"CCSDS_AEM_VERS": version, **_leaves(element), "QUATERNION_TYPE": "LAST"}
                    segment = _Segment(path, segment.number + 1, keys)
                elif version and tag == "attitudeState":
                    segment.rows.append((number, _xml_row(_leaves(element))))
                    element.clear()
                elif version and tag == "segment" and segment.number:
                    yield segment
                elif tag == "aem":
                    version = ""
        parser.close()
    except ElementTree.ParseError as failure:
        raise DataError(f"{path} is not valid XML ({failure}). Correct it, or fetch it again.") from None
    if not segment.number or not segment.keys.get("ATTITUDE_TYPE") or not segment.rows:
        raise other


def _leaves(element: ElementTree.Element) -> dict[str, str]:
    return {e.tag.rpartition("}")[2]: (e.text or "").strip().upper() for e in element.iter() if not len(e)}


def _xml_row(leaves: dict[str, str]) -> list[str]:
    """The epoch and the numbers of a state. A quaternion's may come in any order; angles come in turn."""
    keys = ["EPOCH", *(f"Q{axis}{dot}" for dot in ("", "_DOT") for axis in "123C")]
    return [leaves.pop(key) for key in keys if key in leaves] + [
        v for k, v in leaves.items() if k != "COMMENT"
    ]


def _body_is_source(segment: _Segment, source: str, target: str, settings: LogSettings) -> bool:
    """Whether the rotation starts at the body's frame. Missions name that as they like."""
    if settings.body_frame:
        if settings.body_frame.upper() not in (source, target):
            raise DataError(f"{segment} turns {source:.40} to {target:.40}. Give --body-frame one of these.")
        return settings.body_frame.upper() == source
    if _ON_BOARD.fullmatch(source) or _ON_BOARD.fullmatch(target):
        return not _ON_BOARD.fullmatch(target)
    for is_body in (lambda name: not _EXTERNAL.fullmatch(name), lambda name: bool(_BODY.search(name))):
        if is_body(source) != is_body(target):
            return is_body(source)
    if _EXTERNAL.fullmatch(source) or settings.attitude_direction == "reference-to-body":
        return not _EXTERNAL.fullmatch(source)
    raise DataError(
        f"{segment} turns {source:.40} to {target:.40}, and these names do not tell which is the body's "
        "frame. Name it with --body-frame."
    )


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


def _table(segment: _Segment, settings: LogSettings) -> Table:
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
    if _body_is_source(segment, source, target, settings):
        source, target, q = target, source, quaternion.conjugate(q)
        rate = None if rate is None else -quaternion.rotate(unit, rate)
        if settings.attitude_direction == "reference-to-body" and not _ON_BOARD.fullmatch(target):
            q = quaternion.conjugate(q)  # the setting describes the file's numbers, so they stay as they are

    epochs = np.array([cells[0] for _, cells in segment.rows], dtype=object)
    columns, cells = [Column("time"), *map(Column, _Q)], [epochs, *q.numpy().T]
    roles = {"quaternion": Role.of(_Q)}
    remarks = {f"Read the attitude of {target:.40} in {source:.40}": 1}
    if rate is not None:
        columns += [Column(name, unit="rad/s") for name in _W]
        cells += list(rate.numpy().T)
        roles["rate"] = Role.of(_W)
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
        clock="time",
        counts_leap_seconds=segment.keys.get("TIME_SYSTEM") == "UTC",
        frames=f"{target:.40} in {source:.40}",
        remarks=remarks,
    )
