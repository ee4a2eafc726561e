"""Numbers from cells of text: decimal marks, thousands, placeholders and trailing units."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from koopnet.data.table import Table
from koopnet.data.units import to_si
from koopnet.errors import DataError

PLACEHOLDERS = frozenset(
    (
        "",
        "-",
        "--",
        "---",
        "?",
        ".",
        "x",
        "na",
        "n/a",
        "<na>",
        "nan",
        "-nan",
        "nat",
        "null",
        "none",
        "missing",
    )
) | {
    "undefined",
    "inf",
    "+inf",
    "-inf",
    "infinity",
    "-infinity",
    "∞",
    "-∞",
    "-nan(ind)",
    "1.#qnan",
    "-1.#ind",
}
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]{3,8}[!?])")
TRUTHS = {"true": 1.0, "false": 0.0}
MARKS = {"point": ".", "comma": ","}
LONGEST = 100

_QUANTITY = re.compile(
    r"([+-]?(?:\d{1,3}(?:[ ',.]\d{3})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+))((?:[eEdD][+-]?\d+)?)"
    r" ?((?:[^\W\d_]|[°%\ufffd])(?:[^\W\d_]|[°%/·*\ufffd]|\^-?\d|(?<=[sm])[23]| (?=[^\W\d_]))*)?"
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_VALID = {
    ".": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([ ',])\d{3}(\2\d{3})*)(\.\d*)?"),
    ",": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}([ '.])\d{3}(\2\d{3})*)(,\d*)?"),
}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "—": "-", "’": "'", "º": "°", "\ufeff": "", "\u200b": ""})


def plain(cell: str) -> str:
    """A cell without its padding, and with typographic signs and digits made ordinary."""
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY))).strip()


def is_placeholder(cell: str) -> bool:
    """Whether a plain cell is one of the usual ways to write that there is no value."""
    return cell.lower() in PLACEHOLDERS or bool(SPREADSHEET_ERROR.fullmatch(cell))


def quantity(cell: str) -> re.Match[str] | None:
    """The digits, the exponent and the unit of a plain cell."""
    return _QUANTITY.fullmatch(cell) if len(cell) <= LONGEST else None


def _marks(quantities: Iterable[re.Match[str]]) -> tuple[set[str], set[str]]:
    """The marks that some numbers show to be decimal, and those that may be either, as in 1,234."""
    sure: set[str] = set()
    unsure: set[str] = set()
    for digits, exponent in {match.group(1, 2) for match in quantities}:
        if _EITHER.fullmatch(digits):
            (sure if exponent else unsure).add(digits[-4])
        elif "." in digits or "," in digits:
            sure |= {mark for mark, valid in _VALID.items() if valid.fullmatch(digits)}
    return sure, unsure


def file_decimal(cells: Iterable[str], separator: str) -> str:
    """The decimal mark that a sample of a file's cells shows, or "" if they are at odds or leave it open."""
    sure, unsure = _marks(filter(None, (quantity(plain(cell)) for cell in cells)))
    if not sure:  # spreadsheets that write 1.234 for a thousand part their cells by semicolons or tabs
        return "" if "," in unsure or (unsure and separator in ";\t") else "."
    mark, *others = sure
    foreign = unsure - sure and separator == {".": ";", ",": ","}[mark]
    return "" if others or foreign else mark


def to_numbers(
    cells: np.ndarray, table: Table, name: str, missing: Sequence[str], decimal: str | None
) -> tuple[np.ndarray, str]:
    """A column as float64, NaN where it has no finite value, and the unit that its cells carry."""
    unit = ""
    if cells.dtype.kind in "biuf":
        with np.errstate(all="ignore"):
            values = cells.astype(np.float64)
    elif cells.dtype.kind in "mM":
        raise DataError(f'Column "{name}" of {table} holds times, not numbers. Name it with --time.')
    else:
        values, unit = _parse(cells, table, name, {word.lower() for word in missing}, decimal)
    marked = [float(word) for word in missing if re.fullmatch(r"[+-]?\d+\.?\d*([eE][+-]?\d+)?", word)]
    values[~np.isfinite(values) | among(values, marked)] = np.nan
    return values, unit


def among(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
    """Which values are one of the marks, also as single precision stores them."""
    with np.errstate(over="ignore"):
        rounded = [float(np.float32(mark)) for mark in marks if mark % 1 or abs(mark) > 1e20]
    return np.isin(values, [*marks, *rounded])


def _parse(
    cells: np.ndarray, table: Table, name: str, missing: set[str], decimal: str | None
) -> tuple[np.ndarray, str]:
    texts = [str(cell) for cell in cells.tolist()]

    def refuse(text: str, why: str) -> DataError:
        return DataError(f"{table.locate(texts.index(text), name)} holds {text.strip()!r:.60}, {why}")

    values: dict[str, float] = {}
    found: dict[str, re.Match[str]] = {}
    for text in dict.fromkeys(texts):
        cell = plain(text)
        if is_placeholder(cell) or cell.lower() in missing:
            values[text] = np.nan
        elif cell.lower() in TRUTHS:
            values[text] = TRUTHS[cell.lower()]
        elif match := quantity(cell):
            found[text] = match
        else:
            raise refuse(
                text, "which is not a number. Correct it, or pass it to --missing if it means no value."
            )

    sure, _ = _marks(found.values())
    mark = MARKS[decimal] if decimal else table.decimal if not sure else sure.pop() if len(sure) == 1 else ""
    units = Counter(match[3] or "" for match in found.values())
    unit = max(units, key=lambda word: (bool(word), units[word]), default="")
    sizes = {word: _relative_size(word, unit) for word in units}
    for text, match in found.items():
        digits = match[1]
        if not mark and ("," in digits or _EITHER.fullmatch(digits)):
            raise refuse(
                text,
                "and the file does not settle its decimal mark. Pass --decimal comma or --decimal point.",
            )
        if not _VALID[mark or "."].fullmatch(digits):
            raise refuse(text, f'which is no number if the decimal mark is "{mark}". Check --decimal.')
        number = float(re.sub(rf"[^\d+\-{mark or '.'}]", "", digits).replace(",", ".") + _exponent(match[2]))
        size = sizes[match[3] or ""]
        if size is None and number:
            bare = next((other for other in found if found[other][3] == unit), text)
            raise refuse(
                bare if not match[3] else text, "but other cells have another unit or none. Use one."
            )
        values[text] = number * (size or 1.0)
    return np.array([values[text] for text in texts], dtype=np.float64), unit


def _exponent(text: str) -> str:
    return text and "e" + text[1:]


def _relative_size(word: str, unit: str) -> float | None:
    """How many of `unit` make one `word`, where a dashboard has scaled some cells of a column."""
    if word == unit:
        return 1.0
    own, common = to_si(word), to_si(unit)
    return own[0] / common[0] if own and common and own[1] == common[1] else None
