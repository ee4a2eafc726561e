"""Angular velocity from whole attitudes. Every axis is observed, so the Galerkin system is diagonal."""

import math
from functools import partial

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from koopnet._arrays import Array, as_tensor
from koopnet.data.segments import turns_of
from koopnet.errors import ArgumentError
from koopnet.estimation import _cosine
from koopnet.estimation._cosine import Grid
from koopnet.estimation._noise import Noise, Spectrum
from koopnet.estimation._penalty import Penalty, Request, least_risk
from koopnet.estimation._samples import (
    Fit,
    Rates,
    Segment,
    estimate,
    kind_of,
    longest,
    times_of,
    unit,
    variation,
)
from koopnet.geometry import quaternion

_TOLERANCE = 0.1  # how far a sample may be from a rotation


def rates_from_attitude(
    t: Array,
    q: Array,
    alpha: float | None = None,
    modes: int | None = None,
    *,
    order: int | None = None,
    max_gap: float | None = None,
) -> Rates:
    """The body rate of sampled attitudes, smoothed as much as their noise calls for.

    Samples are split at gaps, at stale values and at jumps that no rate explains, and nothing is smoothed
    across a split. Each rate uses later samples too. Gradients treat the splits and what was chosen as fixed.

    Args:
        t: Times in seconds, evenly spaced or not, that never go back: shape (N,) or (..., N).
        q: Attitudes, body to reference: quaternions (..., N, 4), scalar first and of either sign, or matrices
            (..., N, 3, 3). A row that is zero or not finite is missing.
        alpha: The strength of the penalty αᵖ ∫ |dᵖω/dtᵖ|² dt, in s². None chooses it from the data.
        modes: The number of cosines on the longest segment. None keeps all that the penalty lets through.
        order: p, from 1 to 4. None is the paper's 1 if `alpha` is given, and else chosen from the data.
        max_gap: The longest step to bridge, in seconds. The default is 3.5 usual steps.
    """
    kind, times, request = kind_of(t, q), times_of(t), Request(alpha, modes, order)
    with kind.gradients():
        attitudes = _quaternions(as_tensor(q, "q").cpu().double(), times.shape[-1])
        return estimate(kind, times, attitudes, 1, turns_of, partial(_fit, request), max_gap)


def _quaternions(q: Tensor, count: int) -> Tensor:
    """Unit quaternions (..., N, 4), NaN where missing."""
    if q.shape[-3:] == (count, 3, 3):
        present = q.isfinite().all((-2, -1)) & q.any((-2, -1))
        identity = torch.eye(3, dtype=q.dtype)
        q = torch.where(present[..., None, None], q, identity)
        wrong = ((q.mT @ q - identity).abs().amax((-2, -1)) > _TOLERANCE) | (torch.linalg.det(q) < 0)
        result = torch.where(present[..., None], quaternion.from_matrix(q), math.nan)
    elif q.shape[-2:] == (count, 4):
        result = unit(q)
        wrong = ((torch.linalg.vector_norm(q.detach(), dim=-1) - 1).abs() > _TOLERANCE) & ~result[
            ..., 0
        ].isnan()
    else:
        raise ArgumentError(
            f"q must have shape (..., {count}, 4) or (..., {count}, 3, 3), an attitude for each time; "
            f"got {tuple(q.shape)}."
        )
    if wrong.any():
        raise ArgumentError(
            f"{int(wrong.sum()):,} rows of q are far from a unit quaternion or a rotation matrix, the first at "
            f"index {tuple(wrong.nonzero()[0].tolist())}. Normalise them, or set them to NaN to leave them out."
        )
    return result


def _fit(request: Request, parts: list[Segment]) -> Fit:
    rates = [part.grid.densities(part.turns) for part in parts]
    coefficients = [
        _cosine.analyse(_without_coning(w, part.grid.step)) for w, part in zip(rates, parts, strict=True)
    ]
    spectrum = Spectrum.pooled([part.grid for part in parts], coefficients, 3)
    noise = spectrum.noise()
    penalty = least_risk(request, spectrum, noise, longest(parts).duration)
    omega, variances = zip(
        *(_solve(part.grid, c, penalty, noise) for part, c in zip(parts, coefficients, strict=True)),
        strict=True,
    )
    shares = _shares(rates, list(omega), math.sqrt(penalty.alpha) / spectrum.step)
    std = [(variance[:, None] * share).sqrt() for variance, share in zip(variances, shares, strict=True)]
    return Fit(list(omega), std, variation(parts, 3), penalty)


