"""The multi-step error that fitting, training and model selection all minimise."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from koopnet.data import History, Trajectories, Windows
from koopnet.geometry import StateLayout
from koopnet.models.base import Model
from koopnet.models.intervals import error_quantiles, growth_power, novelty, prototypes_of

NEGLIGIBLE_ERROR = 1e-6
"""A relative error below which rounding, in the log's digits or the arithmetic, ranks the models."""

_DEFAULT_HORIZON = 100
_MOST_ROWS = 20_000
_FEWEST_WINDOWS = 99  # that the highest level of interval needs


class RolloutLoss(nn.Module):
    """Mean squared prediction error, relative to that of holding the state, averaged over its parts.

    So 1 is no better than assuming that nothing moves, whatever the units. Components of a plain vector,
    which need not share a unit, are scaled one by one.

    Args:
        layout: The parts of the state.
        reference: True states (W, T + 1, n), on which the error of holding the state is measured.
        robust: Give the square of the mean over windows and parts of each one's RMS error, so that a few
            violent windows do not outweigh all the rest.
    """

    weights: Tensor

    def __init__(self, layout: StateLayout, reference: Tensor, robust: bool = False) -> None:
        super().__init__()
        self.layout, self.robust = layout, robust
        plain = {part.name for part in layout.of_kind("vector", "angle")}
        values, weights = layout.split(reference), []
        for name, moved in layout.differences(reference[:, 1:], reference[:, :1]).items():
            squares = moved.square().mean((0, 1))
            size = values[name].square().mean() if name in values else squares.new_ones(())
            size = torch.where(size > 0, size, 1.0)  # the unit of a part that never moves
            squares = squares if name in plain else squares.mean().expand_as(squares)
            weights.append(1 / torch.where(squares > 1e-28 * size, squares, size) / len(squares))
        self._sizes = [len(own) for own in weights]
        self.register_buffer("weights", torch.cat(weights) / len(weights))
        if robust:
            held = self._squares(reference[:, :1], reference[:, 1:]).sqrt().mean(0).square()
            self.weights /= torch.where(held > 1e-28, held, 1.0).repeat_interleave(torch.tensor(self._sizes))

    def _squares(self, predicted: Tensor, true: Tensor) -> Tensor:
        """The weighted mean square of each window and part."""
        differences = self.layout.differences(predicted, true.to(predicted))
        squares = torch.cat(list(differences.values()), -1).square().mean(-2) * self.weights.to(predicted)
        return torch.stack([part.sum(-1) for part in squares.split(self._sizes, -1)], -1)

    def forward(self, predicted: Tensor, true: Tensor) -> Tensor:
        squares = self._squares(predicted[..., 1:, :], true[..., 1:, :])
        return (squares + 1e-30).sqrt().mean().square() if self.robust else squares.sum(-1).mean()


def scoring_windows(
    data: Trajectories, horizon: int | None = None, delays: int = 0, most: int = 512
) -> Windows:
    """Overlapping windows to score on. The default horizon is 100 steps, or a typical episode if shorter."""
    if horizon is None:
        horizon = max(1, min(_DEFAULT_HORIZON, int(data.lengths.median()) - 1))
    return data.windows(horizon, max(1, horizon // 5), delays, most)


def with_history(windows: Windows, steps: int | None = None) -> Windows:
    """The windows whose history is known, for all or these many steps. If under half are, every window."""
    earlier = windows.history.x[:, 0 if steps is None else windows.history.x.shape[1] - steps :, 0]
    known = earlier.isfinite().all(1)
    if 2 * known.sum() < len(known):
        return windows
    return Windows(windows.x[known], windows.u[known], History(*(past[known] for past in windows.history)))


@torch.no_grad()
def relative_errors(
    model: Model, windows: Windows, modes: tuple[str, ...] | None = None, robust: bool = False
) -> dict[str, float]:
    """The root of `RolloutLoss` in each mode. A diverged prediction scores infinity."""
    return {
        mode: _relative_error(model, model.forecast(windows, mode), windows, robust)
        for mode in modes or model.modes
    }


def validation_error(
    model: Model, validation: Trajectories, horizon: int | None, robust: bool = False
) -> float:
    """The relative error in the default mode, on the same windows for every model."""
    windows = scoring_windows(validation, horizon, model.delays)
    return relative_errors(model, windows, (model.mode,), robust)[model.mode]


def _relative_error(model: Model, predicted: Tensor, windows: Windows, robust: bool = False) -> float:
    error = float(RolloutLoss(model.layout, windows.x, robust)(predicted, windows.x)) ** 0.5
    return math.inf if math.isnan(error) else error


@torch.no_grad()
def _calibrate(model: Model, windows: Windows) -> dict[str, Tensor]:
    predictions = {mode: model.forecast(windows, mode) for mode in model.modes}
    model.info.pop("interval_scales", None)
    model.info["intervals"] = {
        mode: error_quantiles(model.layout, x, windows.x) for mode, x in predictions.items()
    }
    return predictions


def calibrate(
    model: Model, held_out: Trajectories, horizon: int | None = None, train: Trajectories | None = None
) -> None:
    """Set a model's prediction intervals, up to `horizon` steps ahead, from data it was not fitted to.

    Given the `train` data too, the intervals adapt to each forecast: they widen with its distance from that
    data, and where the history is missing.
    """
    model.check_data(held_out, train)
    windows = scoring_windows(held_out, horizon, model.delays, most=4096)
    _calibrate(model, windows)
    if train is not None:
        rows = train.starts(1)
        rows = rows[:: -(-len(rows) // _MOST_ROWS)]
        prototypes = prototypes_of(model._features(train.x[rows], train.u[rows]))
        modes = {mode: _scaled_quantiles(model, windows, prototypes, mode) for mode in model.modes}
        model.info["interval_scales"] = {"prototypes": prototypes, "modes": modes}


@torch.no_grad()
def _scaled_quantiles(
    model: Model, windows: Windows, prototypes: dict[str, Tensor], mode: str
) -> dict[str, Any]:
    """The power of the novelty, and the quantiles of errors over that power, with a history and without."""
    found: dict[str, Any] = {}
    bare = windows._replace(history=History(*(past[:, :0] for past in windows.history)))
    informed = with_history(windows)
    if len(informed.x) < min(len(windows.x), _FEWEST_WINDOWS):
        informed = windows
    for key, own in (("informed", informed), ("guessing", bare)):
        predicted = model.forecast(own, mode).to(own.x)
        distances = novelty(prototypes, model._features(predicted[:, :-1], own.u))
        power = found.setdefault("power", growth_power(model.layout, predicted, own.x, distances))
        found[key] = error_quantiles(model.layout, predicted, own.x, distances**power)
    return found


def choose_mode(model: Model, windows: Windows) -> float:
    """Calibrate on validation windows, make the best mode on them the default, and return its error."""
    errors = {mode: _relative_error(model, x, windows) for mode, x in _calibrate(model, windows).items()}
    model.mode = min(errors, key=errors.__getitem__)
    model.info["validation"] = {mode: error if error < math.inf else None for mode, error in errors.items()}
    return errors[model.mode]
