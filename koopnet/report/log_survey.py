"""The text and the figure with which `koopnet inspect` shows a log."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from koopnet.control.tuning.excitation import Excitation
from koopnet.data import Log
from koopnet.data.logs.survey import ColumnSurvey, TableSurvey
from koopnet.report.figures import grid, plain
from koopnet.report.tables import with_unit

_MOST_REPEATS = 8  # tables that are listed although an earlier one has the same columns
_MOST_PANELS = 12
_MOST_POINTS = 30_000


def survey_lines(surveys: Sequence[TableSurvey]) -> Iterator[str]:
    """Each table with its clock, and a row for each of its columns that was read."""
    repeats = 0
    for each in surveys:
        repeats += not each.columns
        if each.columns or repeats <= _MOST_REPEATS:
            name = each.table.part if each.table.is_topic else each.table
            yield f"{name}: {each.clock}".removesuffix(": ")
        prefix = f"{each.table.part}." * each.table.is_topic
        read = [column for column in each.columns if column.values is not None]
        width = max((len(column.column.name.removeprefix(prefix)) for column in read), default=0)
        for column in read:
            yield f"  {column.column.name.removeprefix(prefix):{width}}  {_range(column)}"
        names = (
            c.column.array[-1] + "[]" if c.column.array else c.column.name
            for c in each.columns
            if c.values is None
        )
        if others := ", ".join(dict.fromkeys(name.removeprefix(prefix) for name in names)):
            yield textwrap.fill(
                "also " * bool(read) + others, 110, initial_indent="  ", subsequent_indent="  ", max_lines=6
            )
    if repeats > _MOST_REPEATS:
        yield f"And {repeats - _MOST_REPEATS} more tables with these columns."


def _range(column: ColumnSurvey) -> str:
    values = np.asarray(column.values)
    known = values[~np.isnan(values)]
    if not len(known):
        return "empty"
    span = f"{known.min():.6g} to {known.max():.6g}" if np.ptp(known) else f"always {known[0]:.6g}"
    missing = f", {len(values) - len(known):,} missing" * (len(known) < len(values))
    return f"{span} {column.unit}".strip() + missing


def excitation_lines(log: Log) -> list[str]:
    """How well the inputs that a controller would choose are excited, if there are any."""
    signature = log.trajectories.signature
    if len(signature.inputs) == len(signature.disturbances):
        return []
    excitation = Excitation.of(log.trajectories)
    return [excitation.summary(), excitation.complaint()] if excitation.weak.any() else [excitation.summary()]


def log_figure(log: Log, start: float) -> Figure:
    """Each part of the state and the inputs, as `fit` would get them. Lines break between episodes.

    Time counts from `start` on the first recording's clock, and the other recordings follow it.
    """
    data, names = log.trajectories, list(dict.fromkeys(origin.name for origin in log.origins))
    layout, times, end = data.signature.layout, dict[int, np.ndarray](), 0.0
    for name in names:
        own = {k: origin.times for k, origin in enumerate(log.origins) if origin.name == name}
        shift = end - next(iter(own.values()))[0] if times else -start
        for k, t in own.items():
            shift = max(shift, end - t[0])
            times[k], end = t + shift, t[-1] + shift
    groups: list[tuple[Any, ...]] = []
    for part in layout.parts:
        columns = list(range(layout.size))[layout.slices[part.name]]
        if part.kind == "vector" and len(columns) <= _MOST_PANELS - len(layout.parts):
            groups += [
                (with_unit(layout.labels[k], part.unit or ""), data.x, [k], layout.labels) for k in columns
            ]
        else:
            groups.append(
                (
                    with_unit(part.name, "" if part.is_rotation else part.unit or ""),
                    data.x,
                    columns,
                    layout.labels,
                )
            )
    if inputs := data.signature.inputs:
        groups.append(("input", data.u, list(range(len(inputs))), inputs))
    title = names[0] if len(names) == 1 else f"{len(names)} recordings, one after another"
    figure, axes = grid(len(groups), 1, title, (11.0, 1.7), sharex=True)
    for panel, (label, values, columns, labels) in zip(axes[:, 0], groups, strict=True):
        rows = [
            values[first : first + length - int(values is data.u)]
            for first, length in zip(data.first_rows, data.lengths, strict=True)
        ]
        stride = 1 + len(values) // _MOST_POINTS
        t = np.concatenate([np.append(times[k][: len(each) : stride], np.nan) for k, each in enumerate(rows)])
        for column in columns:
            series = np.concatenate([np.append(each[::stride, column].numpy(), np.nan) for each in rows])
            panel.plot(t, series, lw=0.8, label=plain(labels[column]))
        panel.set_ylabel(plain(label))
        if 1 < len(columns) <= 8 or label == "input":
            panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    axes[-1, 0].set_xlabel("time after the first row (s)")
    return figure
