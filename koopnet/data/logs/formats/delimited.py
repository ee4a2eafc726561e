"""Delimited text: finding the table among titles, comments and footers, and reading its columns."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from koopnet.data.logs.formats.fields import (
    SPACES,
    cell_kind,
    find_separator,
    is_comment,
    join_quoted,
    split,
    unquoted,
)
from koopnet.data.logs.formats.header import heading_cells, headings, holds_units, is_decoration, is_wordy
from koopnet.data.logs.formats.preamble import body_names, stated_rate, stated_units
from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.formats.text import Lines
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.notation.cells import MARKS, file_decimal
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError

_SAMPLE_CHARACTERS = 50_000
_LONGEST_PREAMBLE = 5000
_LONGEST_FOOTER = 20
_SUMMARY = re.compile(r"\W*(grand total|totals?|sum|mean|average)\b", re.IGNORECASE)
_DATE_THEN_TIME = re.compile(r"(?<=\d[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[/.]\d{4}) (?=\d\d?:\d\d)")


@dataclass(frozen=True)
class _RowPattern:
    """What the rows of a table look like: their separator, and the usual kind of cell in each column."""

    separator: str
    kinds: str

    @classmethod
    def of(cls, sample: Sequence[str], separator: str) -> "_RowPattern":
        rows = [[cell_kind(cell) for cell in split(line, separator)] for line in sample]
        rows = [row for row in rows if "n" in row or "d" in row]
        widths = Counter(map(len, reversed(rows)))
        usual = [row for row in rows if len(row) == max(widths, key=widths.__getitem__)]
        columns = (Counter(column) for column in zip_longest(*usual, fillvalue="e"))
        kinds = "".join(max("ndt", key=seen.__getitem__) if set(seen) != {"e"} else "e" for seen in columns)
        return cls(separator, kinds)

    @property
    def filled(self) -> int:
        """The number of columns, up to the last that holds values."""
        return len(self.kinds.rstrip("et"))

    def fits(self, line: str) -> bool:
        """Whether a line has values, and only where the table has them."""
        pairs = list(zip(map(cell_kind, split(line, self.separator)), self.kinds, strict=False))
        agree = [found == usual for found, usual in pairs if usual in "nd" and found != "e"]
        return len(pairs) >= self.filled and bool(agree) and all(agree)


def read_delimited(path: Path, lines: Lines, settings: LogSettings) -> Table:
    """The table in the lines of a text file."""
    join_quoted(lines)
    numbers = [number for number, line in enumerate(lines) if line.strip() and not is_comment(line)]
    if not numbers:
        raise DataError(f"{path} is empty, or holds only comments. Export the log again.")
    sample = _sample(lines, numbers)
    shape = _RowPattern.of(sample, find_separator(path, sample))
    if not shape.filled:  # a spreadsheet that opened the file as one column saves each line as one cell
        lines, sample = Lines(path, map(unquoted, lines)), list(map(unquoted, sample))
        shape = _RowPattern.of(sample, find_separator(path, sample))
    check_limit(path, len(shape.kinds), "columns")
    if not shape.filled:
        raise DataError(f"{path} holds no rows of numbers. Export the log again, as CSV.")

    first, header = _earliest_start(lines, numbers, shape)
    if first > numbers[-1]:
        raise DataError(f"{path} has a header but no rows. Export the log again.")
    rows = [heading_cells(lines[number], shape.separator) for number in header]
    if shape.separator == SPACES and "dd" in shape.kinds and max(map(len, rows), default=0) < shape.filled:
        lines = Lines(path, (_DATE_THEN_TIME.sub("T", line) for line in lines))  # both under one name
        shape = _RowPattern.of([_DATE_THEN_TIME.sub("T", line) for line in sample], SPACES)
    widest = len(split(lines[first], shape.separator))  # later rows may leave out empty cells at their end
    if widest == max(map(len, rows), default=0):
        shape = _RowPattern(shape.separator, shape.kinds.ljust(widest, "e"))
    _check_one_header(path, lines, first, rows, shape.separator)
    repeated = {lines[number] for number in header}
    if shape.separator == "\t":  # a row of empty cells is a row, as it is between commas
        numbers = sorted({*numbers, *(n for n, line in enumerate(lines) if "\t" in line and line.isspace())})
    body = [number for number in numbers if number >= first and lines[number] not in repeated]
    remarks = {"Skipped {n} lines of text below the table": _drop_footer(lines, body, shape)}
    remarks["Took the first row of numbers as the columns' names"] = bool(rows) and not is_wordy(rows[-1])
    columns, hint = _name_columns(path, rows, header, shape, settings.columns)
    if any("\ufffd" in column.name for column in columns):
        hint += " Its header is not UTF-8: name its code page, as in --encoding cp1252."

    width = max(len(columns), len(shape.kinds))
    broken = _broken_rows(path, lines, body, shape, len(columns), width)
    if broken:
        remarks[f"Left {{n}} rows empty for their wrong number of cells, first line {broken[0]}"] = len(
            broken
        )
    cells = (cell for line in sample for cell in split(line, shape.separator))
    decimal = MARKS[settings.decimal] if settings.decimal else file_decimal(cells, shape.separator)

    preamble = [lines[number] for number in range(min(first, _LONGEST_PREAMBLE)) if number not in header]
    if not settings.columns:
        columns = body_names(
            columns, [heading_cells(lines[n], shape.separator) for n in range(min(first, 20))]
        )
    line_numbers, skipped = np.add(body, 1), set(broken)

    def load(indices: Sequence[int]) -> list[np.ndarray]:
        check_limit(path, len(line_numbers) * len(indices), "values")
        content, padding = io.BytesIO(), [""] * width
        for number in line_numbers.tolist():
            cells = padding if number in skipped else split(lines[number - 1], shape.separator) + padding
            content.write(("\x1f".join([cells[index] for index in indices]) + "\x1f\n").encode())
        return _typed_columns(content.getvalue(), len(indices), decimal)

    units = stated_units(preamble, columns)
    return Table(
        path,
        columns,
        load,
        lines=line_numbers,
        decimal=decimal,
        units=units,
        constants=stated_rate(preamble, columns),
        hint=hint,
        remarks=remarks,
    )


def _sample(lines: Lines, numbers: Sequence[int]) -> list[str]:
    """Rows from all through a file, the last among them."""
    count = min(100, max(3, _SAMPLE_CHARACTERS // max(map(len, lines))))
    return [lines[number] for number in numbers[:: -max(1, len(numbers) // count)][::-1]]


def _earliest_start(lines: Lines, numbers: Sequence[int], shape: _RowPattern) -> tuple[int, list[int]]:
    """As `_find_start`, but with the few rows that a logger wrote before a remark, or before it restarted."""
    first, header = _find_start(lines, numbers, shape)
    while header and (above := [number for number in numbers[:_LONGEST_PREAMBLE] if number < header[0]]):
        start, names = _find_start(lines, above, shape)
        own, other = (heading_cells(lines[n], shape.separator) for n in (header[-1], (names or header)[-1]))
        remark = 2 * len(own) < shape.filled <= len(other)
        if not names or start > above[-1] or not shape.fits(lines[above[-1]]) or not (own == other or remark):
            break
        first, header = start, names
    return first, header


def _check_one_header(
    path: Path, lines: Lines, first: int, rows: Sequence[list[str]], separator: str
) -> None:
    """Refuse a comment among the rows that is the header again, but with other names, units or order."""
    for number in (number for number in range(first, len(lines)) if is_comment(lines[number])):
        cells = heading_cells(lines[number], separator)
        if cells not in rows and any(len(row) == len(cells) < 2 * len(set(row) & set(cells)) for row in rows):
            raise DataError(
                f"Line {number + 1} of {path} starts another table, whose header differs from the first. "
                "Save each table as a file of its own."
            )


def _find_start(lines: Lines, numbers: Sequence[int], shape: _RowPattern) -> tuple[int, list[int]]:
    """The line of the first row, and those of the header."""
    anchor, run, longest = numbers[0], 0, 0
    for index, number in enumerate(numbers[:_LONGEST_PREAMBLE]):
        run = run + 1 if shape.fits(lines[number]) else 0
        if run > longest:
            anchor, longest = numbers[index - run + 1], run
        if longest == 3:
            break

    first = anchor
    header: list[int] = []
    remarks: list[int] = []
    for number in range(anchor - 1, max(anchor - 100, -1), -1):
        cells = heading_cells(lines[number], shape.separator)
        if is_decoration(cells):
            if header and not holds_units(heading_cells(lines[header[0]], shape.separator)):
                break
        elif is_comment(lines[number]):
            as_wide = shape.filled <= len(cells) <= len(shape.kinds)
            if is_wordy(cells) and as_wide and (not header or holds_units(cells)):
                remarks.insert(0, number)
        elif is_wordy(cells) and not shape.fits(lines[number]):
            header.insert(0, number)
        elif header or remarks:
            break
        else:
            first = number
    if header and (not remarks or len(heading_cells(lines[header[-1]], shape.separator)) >= shape.filled):
        units = [number for number in remarks if holds_units(heading_cells(lines[number], shape.separator))]
        return first, [*header, *units[-1:]][-3:]
    cells = [cell for cell in heading_cells(lines[first], shape.separator) if cell]
    counted = len(cells) > 2 and cells == list(map(str, range(len(cells))))  # as pandas names columns
    if not remarks and (counted or (first < anchor and not shape.fits(lines[first]))):  # or time,1,2,3
        return first + 1, [first]
    return first, remarks[-2:]


def _drop_footer(lines: Lines, body: list[int], shape: _RowPattern) -> int:
    """Take totals and closing remarks off the end of `body`, and count them."""
    count = 0
    while len(body) > 1 and count < _LONGEST_FOOTER:
        line = lines[body[-1]]
        kinds = [cell_kind(cell) for cell in split(line, shape.separator) if cell.strip()]
        worded = kinds[:1] == ["t"] and not shape.fits(line) and (shape.kinds[0] != "t" or len(kinds) < 3)
        if kinds and not worded and not _SUMMARY.match(line):
            break
        count += bool(kinds)
        body.pop()
    return count


def _name_columns(
    path: Path, rows: list[list[str]], header: Sequence[int], shape: _RowPattern, given: Sequence[str]
) -> tuple[list[Column], str]:
    """The columns, and why they have only numbers for names if they do."""
    least, most = len(shape.kinds.rstrip("e")), len(shape.kinds)
    named = max(map(len, rows[-2:]), default=0)
    own = headings(rows, named) if named else []
    if given:
        columns = [c for name in given for c in (own if name == "..." else headings([[name]], 1))]
        if not shape.filled <= len(columns) <= most:
            raise DataError(
                f"--columns gives {len(columns)} names, but the rows of {path} have {least} cells."
            )
        return columns, ""
    spare_words = named > most and shape.separator != SPACES and _are_notes(rows[-1][most:])
    if shape.filled <= named <= most or spare_words:
        return own, ""
    numbered = [Column(str(index + 1)) for index in range(least)]
    if 2 * named < least:
        return numbered, " It has no header: name its columns with --columns, or use their numbers."
    remedy = "Name every column with --columns."
    if named == least - 1:
        remedy = (
            "If the first name is missing, pass --columns time,... (with the dots); if the last, ...,NAME."
        )
    if shape.separator == "," and named < least - 1:
        remedy += " Decimal commas need quotes or another separator."
    return numbered, (
        f" Its header on line {header[-1] + 1} has {named} names but its rows have {least} cells, so the "
        f"names may be shifted and are not used. {remedy}"
    )


def _are_notes(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"(comment|note|remark|event|label)s?", name, re.IGNORECASE) for name in names)


def _broken_rows(
    path: Path, lines: Lines, body: Sequence[int], shape: _RowPattern, named: int, width: int
) -> list[int]:
    """The lines, counted from 1, that have too few or too many cells."""
    broken = []
    for number in body:
        cells = split(lines[number], shape.separator)
        if len(cells) != width:
            extra = [cell for cell in cells[max(named, shape.filled) :] if cell_kind(cell) in "nd"]
            if (len(cells) < shape.filled or extra) and any(map(str.strip, cells)):
                broken.append(number + 1)
    if len(broken) > max(1, len(body) // 100):
        count = len(split(lines[broken[0] - 1], shape.separator))
        raise DataError(
            f"Line {broken[0]} of {path} has {count} cells where most have {len(shape.kinds)}, and "
            f"{len(broken) - 1} more lines are out of step. Give each row every cell, empty or not, and "
            "quote any cell that holds the separator."
        )
    return broken


def _typed_columns(content: bytes, width: int, decimal: str) -> list[np.ndarray]:
    """Cells that end in U+001F, by column: numbers where every cell is plainly one, and otherwise text."""
    import pandas

    def read(columns: Sequence[int], **options: object) -> "pandas.DataFrame":
        return pandas.read_csv(
            io.BytesIO(content),
            sep="\x1f",
            names=range(width + 1),
            usecols=columns,
            index_col=False,
            quoting=3,
            skip_blank_lines=False,
            keep_default_na=False,
            low_memory=False,
            **options,
        )

    found, indices = {}, range(width)
    if decimal:
        version = tuple(map(int, pandas.__version__.split(".")[:2]))
        exact = {"float_precision": "round_trip"} if version < (3, 1) else {}  # later ones are always exact
        frame = read(indices, decimal=decimal, na_values=["", "nan", "NaN"], **exact)
        found = {index: frame[index].to_numpy() for index in indices if frame[index].dtype.kind in "biuf"}
    if rest := [index for index in indices if index not in found]:
        frame = read(rest, dtype=object, na_filter=False)
        found |= {index: frame[index].to_numpy(dtype=object) for index in rest}
    return [found[index] for index in indices]
