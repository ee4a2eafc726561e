"""Scores of closed-loop runs, and their table and figure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from rich.table import Table
from torch import Tensor

from koopnet.control import Objective
from koopnet.report.figures import grid, legend_below, plain
from koopnet.report.tables import table, with_unit


@dataclass(frozen=True)
class Runs:
    """One controller's closed loops.

    Attributes:
        x: States, shape (S, T + 1, n).
        u: Inputs, shape (S, T, m).
        dt: The step.
        objective: The cost and the target to score by.
        tolerance: By part, the errors within which a run has settled.
        failures: How many solves failed.
    """

    x: Tensor
    u: Tensor
    dt: float
    objective: Objective
    tolerance: Mapping[str, float]
    failures: int

    @cached_property
    def cost(self) -> Tensor:
        """Shape (S,)."""
        return self.objective.cost(self.x, self.u).detach()

    @cached_property
    def errors(self) -> dict[str, Tensor]:
        """Distances (S, T + 1) from the target, of the parts that have a weight or a tolerance."""
        errors = self.objective.layout.errors(self.x, self.objective.target)
        return {
            name: e for name, e in errors.items() if name in self.tolerance or self.objective.weighs(name)
        }

    @cached_property
    def settling(self) -> Tensor:
        """The time (S,) from which every error stays within its tolerance; infinite if there is none."""
        outside = torch.stack([self.errors[name] > limit for name, limit in self.tolerance.items()]).any(0)
        steps = (outside * torch.arange(1, outside.shape[1] + 1)).amax(1)
        return torch.where(outside[:, -1], math.inf, steps.double() * self.dt)

    def summary(self, reference: "Runs | None") -> dict[str, Any]:
        """The figures that `metrics.json` holds. Costs are also given as multiples of the reference's."""
        layout = self.objective.layout
        peaks = layout.split(self.x.abs().amax((0, 1)))
        figures: dict[str, Any] = {
            "starts": len(self.x),
            "cost": self.cost.mean().item(),
            "worst_final": {name: error[:, -1].max().item() for name, error in self.errors.items()},
            "worst_ever": {name: error.max().item() for name, error in self.errors.items()},
            "peak": {
                part.name: peaks[part.name].max().item() for part in layout.parts if not part.is_rotation
            },
            "peak_input": self.u.abs().max().item(),
            "failed_solves": self.failures,
        }
        if self.tolerance:
            figures["settled"] = int(self.settling.isfinite().sum())
            figures["worst_settling_time"] = self.settling.max().item()
        if reference is not None:
            ratios = self.cost / (reference.cost + 1e-9 * reference.cost.mean())  # a start may be on target
            figures["cost_ratio"] = (self.cost.sum() / reference.cost.sum()).item()
            figures["worst_cost_ratio"] = ratios.max().item()
        return figures


def closed_loop_table(runs: Mapping[str, Runs], reference: Runs | None) -> Table:
    """One row a controller."""
    first = next(iter(runs.values()))
    units, rows = first.objective.layout.error_units, []
    for name, summary in ((name, run.summary(reference)) for name, run in runs.items()):
        row = {"controller": name, "cost": summary["cost"]}
        if reference is not None:
            row["vs plant"] = f"{summary['worst_cost_ratio']:.4f}"
        finals = summary["worst_final"].items()
        row |= {with_unit(part.replace("_", " "), units[part]): error for part, error in finals}
        if first.tolerance:
            settled, time = summary["settled"], summary["worst_settling_time"]
            row["settled"] = f"{time:.3g} s" if settled == len(first.x) else f"{settled} of {len(first.x)}"
        rows.append(row | {"failures": summary["failed_solves"]})
    duration = first.u.shape[1] * first.dt
    title = f"Closed loop for {duration:g} s: the mean cost, then the worst of {len(first.x)} starts"
    return table(title, list(rows[0]), [list(row.values()) for row in rows])


def error_against_time(runs: Mapping[str, Runs]) -> Figure:
    """The worst error over the starts, a panel for each part that is controlled."""
    first = next(iter(runs.values()))
    title = f"Closed loop: the worst error over {len(first.x)} starts"
    figure, axes = grid(1, len(first.errors), title, (4.6, 3.6))
    for panel, part in zip(axes[0], first.errors, strict=True):
        for index, (name, run) in enumerate(runs.items()):
            worst = run.errors[part].amax(0).clamp(min=1e-16)
            style = ("-", "--", "-.", ":")[index % 4]  # good controllers lie on top of each other
            panel.semilogy(run.dt * np.arange(len(worst)), worst, style, label=plain(name))
        if part in first.tolerance:
            panel.axhline(first.tolerance[part], color="black", lw=0.8)
        unit = first.objective.layout.error_units[part]
        panel.set(xlabel="time (s)", ylabel=plain(with_unit(f"{part} error", unit)))
    legend_below(figure, axes[0, 0])
    return figure
