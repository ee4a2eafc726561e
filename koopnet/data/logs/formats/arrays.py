"""Tables from named arrays, as MAT and NPZ files hold them."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.limits import LIMITS, check_limit
from koopnet.data.logs.notation.dates import names_times
from koopnet.data.logs.notation.units import split_heading
from koopnet.errors import DataError

Variables = Mapping[str, Any]
"""Arrays, structures (dicts) and lists of either, by name."""

_MOST_CLOCKS = 100  # the vectors of enclosing variables that may serve as times


def tables_of(path: Path, variables: Variables, hint: str = "") -> list[Table]:
    """A table for the file's own arrays, each structure, and each episode of a list or a 3-D array."""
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
    counts = {len(array) for array in arrays.values() if array.ndim == 3}
    stacked = {n for n, a in arrays.items() if a.size and a.ndim in (2, 3) and len(a) in counts}
    series = {n: a for n, a in arrays.items() if a.size > 1 and a.ndim <= 2 and n not in stacked}
    if series:
        yield _table(path, part, _time_down_rows(series, clocks), clocks, constants)
    vectors = {name: array.reshape(-1, 1) for name, array in series.items() if array.size == max(array.shape)}
    clocks = dict([*clocks.items(), *vectors.items()][-_MOST_CLOCKS:])

    stacks: dict[int, dict[str, Any]] = {}
    for name, value in variables.items():
        inner = f"{part}.{name}".lstrip(".")
        if isinstance(value, dict):
            yield from _walk(path, inner, value, clocks, constants)
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            for index, item in enumerate(value):
                if isinstance(item, dict):
                    yield from _walk(path, f"{inner}[{index}]", item, clocks, constants)
        elif isinstance(value, list) or name in stacked:
            stacks.setdefault(len(value), {})[name] = value
    for count, stack in stacks.items():  # lists of equal length, such as X{k} and U{k}, go together
        check_limit(path, count * len(stack), "variables")
        for index in range(count):
            episode = {name: value[index] for name, value in stack.items()}
            if stacked.issuperset(stack):  # (episodes, time, columns), however long each axis is
                episode = {name: array.reshape(len(array), -1) for name, array in episode.items()}
                yield _table(path, f"{part}[{index}]", episode, clocks, constants)
            else:
                episode = {name: value for name, value in episode.items() if isinstance(value, np.ndarray)}
                yield from _walk(path, f"{part}[{index}]", episode, clocks, constants)


def _time_down_rows(series: Variables, clocks: Variables) -> Variables:
    """Arrays with time down their rows: the axis as long as the times, or else the longer one."""
    lengths = [array.size for name, array in {**clocks, **series}.items() if names_times(name)]
    upright = {}
    for name, array in series.items():
        array = array.reshape(len(array), -1)
        down, across = (any(length - size in (0, 1) for length in lengths) for size in array.shape)
        turn = across if down != across and min(array.shape) > 1 else not down and array.shape[1] > len(array)
        upright[name] = array.T if turn or len(array) == 1 else array
    return upright


def _table(
    path: Path, part: str, series: Variables, clocks: Variables, constants: Mapping[str, float]
) -> Table:
    columns: list[Column] = []
    cells, hint = [], ""
    for name, array in {**clocks, **series}.items():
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
