"""Choosing the reader for a file, by its content rather than its name."""

import re
from itertools import islice
from pathlib import Path

from koopnet.data.logs.formats import archives
from koopnet.data.logs.formats.aem import is_aem, read_aem, read_aem_xml
from koopnet.data.logs.formats.ardupilot import read_ardupilot
from koopnet.data.logs.formats.bags import MAGIC as BAG_MAGIC
from koopnet.data.logs.formats.dataflash import is_binary_log, is_text_log, read_binary_log, read_text_log
from koopnet.data.logs.formats.delimited import read_delimited
from koopnet.data.logs.formats.excel import read_excel
from koopnet.data.logs.formats.hdf5 import read_hdf5
from koopnet.data.logs.formats.mat import is_mat, read_mat
from koopnet.data.logs.formats.npz import read_npz
from koopnet.data.logs.formats.parquet import read_parquet
from koopnet.data.logs.formats.poses import as_poses
from koopnet.data.logs.formats.px4 import read_px4
from koopnet.data.logs.formats.ros import read_ros
from koopnet.data.logs.formats.stk import is_stk, read_stk
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.formats.text import read_lines
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError

SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".dat", ".log", ".tum", ".aem", ".xml", ".a", ".xlsx", ".xlsm"),
    *(".mat", ".npz", ".parquet", ".pq", ".h5", ".hdf5", ".hdf", ".ulg", ".bin", ".bag", ".db3", ".mcap"),
    *archives.SUFFIXES,
)
HEAD = 2056  # the bytes that tell a file's format

_OTHER_FORMATS = {
    rb"\x93NUMPY": "is a single NumPy array. Save named arrays with numpy.savez",
    rb"\xd0\xcf\x11\xe0": "is a spreadsheet of the old kind, or has a password. Save it as .xlsx or CSV",
    rb"(?s)PK.{28}mimetypeapplication/vnd.oasis": "is an OpenDocument spreadsheet. Save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "is a pickle, which can run code and is never loaded. Save it as CSV or NPZ",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Fetch that with `git lfs pull`",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "is JSON. Export it as CSV",
}


def is_archive(path: Path, head: bytes) -> bool:
    """Whether a file holds other files. NPZ files and workbooks are zip files too, and do not count."""
    for pattern, what in _OTHER_FORMATS.items():
        if re.match(pattern, head):
            raise DataError(f"{path} {what}.")
    if head.startswith(archives.ZIP):
        return not any(name.endswith(".npy") or name.startswith("xl/") for name in archives.zip_names(path))
    return bool(archives.compression_of(head)) or archives.is_tar(head)


def read_tables(path: Path, head: bytes, settings: LogSettings, every_topic: bool) -> list[Table]:
    """Every table in a file that is no archive."""
    if head.startswith(b"PAR1"):
        return read_parquet(path)
    if head.startswith(archives.ZIP):
        is_workbook = any(name.startswith("xl/") for name in archives.zip_names(path))
        return read_excel(path, settings) if is_workbook else read_npz(path)
    if (
        any(head.startswith(b"\x89HDF", offset) for offset in (0, 512, 1024, 2048))
        or head[124:128] == b"\0\2IM"
    ):
        return read_hdf5(path)
    if head.startswith(b"ULog\x01"):
        return read_px4(path, settings, every_topic)
    if head.startswith(BAG_MAGIC):
        return read_ros(path, head)
    if is_binary_log(head):
        return read_ardupilot(path, read_binary_log(path))
    if is_mat(head, path):
        return read_mat(path)
    lines = read_lines(path, settings.encoding)
    opening = [line.strip() for line in islice(lines, 50) if line.strip()]
    if opening and re.match(r"<(\?xml|!DOCTYPE|!--|html|robot|(\w+:)?(aem|ndm)\b)", opening[0]):
        return read_aem_xml(path, lines, settings)
    if is_aem(path, opening):
        return read_aem(path, lines, settings)
    if is_stk(opening):
        return [read_stk(path, lines)]
    if is_text_log(opening):
        return read_ardupilot(path, read_text_log(path, lines))
    return [as_poses(read_delimited(path, lines, settings), lines)]
