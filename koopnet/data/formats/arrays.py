"""Tables from named arrays, as MAT and NPZ files hold them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.data.limits import LIMITS, check_limit
from koopnet.data.table import Column, Table
from koopnet.data.units import split_heading
from koopnet.errors import DataError

Variables = Mapping[str, Any]
"""Arrays, structures (dicts) and lists of either, by name."""


def tables_of(path: Path, variables: Variables, hint: str = "") -> list[Table]:
    """A table for the file's own arrays, for each structure, and for each episode of a list or a 3-D array."""
    tables, count = [], 0
    for table in _walk(path, "", variables, {}, {}):
        count += len(table.columns)
        check_limit(path, count, "columns in all")
        table.hint += hint
        tables.append(table)
    if not tables:
        raise DataError(f"{path} holds no arrays of numbers.{hint or ' Save the log again.'}")
    return tables


def _walk(
    path: Path, part: str, variables: Variables, clocks: Variables, constants: Mapping[str, float]
) -> Iterator[Table]:
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    single = {n: float(a.item()) for n, a in arrays.items() if a.size == 1 and a.dtype.kind in "iuf"}
    constants = {**constants, **single}
    series = {name: array for name, array in arrays.items() if array.size > 1 and array.ndim <= 2}
    if series:
        yield _table(path, part, series, clocks, constants)
    clocks = {**clocks, **{name: a for name, a in series.items() if a.size == max(a.shape)}}
    clocks = dict(list(clocks.items())[-100:])

    stacks: dict[int, dict[str, Any]] = {}
    for name, value in variables.items():
        inner = f"{part}.{name}".lstrip(".")
        if isinstance(value, dict):
            yield from _walk(path, inner, value, clocks, constants)
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            for index, item in enumerate(value):
                if isinstance(item, dict):
                    yield from _walk(path, f"{inner}[{index}]", item, clocks, constants)
        elif isinstance(value, list) or (name in arrays and value.ndim == 3 and value.size):
            stacks.setdefault(len(value), {})[name] = value
    for count, stack in stacks.items():  # lists of equal length, such as X{k} and U{k}, go together
        check_limit(path, count * len(stack), "variables")
        beside = {n: a for n, a in series.items() if a.ndim == 2 and len(a) == count and a.shape[1] > 1}
        for index in range(count):
            episode = {name: value[index] for name, value in {**beside, **stack}.items()}
            episode = {name: value for name, value in episode.items() if isinstance(value, np.ndarray)}
            yield from _walk(path, f"{part}[{index}]", episode, clocks, constants)


def _table(
    path: Path, part: str, series: Variables, clocks: Variables, constants: Mapping[str, float]
) -> Table:
    """Time runs along the axis whose length most arrays share, or else along an array's longer axis."""
    lengths = Counter(array.size for array in series.values() if array.size == max(array.shape))
    lengths = lengths or Counter(max(array.shape) for array in series.values())
    rows = max(lengths, key=lambda length: (lengths[length], length))
    columns, cells, hint = [], [], ""
    for name, array in {**clocks, **series}.items():
        array = array.reshape(len(array), -1)
        if rows not in array.shape and rows - 1 in array.shape:
            array = array if len(array) == rows - 1 else array.T
        elif len(array) != rows and (array.shape[1] == rows or array.shape[1] > len(array)):
            array = array.T
        check_limit(path, len(array), "rows")
        if len(columns) + array.shape[1] > LIMITS["columns"]:
            hint = f" Arrays beyond the limit of {LIMITS['columns']:,} columns are not read."
            continue
        bare, unit = split_heading(name)
        names = (name, bare, f"{part}.{name}") if part else (name, bare)
        if array.shape[1] == 1:
            columns.append(Column(name, names[1:], part, unit, inherited=name not in series))
        else:
            for index in range(array.shape[1]):
                aliases = tuple(f"{each}[{index}]" for each in names[1:])
                columns.append(Column(f"{name}[{index}]", aliases, part, unit, names))
        cells += list(array.T)
    return Table(
        path,
        columns,
        lambda indices: [cells[i] for i in indices],
        part,
        None,
        ".",
        constants=constants,
        hint=hint,
    )
