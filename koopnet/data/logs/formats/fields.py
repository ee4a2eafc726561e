"""Splitting lines of delimited text into cells, and telling what kind of cell each is."""

import csv
import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from koopnet.data.logs.formats.text import Lines
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.notation.cells import SPREADSHEET_ERROR, TRUTHS, is_placeholder, match_quantity, tidy
from koopnet.data.logs.notation.dates import match_stamp

SPACES = " "
_SEPARATORS = (",", ";", "\t", "|", SPACES)
_COMMENT = re.compile(r'\s*"?(#+|%+|//|!|```)\s*')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"[^"]*(?:""[^"]*)*$')
_LONGEST_CELL = 50  # in lines


def is_comment(line: str) -> bool:
    """Whether a line starts with a comment mark, rather than with a spreadsheet's #N/A."""
    return bool(_COMMENT.match(line)) and not SPREADSHEET_ERROR.match(line.lstrip(' "'))


def uncommented(line: str) -> str:
    """A line without its comment mark."""
    match = _COMMENT.match(line)
    return ('"' if '"' in match[0] else "") + line[match.end() :] if match else line


def join_quoted(lines: Lines) -> None:
    """Put each quoted cell that runs over several lines on one, leaving blank lines in their place."""
    unpaired = [number for number, line in enumerate(lines) if line.count('"') % 2]
    for first, last in zip(unpaired, unpaired[1:], strict=False):  # noqa: RUF007
        if last - first < _LONGEST_CELL and not is_comment(lines[first]) and _OPEN_QUOTE.search(lines[first]):
            joined = " ".join(lines[number] for number in range(first, last + 1))
            if re.match(r'[^"]*(""[^"]*)*"([,;\t]|$)', lines[last]):
                for number in range(first, last + 1):
                    lines[number] = joined if number == first else ""


def unquoted(line: str) -> str:
    """What a line holds if it is one quoted cell, and otherwise the line."""
    return line[1:-1].replace('""', '"') if re.fullmatch(r'"[^"]*(""[^"]*)*"', line) else line


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, as written but without quotes."""
    if '"' not in line:
        return line.split(None if separator == SPACES else separator)
    if separator == SPACES:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """One letter for a cell: n for a number, d for a date or time, e for empty, t for other text."""
    cell = tidy(cell)
    if is_placeholder(cell):
        return "e"
    if match_stamp(cell):
        return "d"
    if "." in cell:  # an accountant's (1.5) or 1.5- is refused later, but is no heading
        cell = cell.strip("()").removesuffix("-")
    return "n" if match_quantity(cell) or cell.lower() in TRUTHS else "t"


def find_separator(path: Path, sample: Sequence[str]) -> str:
    """The separator that leaves most of the sample's characters in cells that are numbers or times."""
    check_limit(path, max(line.count(mark) for line in sample for mark in ",;\t|"), "columns")

    def score(separator: str) -> int:
        rows = [split(line[:2000], separator) for line in sample]
        if all(len(row) < 2 for row in rows):
            return -1
        values = sum(len("".join(cell.split())) + 1 for row in rows for cell in row if cell_kind(cell) != "t")
        if separator != SPACES:
            return values
        # Blanks also stand inside cells, so they must do clearly better, and leave no separator unused.
        unused = sum(any(re.search("[,;|]", cell) and cell_kind(cell) == "t" for cell in row) for row in rows)
        return 0 if 2 * unused > len(rows) else values - sum(map(len, rows))

    return max(_SEPARATORS, key=score)
