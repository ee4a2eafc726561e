"""Figures of the three-body problem: zero-velocity curves, trajectories and Δv."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from koopnet.report.figures import grid, legend_below
from koopnet.systems.three_body import ThreeBody

_CURVES = ("L1", "L2", "L3", "L4 and L5")
_ABOVE_L4 = 1e-3  # at the value itself, the curves shrink to the two points


def _plane(system: ThreeBody, title: str, labelled: bool) -> tuple[Figure, Any]:
    """The bodies, the Lagrange points, and the zero-velocity curve through each: grey unless labelled."""
    figure, axes = grid(1, 1, title, (7.0, 6.2))
    panel, points = axes[0, 0], system.lagrange_points()
    levels = system.jacobi(points[:4]) + np.array([0, 0, 0, _ABOVE_L4])
    for number, (name, level) in enumerate(zip(_CURVES, levels, strict=True)):
        colour = f"C{number}" if labelled else "0.7"
        for i, curve in enumerate(system.zero_velocity_curves(level)):
            label = f"C = {level:.4f}, {'around' if name == _CURVES[-1] else 'through'} {name}"
            panel.plot(*curve.T, color=colour, lw=0.8, label=label if labelled and i == 0 else None)
    for centre, radius in zip(system.centres(), system.radii, strict=True):
        panel.add_patch(Circle(centre[:2], max(radius / system.distance, 0.008), color="black", zorder=4))
    for i, point in enumerate(points[:, :2]):
        panel.plot(*point, "k+", zorder=5)
        panel.annotate(f"L{i + 1}", point, xytext=(-5, 7), textcoords="offset points", zorder=5)
    panel.set(xlabel="x (LU)", ylabel="y (LU)", aspect="equal")
    return figure, panel


def zero_velocity(system: ThreeBody) -> Figure:
    """The curves that a spacecraft cannot cross, at the Jacobi integral of each Lagrange point."""
    figure, panel = _plane(system, "Zero-velocity curves, in the rotating frame", labelled=True)
    legend_below(figure, panel, 2)
    return figure


def path(system: ThreeBody, x: np.ndarray, stretches: Sequence[tuple[str, np.ndarray]], title: str) -> Figure:
    """States (T + 1, n) over those curves. Each stretch is a name, and a mask (T,) of the steps in a row."""
    figure, panel = _plane(system, f"{title}, over the zero-velocity curves", labelled=False)
    for number, (name, mask) in enumerate(stretches):
        first, last = np.flatnonzero(mask)[[0, -1]]
        panel.plot(*x[first : last + 2, :2].T, color=f"C{number}", lw=1.0, label=f"{number + 1}. {name}")
    panel.plot(*x[0, :2], "o", color="C0", ms=4, zorder=6)
    shown = np.concatenate([x[:, :2], system.lagrange_points()[:, :2]])
    low, high = shown.min(0) - 0.15, shown.max(0) + 0.15
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    legend_below(figure, panel)
    return figure


def history(system: ThreeBody, x: np.ndarray, u: np.ndarray, dt: float, title: str) -> Figure:
    """The true Jacobi integral of states (T + 1, n), and the Δv that inputs (T, m) have spent, over time."""
    figure, axes = grid(2, 1, title, (7.0, 2.2), sharex=True)
    (top, bottom), time = axes[:, 0], dt * np.arange(len(x))
    top.plot(time, system.jacobi(x))
    low, high = top.get_ylim()
    levels = system.jacobi(system.lagrange_points()[:4])
    for name, level in zip(_CURVES, levels, strict=True):
        if low - 0.1 * (high - low) < level < high:
            top.axhline(level, color="0.5", ls=":")
            top.annotate(name, (1.01, level), xycoords=("axes fraction", "data"), va="center", fontsize=8)
    top.set(ylabel="Jacobi integral C = -H")
    top.ticklabel_format(useOffset=False)
    bottom.plot(time, np.append(0, np.linalg.norm(u, axis=-1).cumsum()) * dt * system.speed)
    bottom.set(xlabel="time (TU)", ylabel="Δv (m/s)")
    return figure
