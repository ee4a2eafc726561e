"""A column's cells as numbers, whatever their decimal mark, placeholders and trailing units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.notation import cells as notation
from koopnet.data.logs.notation.units import ROLE_UNITS, to_si, unit_in_name
from koopnet.data.logs.parsing.columns import name_key
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError


def unit_keys(role: str, column: Column, reference: str = "") -> list[str]:
    """The keys of `units` that cover a column, the most particular first."""
    names = (reference, column.name, *column.aliases, *column.array, role)
    return [name_key(name) for name in names if name]


@dataclass
class NumberParser:
    """Reads the columns of one table, which the report calls `name`."""

    table: Table
    name: str
    settings: LogSettings
    report: Report

    def numbers(self, role: str, column: Column, cells: np.ndarray, key: str = "") -> tuple[np.ndarray, str]:
        """A column's numbers, and their unit by the settings, cells, header, name or preamble."""
        values, unit = to_numbers(
            cells, self.table, column.name, self.settings.missing, self.settings.decimal
        )
        if unit and column.unit and (to_si(unit) or unit) != (to_si(column.unit) or column.unit):
            self.report.add(self.name, f'Took {column.name} in "{unit}", as its cells say against its header')
        unit = unit or column.unit
        declared = {name_key(name): each for name, each in self.settings.units.items()}
        given = next((declared[each] for each in unit_keys(role, column, key) if each in declared), "")
        if not unit and role in ROLE_UNITS and (unit := unit_in_name(column.name, ROLE_UNITS[role])) == "cm":
            if not given:
                raise DataError(
                    f'In column "{column.name}" of {self.table}, cm may mean centimetres or the centre of '
                    "mass. Pass --units position=cm, or position=m."
                )
            unit = given
        stated = {name_key(name): each for name, each in self.table.units.items()}
        unit = unit or next((stated[each] for each in unit_keys(role, column) if each in stated), "")
        if given and to_si(unit) not in (None, to_si(given)):
            self.report.warn(
                f"{self.table} gives the {role} in {unit}, but --units says {given}, which is used."
            )
        unit = given or unit
        if "\ufffd" in unit:
            raise DataError(
                f'The unit of column "{column.name}" of {self.table} is not UTF-8 text. Name the file\'s '
                "code page, as in --encoding cp1252."
            )
        return values, unit

    def size(self, role: str, column: Column, unit: str) -> float:
        """The size in SI of a unit of this role. Its role tells that S is no siemens, and M no mole."""
        known = to_si(unit.lower() if role == "time" or unit.isupper() else unit)
        if known is None or known[1] != ROLE_UNITS[role]:
            other = "" if role == "time" else ", or name the column with --state"
            raise DataError(
                f'Column "{column.name}" of {self.table} is in "{unit}", which is no unit of {role} that '
                f"koopnet knows. Give its true unit, as in --units {role}={ROLE_UNITS[role]}{other}."
            )
        return known[0]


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
    values[~np.isfinite(values) | equals_any(values, marked)] = np.nan
    return values, unit


def equals_any(values: np.ndarray, marks: Sequence[float]) -> np.ndarray:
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
        cell = notation.tidy(text)
        if notation.is_placeholder(cell) or cell.lower() in missing:
            values[text] = np.nan
        elif cell.lower() in notation.TRUTHS:
            values[text] = notation.TRUTHS[cell.lower()]
        elif match := notation.match_quantity(cell):
            found[text] = match
        else:
            raise refuse(
                text, "which is not a number. Correct it, or pass it to --missing if it means no value."
            )

    sure, _ = notation.decimal_marks(found.values())
    mark = (
        notation.MARKS[decimal]
        if decimal
        else table.decimal
        if not sure
        else sure.pop()
        if len(sure) == 1
        else ""
    )
    units = Counter(match[3] or "" for match in found.values())
    unit = max(units, key=lambda word: (bool(word), units[word]), default="")
    sizes = {word: _relative_size(word, unit) for word in units}
    for text, match in found.items():
        digits = match[1]
        if not mark and ("," in digits or notation.AMBIGUOUS_NUMBER.fullmatch(digits)):
            raise refuse(
                text,
                "and the file does not settle its decimal mark. Pass --decimal comma or --decimal point.",
            )
        if not notation.VALID_NUMBER[mark or "."].fullmatch(digits):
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
