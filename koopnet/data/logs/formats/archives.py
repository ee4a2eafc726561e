"""Compressed files and archives, unpacked into a temporary folder within the limits."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from koopnet.data.logs.formats.libraries import damage_reported, require
from koopnet.data.logs.limits import LIMITS, Budget, check_limit

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
ZSTD = b"\x28\xb5\x2f\xfd"
SUFFIXES = (".gz", ".tgz", ".bz2", ".xz", ".zst", ".zstd", ".zip", ".tar")
_BLOCK = 2**20


def compression_of(head: bytes) -> str:
    """The name of the compression that a file's first bytes show, or ""."""
    marks = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY", "xz": rb"\xfd7zXZ", "zstd": re.escape(ZSTD)}
    return next((name for name, mark in marks.items() if re.match(mark, head)), "")


def is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ")


def zip_names(path: Path) -> list[str]:
    with damage_reported(path, "archive"), zipfile.ZipFile(path) as archive:
        return archive.namelist()


def _decompressing(path: Path, file: IO[bytes], compression: str) -> Any:
    if compression == "zstd":
        zstandard = require("zstandard", "ros", path, "compressed with Zstandard")
        return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    if compression == "lz4":
        return require("lz4.frame", "ros", path, "compressed with LZ4").open(file)
    return {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}[compression](file)  # type: ignore[operator]


def decompressed(path: Path, compression: str, data: bytes) -> bytes:
    """A block of a file, which may not unpack to more than the limit."""
    blocks = []
    with _decompressing(path, io.BytesIO(data), compression) as stream:
        while block := stream.read(min(_BLOCK, LIMITS["bytes"])):
            blocks.append(block)
            check_limit(path, sum(map(len, blocks)), "bytes")
    return b"".join(blocks)


def members(path: Path, head: bytes) -> Iterator[tuple[PurePosixPath | None, IO[bytes]]]:
    """The regular files in an archive, each with its name. A file that is only compressed has no name."""
    if head.startswith(ZIP):
        with zipfile.ZipFile(path) as archive:
            for member in sorted(archive.infolist(), key=lambda member: member.filename):
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("only zip files that are stored or deflated are read")
                if not member.is_dir():
                    with archive.open(member) as stream:
                        yield _inner_name(member.filename), stream
    elif is_tar(head):
        with tarfile.open(path, "r:") as tar:
            for entry in tar:
                if entry.isreg() and (content := tar.extractfile(entry)):
                    yield _inner_name(entry.name), content
    else:
        with path.open("rb") as file, _decompressing(path, file, compression_of(head)) as stream:
            yield None, stream


def _inner_name(name: str) -> PurePosixPath:
    return PurePosixPath(*(part for part in re.split(r"[/\\:]", name) if part not in ("", ".", "..")))


def unpack(stream: IO[bytes], target: Path, budget: Budget) -> None:
    """Copy a member to a file, counting what it really holds rather than what it declares."""
    with target.open("wb") as file:
        while block := stream.read(_BLOCK):
            budget.spend(len(block), "bytes")
            file.write(block)