def _without_coning(rates: Tensor, step: float) -> Tensor:
    """A turn exceeds the integral of the rate by ω × ω' step³ / 12, since rotations do not commute."""
    if len(rates) < 2:
        return rates
    cross = torch.linalg.cross(rates[:-1], rates[1:])
    return rates - step / 24 * (torch.cat([cross[:1], cross]) + torch.cat([cross, cross[-1:]]))


def _solve(grid: Grid, coefficients: Tensor, penalty: Penalty, noise: Noise) -> tuple[Tensor, Tensor]:
    """The rate (n + 1, 3) at the edges of the cells, and its variance (n + 1,) under `noise`."""
    angle = _cosine.angles(grid.cells)
    loss = torch.from_numpy(penalty.losses(grid.frequencies))
    used = int((grid.frequencies < penalty.band).sum())
    # From means over cells to values at their edges, as by a cubic spline: fourth order, without ringing.
    gain = ((1 - loss) * 3 * (angle / 2).cos() / (2 + angle.cos()))[:used]
    floor = torch.from_numpy(noise.at(grid.frequencies)) / grid.step
    omega = _cosine.at_edges(gain[:, None] * coefficients[:used], grid.cells)
    spread = gain**2 * floor[:used] * _cosine.norms(grid.cells, used) ** 2 / 2
    ripple = torch.fft.fft(spread, grid.cells).real
    variance = (spread.sum() + torch.cat([ripple, ripple[:1]])).clamp(min=0)
    if penalty.order == 1 or grid.cells == 1:
        return omega, variance

    # Cosines are level at both ends, and lean wholly on the two end samples. Four more terms mend that.
    terms, exact, prior = _end_terms(grid.cells, penalty.order)
    reach = exact - _cosine.at_edges(gain[:, None] * terms[:used], grid.cells)
    weights = loss.clamp(min=1e-12 * float(loss[-1])) / (
        grid.step**2 / penalty.alpha + 4 * (angle / 2).sin() ** 2
    )
    weighted = terms * weights[:, None]
    extract = torch.linalg.solve(
        terms.T @ weighted + prior.diag() + 1e-200 * torch.eye(len(prior)).double(), weighted.T
    )
    covariance = (extract * floor) @ extract.T
    return omega + reach @ (extract @ coefficients), variance + ((reach @ covariance) * reach).sum(-1)


def _end_terms(cells: int, order: int) -> tuple[Tensor, Tensor, Tensor]:
    """An error in each end sample, and the line and the parabola that a higher-order penalty leaves free.

    Returns:
        The cosine coefficients (n, k) of their means over cells, less the constant; what they add to the
        rate at the edges (n + 1, k); and the weight (k,) of the penalty on each.
    """
    angle, x = _cosine.angles(cells), torch.linspace(-1, 1, cells + 1, dtype=torch.float64)
    first = _cosine.norms(cells, cells) * (angle / 2).cos()
    last = first * (1 - 2 * (torch.arange(cells) % 2))
    second_difference = torch.where(angle > 0, 4 * (angle / 2).sin() ** 2, math.inf)
    line, parabola = (
        2 / cells * (last - first) / second_difference,
        4 / cells * (last + first) / second_difference,
    )
    count = 4 if order > 2 and cells > 4 else 3
    terms = torch.stack([first, last, line, parabola], -1)[:, :count]
    exact = torch.stack([0 * x, 0 * x, x, x**2 - 1 / 3], -1)[:, :count]
    return terms, exact, torch.tensor([1.0, 1.0, 0.0, 0.0], dtype=torch.float64)[:count]


def _shares(rates: list[Tensor], omega: list[Tensor], width: float) -> tuple[Tensor, ...]:
    """The noise on each axis near each edge, relative to its mean, going by what smoothing took away."""
    squares = []
    for measured, fitted in zip(rates, omega, strict=True):
        residual = (measured - (fitted[1:] + fitted[:-1]) / 2).detach()
        squares += [residual[:1] ** 2, residual**2]
    power = torch.cat(squares).numpy()
    local = uniform_filter1d(power, int(np.clip(30 * width, 100, 100 + len(power))), axis=0).clip(0)
    return torch.from_numpy(local / (power.mean() or 1.0)).split([len(each) for each in omega])
