"""Untrusted XML: elements and attributes only, with no entities, within limits on size."""

import codecs
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from koopnet.errors import DataError

MOST_BYTES = 10_000_000
MOST_ELEMENTS = 100_000
DEEPEST = 64

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LOOSE = re.compile(rb"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|&(?!#?\w{1,64};)", re.DOTALL)


def _mend(match: re.Match[bytes]) -> bytes:
    """Accept what ROS's parser accepts: anything within a comment, and a bare ampersand. Lines are kept."""
    if match[0] == b"&":
        return b"&amp;"
    return b"\n" * match[0].count(b"\n") if match[0].endswith(b"-->") else match[0]


def read_xml(path: Path) -> Element:
    """The root element. Prefixes stay part of the tags, and text between tags is dropped."""
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise DataError(f"{path} is larger than the limit of {MOST_BYTES:,} bytes. Is it the right file?")
    parser, builder, depth, count = expat.ParserCreate(), TreeBuilder(), 0, 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > DEEPEST or count > MOST_ELEMENTS:
            raise DataError(
                f"{path} exceeds the limits of {MOST_ELEMENTS:,} elements and {DEEPEST} levels of nesting. "
                "Is it the right file?"
            )
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def doctype(_name: str, system: str | None, _public: str | None, has_declarations: int) -> None:
        if system is not None or has_declarations:
            raise DataError(
                f"{path} has a DOCTYPE that can declare XML entities, which are not expanded. Remove it, and "
                "write their values out."
            )

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = doctype
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    blank_lines = 0
    try:
        content = content.decode(encoding).encode() if encoding else content
        content = content if b"\0" in content[:4] else _LOOSE.sub(_mend, content)
        text = content.decode() if encoding else content  # a mark overrules the declaration
        stripped = text.lstrip()
        blank_lines = len(text[: len(text) - len(stripped) + 1].splitlines()) - 1
        parser.Parse(stripped, True)
    except DataError:
        raise
    except expat.ExpatError as failure:
        raise DataError(
            f"Line {failure.lineno + max(blank_lines, 0)} of {path} is not valid XML: "
            f"{expat.ErrorString(failure.code)}. Mend it, and check that the file is whole and in UTF-8."
        ) from None
    except (ValueError, LookupError) as failure:
        raise DataError(f"{path} cannot be decoded ({failure!s:.120}). Save it as UTF-8.") from None
    return builder.close()
