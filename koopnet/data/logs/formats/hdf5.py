"""HDF5 files, through h5py: plain ones, MATLAB's version 7.3, and the frames that pandas stores.

Links to other files are not followed, and attributes are never unpickled.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.data.logs.formats.arrays import READABLE, StoredArray, fields_of, tables_of
from koopnet.data.logs.formats.libraries import damage_reported, require
from koopnet.data.logs.formats.mat import UNREAD_KINDS
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.limits import Budget, check_limit
from koopnet.data.logs.notation.dates import PANDAS_INDEX
from koopnet.data.logs.notation.units import stated

_MATLAB_NUMBERS = (
    "",
    "double",
    "single",
    "logical",
    *(f"{u}int{8 << k}" for u in ("", "u") for k in range(4)),
)


def read_hdf5(path: Path) -> list[Table]:
    """A table for the datasets of each group. Single numbers among its attributes are its constants."""
    h5py = require("h5py", "hdf5", path, "an HDF5 file")
    walker = _Walker(path, h5py)
    with damage_reported(path, "HDF5 file"), h5py.File(path, "r", locking=False) as file:
        variables = walker.value(file, 0)
    return tables_of(path, variables, UNREAD_KINDS * walker.skipped + walker.hint)


def _text(item: Any, *keys: str) -> str:
    """The first of these attributes that an item has, as text."""
    value = next((item.attrs[key] for key in keys if key in item.attrs), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _Walker:
    def __init__(self, path: Path, h5py: Any) -> None:
        self.path, self.h5py, self.budget = path, h5py, Budget(path)
        self.skipped, self.hint = False, ""
        with path.open("rb") as file:
            self.is_matlab = file.read(6) == b"MATLAB"

    def value(self, item: Any, depth: int) -> Any:
        """A dict for a group, a list for a cell, a stored array, or None for what is not read."""
        self.budget.spend(1, "variables")
        check_limit(self.path, depth, "levels of nesting")
        kind = _text(item, "MATLAB_class")
        if kind not in (*_MATLAB_NUMBERS, "struct", "cell") or {"MATLAB_sparse", "MATLAB_empty"} & {
            *item.attrs
        }:
            self.skipped |= kind != "char"
            return None
        if isinstance(item, self.h5py.Group):
            return self._group(item, depth)
        if not isinstance(item, self.h5py.Dataset) or not item.size or item.external or item.is_virtual:
            return None
        if self.h5py.check_ref_dtype(item.dtype):
            self.budget.spend(item.size, "variables")
            cells = [self.value(item.file[each], depth + 1) for each in np.ravel(item[()])]
            return (cells[0] if len(cells) == 1 else cells) if self.is_matlab else None
        return self._dataset(item)

    def _group(self, group: Any, depth: int) -> Any:
        names = [name for name in group if isinstance(group.get(name, getlink=True), self.h5py.HardLink)]
        found = {name: self.value(group[name], depth + 1) for name in names if not name.startswith("#")}
        found = {name: value for name, value in found.items() if value is not None}
        if _text(group, "pandas_type") == "frame":
            return _frame(group, found)
        if _text(group, "pandas_type") == "frame_table":
            self.hint = " pandas' table format pickles its names: save it in the fixed one, or as Parquet."
        # The fields of MATLAB's array of structures are lists that have no class of their own.
        if found and all(
            isinstance(v, list) and "MATLAB_class" not in group[n].attrs for n, v in found.items()
        ):
            return [dict(zip(found, values, strict=True)) for values in zip(*found.values(), strict=True)]
        for name in group.attrs:
            attribute = group.attrs.get_id(name)
            if attribute.shape in ((), (1,)) and attribute.dtype.kind in "iuf":
                found.setdefault(name, StoredArray((), np.reshape(group.attrs[name], ()).copy))
        return found

    def _dataset(self, dataset: Any) -> Any:
        shape, dtype = dataset.shape, dataset.dtype
        if self.is_matlab:  # it stores its axes in reverse
            shape = tuple(length for length in shape[::-1] if length != 1 or len(shape) < 3)
            if len(shape) > 2 or dtype.names:
                self.skipped = True
                return None
        check_limit(self.path, np.prod(dataset.chunks or 0, dtype=float) * dtype.itemsize, "bytes")
        array = StoredArray.counted(shape, dtype, partial(self._read, dataset.name, shape), self.budget)
        if dtype.names:
            return fields_of(array, dtype)
        if dtype.kind not in READABLE + "S" and not self.h5py.check_string_dtype(dtype):
            return None
        return StoredArray(
            shape, array.read, array.is_numeric, stated(_text(dataset, "units", "unit", "Units"))
        )

    def _read(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        with damage_reported(self.path, "HDF5 file"), self.h5py.File(self.path, "r", locking=False) as file:
            dataset = file[name]
            is_text = self.h5py.check_string_dtype(dataset.dtype)
            array = np.asarray((dataset.asstr(errors="replace") if is_text else dataset)[()])
            return (array.T if self.is_matlab else array).reshape(shape)


def _frame(group: Any, arrays: dict[str, Any]) -> dict[str, StoredArray]:
    """The index and the columns of a frame in pandas' fixed format, which keeps one block for each type."""
    index, kind = arrays["axis1"], _text(group["axis1"], "kind")
    if kind.startswith(("datetime64", "timedelta64")):
        dtype = np.dtype(kind if "[" in kind else f"{kind}[ns]")
        index = StoredArray(index.shape, lambda: arrays["axis1"].read().view(dtype), False)
    columns = {PANDAS_INDEX: index}
    for key in (key for key in arrays if key.endswith("_values")):
        names = arrays[key.replace("_values", "_items")].read().tolist()
        columns |= {str(name): arrays[key].transposed()[place] for place, name in enumerate(names)}
    return columns
