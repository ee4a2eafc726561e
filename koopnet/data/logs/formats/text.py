"""Bytes to lines, for every format that is text."""

import codecs
import re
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


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The lines of a file, whatever ends them.

    A byte-order mark settles the encoding. A code page is never guessed: bytes that are not UTF-8 become
    U+FFFD, which matters only if it falls in a name or a unit that is needed.
    """
    content = path.read_bytes()
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    text = content.decode(marked or encoding or _unmarked(content[:2000]), "replace")
    del content
    if (
        len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1e]", head := text[:2000].rstrip("\0")))
        > 8 + len(head) / 50
    ):
        raise DataError(
            f"{path} is not text, nor a MAT, NPZ or Parquet file. Export it as CSV; or, if it is text, "
            "name its encoding with --encoding."
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\x1b" in text:  # a terminal's colours, in a capture of it
        text = re.sub(r"\x1b\[[\d;]*m", "", text)
    for stray in "\0\x1a\x1f\ufeff":
        text = text.replace(stray, "")
    check_limit(path, text.count("\n"), "rows")
    lines = text.split("\n")
    check_limit(path, max(map(len, lines)), "characters in a line")
    return lines


def _unmarked(head: bytes) -> str:
    """UTF-16 shows by a zero in every second byte."""
    even, odd = (4 * head[first::2].count(0) > len(head) for first in (0, 1))
    return "utf-8" if even == odd else "utf-16-be" if even else "utf-16-le"
