"""Figures of predictions and closed loops, for any state layout. They need no display."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from koopnet.geometry import Signature
from koopnet.models.diagnostics.spectra import Spectrum
from koopnet.report.channels import Channels, channels
from koopnet.report.metrics import Score, examples
from koopnet.report.tables import with_unit

_MOST_ROWS = 12
_DASHES = ("--", ":", "-.")


def plain(text: str) -> str:
    """Text from a user's log, kept out of matplotlib's mathematics mode."""
    return text.replace("$", r"\$")


def grid(
    rows: int, columns: int, title: str, size: tuple[float, float] = (4.0, 2.6), **shared: Any
) -> tuple[Figure, Any]:
    """A titled figure and its (rows, columns) array of axes, each of `size` inches."""
    figure = Figure(figsize=(max(size[0] * columns, 7.0), size[1] * rows + 1.0), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    figure.suptitle(plain(title))
    for panel in axes.flat:
        panel.grid(alpha=0.3)
    return figure, axes


def legend_below(figure: Figure, panel: Any, columns: int = 3) -> None:
    """One panel's legend, under the whole figure."""
    figure.legend(
        *panel.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False
    )


def png(figure: Figure) -> bytes:
    """The figure as a PNG file's content."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _colour(index: int) -> Any:
    return colormaps["tab20"]((2 * index + index // 10) % 20)


def _curves(group: Channels, near: Channels | None = None) -> np.ndarray:
    """Values (..., T, k) to draw. Angles do not jump at ±π, and stay beside those of `near`."""
    if not group.angles:
        return group.values.numpy()
    if near is None:
        return np.unwrap(group.values.numpy(), axis=-2)
    return _curves(near) + group.minus(near).numpy()


def predictions(scores: Mapping[str, Score], count: int = 3) -> Figure:
    """A few windows, a column each: the truth and each prediction, by channel."""
    first = next(iter(scores.values()))
    layout, count = first.signature.layout, min(count, len(first.true))
    shown = examples(first, count)
    truth = channels(layout, first.true[shown])
    rows = [(g, k) for g, group in enumerate(truth) for k in range(len(group.labels))][:_MOST_ROWS]
    time = first.signature.dt * np.arange(first.true.shape[1])
    figure, axes = grid(len(rows), count, "Predictions on held-out data", (3.6, 1.3), sharex=True)
    height = figure.get_figheight()
    figure.set_layout_engine(None)  # with so many panels, an automatic layout takes most of a fit's time
    figure.subplots_adjust(0.1, 0.85 / height, 0.98, 1 - 0.7 / height, wspace=0.25, hspace=0.2)
    figure.suptitle(figure.get_suptitle(), y=1 - 0.1 / height)
    predicted = {name: channels(layout, score.predicted[shown]) for name, score in scores.items()}
    for panels, (g, k) in zip(axes, rows, strict=True):
        panels[0].set_ylabel(plain(with_unit(truth[g].labels[k], truth[g].unit)))
        for column, panel in enumerate(panels):
            panel.locator_params(nbins=4)
            panel.set_title("", y=1)
            panel.plot(time, _curves(truth[g])[column, :, k], color="black", lw=1.2, label="true")
            low, high = panel.get_ylim()
            for i, (name, groups) in enumerate(predicted.items()):
                curve = _curves(groups[g], truth[g])[column, :, k].clip(
                    3 * low - 2 * high, 3 * high - 2 * low
                )
                panel.plot(time, curve, _DASHES[i % 3], color=_colour(i), lw=1.8, label=plain(name))
    for column in range(count):
        axes[0, column].set_title(f"trajectory {column + 1}", fontsize=10, y=1)
        axes[-1, column].set_xlabel("time (s)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="lower center", ncols=3, frameon=False)
    return figure


def error_against_horizon(scores: Mapping[str, Score]) -> Figure:
    """RMS error at each step ahead, a panel for each part of the state."""
    first = next(iter(scores.values()))
    layout = first.signature.layout
    units, moved = layout.error_units, layout.differences(first.true, first.true[:, :1])
    figure, axes = grid(1, len(units), "Error against horizon, on held-out data", (4.6, 4.4))
    for panel, (part, unit) in zip(axes[0], units.items(), strict=True):
        for i, (name, score) in enumerate(scores.items()):
            rms = score.errors[part][:, 1:].square().mean(0).sqrt().clamp(1e-18, 1e6)
            panel.semilogy(np.arange(len(rms)) + 1, rms, color=_colour(i), label=plain(name))
        top = 10 * float(moved[part].norm(dim=-1).max())
        if 0 < top < panel.get_ylim()[1]:  # a diverged model leaves the panel
            panel.set_ylim(min(top, panel.dataLim.y0) / 2, top)
        panel.set(xlabel="steps ahead", ylabel=plain(with_unit(f"RMS {part} error", unit)))
    legend_below(figure, axes[0, 0])
    return figure


def euler_errors(scores: Mapping[str, Score]) -> Figure:
    """The median over windows of each Euler angle's mean squared error. The state must hold an attitude."""
    first = next(iter(scores.values()))
    part = next(group.name for group in channels(first.signature.layout, first.true[:1]) if group.angles)
    figure, axes = grid(1, 1, "Euler-angle errors by model, on held-out data", (9.0, 4.4))
    width, labels = 0.8 / len(scores), list(first.channel_mse[part])
    for i, (name, score) in enumerate(scores.items()):
        heights = [mse.median().clamp(1e-36, 1e6).item() for mse in score.channel_mse[part].values()]
        axes[0, 0].bar(
            np.arange(3) - 0.4 + (i + 0.5) * width, heights, width, color=_colour(i), label=plain(name)
        )
    axes[0, 0].set(
        yscale="log", ylabel="median MSE (rad²)", xticks=range(3), xticklabels=labels, axisbelow=True
    )
    legend_below(figure, axes[0, 0])
    return figure


