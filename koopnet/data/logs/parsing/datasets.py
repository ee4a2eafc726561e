"""One table in several files: dealt over parts by Spark, Dask or DuckDB, or copied into an archive."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopnet.data.logs.formats import archives
from koopnet.data.logs.parsing.tables import ParsedTable
from koopnet.data.logs.parsing.times import Times
from koopnet.data.logs.report import Report

_PART_NAME = re.compile(r"(part[-.](r-)?\d+|data_\d+\.p|\d{5,}_\d|[0-9a-f]{32}-\d)")


def without_archived_copies(parsed: Sequence[ParsedTable], report: Report) -> list[ParsedTable]:
    """The tables, less those in archives that are also there unpacked, and could be trained and tested on."""

    def content(member: ParsedTable) -> int:
        columns = (column.values for group in member.series.values() for column in group)
        return hash(tuple(hash(values.tobytes()) for values in (member.times.t, *columns)))

    packed = [
        any(part.lower().endswith(archives.SUFFIXES) for part in m.tables[0].path.parts) for m in parsed
    ]
    unpacked = {
        content(m) for m, is_packed in zip(parsed, packed, strict=True) if any(packed) and not is_packed
    }
    kept = []
    for member, is_packed in zip(parsed, packed, strict=True):
        is_copy = is_packed and content(member) in unpacked
        report.add(member.name, "Passed over {n} packed copies of other logs", is_copy)
        kept += [] if is_copy else [member]
    return kept


def merge_parts(parsed: Sequence[ParsedTable], report: Report) -> list[ParsedTable]:
    """The tables, with the parts of each data set put together in the order of time.

    Parts lie in one folder and have the same columns. Together they show one clock, which separate
    recordings do not.
    """
    groups: dict[object, list[ParsedTable]] = {}
    for member in parsed:
        table = member.tables[0]
        may_be_part = member.clock and not table.part and (table.lines is None or _is_named_as_part(member))
        units = [(each.label, each.unit) for group in member.series.values() for each in group]
        key = (table.path.parent, *(column.name for column in table.columns), *units)
        groups.setdefault(key if may_be_part else table, []).append(member)
    result = []
    for group in groups.values():
        if len(group) > 1 and (merged := _merged(group)):
            report.add(merged.name, "Put {n} parts of one table together", len(group))
            group = [merged]
        result += group
    return result


def _is_named_as_part(member: ParsedTable) -> bool:
    path = member.tables[0].path
    return bool(_PART_NAME.match(path.name)) or path.parent.suffix == ".parquet"


def _merged(parts: Sequence[ParsedTable]) -> ParsedTable | None:
    start = min(part.times.start for part in parts)
    t = np.concatenate([part.times.since(start) for part in parts])
    order = np.argsort(t, kind="stable")
    steps = np.diff(t[order][: np.count_nonzero(~np.isnan(t))])
    owner = np.repeat(np.arange(len(parts)), [len(part.stamps) for part in parts])[order]
    is_mixed = np.count_nonzero(np.diff(owner)) > 2 * len(parts)
    if not len(steps):
        return None
    is_one_clock = (
        np.median(steps) > 0 and np.mean(np.abs(steps - np.median(steps)) < 0.3 * np.median(steps)) > 0.9
    )
    if all(map(_is_named_as_part, parts)):
        if is_mixed and not is_one_clock and not _fit_together(parts, t):
            return None
    elif not (is_mixed and is_one_clock):
        return None
    series = {
        wanted: [
            column._replace(values=np.concatenate([part.series[wanted][k].values for part in parts])[order])
            for k, column in enumerate(group)
        ]
        for wanted, group in parts[0].series.items()
    }
    return replace(
        parts[0],
        name=parts[0].name.rpartition("/")[0] or parts[0].tables[0].path.absolute().parent.name,
        tables=[table for part in parts for table in part.tables],
        times=Times(start, t[order]),
        stamps=np.concatenate([part.stamps for part in parts])[order],
        series=series,
    )


def _fit_together(parts: Sequence[ParsedTable], t: np.ndarray) -> bool:
    """Whether no episode has a time twice; or, without episodes, the whole is more even than a part."""
    for episode in (each for each in parts[0].series if each.role == "episode"):
        labels = np.concatenate([part.series[episode][0].values for part in parts])
        return len(set(zip(labels.tolist(), t.tolist(), strict=True))) > 0.9 * len(t)

    def evenness(times: np.ndarray) -> float:
        steps = np.diff(np.sort(times[~np.isnan(times)]))
        return float(np.quantile(steps, 0.1) / np.quantile(steps, 0.9)) if (steps > 0).mean() > 0.5 else 0.0

    return evenness(t) > np.median([evenness(part.times.t) for part in parts if len(part.stamps) > 1] or [0])
