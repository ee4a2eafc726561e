"""MATLAB files up to version 7: numeric arrays, structures and cells.

SciPy's reader sets memory aside for whatever sizes a file declares, and does not survive every damaged file,
so version 5 to 7 is parsed here with every size checked. Version 4, which is flat, is left to SciPy.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.data.logs.formats.arrays import tables_of
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.limits import check_limit
from koopnet.errors import DataError

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCTURE, _TEXT, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800
_ORDERS = {b"IM": "<", b"MI": ">"}


def is_mat(head: bytes, path: Path) -> bool:
    """Whether a file's first bytes are MATLAB's. Version 4 has no mark, so its name must say so."""
    return head[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM") or (
        path.suffix.lower() == ".mat" and 0 in head[:4]
    )


def read_mat(path: Path) -> list[Table]:
    """The tables in a MAT file."""
    content = path.read_bytes()
    if content[124:128] == b"\0\2IM":
        raise DataError(f"{path} is a version 7.3 MAT file, which is HDF5. Save it with save(..., '-v7').")
    parser = _Parser(path, _ORDERS.get(content[126:128], "<"))
    try:
        variables = _version_4(path) if 0 in content[:4] else parser.variables(memoryview(content)[128:])
    except DataError:
        raise
    except (
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        OverflowError,
        StopIteration,
        struct.error,
        zlib.error,
    ):
        raise DataError(f"{path} is a damaged MAT file, or is cut short. Fetch or save it again.") from None
    hint = (
        " Tables, timetables and other objects are not read, nor complex, sparse or 3-D arrays: save plain "
        "matrices, with episodes in a cell array."
    )
    return tables_of(path, variables, hint if parser.skipped else "")


def _version_4(path: Path) -> dict[str, Any]:
    from scipy.io import matlab

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            listed = [
                (name, math.prod(shape)) for name, shape, kind in matlab.whosmat(path) if kind == "double"
            ]
            check_limit(path, len(listed), "variables")
            if not 0 <= sum(abs(size) for _, size in listed) <= path.stat().st_size:
                raise ValueError
            found = matlab.loadmat(path, variable_names=[name for name, _ in listed])
        except (matlab.MatReadError, Warning, OSError) as failure:
            raise ValueError from failure
    return {
        name: array for name, array in found.items() if getattr(array, "dtype", np.dtype("O")).kind in "iuf"
    }


class _Parser:
    """Counts what it has read, against the limits."""

    def __init__(self, path: Path, order: str) -> None:
        self.path, self.order = path, order
        self.count = self.values = self.skipped = 0

    def variables(self, content: memoryview) -> dict[str, Any]:
        elements, total = [], 0
        for kind, data in self._elements(content):
            size = len(data)
            if kind == _COMPRESSED:
                kind, size = struct.unpack(f"{self.order}II", zlib.decompressobj().decompress(data[:1024], 8))
                elements.append((data, size))
            else:
                elements.append((data, -1))
            if kind != _MATRIX:
                raise ValueError
            total += size
            check_limit(self.path, total, "bytes")
            check_limit(self.path, len(elements), "variables")
        named = [self._matrix(data if size < 0 else _inflate(data, size), 0) for data, size in elements]
        return {name: value for name, value in named if name and value is not None}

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

    def _matrix(self, content: memoryview, depth: int) -> tuple[str, Any]:
        """A variable's name, and its value or None for what is not read."""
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
            self.values += size
            check_limit(self.path, self.values, "values")
            array = self._numbers(next(parts)).reshape(shape, order="F") if size else np.empty(0)
            array = array.squeeze() if array.ndim > 2 else array
            self.skipped += array.ndim > 2  # nothing says which of three axes is time
            return name, array if array.ndim <= 2 else None
        check_limit(self.path, size, "variables")
        if kind == _CELL:
            items = [self._matrix(next(parts)[1], depth + 1)[1] for _ in range(size)]
        else:
            length, names = int(self._numbers(next(parts))[0]), next(parts)[1]
            check_limit(self.path, len(names) // max(length, 1) * max(size, 1), "variables")
            keys = [
                bytes(names[i : i + length]).split(b"\0")[0] for i in range(0, len(names), max(length, 1))
            ]
            items = [
                {key.decode(errors="replace"): self._matrix(next(parts)[1], depth + 1)[1] for key in keys}
                for _ in range(size if keys else 0)
            ]
        return name, items[0] if len(items) == 1 else items


def _inflate(data: memoryview, size: int) -> memoryview:
    """A compressed variable, which must be as long as its tag said and pass its checksum."""
    stream = zlib.decompressobj()
    content = stream.decompress(data, size + 16)
    if not stream.eof or len(content) < size + 8:
        raise ValueError
    return memoryview(content)[8 : 8 + size]
