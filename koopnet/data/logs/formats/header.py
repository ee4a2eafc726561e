"""Column headings from the lines above a table's first row."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

from koopnet.data.logs.formats.fields import SPACES, cell_kind, is_comment, split, uncommented
from koopnet.data.logs.formats.table import Column
from koopnet.data.logs.notation.cells import tidy
from koopnet.data.logs.notation.dates import names_times
from koopnet.data.logs.notation.units import split_heading, stated, to_si, unlabelled

_OTHER_UNITS = re.compile(r"-|%|1|n/a|[Uu]nits?|[mkµ]?([VANWTg]|Nm|Hz|Pa)|°[CF]|bar|psi|counts?|UTC|.*/s.?")
_TYPE = re.compile(r"(u?int|float)\d*(_t)?|double|single|long|bool|str|string|datetime64.*", re.IGNORECASE)


def heading_cells(line: str, separator: str) -> list[str]:
    """The cells of a line that may be a header, without the empty ones at its end."""
    line = unlabelled(uncommented(line) if is_comment(line) else line)
    cells = [cell.strip() for cell in split(line, separator)]
    if separator == SPACES:
        if other := next((mark for mark in ",;\t" if mark in line.strip()), None):
            return heading_cells(line, other)
        joined: list[str] = []
        for cell in cells:  # in "t [s] x [m]" a unit belongs to the word before it
            if joined and cell.startswith(("[", "(")) and not joined[-1].endswith(("]", ")")):
                joined[-1] += f" {cell}"
            else:
                joined.append(cell)
        cells = joined
    while cells and not cells[-1]:
        cells.pop()
    return [re.sub(r"^'(?=\s*[=+\-@])", "", cell) for cell in cells]


def is_wordy(cells: Sequence[str]) -> bool:
    """Whether a line has more words than values."""
    kinds = [cell_kind(cell) for cell in cells if cell]
    named = "t" in kinds or "x" in cells or "X" in cells or "-" in cells
    return named and 2 * sum(letter in "nd" for letter in kinds) < len(kinds)


def is_decoration(cells: Sequence[str]) -> bool:
    """Whether a line is blank, is ruled, or gives only the columns' types. A lone dash is a unit."""
    ruled = "-" not in cells[:1] and not re.search(r"[^\s=_*|:+-]", "".join(cells))
    return ruled or (len(cells) > 1 and all(map(_TYPE.fullmatch, cells)))


def _carried(last: str, cell: str) -> str:
    """A group's heading holds until the next."""
    return cell or last


def _has_time(cells: Sequence[str]) -> bool:
    return any(names_times(split_heading(cell)[0]) for cell in cells)


def holds_units(cells: Sequence[str]) -> bool:
    """Whether a header row gives units rather than names."""
    given = [cell for cell in cells if cell]
    units = [c for c in given if c[0] + c[-1] in ("()", "[]") or to_si(c) or _OTHER_UNITS.fullmatch(c[:40])]
    return 2 * len(units) >= len(given) > 0 and not _has_time([cell for cell in given if cell != "UTC"])


def _holds_names(upper: Sequence[str], lower: Sequence[str]) -> bool:
    """Whether of two header rows the upper has the names, rather than headings of groups."""
    names, others = [cell for cell in upper if cell], [cell for cell in lower if cell]
    timed = _has_time(upper) and not _has_time(lower) and len(set(others)) == len(others)
    return len(set(names)) == len(names) and len(names) + timed > len(others)


def headings(rows: Sequence[Sequence[str]], width: int) -> list[Column]:
    """Columns from one to three header rows: groups above the names, and units next to them."""
    rows = [[*row, *[""] * (width - len(row))][:width] for row in rows]
    units = [""] * width
    if len(rows) > 1 and holds_units(rows[-2]) and not holds_units(rows[-1]) and _has_time(rows[-1]):
        rows[-2:] = rows[-1], rows[-2]
    if len(rows) > 1 and holds_units(rows[-1]) and 2 * sum(map(bool, rows[-2])) > width:
        *rows, units = rows
    main = len(rows) - 1
    for index in reversed(range(main)):
        main = index if _holds_names(rows[index], rows[main]) else main
    above = rows[main - 1] if main and sum(map(bool, rows[main - 1])) > 1 else [""] * width
    below = rows[main + 1] if main + 1 < len(rows) else [""] * width
    if main and not any(above):  # a lone heading is a title, unless the name below it is missing
        above = [cell if not name else "" for cell, name in zip(rows[main - 1], rows[main], strict=True)]
    groups = list(accumulate(above, _carried))
    repeats = Counter(rows[main])

    columns = []
    for index, (name, group, under, unit) in enumerate(zip(rows[main], groups, below, units, strict=True)):
        if not name:
            name, group = above[index] or str(index + 1), ""
        (bare, own_unit), (group, group_unit) = split_heading(name), split_heading(group)
        aliases = [bare, tidy(name).partition(" - ")[0], under, split_heading(above[index])[0]]
        aliases += [f"{group}{joint}{bare}" for joint in " _." if group]
        aliases += [f"{bare}{joint}{under}" for joint in " _." if under]
        shown = f"{group} {name}" if group and repeats[name] > 1 else name
        unit = own_unit or stated(unit) or stated(under if to_si(under) else "") or group_unit
        if not unit and above[index] and len(name) > 1 and to_si(name):  # a row of mostly unknown units
            unit = name
        array = (entry[1],) if (entry := re.fullmatch(r"(.+)\[\d+\]", name[:200])) else ()
        columns.append(Column(shown, tuple(alias for alias in aliases if alias), group, unit, array))
    return columns
