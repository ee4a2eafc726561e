"""NumPy's archives of named arrays. Arrays of Python objects are never loaded."""

import math
import warnings
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from koopnet.data.logs.formats.arrays import READABLE, StoredArray, fields_of, tables_of
from koopnet.data.logs.formats.libraries import damage_reported
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.limits import Budget, check_limit


def read_npz(path: Path) -> list[Table]:
    """The tables in an NPZ file."""
    variables: dict[str, Any] = {}
    pickled, budget = [], Budget(path)
    with damage_reported(path, "archive"), zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_limit(path, len(members), "variables")
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("NumPy writes no such compression")  # and it would unpack without a bound
            with archive.open(member) as file, warnings.catch_warnings(action="ignore"):
                old = npy.read_magic(file) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
            if min(shape, default=0) < 0:
                raise ValueError("an array has a negative length")
            name = member.filename.removesuffix(".npy")
            hollow = math.prod(shape) * dtype.itemsize > member.file_size
            array = StoredArray.counted(shape, dtype, partial(_read, path, member, hollow), budget)
            if dtype.hasobject:
                pickled.append(name)
            elif dtype.names:
                variables[name] = fields_of(array, dtype)
            elif dtype.kind in READABLE:
                variables[name] = array
    hint = (
        f" Arrays of Python objects ({', '.join(pickled):.200}) are pickles, which can run code and are "
        "never loaded: save arrays of numbers."
    )
    return tables_of(path, variables, hint if pickled else "")


def _read(path: Path, member: zipfile.ZipInfo, hollow: bool) -> np.ndarray:
    with damage_reported(path, "archive"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        if hollow:
            raise ValueError("an array is shorter than its header says")
        with warnings.catch_warnings(action="ignore"):
            return npy.read_array(file, allow_pickle=False)
