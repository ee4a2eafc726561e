"""What a Parquet file would unpack to, from its footer and the header of every page.

pyarrow sets memory aside for whatever a page declares, and asking it for a damaged column's metadata ends
the process, so the sizes are read here, from Thrift's compact encoding.
"""

import mmap
from pathlib import Path
from typing import Any

from koopnet.data.limits import check_limit

# The numbers of Thrift's types, and of the fields in Parquet's structures.
_INTEGERS, _BYTES, _LISTS, _STRUCTURE = (4, 5, 6), 8, (9, 10), 12
_BYTE, _FIXED_SIZES = (
    3,
    {1: 0, 2: 0, 3: 1, 7: 8, 13: 16},
)  # a truth is in its field's head, or a byte in a list
_SCHEMA, _ROW_GROUPS, _CHILDREN = 2, 4, 5
_CHUNKS, _ROWS, _METADATA = 1, 3, 3
_VALUES, _PACKED_SIZE, _FIRST_DATA, _DICTIONARY = 5, 7, 9, 11
_PAGE_UNPACKED, _PAGE_PACKED, _DATA_PAGES, _WORDS, _PAGE_VALUES = 2, 3, (5, 8), 7, 1


def check_sizes(path: Path) -> None:
    """Refuse a file beyond the limits. A damaged one raises ValueError."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        try:
            _check(path, _Thrift(path, content))
        except (LookupError, TypeError, AttributeError):
            raise ValueError("its metadata is incomplete") from None


def _check(path: Path, thrift: "_Thrift") -> None:
    content = thrift.content
    if content[-4:] != b"PAR1":
        raise ValueError("it has no footer")
    footer = thrift.structure_at(len(content) - 8 - int.from_bytes(content[-8:-4], "little"))
    check_limit(path, len(footer[_SCHEMA]), "columns")
    awaited: list[int] = []  # the children still to come at each level of the schema
    for element in footer[_SCHEMA]:
        while awaited and awaited[-1] <= 0:
            awaited.pop()
        awaited = [*awaited[:-1], *(count - 1 for count in awaited[-1:]), element.get(_CHILDREN, 0)]
        check_limit(path, len(awaited), "levels of nesting")
    check_limit(path, sum(abs(group[_ROWS]) for group in footer[_ROW_GROUPS]), "rows")

    size = values = 0
    for rows, chunk in ((g[_ROWS], chunk[_METADATA]) for g in footer[_ROW_GROUPS] for chunk in g[_CHUNKS]):
        place = min(chunk[_FIRST_DATA], chunk.get(_DICTIONARY) or chunk[_FIRST_DATA])
        end, unseen = place + chunk[_PACKED_SIZE], chunk[_VALUES]
        while 0 < place < end:
            page = thrift.structure_at(place)
            place = thrift.place + abs(page[_PAGE_PACKED])
            size += abs(page[_PAGE_UNPACKED])
            count = sum(abs(page[kind][_PAGE_VALUES]) for kind in _DATA_PAGES if kind in page)
            values, unseen = values + count, unseen - count
            check_limit(path, size, "bytes")
            check_limit(path, values, "values")
            if not 0 <= page.get(_WORDS, {}).get(_PAGE_VALUES, 0) <= 8 * page[_PAGE_UNPACKED]:
                raise ValueError("a dictionary is larger than its page")
        if unseen or not 0 <= rows <= chunk[_VALUES]:
            raise ValueError("its footer and its pages count differently")


class _Thrift:
    """Structures as dicts by field number. Only whole numbers, lists and structures are kept."""

    def __init__(self, path: Path, content: mmap.mmap) -> None:
        self.path, self.content = path, content
        self.place = self.entries = 0

    def structure_at(self, place: int) -> dict[int, Any]:
        if place < 0:
            raise IndexError
        self.place = place
        return self._value(_STRUCTURE, 0)

    def _byte(self) -> int:
        self.place += 1
        return self.content[self.place - 1]

    def _unsigned(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            number |= ((byte := self._byte()) & 0x7F) << shift
            if byte < 0x80:
                return number
        raise IndexError

    def _value(self, kind: int, depth: int) -> Any:
        self.entries += 1
        check_limit(self.path, self.entries, "entries of metadata")
        check_limit(self.path, depth, "levels of nesting")
        if kind in _INTEGERS:
            number = self._unsigned()
            return (number >> 1) ^ -(number & 1)
        if kind in _LISTS:
            count, inner = divmod(self._byte(), 16)
            count = self._unsigned() if count == 15 else count
            if count > len(self.content) - self.place:
                raise IndexError
            return [self._value(max(inner, _BYTE), depth + 1) for _ in range(count)]
        if kind == _STRUCTURE:
            fields, field = {}, 0
            while head := self._byte():
                step, inner = divmod(head, 16)
                field = field + step if step else self._value(_INTEGERS[0], depth)
                fields[field] = self._value(inner, depth + 1)
            return fields
        skipped = self._unsigned() if kind == _BYTES else _FIXED_SIZES[kind]
        self.place += skipped
        return None
