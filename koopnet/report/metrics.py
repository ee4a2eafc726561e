"""Prediction errors on held-out windows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from koopnet.data import Windows
from koopnet.geometry import Signature
from koopnet.models import Model
from koopnet.models.fitting.scoring import RolloutLoss
from koopnet.models.intervals import LEVELS, coverage
from koopnet.report.channels import channels

MODE_NAMES = {"once": "lifted once", "relift": "re-lifted"}


@dataclass(frozen=True)
class Score:
    """Predictions beside the truth, both (W, T + 1, n). A diverged window counts as an infinite error."""

    signature: Signature
    predicted: Tensor
    true: Tensor
    windows: Windows | None = None

    @cached_property
    def errors(self) -> dict[str, Tensor]:
        """The size of each part's error, shape (W, T + 1). For an attitude, the angle."""
        errors = self.signature.layout.errors(self.predicted, self.true)
        return {name: error.nan_to_num(math.inf, math.inf) for name, error in errors.items()}

    @property
    def rms(self) -> dict[str, float]:
        """Over every window and predicted step."""
        return {name: error[:, 1:].square().mean().sqrt().item() for name, error in self.errors.items()}

    @property
    def final(self) -> dict[str, float]:
        """The mean at the last step."""
        return {name: error[:, -1].mean().item() for name, error in self.errors.items()}

    @property
    def relative(self) -> float:
        """One number for all parts: 1 is as good as holding the state."""
        loss = RolloutLoss(self.signature.layout, self.true)(self.predicted, self.true)
        return loss.nan_to_num(math.inf, math.inf).sqrt().item()

    @cached_property
    def channel_mse(self) -> dict[str, dict[str, Tensor]]:
        """The mean squared error of each window, shape (W,), by group and readable channel."""
        found = {}
        layout = self.signature.layout
        for ours, true in zip(channels(layout, self.predicted), channels(layout, self.true), strict=True):
            squares = ours.minus(true)[:, 1:].square().mean(1).nan_to_num(math.inf, math.inf)
            found[ours.name] = dict(zip(ours.labels, squares.unbind(-1), strict=True))
        return found

    def summary(self) -> dict[str, Any]:
        """The figures that `metrics.json` holds."""
        return {
            "rms": self.rms,
            "final": self.final,
            "relative": self.relative,
            "median_mse": {
                name: {label: mse.median().item() for label, mse in group.items()}
                for name, group in self.channel_mse.items()
            },
            "windows": len(self.true),
            "horizon": self.true.shape[1] - 1,
            "diverged": int((~self.predicted.isfinite()).flatten(1).any(1).sum()),
        }


@torch.no_grad()
def score(model: Model, windows: Windows, mode: str | None = None) -> Score:
    """Predict each window from its start, and compare."""
    return Score(model.signature, model.forecast(windows, mode).to(windows.x), windows.x, windows)


def calibrated_steps(model: Model, level: float) -> int | None:
    """How far ahead the default mode's intervals reach. None if it has none at this level."""
    tables = model.info.get("intervals", {}).get(model.mode)
    if tables is None or len(table := next(iter(tables.values()))) <= LEVELS.index(level):
        return None
    return table.shape[1] - 1


def interval_coverage(model: Model, score: Score, level: float = 0.9) -> dict[str, float] | None:
    """By part, the share of a default-mode score's errors within the model's intervals, as far as they reach.

    None if the model has no intervals at this level.
    """
    if (reach := calibrated_steps(model, level)) is None:
        return None
    length = min(reach + 1, score.true.shape[1])
    widths = model.half_widths(length - 1, level)
    if score.windows is not None:
        widths = model.forecast_widths(score.windows, score.predicted[:, :length], level)
    return coverage(model.layout, widths, score.predicted[:, :length], score.true[:, :length])


def coverage_line(covered: dict[str, float]) -> str:
    return (
        f"Its 90% intervals covered: {', '.join(f'{part} {share:.0%}' for part, share in covered.items())}."
    )


def examples(score: Score, count: int) -> list[int]:
    """Windows to show, evenly spread, since neighbours in a log overlap."""
    return [(2 * i + 1) * len(score.true) // (2 * count) for i in range(count)]


def labelled(name: str, model: Model, mode: str) -> str:
    """A model's name, its mode if it has more than one, and but for a baseline its `form`."""
    form, shown = model.form(mode), [MODE_NAMES[mode]] * (len(model.modes) > 1)
    if not model.baseline:
        shown = [*(words for words in shown if words not in form), form]
    return ", ".join([name, *shown])
