"""Tables and figures of pose control."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from rich.table import Table
from torch import Tensor

from koopnet.geometry import Signature
from koopnet.report.figures import grid, legend_below
from koopnet.report.tables import table

Entries = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""The figures of each recipe on each dictionary, which is named FAMILY-ORDER."""


def manoeuvre_table(metrics: Mapping[str, Mapping[str, float]]) -> Table:
    """One row a controller."""
    rows = [
        [name, _fixed(row["cost"], 1), _fixed(row["over_optimum"], 4), row["final_error"]]
        for name, row in metrics.items()
    ]
    return table("The manoeuvre", ["controller", "cost", "over the optimum", "final error"], rows)


def cost_table(entries: Entries, seeds: int, least: float) -> Table:
    """One row for each recipe and dictionary."""
    counts = ("reached", "diverged", "no_gain")
    rows = [
        [
            recipe,
            name,
            *(_fixed(entry[key], 0, "") for key in ("mean", "std")),
            *(entry[key] for key in counts),
        ]
        for recipe, by_name in entries.items()
        for name, entry in by_name.items()
    ]
    header = ["recipe", "observables", "cost", "std", "reached", "diverged", "no gain"]
    return table(f"Table I: the manoeuvre under {seeds} seeds. The optimum is {least:.1f}", header, rows)


def random_starts_table(entries: Mapping[str, Mapping[str, Any]], starts: int) -> Table:
    """One row a dictionary: the mean and spread over the seeds."""
    rows = [
        [name, *(_fixed(v, 1) for v in entry["random_starts"].values())] for name, entry in entries.items()
    ]
    return table(
        f"The trained gains' mean cost from {starts} unseen starts", ["observables", "cost", "std"], rows
    )


def _fixed(value: float, digits: int, otherwise: str = "diverged") -> str:
    return f"{value:.{digits}f}" if math.isfinite(value) else otherwise


def cost_against_order(entries: Entries, least: float) -> Figure:
    """Every seed's cost, a panel for each recipe. Flights that diverged are counted at the top."""
    figure, axes = grid(1, len(entries), "The manoeuvre's cost against N, a dot for each seed", (3.4, 3.2))
    for panel, (recipe, by_name) in zip(axes[0], entries.items(), strict=True):
        orders = sorted({int(name.split("-")[1]) for name in by_name})
        for name, entry in by_name.items():
            family, order = name.split("-")
            side, colour = (-0.2, "C0") if family == "powers" else (0.2, "C1")
            where, label = orders.index(int(order)) + side, family if int(order) == orders[-1] else None
            panel.plot(
                [where] * len(entry["costs"]), entry["costs"], "o", color=colour, alpha=0.6, label=label
            )
            if lost := entry["diverged"] + entry["no_gain"]:
                style = {"color": colour, "ha": "center", "fontsize": 8}
                panel.text(
                    where, 0.97, f"{lost}\nlost", va="top", transform=panel.get_xaxis_transform(), **style
                )
        panel.axhline(least, color="black", lw=0.8, label="optimum")
        panel.set(title=recipe, xlabel="N", xticks=range(len(orders)), xticklabels=orders)
        panel.set(xlim=(-0.6, len(orders) - 0.4), ymargin=0.2)
        if panel.get_ylim()[1] > 3 * least:
            panel.set_yscale("log")
    axes[0, 0].set_ylabel("cost")
    legend_below(figure, axes[0, 0])
    return figure


def errors(largest: Mapping[str, Tensor], dt: float, title: str) -> Figure:
    """The largest error of any part against time. A cross marks where a flight ran away."""
    figure, axes = grid(1, 1, title, (7.0, 3.4))
    for index, (name, error) in enumerate(largest.items()):
        finite = error[error.isfinite()].clamp(min=1e-16)
        ending = {"marker": "x", "markevery": [-1]} if len(finite) < len(error) else {}
        style = ("-", "--", "-.", ":")[index % 4]
        axes[0, 0].semilogy(dt * np.arange(len(finite)), finite, linestyle=style, label=name, **ending)
    axes[0, 0].set(xlabel="time (s)", ylabel="largest error (rad, m, rad/s or m/s)")
    legend_below(figure, axes[0, 0], 4)
    return figure


def paper_figures(signature: Signature, x: Tensor, u: Tensor, title: str) -> dict[str, Figure]:
    """Figures 1 to 3 of Zinage and Bakolas, for a rigid body's states (T + 1, 14) and wrenches (T, 6)."""
    layout, time = signature.layout, signature.dt * np.arange(len(x))
    series = dict(zip((*layout.labels, *signature.inputs), (*x.T, *u.T), strict=True))
    pose, rate, velocity = (part.labels for part in layout.parts)
    contents = {
        "figure-1-pose": {"real part": pose[:4], "dual part (m)": pose[4:]},
        "figure-2-velocities": {"rate (rad/s)": rate, "velocity (m/s)": velocity},
        "figure-3-wrench": {"force (N)": signature.inputs[:3], "torque (N m)": signature.inputs[3:]},
    }
    figures = {}
    for name, panels in contents.items():
        figures[name], axes = grid(
            1, 2, f"The {name.rsplit('-', 1)[1]} under the trained gain: {title}", (4.4, 2.4)
        )
        for panel, (quantity, labels) in zip(axes[0], panels.items(), strict=True):
            for label in labels:
                panel.plot(time[: len(series[label])], series[label], label=label)
            panel.set(xlabel="time (s)", ylabel=quantity)
            panel.legend(frameon=False, ncols=2)
    return figures
