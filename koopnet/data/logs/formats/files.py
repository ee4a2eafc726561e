"""From the paths that a user gives to the tables that they hold."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from koopnet._files import PathLike
from koopnet.data.logs.formats import archives
from koopnet.data.logs.formats.detection import HEAD, SUFFIXES, is_archive, read_tables
from koopnet.data.logs.formats.libraries import damage_reported
from koopnet.data.logs.formats.poses import with_kitti_times
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.limits import Budget, check_limit
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError

_EXPORTS = (".csv", ".tsv", ".txt", ".dat", ".tum", ".aem", ".mat", ".npz", ".parquet", ".pq")
_OTHER_SUFFIX = "Passed over {n} files whose names do not end as a log's do"
_NOT_LOGS = re.compile(
    r"[.~]|_SUCCESS$|metadata\.yaml$|(readme|licen[cs]e|notice|copying|changelog)\b", re.IGNORECASE
)


@contextmanager
def open_tables(
    paths: PathLike | Iterable[PathLike], settings: LogSettings, report: Report, every_topic: bool = False
) -> Iterator[list[Table]]:
    """The tables of every file, folder and archive, in the order of their names, to be loaded in the block.

    Without `every_topic`, a reader may pass over the topics that the settings have no use for.
    """
    given = list(map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths))
    if not given:
        raise DataError("No log was given. Name a file or a folder.")
    files: dict[Path, Path] = {}
    for file in (file for path in given for file in _files(path, report)):
        report.add(file.name, "Read a file that was given twice only once", file.resolve() in files)
        files.setdefault(file.resolve(), file)
    with ExitStack() as cleanup:
        opener, named = _Opener(settings, report, every_topic, cleanup), set(given)
        try:
            tables = [t for f in files.values() for t in opener.tables(f, f, f in named, Budget(f), 0)]
            if not tables:
                empty = DataError(f"{given[0]} holds no log with any rows. Check that it is the right one.")
                raise opener.failures[0] if opener.failures else empty
            for failure in opener.failures:
                report.warn(opener.with_own_names(f"Passed over a file. {failure}"))
            if settings.columns and all(table.lines is None or table.clock for table in tables):
                raise DataError("--columns names the columns of delimited text, and no log is that. Drop it.")
            yield with_kitti_times(_chosen(tables, settings.part) if settings.part else tables)
        except DataError as failure:
            failure.args = (opener.with_own_names(str(failure)),)
            raise


class _Opener:
    """Reads files, and unpacks archives to temporary files that messages call by their own names."""

    def __init__(self, settings: LogSettings, report: Report, every_topic: bool, cleanup: ExitStack) -> None:
        self.settings, self.report, self.every_topic, self.cleanup = settings, report, every_topic, cleanup
        self.own_names: dict[Path, Path] = {}
        self.failures: list[DataError] = []

    def with_own_names(self, message: str) -> str:
        for temporary, name in self.own_names.items():
            message = message.replace(str(temporary), str(name))
        return message

    def tables(self, file: Path, name: Path, given: bool, budget: Budget, depth: int) -> list[Table]:
        check_limit(name, depth, "levels of nesting")
        try:
            with file.open("rb") as stream:
                head = stream.read(HEAD)
            if is_archive(file, head):
                inner = self._unpacked(file, name, head, budget)
                return [
                    t for f, n in inner for t in self.tables(f, n, given and n == name, budget, depth + 1)
                ]
            tables = read_tables(file, head, self.settings, self.every_topic)
        except OSError as failure:
            raise DataError(f"Cannot read {name}: {failure.strerror}.") from None
        except DataError as failure:
            if given or not has_generic_suffix(name):
                raise
            self.failures.append(failure)
            return []
        return [
            replace(t, path=name, given=given, warnings=list(map(self.with_own_names, t.warnings)))
            for t in tables
        ]

    def _unpacked(self, file: Path, name: Path, head: bytes, budget: Budget) -> list[tuple[Path, Path]]:
        folder = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        found: list[tuple[Path, Path]] = []
        with damage_reported(file, "compressed file"):
            for inner, stream in archives.members(file, head):
                budget.spend(1, "files")
                if inner is not None and (_NOT_LOGS.match(inner.name) or "__MACOSX" in inner.parts):
                    continue
                if inner is not None and inner.suffix.lower() not in SUFFIXES:
                    self.report.add(inner.name, _OTHER_SUFFIX)
                    continue
                suffix = Path(file.stem).suffix if inner is None else inner.suffix
                found.append((folder / f"{len(found)}-log{suffix}", name / (inner or "")))
                self.own_names[found[-1][0]] = found[-1][1]
                archives.unpack(stream, found[-1][0], budget)
        return sorted(found, key=lambda pair: pair[1])


def has_generic_suffix(path: Path) -> bool:
    """Whether a file's name is one that other files, such as notes, have as often as logs do."""
    return path.suffix.lower() in (".txt", ".log", ".xml", ".a", ".bin", ".xlsx", ".xlsm", *archives.SUFFIXES)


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
                report.add(file.name, _OTHER_SUFFIX)
        check_limit(path, len(found), "files")
    if not found:
        raise DataError(
            f"{path} holds no file that ends in {', '.join(SUFFIXES)}. Name the files themselves."
        )
    # The original of an export, or the archive that it came from, would give the same recording again.
    exports = [file.relative_to(path).as_posix() for file in found if file.suffix.lower() in _EXPORTS]
    for file in [file for file in found if file.suffix.lower() not in (*_EXPORTS, ".log")]:
        stem = file.relative_to(path).with_name(re.sub(r"(\.[a-zA-Z]\w*)+$", "", file.name) or "-").as_posix()
        if any(re.match(rf"{re.escape(stem)}([./]|[-_][^\W\d])", name) for name in exports):
            report.add(file.name, "Passed over {n} files that lie beside their own exports")
            found.remove(file)
    return sorted(found)


def _chosen(tables: Sequence[Table], parts: Sequence[str]) -> list[Table]:
    """The tables that --part names, and those of files that have no parts."""
    for name in parts:
        if not any(_is_within(table.part, name) for table in tables):
            known = ", ".join(dict.fromkeys(table.part for table in tables if table.part))
            have = (
                f"The parts: {known:.400}."
                if known
                else "These logs have no variables, sheets, topics or segments: drop it."
            )
            raise DataError(f'--part names "{name}", which no log holds. {have}')
    divided = {table.path for table in tables if table.part}
    return [t for t in tables if t.path not in divided or any(_is_within(t.part, name) for name in parts)]


def _is_within(part: str, name: str) -> bool:
    """Whether a part is the one named, lies inside it, or is in a range such as run[0:3]."""
    if span := re.fullmatch(r"(.*)\[(\d{0,9}):(\d{0,9})\]", name):
        index = re.match(rf"{re.escape(span[1])}\[(\d+)\]", part, re.IGNORECASE)
        return index is not None and int(span[2] or 0) <= int(index[1]) < int(span[3] or 10**9)
    part, name = (text.strip("/").replace("/", ".") for text in (part, name))
    return bool(re.match(rf"{re.escape(name)}($|[.\[])", part, re.IGNORECASE))
