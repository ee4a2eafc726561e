"""Recognising numbers in cells of text: decimal marks, thousands, placeholders and trailing units."""

import re
import unicodedata
from collections.abc import Iterable

_PLACEHOLDER = re.compile(
    r"-{0,3}|[?.x]|n/?a|<na>|-?nan|nat|null|none|missing|undefined|[+-]?inf|-?infinity|-?∞"
    r"|-nan\(ind\)|1\.#qnan|-1\.#ind",
    re.IGNORECASE,
)
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]{3,8}[!?])")
TRUTHS = {"true": 1.0, "false": 0.0}
MARKS = {"point": ".", "comma": ","}
LONGEST_VALUE = 100

_QUANTITY = re.compile(
    r"([+-]?(?:\d{1,3}(?:[ ',.]\d{3})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+))((?:[eEdD][+-]?\d+)?)"
    r" ?((?:[^\W\d_]|[°%\ufffd])(?:[^\W\d_]|[°%/·*\ufffd]|\^-?\d|(?<=[sm])[23]| (?=[^\W\d_]))*)?"
)
AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
VALID_NUMBER = {
    ".": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([ ',])\d{3}(\2\d{3})*)(\.\d*)?"),
    ",": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([ '.])\d{3}(\2\d{3})*)(,\d*)?"),
}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "—": "-", "’": "'", "º": "°", "\ufeff": "", "\u200b": ""})


def tidy(cell: str) -> str:
    """A cell without its padding, and with typographic signs and digits made ordinary."""
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY))).strip()


def is_placeholder(cell: str) -> bool:
    """Whether a tidied cell is one of the usual ways to write that there is no value."""
    return bool(_PLACEHOLDER.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def match_quantity(cell: str) -> re.Match[str] | None:
    """The digits, the exponent and the unit of a tidied cell."""
    return _QUANTITY.fullmatch(cell) if len(cell) <= LONGEST_VALUE else None


def decimal_marks(quantities: Iterable[re.Match[str]]) -> tuple[set[str], set[str]]:
    """The marks that some numbers show to be decimal, and those that may be either, as in 1,234."""
    sure: set[str] = set()
    unsure: set[str] = set()
    for digits, exponent in {match.group(1, 2) for match in quantities}:
        if AMBIGUOUS_NUMBER.fullmatch(digits):
            (sure if exponent else unsure).add(digits[-4])
        elif "." in digits or "," in digits:
            sure |= {mark for mark, valid in VALID_NUMBER.items() if valid.fullmatch(digits)}
    return sure, unsure


def file_decimal(cells: Iterable[str], separator: str) -> str:
    """The decimal mark that a sample of a file's cells shows, or "" if they are at odds or leave it open."""
    sure, unsure = decimal_marks(filter(None, (match_quantity(tidy(cell)) for cell in cells)))
    if not sure:  # spreadsheets that write 1.234 for a thousand part their cells by semicolons or tabs
        return "" if "," in unsure or (unsure and separator in ";\t") else "."
    mark, *others = sure
    foreign = unsure - sure and separator == {".": ";", ",": ","}[mark]
    return "" if others or foreign else mark
