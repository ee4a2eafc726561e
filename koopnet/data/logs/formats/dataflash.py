"""The messages of an ArduPilot DataFlash log, binary or text.

Each log describes its own messages, in FMT messages. They are decoded here a column at a time, which needs
no copyleft library and no memory for the fields that nobody wants. The tests compare with pymavlink.
"""

import mmap
import re
import struct
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from koopnet.data.logs.formats.text import Lines
from koopnet.data.logs.limits import check_limit
from koopnet.errors import DataError

_SYNC, _FMT, _FMT_LAYOUT = b"\xa3\x95", 0x80, struct.Struct("<3xBB4s16s64s")
_TYPES = {
    **dict(
        zip(
            "bBMhHiIqQgfd",
            ("i1", "u1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"),
            strict=True,
        )
    ),
    **{"c": "i2", "C": "u2", "e": "i4", "E": "u4", "L": "i4", "n": "S4", "N": "S16", "Z": "S64", "a": "V64"},
}
_DIVISORS = {"c": 100, "C": 100, "e": 100, "E": 100, "L": 1e7}
TEXTS = "nNZa"


class Messages(NamedTuple):
    """All the messages of one type.

    Attributes:
        number: The type's number in this log.
        types: The format character of each field.
        places: Where each message stands in the file, in order.
        read: One field of every message, scaled as its format character says.
    """

    number: int
    types: dict[str, str]
    places: np.ndarray
    read: Callable[[str], np.ndarray]


class DataFlash(NamedTuple):
    """A log's messages by the name of their type, and how many damaged places were skipped."""

    messages: dict[str, Messages]
    skipped: int


def is_binary_log(head: bytes) -> bool:
    return head.startswith(_SYNC) or (_SYNC + b"\x80\x80YFMT\0") in head


def is_text_log(opening: Sequence[str]) -> bool:
    return any(re.match(r"FMT, ?\d+, ?\d+, ?\w+,", line) for line in opening)


def _field_types(characters: str, names: Sequence[str]) -> dict[str, str]:
    """Empty if a definition is not valid."""
    valid = len(characters) == len(names) == len(set(names)) and set(characters) <= set(_TYPES) and all(names)
    return dict(zip(names, characters, strict=True)) if valid else {}


def read_binary_log(path: Path) -> DataFlash:
    """The messages of a .bin file. After damage, reading goes on at the next message."""
    check_limit(path, path.stat().st_size, "bytes")
    with path.open("rb") as file:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    lengths, places = {_FMT: _FMT_LAYOUT.size}, defaultdict[int, array](lambda: array("I"))
    layouts: dict[int, tuple[str, dict[str, str]]] = {}
    place, skipped, size = content.find(_SYNC), 0, len(content)
    while 0 <= place < size - 2:
        number = content[place + 2]
        end = place + lengths.get(number, size + 1)
        follows = content[end : end + 2] == _SYNC
        # A message that has lost bytes runs into the next one.
        if end <= size and (follows or content.find(_SYNC, place + 3, end + 1) < 0):
            places[number].append(place)
            if number == _FMT:
                defined, length, *texts = _FMT_LAYOUT.unpack_from(content, place)
                name, characters, names = (text.split(b"\0")[0].decode(errors="replace") for text in texts)
                types = _field_types(characters, [each.strip() for each in names.split(",")])
                if length >= 3 and lengths.setdefault(defined, length) == length:
                    fits = 3 + sum(np.dtype(_TYPES[each]).itemsize for each in types.values()) == length
                    layouts.setdefault(defined, (name, types if fits else {}))
        else:
            end, follows = place + 1, False
        place = end if follows else content.find(_SYNC, end)
        skipped += not follows and place >= 0
    messages = {}
    for number, (name, types) in layouts.items():
        if types and (starts := np.array(places[number], np.int64)).size:
            messages[name] = Messages(number, types, starts, partial(_binary_field, content, starts, types))
    return DataFlash(messages, skipped)


def _binary_field(content: mmap.mmap, starts: np.ndarray, types: dict[str, str], field: str) -> np.ndarray:
    fields = np.dtype([(name, f"<{_TYPES[each]}") for name, each in types.items()]).fields
    dtype, offset = (fields or {})[field][:2]  # type: ignore[index]
    everywhere = np.ndarray(len(content) - dtype.itemsize + 1, dtype, content, strides=(1,))
    values = everywhere[starts + 3 + offset]
    if dtype.kind == "S":
        return np.array([text.split(b"\0")[0].decode(errors="replace") for text in values.tolist()], object)
    return values / _DIVISORS[types[field]] if types[field] in _DIVISORS else values


def read_text_log(path: Path, lines: Lines) -> DataFlash:
    """The messages of a .log file, as Mission Planner writes it. Its numbers are scaled already."""
    layouts: dict[str, tuple[int, dict[str, str]]] = {}
    places, skipped = defaultdict[str, array](lambda: array("I")), 0
    for number, line in enumerate(lines):
        name = line.partition(",")[0].strip()
        if name == "FMT":
            cells = [cell.strip() for cell in line.rstrip(", ").split(",")]
            if len(cells) > 5 and re.fullmatch(r"[0-9]{1,3}", cells[1]):
                layouts.setdefault(cells[3], (int(cells[1]), _field_types(cells[4], cells[5:])))
                check_limit(path, len(layouts), "variables")
        elif name in layouts:
            types, count = layouts[name][1], line.rstrip(", ").count(",")
            # Text may hold commas, or be empty.
            if count == len(types) or not set(TEXTS).isdisjoint(types.values()):
                places[name].append(number)
            else:
                skipped += 1
    messages = {}
    for name, (number, types) in layouts.items():
        if types and (rows := np.array(places[name], np.int64)).size:
            messages[name] = Messages(number, types, rows, partial(_text_field, path, lines, rows, types))
    return DataFlash(messages, skipped)


def _text_field(path: Path, lines: Lines, rows: np.ndarray, types: dict[str, str], field: str) -> np.ndarray:
    index = list(types).index(field) + 1
    cells = [[*lines[row].split(",", index + 1), *[""] * index][index].strip() for row in rows.tolist()]
    if types[field] in TEXTS + "M":  # flight modes are written by name
        return np.array(cells, object)
    values = np.empty(len(cells))
    for place, cell in enumerate(cells):
        try:
            values[place] = float(cell or "nan")
        except ValueError:
            raise DataError(
                f"Line {rows[place] + 1} of {path} holds {cell!r:.40} as {field}. Correct it, or give the "
                ".bin file."
            ) from None
    return values
