"""MATLAB files up to version 7: numeric arrays, structures and cells.

SciPy's reader sets memory aside for whatever sizes a file declares, and one wrong byte can end its process,
so version 5 to 7 is parsed here with every size checked. Version 4, which is flat, is left to SciPy.
"""

import math
import mmap
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from koopnet.data.logs.formats.arrays import StoredArray, tables_of
from koopnet.data.logs.formats.libraries import damage_reported
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.limits import LIMITS, Budget, beyond_limit, check_limit

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCTURE, _TEXT, _NUMERIC = 1, 2, 4, range(6, 16)
_HEAD = 1024  # bytes
_COMPLEX = 0x800
UNREAD_KINDS = (
    " Tables, timetables and other objects are not read, nor complex, sparse or 3-D arrays: save plain "
    "matrices, with episodes in a cell array."
)
_ORDERS = {b"IM": "<", b"MI": ">"}


def is_mat(head: bytes, path: Path) -> bool:
    """Whether a file's first bytes are MATLAB's. Version 4 has no mark, so its name must say so."""
    return head[124:128] in (b"\0\1IM", b"\1\0MI") or (path.suffix.lower() == ".mat" and 0 in head[:4])


def read_mat(path: Path) -> list[Table]:
    """The tables in a MAT file."""
    with damage_reported(path, "MAT file"), path.open("rb") as file:
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        parser = _Parser(path, _ORDERS.get(bytes(content[126:128]), "<"))
        variables = _version_4(path) if 0 in content[:4] else parser.variables(content[128:])
    return tables_of(path, variables, parser.hint + UNREAD_KINDS * bool(parser.skipped))


def _version_4(path: Path) -> dict[str, Any]:
    from scipy.io import matlab

    def read(name: str, shape: tuple[int, ...]) -> np.ndarray:
        with damage_reported(path, "MAT file"), warnings.catch_warnings(action="error"):
            array = matlab.loadmat(path, variable_names=[name])[name].reshape(shape)
        return array if array.dtype.kind in "iuf" else np.full(shape, np.nan)

    with warnings.catch_warnings(action="error"):
        listed = {name: shape for name, shape, kind in matlab.whosmat(path) if kind == "double"}
    check_limit(path, len(listed), "variables")
    sizes = [math.prod(shape) if min(shape) >= 0 else math.inf for shape in listed.values()]
    if sum(sizes) > path.stat().st_size:
        raise ValueError("its arrays are longer than the file")
    budget = Budget(path)
    return {
        n: StoredArray.counted(s, np.dtype(float), partial(read, n, s), budget) for n, s in listed.items()
    }


class _Variable(NamedTuple):
    """A top-level variable as it is stored, and its size once it is unpacked."""

    size: int
    data: memoryview
    is_compressed: bool

    def content(self) -> memoryview:
        """All of it, which must be as long as its tag said and pass its checksum."""
        if not self.is_compressed:
            return self.data
        stream = zlib.decompressobj()
        content = stream.decompress(self.data, self.size + 16)
        if not stream.eof or len(content) < self.size + 8:
            raise ValueError("a variable is not as long as its tag says")
        return memoryview(content)[8 : 8 + self.size]

    def head(self) -> memoryview:
        """Enough of it for its class, shape and name."""
        if not self.is_compressed or self.size < _HEAD:
            return self.content()
        return memoryview(zlib.decompressobj().decompress(self.data[: 4 * _HEAD], _HEAD))[8:]


