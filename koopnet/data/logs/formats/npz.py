"""NumPy's archives of named arrays. Arrays of Python objects are never loaded."""

import math
import tokenize
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from koopnet.data.logs.formats.arrays import tables_of
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.limits import check_limit
from koopnet.errors import DataError

_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError, SyntaxError)


def read_npz(path: Path) -> list[Table]:
    """The tables in an NPZ file."""
    try:
        with zipfile.ZipFile(path) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables, pickled = _variables(path, archive)
    except DataError:
        raise
    except (*_DAMAGE, ValueError, TypeError, OverflowError, MemoryError):
        raise DataError(f"{path} is a damaged archive, or is cut short. Fetch or save it again.") from None
    hint = (
        f" Arrays of Python objects ({', '.join(pickled):.200}) are pickles, which can run code and are "
        "never loaded: save arrays of numbers."
    )
    return tables_of(path, variables, hint if pickled else "")


def _variables(path: Path, archive: zipfile.ZipFile) -> tuple[dict[str, Any], list[str]]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        remedy = (
            "a spreadsheet. Save the sheet as CSV" if _is_sheet(archive) else "a zip archive. Unpack it first"
        )
        raise DataError(f"{path} is {remedy}.")
    check_limit(path, len(members), "variables")
    check_limit(path, sum(member.file_size for member in members), "bytes")
    pickled, values = [], 0
    for member in members:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError  # NumPy writes no other, and the others unpack without a bound
        with archive.open(member) as file:
            size, dtype = _header(file)
        values += size * max(1, len(dtype.names or ()))
        check_limit(path, values, "values")
        if dtype.hasobject:
            pickled.append(member.filename[:-4])
        elif size * dtype.itemsize > member.file_size:
            raise ValueError
    variables: dict[str, Any] = {}
    for member in members:
        if (name := member.filename[:-4]) not in pickled:
            with archive.open(member) as file:
                array = npy.read_array(file, allow_pickle=False)
            fields = {key: array[key] for key in array.dtype.names or () if _is_readable(array[key])}
            if fields or _is_readable(array):
                variables[name] = fields or array
    return variables, pickled


def _header(file: IO[bytes]) -> tuple[int, np.dtype]:
    """The number of values in a member, and their type."""
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return math.prod(shape), dtype


def _is_readable(array: np.ndarray) -> bool:
    return array.dtype.kind in "biufmMU"


def _is_sheet(archive: zipfile.ZipFile) -> bool:
    return any(name.startswith(("xl/", "content.xml")) for name in archive.namelist())
