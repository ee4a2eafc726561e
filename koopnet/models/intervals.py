"""Split conformal prediction intervals: quantiles of held-out errors, by component and step ahead.

Adaptive intervals are those of errors that were first divided by a power of the forecast's distance from the
training data. So they are narrow on familiar paths, and wide on a new kind of manoeuvre.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)

_PROTOTYPES = 512
_NEAREST = 1e-4  # a squared distance that counts as none


class Interval(NamedTuple):
    """A prediction and how far from it the truth may lie.

    Attributes:
        x: The predicted states, shape (..., T + 1, n).
        half_width: By part, shape (T + 1, k), or (..., T + 1, k) if they adapt to each start. Each component
            of `layout.differences(x, truth)` is within ± this with the probability asked for. For an attitude
            these are body-axis angles in radians.
    """

    x: Array
    half_width: dict[str, Array]


def error_quantiles(
    layout: StateLayout, predicted: Tensor, true: Tensor, scales: Tensor | float = 1.0
) -> dict[str, Tensor]:
    """By part, shape (levels, T + 1, k), for those of `LEVELS` that this many windows can vouch for.

    The errors are divided by `scales` (W, T + 1, 1).
    """
    ranks = [math.ceil((len(true) + 1) * level - 1e-9) for level in LEVELS]
    rows = [rank - 1 for rank in ranks if rank <= len(true)]
    return {
        name: (error.abs() / scales).nan_to_num(math.inf, math.inf).sort(0).values[rows].float().cpu()
        for name, error in layout.differences(predicted.to(true), true).items()
    }


def prototypes_of(features: Tensor) -> dict[str, Tensor]:
    """A sample of training features (N, f) that stands for them all, in units of their deviations."""
    deviation, mean = torch.std_mean(features, 0, correction=0)
    scale = torch.where(deviation > 1e-12 * mean.abs(), deviation, math.inf)
    rows = torch.randperm(len(features), generator=torch.Generator().manual_seed(0))[:_PROTOTYPES]
    return {"mean": mean, "scale": scale, "points": ((features[rows] - mean) / scale).float()}


def novelty(prototypes: Mapping[str, Tensor], features: Tensor) -> Tensor:
    """The RMS distance so far (W, T + 1, 1) from the nearest prototype, along paths of features (W, T, f)."""
    points = (
        ((features.detach().cpu() - prototypes["mean"]) / prototypes["scale"])
        .float()
        .nan_to_num(1e6, 1e6, -1e6)
    )
    nearest = torch.cat([torch.cdist(chunk, prototypes["points"]).amin(-1) for chunk in points.split(256)])
    squares = (nearest.double().square() + _NEAREST).cumsum(1) / torch.arange(1, points.shape[1] + 1)
    return torch.cat([squares.new_ones(len(squares), 1), squares.sqrt()], 1).unsqueeze(-1)


def growth_power(layout: StateLayout, predicted: Tensor, true: Tensor, distances: Tensor) -> float:
    """The power of `novelty`, from 0 to 1, that best explains the sizes of these errors."""
    errors = torch.stack(list(layout.errors(predicted.to(true), true).values()), -1)
    sizes, distances = (values[:, 1:].clamp(1e-300, 1e300).log() for values in (errors, distances))
    sizes, distances = sizes - sizes.nanmean(0), distances - distances.mean(0)
    return float(((sizes * distances).nanmean() / distances.square().mean()).nan_to_num().clamp(0, 1))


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
