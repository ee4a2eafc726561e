"""Parquet files, through pyarrow. Only the columns that are asked for are unpacked."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.data.logs.formats.libraries import damage_reported, require
from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.limits import LIMITS, Budget, check_limit
from koopnet.data.logs.notation.cells import LONGEST_VALUE
from koopnet.data.logs.notation.dates import PANDAS_INDEX
from koopnet.data.logs.notation.units import split_heading
from koopnet.errors import DataError

_BATCH = 8192  # rows that are unpacked between two checks of the limits
_TEXT_BATCH = 256  # fewer, since one long cell that every row repeats takes no room in the file

Keys = tuple[str, ...]


def read_parquet(path: Path) -> list[Table]:
    """The table in a file, unless it has no rows. A structure's fields are `a.b`, a list's entries `a[0]`."""
    parquet = require("pyarrow.parquet", "parquet", path, "a Parquet file")
    columns: list[Column] = []
    readers: list[Callable[[], np.ndarray]] = []
    budget = Budget(path)
    with damage_reported(path, "Parquet file"), parquet.ParquetFile(path) as file:
        rows = file.metadata.num_rows
        check_limit(path, rows, "rows")
        check_limit(path, file.metadata.num_columns, "columns")
        for keys, is_list in _leaves(path, file.schema_arrow, ()):
            name, group = ".".join(keys), ".".join(keys[:-1])
            bare, unit = split_heading(name)
            if not is_list:
                columns.append(Column(name, (bare, keys[-1]), group, unit))
                readers.append(partial(_plain_column, path, keys, budget))
            elif (width := _list_width(path, keys)) <= LIMITS["columns"] - len(columns):
                matrix = cache(partial(_list_column, path, keys, width, budget))
                columns += [Column(f"{name}[{i}]", (), group, unit, (name, bare)) for i in range(width)]
                readers += [partial(lambda read, i: read()[:, i], matrix, i) for i in range(width)]
        # pandas stores an index that counts evenly as its start and step alone.
        for index in json.loads((file.schema_arrow.metadata or {}).get(b"pandas", "{}")).get(
            "index_columns", ()
        ):
            if isinstance(index, dict) and (index["name"] or index["step"] != 1):
                name = str(index["name"] or PANDAS_INDEX)
                bare, unit = split_heading(name)
                columns.append(Column(name, (bare,), unit=unit))
                readers.append(partial(lambda i: i["start"] + i["step"] * np.arange(rows), index))

    def load(indices: Sequence[int]) -> list[np.ndarray]:
        with damage_reported(path, "Parquet file"):
            return [readers[index]() for index in indices]

    return [Table(path, columns, load, decimal=".")] if rows else []


def _leaves(path: Path, fields: Any, keys: Keys) -> Iterator[tuple[Keys, bool]]:
    """The path of each column that can be read, and whether it holds lists of numbers."""
    from pyarrow import types

    check_limit(path, len(keys), "levels of nesting")
    for field in fields:
        kind = field.type
        if types.is_struct(kind):
            yield from _leaves(path, kind, (*keys, field.name))
        elif types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
            if types.is_floating(kind.value_type) or types.is_integer(kind.value_type):
                yield (*keys, field.name), True
        elif not (
            types.is_nested(kind) or types.is_fixed_size_binary(kind) or hasattr(kind, "extension_name")
        ):
            yield (*keys, field.name), False


def _batches(path: Path, keys: Keys, budget: Budget, size: int = _BATCH) -> Iterator[Any]:
    from pyarrow import compute, parquet

    name = ".".join(keys)
    with parquet.ParquetFile(path) as file:
        if any(leaf.path == name and leaf.physical_type == "BYTE_ARRAY" for leaf in file.schema):
            size = _TEXT_BATCH
        for batch in file.iter_batches(size, columns=[name], use_threads=False):
            budget.spend(batch.nbytes, "bytes")
            budget.spend(len(batch), "values")
            batch.validate(full=True)
            yield reduce(compute.struct_field, keys[1:], batch.column(keys[0]))


def _list_width(path: Path, keys: Keys) -> int:
    """The length of the first list in a column that is not empty."""
    for lists in _batches(path, keys, Budget(path), 16):
        if width := int(lists.value_lengths().fill_null(0).to_numpy().max(initial=0)):
            return width
    return 0


def _list_column(path: Path, keys: Keys, width: int, budget: Budget) -> np.ndarray:
    """Lists of one length as rows, with NaN for a missing list."""
    blocks = []
    for lists in _batches(path, keys, budget):
        budget.spend(len(lists) * (width - 1), "values")
        lengths = lists.value_lengths().fill_null(0).to_numpy()
        if np.any((lengths != width) & (lengths != 0)):
            raise DataError(f'The lists in column "{".".join(keys)}" of {path} differ in length. Pad them.')
        blocks.append(np.full((len(lists), width), np.nan))
        blocks[-1][lengths > 0] = lists.flatten().to_numpy(zero_copy_only=False).reshape(-1, width)
    return np.concatenate(blocks)


def _plain_column(path: Path, keys: Keys, budget: Budget) -> np.ndarray:
    return np.concatenate([_cells(values) for values in _batches(path, keys, budget)])


def _cells(values: Any) -> np.ndarray:
    from pyarrow import types

    if types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if types.is_decimal(values.type) or types.is_boolean(values.type):
        values = values.cast("float64")
    cells = values.to_numpy(zero_copy_only=False)
    if cells.dtype.kind != "O":
        return cells
    texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells)
    return np.array(["" if text is None else str(text)[: LONGEST_VALUE + 1] for text in texts], object)