class _Parser:
    """Lists the arrays of a file. A variable is unpacked again when one of its arrays is wanted."""

    def __init__(self, path: Path, order: str) -> None:
        self.path, self.order, self.budget = path, order, Budget(path)
        self.count = self.skipped = 0
        self.hint = ""
        self.unpacked: dict[int, list[np.ndarray]] = {}

    def variables(self, content: memoryview) -> dict[str, Any]:
        self.stored = []
        for kind, data in self._elements(content):
            size, is_compressed = len(data), kind == _COMPRESSED
            if is_compressed:
                kind, size = struct.unpack(f"{self.order}II", zlib.decompressobj().decompress(data[:1024], 8))
            if kind != _MATRIX:
                raise ValueError("a variable is no matrix")
            self.stored.append(_Variable(size, data, is_compressed))
            check_limit(self.path, len(self.stored), "variables")
        named, room = {}, LIMITS["bytes"]
        for index, variable in sorted(enumerate(self.stored), key=lambda pair: pair[1].size):
            head = variable.head()
            nested = bool(head) and self._numbers(next(self._elements(head)))[0] & 0xFF in (_CELL, _STRUCTURE)
            if variable.is_compressed and variable.size > (room if nested else LIMITS["bytes"]):
                self.hint = beyond_limit("Variables", "bytes")
                continue
            room -= variable.size * (nested and variable.is_compressed)
            named[index] = self._matrix(variable.content() if nested else head, 0, index, [])
        pairs = (named[index] for index in sorted(named))
        return {name: value for name, value in pairs if name and value is not None}

    def _array(self, variable: int, number: int) -> np.ndarray:
        """The array that comes at some place among those of a variable."""
        if variable not in self.unpacked:
            self.budget.spend(self.stored[variable].size * self.stored[variable].is_compressed, "bytes")
            readers: list[Callable[[], np.ndarray]] = []
            self.count = 0
            with damage_reported(self.path, "MAT file"):
                self._matrix(self.stored[variable].content(), 0, variable, readers)
                self.unpacked[variable] = [read() for read in readers]
        return self.unpacked[variable][number]

    def _elements(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        place = 0
        while place < len(content):
            kind, size = struct.unpack_from(f"{self.order}II", content, place)
            if kind >> 16:  # up to four bytes share the eight of their tag
                yield kind & 0xFFFF, content[place + 4 : place + 8][: kind >> 16]
                size = 0
            elif place + 8 + size > len(content):
                raise ValueError
            else:
                yield kind, content[place + 8 : place + 8 + size]
            place += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _numbers(self, element: tuple[int, memoryview]) -> np.ndarray:
        return np.frombuffer(element[1], self.order + _NUMBERS[element[0]])

    def _matrix(
        self, content: memoryview, depth: int, variable: int, readers: list[Callable[[], np.ndarray]]
    ) -> tuple[str, Any]:
        """A variable's name, and its value or None for what is not read. `readers` gains one per array."""
        self.count += 1
        check_limit(self.path, self.count, "variables")
        check_limit(self.path, depth, "levels of nesting")
        if not content:
            return "", None
        parts = self._elements(content)
        flags = int(self._numbers(next(parts))[0])
        kind = flags & 0xFF
        if flags & _COMPLEX or kind not in (_CELL, _STRUCTURE, *_NUMERIC):
            self.skipped += kind != _TEXT
            return "", None
        shape = [int(length) for length in self._numbers(next(parts))[:64]]
        name, size = bytes(next(parts)[1][:256]).decode(errors="replace"), math.prod(shape)
        if min(shape) < 0:
            raise ValueError
        if kind in _NUMERIC:
            shape = [length for length in shape if length != 1] if len(shape) > 2 else shape
            self.skipped += len(shape) > 2  # nothing says which of three axes is time
            if not size or len(shape) > 2:
                return name, None
            readers.append(lambda: self._numbers(next(parts)).reshape(shape, order="F"))
            read: Callable[[], np.ndarray] = partial(self._array, variable, len(readers) - 1)
            if size == 1 and depth:  # so that a structure is not unpacked again for its constants
                read = readers[-1] = readers[-1]().copy().view
            return name, StoredArray.counted(shape, np.dtype("u1"), read, self.budget)
        check_limit(self.path, size, "variables")
        if kind == _CELL:
            items = [self._matrix(next(parts)[1], depth + 1, variable, readers)[1] for _ in range(size)]
        else:
            length, names = int(self._numbers(next(parts))[0]), next(parts)[1]
            check_limit(self.path, len(names) // max(length, 1) * max(size, 1), "variables")
            keys = [
                bytes(names[i : i + length]).split(b"\0")[0] for i in range(0, len(names), max(length, 1))
            ]
            items = [
                {
                    key.decode(errors="replace"): self._matrix(next(parts)[1], depth + 1, variable, readers)[
                        1
                    ]
                    for key in keys
                }
                for _ in range(size if keys else 0)
            ]
        return name, items[0] if len(items) == 1 else items
