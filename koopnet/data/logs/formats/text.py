"""Bytes to lines, for every format that is text."""

import codecs
import io
import re
import tempfile
import weakref
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from koopnet.data.logs.limits import check_limit
from koopnet.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BLOCK = 2**16  # characters that are decoded at a time
_IN_MEMORY = 2**21  # bytes of text, beyond which it waits in a temporary file


class Lines:
    """The lines of a text, by number from 0. Only one block of a long text is in memory at a time."""

    def __init__(self, path: Path, lines: Iterable[str]) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115 (closed with this object)
        weakref.finalize(self, self._file.close)
        self._firsts, self._offsets = [0], [0]
        self._first, self._block = 0, list[str]()
        self._changed: dict[int, str] = {}
        block, size = [], 0
        for line in lines:
            block.append(line)
            if (size := size + len(line) + 1) > _BLOCK:
                self._store(path, block)
                block, size = [], 0
        self._store(path, [*block, ""])

    def _store(self, path: Path, block: list[str]) -> None:
        self._file.write("\n".join(block).encode(errors="replace"))
        self._firsts.append(self._firsts[-1] + len(block))
        self._offsets.append(self._file.tell())
        check_limit(path, max(map(len, block)), "characters in a line")
        check_limit(path, len(self) - 2, "rows")
        check_limit(path, self._offsets[-1], "bytes")

    def _read(self, index: int) -> list[str]:
        self._file.seek(self._offsets[index])
        return self._file.read(self._offsets[index + 1] - self._offsets[index]).decode().split("\n")

    def __len__(self) -> int:
        return self._firsts[-1]

    def __getitem__(self, number: int) -> str:
        if number in self._changed:
            return self._changed[number]
        if not 0 <= number - self._first < len(self._block):
            index = bisect_right(self._firsts, number) - 1
            self._first, self._block = self._firsts[index], self._read(index)
        return self._block[number - self._first]

    def __setitem__(self, number: int, line: str) -> None:
        self._changed[number] = line

    def __iter__(self) -> Iterator[str]:
        lines = chain.from_iterable(map(self._read, range(len(self._firsts) - 1)))
        return map(self._changed.get, range(len(self)), lines) if self._changed else lines


def read_lines(path: Path, encoding: str | None) -> Lines:
    """The lines of a file, whatever ends them.

    A byte-order mark settles the encoding. A code page is never guessed: bytes that are not UTF-8 become
    U+FFFD, which matters only if it falls in a name or a unit that is needed.
    """
    check_limit(path, path.stat().st_size, "bytes")
    with path.open("rb") as file:
        start = file.read(2000)
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        encoding = marked or encoding or _unmarked(start)
        head = start.decode(encoding, "replace").rstrip("\0")
        if len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1e]", head)) > 8 + len(head) / 50:
            raise DataError(
                f"{path} is not text, nor another format that koopnet reads. Export it as CSV; or, if it is "
                "text, name its encoding with --encoding."
            )
        file.seek(0)
        try:
            with io.TextIOWrapper(file, encoding, "replace") as text:
                return Lines(path, _cleaned_lines(path, text))
        except UnicodeError:
            raise DataError(f"{path} is not {encoding} text. Check --encoding.") from None


def _cleaned_lines(path: Path, file: io.TextIOWrapper) -> Iterator[str]:
    rest = ""
    while block := file.read(_BLOCK):
        text = rest + block
        if "\x1b" in text:  # a terminal's colours, in a capture of it
            text = re.sub(r"\x1b\[[\d;]*m", "", text)
        for stray in "\0\x1a\x1f\ufeff":
            text = text.replace(stray, "")
        *lines, rest = text.split("\n")
        check_limit(path, len(rest), "characters in a line")
        yield from lines
    yield rest


def _unmarked(head: bytes) -> str:
    """UTF-16 shows by a zero in every second byte."""
    even, odd = (4 * head[first::2].count(0) > len(head) for first in (0, 1))
    return "utf-8" if even == odd else "utf-16-be" if even else "utf-16-le"
