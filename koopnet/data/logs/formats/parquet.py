"""Parquet files, through pyarrow. Of plain columns, only those that are asked for are unpacked."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.limits import LIMITS, check_limit
from koopnet.data.logs.notation.cells import LONGEST_VALUE
from koopnet.data.logs.notation.units import split_heading
from koopnet.errors import DataError

_BATCH = 8192  # rows that are unpacked between two checks of the limits


def read_parquet(path: Path) -> Table:
    """The table in a Parquet file. A structure's fields are `a.b`, and a list's entries `a[0]`."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError(
            f"{path} is a Parquet file. To read it, run: pip install 'koopnet[parquet]'"
        ) from None

    with _guarded(path), pyarrow.parquet.ParquetFile(path) as file:
        check_limit(path, file.metadata.num_rows, "rows")
        check_limit(path, file.metadata.num_columns, "columns")
        fields = list(_leaves(path, file.schema_arrow, ()))
        texts = [leaf.path for leaf in file.schema if leaf.physical_type == "BYTE_ARRAY"]
    unpacked: Counter[str] = Counter()

    def read(keys: tuple[str, ...]) -> Any:
        pieces = []
        # Text stays a dictionary: written out, one long cell repeated in every row has no bound.
        with pyarrow.parquet.ParquetFile(path, read_dictionary=texts) as file:
            for batch in file.iter_batches(_BATCH, columns=[".".join(keys)], use_threads=False):
                pieces.append(reduce(pyarrow.compute.struct_field, keys[1:], batch.column(keys[0])))
                unpacked.update(bytes=batch.nbytes, values=len(batch))
                for what, amount in unpacked.items():
                    check_limit(path, amount, what)
        return pyarrow.chunked_array(pieces or [[]]).combine_chunks()

    columns: list[Column] = []
    sources: list[Any] = []
    with _guarded(path):
        import pyarrow.compute

        for keys, is_list in fields:
            name, group = ".".join(keys), ".".join(keys[:-1])
            bare, unit = split_heading(name)
            if is_list:
                matrix = _matrix(read(keys))
                check_limit(path, len(columns) + matrix.shape[1], "columns")
                columns += [
                    Column(f"{name}[{i}]", (), group, unit, (name, bare)) for i in range(matrix.shape[1])
                ]
                sources += list(matrix.T)
            else:
                columns.append(Column(name, (bare, keys[-1]), group, unit))
                sources.append(keys)

    def load(indices: Sequence[int]) -> list[np.ndarray]:
        with _guarded(path):
            return [_cells(read(s)) if isinstance(s := sources[index], tuple) else s for index in indices]

    return Table(path, columns, load, decimal=".")


@contextmanager
def _guarded(path: Path) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except DataError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError) as failure:
        raise DataError(
            f"{path} is a damaged Parquet file, or is cut short ({failure!s:.120}). Fetch or save it again."
        ) from None


def _leaves(path: Path, fields: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], bool]]:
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


def _matrix(lists: Any) -> np.ndarray:
    """Lists of one length as rows, with NaN for a missing list. Lists of several lengths give no columns."""
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    width = int(lengths.max(initial=0))
    if np.any((lengths != width) & (lengths != 0)) or width * len(lists) > LIMITS["values"] or not width:
        return np.empty((len(lists), 0))
    matrix = np.full((len(lists), width), np.nan)
    matrix[lengths > 0] = lists.flatten().to_numpy(zero_copy_only=False).reshape(-1, width)
    return matrix


def _cells(values: Any) -> np.ndarray:
    from pyarrow import types

    if types.is_dictionary(values.type):
        words = [str(word)[: LONGEST_VALUE + 1] for word in values.dictionary.to_pylist()]
        values.validate(full=True)
        return np.array([*words, ""], dtype=object)[values.indices.fill_null(len(words)).to_numpy()]
    if types.is_decimal(values.type) or types.is_boolean(values.type):
        values = values.cast("float64")
    return values.to_numpy(zero_copy_only=False)
