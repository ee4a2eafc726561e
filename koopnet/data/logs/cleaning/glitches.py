"""Rare, wild input samples that the state did not answer to."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from koopnet.data.trajectories import Trajectories

_RARE = 1e-3
_WILD = 3.0

Bounds = dict[str, list[float]]
"""By input, the lowest and highest value that is believed."""


def glitch_bounds(data: Trajectories, precaution: bool = False) -> Bounds:
    """Bounds for the inputs that have glitches: values three times their usual range beyond it.

    A true impulse looks alike. So they count only if a linear model explains the steps better without them.
    As a `precaution`, inputs that have no such values get bounds too.
    """
    rows = data.starts(1)
    bounds: dict[str, list[float]] = {}
    for column, name in enumerate(data.signature.inputs):
        values = data.u[rows, column].numpy()
        low, high = (float(np.quantile(values, share, method="nearest")) for share in (_RARE, 1 - _RARE))
        own = {name: [low - _WILD * (high - low), high + _WILD * (high - low)]}
        if high > low and (values.min() < own[name][0] or values.max() > own[name][1]):
            bounds |= own if _misfit(mended(data, own)[0], rows) < _misfit(data, rows) else {}
        elif high > low and precaution:
            bounds |= own
    return bounds


def mended(data: Trajectories, bounds: Bounds) -> tuple[Trajectories, int]:
    """The data with each input beyond its bounds replaced by the one before, and the count of those."""
    episodes = [(x, mended_inputs(u, data.signature.inputs, bounds)) for x, u in data]
    result = Trajectories.from_episodes(data.signature, episodes) if bounds else data
    return result, int((result.u != data.u).sum())


def mended_inputs(u: Tensor, names: Sequence[str], bounds: Bounds) -> Tensor:
    """`mended` for one run of inputs (T, m)."""
    u = u.clone()
    for name, (low, high) in bounds.items():
        values = u[:, list(names).index(name)]
        good = ((low <= values) & (values <= high)).nonzero()[:, 0]
        if len(good):
            values[:] = values[
                good[(torch.searchsorted(good, torch.arange(len(u)), right=True) - 1).clamp(min=0)]
            ]
    return u


def _misfit(data: Trajectories, rows: Tensor) -> float:
    """The log of the product of the squared errors of a one-step linear model of each state."""
    x, u = data.x.numpy(), data.u.numpy()
    regressors, steps = np.c_[x[rows], u[rows], u[(rows - 1).clamp(min=0)]], x[rows + 1] - x[rows]
    regressors, steps = regressors - regressors.mean(0), steps - steps.mean(0)
    regressors /= np.maximum(regressors.std(0), 1e-300)
    errors = steps - regressors @ np.linalg.lstsq(regressors, steps, rcond=1e-10)[0]
    return float(np.log(np.square(errors).sum(0) + 1e-20 * np.square(steps).sum(0) + 1e-300).sum())
