"""The one writer of CSV files."""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from koopnet._arrays import Array
from koopnet._files import PathLike, write_atomically
from koopnet.errors import ArgumentError

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?")


def write_csv(path: PathLike, names: Sequence[str], columns: Sequence[Array]) -> None:
    """Write columns of numbers or text, whole or not at all, as UTF-8.

    Numbers keep every digit, and NaN is an empty cell. Text that a spreadsheet would run as a formula is
    written after an apostrophe, which koopnet's reader takes off a column's name again.
    """
    write_atomically(path, csv_text(names, columns))


def csv_text(names: Sequence[str], columns: Sequence[Array]) -> str:
    """What `write_csv` writes."""
    arrays = [
        np.asarray(column.detach().cpu() if hasattr(column, "detach") else column) for column in columns
    ]
    if len(arrays) != len(names) or any(array.shape != (len(arrays[0]),) for array in arrays):
        raise ArgumentError(
            f"Give one column of shape (rows,) for each of the {len(names)} names; "
            f"got the shapes {[array.shape for array in arrays]}."
        )
    text = io.StringIO()
    # A spreadsheet set to split at semicolons or tabs would otherwise find a new cell inside a name.
    risky = any(re.search(r"[;\t\r]", name) for name in names)
    header = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL)
    header.writerow(map(_as_text, names))
    cells = ([_cell(value) for value in array.tolist()] for array in arrays)
    csv.writer(text, lineterminator="\n").writerows(zip(*cells, strict=True))
    return text.getvalue()


def _as_text(text: str) -> str:
    text = re.sub(r"(?<=[;\t\r\n])(?=[=+\-@])", "'", text)
    return f"'{text}" if _FORMULA.match(text) else text


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return value if _NUMBER.fullmatch(value) else _as_text(value)
    return "" if isinstance(value, float) and math.isnan(value) else value
