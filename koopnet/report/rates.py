"""Figures of estimated angular velocity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from koopnet.estimation.recordings import RatedRows
from koopnet.report.figures import grid, legend_below, plain

_AXES = ("wx", "wy", "wz")
_MOST_RECORDINGS = 4
_MOST_POINTS = 4000


def logged_rates(results: Sequence[RatedRows]) -> Figure:
    """A column for each of the first few recordings. Lines break where the estimate was split."""
    rated = [result for result in results if (result.segment >= 0).any()]
    shown = rated[:_MOST_RECORDINGS]
    more = f", in the first {len(shown)} of {len(rated)} recordings" if len(rated) > len(shown) else ""
    size = (11.0 if len(shown) == 1 else 5.0, 2.0)
    figure, axes = grid(3, len(shown), f"Estimated body rate{more}", size, sharex="col")
    for panels, result in zip(axes.T, shown, strict=True):
        t, segment = result.samples.t, result.segment
        rows = np.flatnonzero(segment >= 0)
        rows = rows[np.lexsort((t[rows], segment[rows]))]
        steps, within = np.diff(t[rows]), np.diff(segment[rows]) == 0
        closed = (steps < 0).any() or steps[within].sum() < steps.sum() / 2  # or it would be mostly gaps
        if closed:
            t = np.full(len(t), np.nan)
            t[rows] = np.append(0, np.where(within, steps, np.median(steps[within])).cumsum())
        for axis, panel in enumerate(panels):
            if "rate" in result.samples.values:
                logged = result.samples.values["rate"][:, axis]
                picked = _extremes(rows, logged)
                panel.plot(t[picked], logged[picked], ".", color="0.45", ms=2, label="logged")
            picked = _extremes(rows, result.omega[:, axis])
            breaks = np.flatnonzero(np.diff(segment[picked])) + 1
            series = np.stack([t, result.omega[:, axis], result.std[:, axis]])
            times, omega, std = np.insert(series[:, picked], breaks, np.nan, axis=1)
            _band(panel, times, omega, std, "estimate")
            panel.set_ylabel(f"{_AXES[axis]} (rad/s)")
        panels[0].set_title(plain(result.samples.name), fontsize=10)
        panels[-1].set_xlabel("time, with the gaps closed (s)" if closed else "time since the start (s)")
    legend_below(figure, axes[0, 0])
    return figure


def _extremes(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Few enough rows to draw: the lowest and the highest of each bundle, so that no peak is lost."""
    size = -(-len(rows) // _MOST_POINTS)
    bundles = np.nan_to_num(np.pad(values[rows], (0, -len(rows) % size), "edge")).reshape(-1, size)
    firsts = np.arange(0, len(rows), size)
    return rows[np.union1d(firsts + bundles.argmin(1), firsts + bundles.argmax(1))]


def _band(panel: Any, t: np.ndarray, omega: np.ndarray, std: np.ndarray, label: str) -> None:
    panel.plot(t, omega, color="C0", lw=1.1, label=label)
    low, high = panel.get_ylim()
    panel.fill_between(
        t, omega - 2 * std, omega + 2 * std, color="C0", alpha=0.2, lw=0, label="± 2 standard errors"
    )
    panel.set_ylim(max(panel.get_ylim()[0], 2 * low - high), min(panel.get_ylim()[1], 2 * high - low))


def error_against_gamma(
    log_gammas: Sequence[float], levels: Mapping[str, tuple[Sequence[float], float]]
) -> Figure:
    """For each noise level, the RMISE at each γ, and that of the automatic choice."""
    figure, axes = grid(1, 1, "Error against the strength of the penalty, from one direction", (7.0, 3.8))
    for index, (name, (curve, automatic)) in enumerate(levels.items()):
        axes[0, 0].semilogy(log_gammas, curve, ".-", color=f"C{index}", label=name)
        axes[0, 0].axhline(automatic, color=f"C{index}", ls="--", lw=1, label=f"{name}, automatic")
    axes[0, 0].set(xlabel="log10 γ", ylabel="RMISE")
    legend_below(figure, axes[0, 0], len(levels))
    return figure


def error_against_size(levels: Mapping[str, Mapping[str, Any]]) -> Figure:
    """For each noise level, the RMISE against the number of modes and against the rate's frequency."""
    figure, axes = grid(1, 2, "Error from one direction, at the best γ", (4.5, 3.4), sharey=True)
    curves = (("against_modes", 0, ".-", ""), ("against_periods", 1, ".-", ""))
    for index, (name, level) in enumerate(levels.items()):
        for key, column, style, note in (*curves, ("automatic_against_periods", 1, "--", ", automatic")):
            sizes, errors = list(map(float, level[key])), list(level[key].values())
            axes[0, column].loglog(sizes, errors, style, color=f"C{index}", label=name + note)
            axes[0, column].set_xticks(sizes, list(level[key]))
            axes[0, column].set_xticks([], minor=True)
    axes[0, 0].set(xlabel="modes", ylabel="RMISE")
    axes[0, 1].set(xlabel="periods of the rate")
    legend_below(figure, axes[0, 1], len(levels))
    return figure


def one_path(
    title: str, t: np.ndarray, truth: np.ndarray, best: np.ndarray, omega: np.ndarray, std: np.ndarray
) -> Figure:
    """The true rate, the estimate at the best γ, and the automatic one with its band. All are (N, 3)."""
    figure, axes = grid(3, 1, title, (7.0, 1.7), sharex=True)
    for axis, panel in enumerate(axes[:, 0]):
        panel.plot(t, truth[:, axis], color="black", lw=1.2, label="true")
        panel.plot(t, best[:, axis], "--", color="C1", label="best γ")
        _band(panel, t, omega[:, axis], std[:, axis], "automatic")
        panel.set_ylabel(f"{_AXES[axis]} (rad/s)")
    axes[-1, 0].set_xlabel("time (s)")
    legend_below(figure, axes[0, 0], 4)
    return figure
