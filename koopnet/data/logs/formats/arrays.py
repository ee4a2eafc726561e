"""Tables from named arrays, as MAT, NPZ and HDF5 files hold them. Only wanted arrays are read."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.data.logs.formats.table import Column, Table
from koopnet.data.logs.limits import LIMITS, Budget, beyond_limit, check_limit
from koopnet.data.logs.notation.dates import names_times
from koopnet.data.logs.notation.units import split_heading
from koopnet.errors import DataError

Variables = Mapping[str, Any]
"""Stored arrays, structures (dicts) and lists of either, by name."""

READABLE = "biufmMU"  # NumPy's kinds of numbers, times and text
_MOST_CLOCKS = 100  # the vectors of enclosing variables that may serve as times


@dataclass(frozen=True)
class StoredArray:
    """An array whose shape is known, and whose values are still in its file."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    is_numeric: bool = True
    unit: str = ""

    @classmethod
    def counted(
        cls, shape: Sequence[int], dtype: np.dtype, read: Callable[[], np.ndarray], budget: Budget
    ) -> "StoredArray":
        """One that is read at most once, and counts against a file's limits when it is."""

        @cache
        def read_once() -> np.ndarray:
            budget.spend(math.prod(shape), "values")
            budget.spend(math.prod(shape) * dtype.itemsize, "bytes")
            return read()

        return cls(tuple(shape), read_once, dtype.kind in "iuf")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> "StoredArray":
        return replace(self, shape=self.shape[1:], read=lambda: self.read()[index])

    def as_matrix(self, rows: int) -> "StoredArray":
        return replace(self, shape=(rows, self.size // rows), read=lambda: self.read().reshape(rows, -1))

    def transposed(self) -> "StoredArray":
        return replace(self, shape=self.shape[::-1], read=lambda: self.read().T)


def fields_of(records: StoredArray, dtype: np.dtype) -> dict[str, StoredArray]:
    """The fields of a structured array."""

    def field(name: str) -> StoredArray:
        shape, numeric = (*records.shape, *dtype[name].shape), dtype[name].base.kind in "iuf"
        return StoredArray(shape, lambda: records.read()[name], numeric)

    return {name: field(name) for name in dtype.names or () if dtype[name].base.kind in READABLE}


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
    arrays = {name: value for name, value in variables.items() if isinstance(value, StoredArray)}
    single = {n: float(a.read().item()) for n, a in arrays.items() if a.size == 1 and a.is_numeric}
    constants = {**constants, **single}
    counts = {len(array) for array in arrays.values() if array.ndim == 3}
    stacked = {n for n, a in arrays.items() if a.size and a.ndim in (2, 3) and len(a) in counts}
    series = {n: a for n, a in arrays.items() if a.size > 1 and a.ndim <= 2 and n not in stacked}
    if series:
        yield _table(path, part, _time_down_rows(series, clocks), clocks, constants)
    vectors = {
        name: array.as_matrix(array.size) for name, array in series.items() if array.size == max(array.shape)
    }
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
        if count * len(stack) > LIMITS["variables"]:  # such as the frames of a camera
            yield Table(path, [], lambda _: [], part, hint=beyond_limit("Stacks", "variables"))
            continue
        for index in range(count):
            episode = {name: value[index] for name, value in stack.items()}
            if stacked.issuperset(stack):  # (episodes, time, columns), however long each axis is
                episode = {name: array.as_matrix(len(array)) for name, array in episode.items()}
                yield _table(path, f"{part}[{index}]", episode, clocks, constants)
            else:
                episode = {name: value for name, value in episode.items() if isinstance(value, StoredArray)}
                yield from _walk(path, f"{part}[{index}]", episode, clocks, constants)


def _time_down_rows(series: Variables, clocks: Variables) -> Variables:
    """Arrays with time down their rows: the axis as long as the times, or else the longer one."""
    lengths = [array.size for name, array in {**clocks, **series}.items() if names_times(name)]
    upright = {}
    for name, array in series.items():
        array = array.as_matrix(len(array))
        down, across = (any(length - size in (0, 1) for length in lengths) for size in array.shape)
        turn = across if down != across and min(array.shape) > 1 else not down and array.shape[1] > len(array)
        upright[name] = array.transposed() if turn or len(array) == 1 else array
    return upright


def _table(
    path: Path, part: str, series: Variables, clocks: Variables, constants: Mapping[str, float]
) -> Table:
    columns: list[Column] = []
    cells: list[tuple[StoredArray, int]] = []
    hint = ""
    for name, array in {**clocks, **series}.items():
        if len(columns) + array.shape[1] > LIMITS["columns"]:
            hint = beyond_limit("Arrays", "values" if array.size > LIMITS["values"] else "columns")
            continue
        bare, unit = split_heading(name)
        unit = unit or array.unit
        slashed = f"/{part.replace('.', '/')}/{name}".replace("//", "/")
        names = (name, bare, slashed, slashed[1:], f"{part}.{name}".removeprefix("."))
        if array.shape[1] == 1:
            columns.append(Column(name, names[1:], part, unit, inherited=name not in series))
        else:
            for index in range(array.shape[1]):
                aliases = tuple(f"{each}[{index}]" for each in names[1:])
                columns.append(Column(f"{name}[{index}]", aliases, part, unit, names))
        cells += [(array, index) for index in range(array.shape[1])]

    def load(indices: Sequence[int]) -> list[np.ndarray]:
        wanted = [cells[index] for index in indices]
        check_limit(path, max(len(array) for array, _ in wanted), "rows")
        return [array.read()[:, column] for array, column in wanted]

    return Table(path, columns, load, part, decimal=".", constants=constants, hint=hint)
