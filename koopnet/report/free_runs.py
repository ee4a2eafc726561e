"""The errors of simulating whole records, from their first samples and their inputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from rich.table import Table
from torch import Tensor

from koopnet.data import History, Trajectories, Windows
from koopnet.errors import DataError
from koopnet.geometry import Signature
from koopnet.models import Model
from koopnet.report.figures import grid, legend_below, plain
from koopnet.report.tables import table, with_unit

_RUNAWAY = 3.0  # ranges of the data, beyond its extremes
_MOST_COLUMNS = 5


@dataclass(frozen=True)
class FreeRun:
    """Simulated records beside the true ones, each (T, n). One that diverged has an infinite error.

    Attributes:
        episodes: Which episode of the data each record is. Those shorter than the history are left out.
    """

    signature: Signature
    episodes: list[int]
    simulated: list[Tensor]
    true: list[Tensor]

    @cached_property
    def _squares(self) -> list[dict[str, Tensor]]:
        """Each record's mean squared error, by part and component."""
        differences = map(self.signature.layout.differences, self.simulated, self.true)
        return [
            {part: d.square().mean(0).nan_to_num(math.inf, math.inf) for part, d in own.items()}
            for own in differences
        ]

    def _pooled(self, part: str) -> Tensor:
        steps = [len(x) for x in self.true]
        return torch.stack([own[part] * n for own, n in zip(self._squares, steps, strict=True)]).sum(0) / sum(
            steps
        )

    @property
    def rms(self) -> dict[str, float]:
        """Of each part's error, over every sample."""
        return {part: self._pooled(part).sum().sqrt().item() for part in self._squares[0]}

    @property
    def columns(self) -> list[dict[str, float]]:
        """Each record's RMS errors: of each component of a plain vector, and of each other part."""
        layout = self.signature.layout
        labels = {part.name: part.labels for part in layout.of_kind("vector")}
        found: list[dict[str, float]] = [{} for _ in self.true]
        for row, squares in zip(found, self._squares, strict=True):
            for part, values in squares.items():
                names = labels.get(part, [part])
                sizes = (values if part in labels else values.sum()[None]).sqrt().tolist()
                row |= {with_unit(n, layout.error_units[part]): v for n, v in zip(names, sizes, strict=True)}
        return found

    @property
    def mean_rms(self) -> dict[str, float]:
        """The mean of `columns` over the records."""
        rows = self.columns
        return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}

    @property
    def relative(self) -> float:
        """One number for all parts: the RMS error over the spread of the truth. Its mean would score 1."""
        layout, true = self.signature.layout, torch.cat(self.true)
        vectors, shares = {part.name for part in layout.of_kind("vector")}, []
        for part, spread in layout.differences(true, true[:1]).items():
            errors, variances = self._pooled(part), spread.var(0, correction=0)
            if part not in vectors:
                errors, variances = errors.sum(), variances.sum()
            shares.append((errors / torch.where(variances > 0, variances, 1.0)).mean().item())
        return math.sqrt(sum(shares) / len(shares))

    def runaway(self) -> tuple[int, int, str] | None:
        """The first episode, step and component that is further from the data than thrice its whole range."""
        low, high = torch.cat(self.true).aminmax(dim=0)
        margin = torch.where(high > low, _RUNAWAY * (high - low), math.inf)
        for part in self.signature.layout.rotations:
            margin[self.signature.layout.slices[part.name]] = math.inf
        for episode, x in zip(self.episodes, self.simulated, strict=True):
            if len(lost := (~((low - margin < x) & (x < high + margin))).nonzero()):
                return episode, int(lost[0, 0]), self.signature.layout.labels[int(lost[0, 1])]
        return None

    def summary(self, names: Sequence[str]) -> dict[str, Any]:
        """The figures that a JSON file holds. `names` has one for each episode of the data."""
        records = [
            {"name": names[episode], "steps": len(x), "rms": row}
            for episode, x, row in zip(self.episodes, self.true, self.columns, strict=True)
        ]
        return {"rms": self.rms, "mean_rms": self.mean_rms, "relative": self.relative, "records": records}


@torch.no_grad()
def free_run(model: Model, data: Trajectories, history: int, most: int | None = None) -> FreeRun:
    """Simulate each episode after its first `history` samples, for at `most` so many steps.

    An episode's last sample is left out, since its input is not known.
    """
    steps = (data.lengths - 1 - history).clamp(max=most or len(data.x))
    if steps.max() < 1:
        raise DataError(
            f"No episode has more than the {history} samples that start a free run; the longest has "
            f"{int(data.lengths.max())}. Lower --history."
        )
    simulated, true = {}, {}
    by_length = [episode for episode in steps.argsort().tolist() if steps[episode] > 0]
    for _, similar in groupby(by_length, lambda episode: int(steps[episode]).bit_length()):
        group = list(similar)
        rows = data.first_rows[group, None] + torch.arange(history + int(steps[group[-1]]))
        rows = rows.minimum((data.first_rows + history + steps - 1)[group, None])
        x, u = data.x[rows], data.u[rows]
        first = max(0, history - 1 - model.delays)
        before = History(x[:, first : history - 1], u[:, first : history - 1])
        outputs = model.free_run(Windows(x[:, history - 1 : history], u[:, history - 1 :], before)).to(x)
        for episode, ours, theirs in zip(group, outputs, x[:, history:], strict=True):
            simulated[episode], true[episode] = ours[: steps[episode]], theirs[: steps[episode]]
    episodes = sorted(true)
    return FreeRun(model.signature, episodes, [simulated[e] for e in episodes], [true[e] for e in episodes])


def errors_table(title: str, heading: str, rows: Sequence[tuple[str, Mapping[str, float]]]) -> Table:
    """A row for each name. Beyond the first few columns, only the JSON file has the figures."""
    names = list(rows[0][1])
    names = names if len(names) <= _MOST_COLUMNS + 1 else [*names[:_MOST_COLUMNS], names[-1]]
    return table(title, [heading, *names], [[label, *(row[name] for name in names)] for label, row in rows])


def models_table(runs: Mapping[str, FreeRun], history: int) -> Table:
    """One row a model, with the mean over the records of their RMS errors."""
    count = len(next(iter(runs.values())).true)
    which = "1 whole record" if count == 1 else f"{count} whole records"
    title = f"RMS error of simulating {which}, after {history} samples"
    return errors_table(
        title, "model", [(n, {**r.mean_rms, "vs spread": r.relative}) for n, r in runs.items()]
    )


def free_run_figure(runs: Mapping[str, FreeRun]) -> Figure:
    """The longest record: each component's simulations beside the truth, and their errors."""
    first = next(iter(runs.values()))
    record = int(np.argmax([len(x) for x in first.true]))
    true, labels = first.true[record].numpy(), first.signature.layout.labels[:8]
    time = first.signature.dt * np.arange(len(true))
    figure, axes = grid(len(labels), 2, "Free run on held-out data", (5.5, 2.4), sharex=True)
    for column, (label, (values, errors)) in enumerate(zip(labels, axes, strict=True)):
        values.plot(time, true[:, column], color="black", lw=1.6, label="true")
        low, high = values.get_ylim()
        for name, run in runs.items():
            curve = run.simulated[record][:, column].numpy().clip(2 * low - high, 2 * high - low)
            values.plot(time, curve, lw=0.8, label=plain(name))
            errors.plot(time, curve - true[:, column], lw=0.8)
        values.set_ylabel(plain(label))
        errors.set_ylabel(plain(f"error in {label}"))
    for panel in axes[-1]:
        panel.set_xlabel("time (s)")
    legend_below(figure, axes[0, 0])
    return figure