def eigenvalues(spectrum: Spectrum, name: str) -> Figure:
    """A model's eigenvalues against the unit circle, coloured by residual: light is spurious."""
    figure, axes = grid(1, 1, f"Eigenvalues of {name}, with residuals on held-out data", (7.0, 4.6))
    panel, points = axes[0, 0], spectrum.eigenvalues.flip(0).numpy()
    residuals = spectrum.residuals.flip(0).clamp(1e-10, 1).log10()
    dots = panel.scatter(points.real, points.imag, c=residuals, s=22, edgecolors="grey", linewidths=0.3)
    circle = np.exp(1j * np.linspace(-np.pi, np.pi, 4001))
    panel.set(xlabel="real part", ylabel="imaginary part", xlim=panel.get_xlim(), ylim=panel.get_ylim())
    panel.plot(circle.real, circle.imag, color="black", lw=0.7)
    figure.colorbar(dots, label="log10 of the residual")
    return figure


def closed_loop(signature: Signature, x: Tensor, u: Tensor, title: str) -> Figure:
    """One run: states (T + 1, n), a panel for each part, and then the inputs (T, m)."""
    groups, time = channels(signature.layout, x), signature.dt * np.arange(len(x))
    figure, axes = grid(len(groups) + 1, 1, title, (8.0, 1.9), sharex=True)
    for panel, group in zip(axes[:, 0], groups, strict=False):
        panel.plot(time, _curves(group), label=[plain(label) for label in group.labels])
        panel.set_ylabel(plain(with_unit(group.name, group.unit)))
    for name, held in zip(signature.inputs, u.detach().T, strict=True):
        axes[-1, 0].stairs(held, time, baseline=None, label=plain(name), lw=1.5)
    axes[-1, 0].set(xlabel="time (s)", ylabel="input")
    for panel in axes[:, 0]:
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
    return figure
