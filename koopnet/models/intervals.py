"""Split conformal prediction intervals: quantiles of held-out errors, by component and step ahead."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from koopnet._arrays import Array
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


class Interval(NamedTuple):
    """A prediction and how far from it the truth may lie.

    Attributes:
        x: The predicted states, shape (..., T + 1, n).
        half_width: By part, shape (T + 1, k). Each component of `layout.differences(x, truth)` is within
            ± this with the probability asked for. For an attitude these are body-axis angles in radians.
    """

    x: Array
    half_width: dict[str, Array]


def error_quantiles(layout: StateLayout, predicted: Tensor, true: Tensor) -> dict[str, Tensor]:
    """By part, shape (levels, T + 1, k), for those of `LEVELS` that this many windows can vouch for."""
    ranks = [math.ceil((len(true) + 1) * level - 1e-9) for level in LEVELS]
    rows = [rank - 1 for rank in ranks if rank <= len(true)]
    return {
        name: error.abs().nan_to_num(math.inf, math.inf).sort(0).values[rows].float().cpu()
        for name, error in layout.differences(predicted.to(true), true).items()
    }


def check_level(level: float) -> None:
    if level not in LEVELS:
        raise ArgumentError(f"level must be one of {', '.join(map(str, LEVELS))}; got {level!r}.")


def half_widths(quantiles: Mapping[str, Tensor] | None, level: float, steps: int) -> dict[str, Tensor]:
    """One level of `error_quantiles`, over `steps` steps."""
    check_level(level)
    remedy = "Call koopnet.models.calibrate(model, held_out, horizon)"
    if quantiles is None:
        raise ArgumentError(f"This model has no calibrated intervals. {remedy}, or fit with validation data.")
    levels, length, _ = next(iter(quantiles.values())).shape
    if LEVELS.index(level) >= levels:
        needed = math.ceil(level / (1 - level) - 1e-9)
        raise ArgumentError(f"A level of {level} needs {needed} held-out windows. {remedy} with more data.")
    if steps >= length:
        raise ArgumentError(f"The intervals reach {length - 1} steps ahead, not {steps}. {remedy} for more.")
    return {name: table[LEVELS.index(level), : steps + 1] for name, table in quantiles.items()}


def coverage(
    layout: StateLayout, half_width: Mapping[str, Tensor], predicted: Tensor, true: Tensor
) -> dict[str, float]:
    """By part, the share of predicted components (W, T + 1, n), start aside, that lay within the interval."""
    return {
        name: (error.abs() <= half_width[name].to(error))[:, 1:].double().mean().item()
        for name, error in layout.differences(predicted, true).items()
    }
