"""Choosing the reader for a file, by its content rather than its name."""

import re
from pathlib import Path

from koopnet.data.logs.formats.aem import is_aem, read_aem
from koopnet.data.logs.formats.delimited import read_delimited
from koopnet.data.logs.formats.mat import is_mat, read_mat
from koopnet.data.logs.formats.npz import read_npz
from koopnet.data.logs.formats.parquet import read_parquet
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.formats.text import read_lines
from koopnet.data.logs.formats.tum import as_tum
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".tum", ".aem", ".mat", ".npz", ".parquet", ".pq")

_OTHER_FORMATS = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "is compressed. Unpack it first",
    rb"\x89HDF": "is an HDF5 file. Export its columns as CSV, NPZ or Parquet",
    rb"\x93NUMPY": "is a single NumPy array. Save named arrays with numpy.savez",
    rb"\xd0\xcf\x11\xe0": "is a spreadsheet. Save the sheet as CSV",
    rb"\x80[\x02-\x05]": "is a pickle, which can run code and is never loaded. Save it as CSV or NPZ",
    rb"ULog\x01": "is a PX4 ULog. Convert it with ulog2csv, and give the folder",
    rb"#ROSBAG|\x89MCAP|SQLite format": "is a ROS bag or a database. Export its tables as CSV",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Fetch that with `git lfs pull`",
    rb"(\xef\xbb\xbf)?\s*(<\?xml|<!DOCTYPE|<html|<aem|<robot)": (
        "is XML or HTML. Export it as CSV, or an ephemeris in the KVN form"
    ),
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "is JSON. Export it as CSV",
}


def read_tables(path: Path, settings: LogSettings) -> list[Table]:
    """Every table in a file."""
    check_limit(path, path.stat().st_size, "bytes")
    with path.open("rb") as file:
        head = file.read(512)
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, head):
            raise DataError(f"{path} {what}.")
    if head.startswith(b"PAR1"):
        return [read_parquet(path)]
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(path)
    if is_mat(head, path):
        return read_mat(path)
    lines = read_lines(path, settings.encoding)
    if is_aem(path, lines):
        return read_aem(path, lines)
    return [as_tum(read_delimited(path, lines, settings), lines)]
