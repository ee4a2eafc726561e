"""From the paths that a user gives to the tables that they hold."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from koopnet._files import PathLike
from koopnet.data.logs.formats.detection import SUFFIXES, read_tables
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError

_NOT_LOGS = re.compile(r"[.~]|(readme|licen[cs]e|notice|copying|changelog)\b", re.IGNORECASE)


def find_tables(paths: PathLike | Iterable[PathLike], settings: LogSettings, report: Report) -> list[Table]:
    """The tables of every file, with folders searched through in the order of their names."""
    given = list(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))
    if not given:
        raise DataError("No log was given. Name a file or a folder.")
    files: dict[Path, Path] = {}
    for file in (file for path in given for file in _files(path, report)):
        report.add(file.name, "Read a file that was given twice only once", file.resolve() in files)
        files.setdefault(file.resolve(), file)
    tables, failures, named = [], [], set(given)
    for file in files.values():
        try:
            tables += [replace(table, given=file in named) for table in read_tables(file, settings)]
        except OSError as failure:
            raise DataError(f"Cannot read {file}: {failure.strerror}.") from None
        except DataError as failure:
            if file in named or not may_be_prose(file):
                raise
            failures.append(failure)
    if not tables:
        raise failures[0]
    for each in failures:
        report.warn(f"Passed over a file. {each}")
    if settings.columns and all(table.lines is None or table.part for table in tables):
        raise DataError("--columns names the columns of delimited text, and no log is that. Drop it.")
    return _chosen(tables, settings.part) if settings.part else tables


def may_be_prose(path: Path) -> bool:
    """Whether a file's name is one that notes have as often as logs do."""
    return path.suffix.lower() in (".txt", ".log")


def _files(path: Path, report: Report) -> list[Path]:
    if path.is_file():
        return [path]
    if not path.is_dir():
        what = (
            "is not a regular file. Save it to one" if path.exists() else "does not exist. Check its spelling"
        )
        raise DataError(f"{path} {what}.")
    found = []
    for folder, folders, names in os.walk(path):
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        for file in (Path(folder, name) for name in names if not _NOT_LOGS.match(name)):
            if file.suffix.lower() in SUFFIXES and file.is_file():
                found.append(file)
            else:
                report.add(file.name, "Passed over {n} files whose names do not end as a log's do")
        check_limit(path, len(found), "files")
    if not found:
        raise DataError(
            f"{path} holds no file that ends in {', '.join(SUFFIXES)}. Name the files themselves."
        )
    return sorted(found)


def _chosen(tables: Sequence[Table], parts: Sequence[str]) -> list[Table]:
    """The tables that --part names, and those of files that have no parts."""
    for name in parts:
        if not any(_is_within(table.part, name) for table in tables):
            known = ", ".join(dict.fromkeys(table.part for table in tables if table.part))
            have = (
                f"The parts: {known:.400}." if known else "Only MAT, NPZ and AEM files have parts: drop it."
            )
            raise DataError(f'--part names "{name}", which no log holds. {have}')
    divided = {table.path for table in tables if table.part}
    return [t for t in tables if t.path not in divided or any(_is_within(t.part, name) for name in parts)]


def _is_within(part: str, name: str) -> bool:
    """Whether a part is the one named, lies inside it, or is in a range such as run[0:3]."""
    if span := re.fullmatch(r"(.*)\[(\d{0,9}):(\d{0,9})\]", name):
        index = re.match(rf"{re.escape(span[1])}\[(\d+)\]", part, re.IGNORECASE)
        return index is not None and int(span[2] or 0) <= int(index[1]) < int(span[3] or 10**9)
    return bool(re.match(rf"{re.escape(name)}($|[.\[])", part, re.IGNORECASE))
