"""Angular velocity from whole attitudes. Every axis is observed, so the Galerkin system is diagonal."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from koopnet._arrays import Array, as_tensor
from koopnet.data.segments import turns_of
from koopnet.errors import ArgumentError
from koopnet.estimation import _cosine
from koopnet.estimation._cosine import Grid
from koopnet.estimation._noise import Noise, Spectrum, roll_off_at_rest
from koopnet.estimation._penalty import Penalty, PenaltyOptions, least_risk, risk
from koopnet.estimation._samples import Rates, estimate, kind_of, times_of, unit
from koopnet.estimation._segments import Fit, Segment, Smoothed, longest, variation
from koopnet.estimation._smoother import EndTerms, smooth
from koopnet.geometry import quaternion

_TOLERANCE = 0.1  # how far a sample may be from a rotation
_LEAST_GROUP = 32  # modes in the top octave, to choose a penalty of their own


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
    kind, times, request = kind_of(t, q), times_of(t), PenaltyOptions(alpha, modes, order)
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
        length = torch.linalg.vector_norm(q.detach(), dim=-1)
        wrong = ((length - 1).abs() > _TOLERANCE) & ~result[..., 0].isnan()
    else:
        raise ArgumentError(
            f"q must have shape (..., {count}, 4) or (..., {count}, 3, 3), an attitude for each time; "
            f"got {tuple(q.shape)}."
        )
    if wrong.any():
        raise ArgumentError(
            f"{int(wrong.sum()):,} rows of q are far from a unit quaternion or a rotation matrix, the first "
            f"at index {tuple(wrong.nonzero()[0].tolist())}. Normalise them, or set them to NaN to skip them."
        )
    return result


class _Series(NamedTuple):
    """A segment's mean rate in each cell, and the cosine coefficients of that, both (n, 3)."""

    grid: Grid
    rates: Tensor
    coefficients: Tensor


def _fit(request: PenaltyOptions, parts: list[Segment]) -> Fit:
    series = []
    for grid, _, turns in parts:
        rates = _without_coning(grid.densities(turns), grid.step)
        series.append(_Series(grid, rates, _cosine.analyse(rates)))
    solved, duration = {}, longest(parts).duration
    for group in _groups_by_noise_level(series):
        members = [series[index] for index in group]
        penalty, noise = _choose(request, members, duration)
        omega, variances = zip(
            *(
                smooth(each.grid, each.coefficients, penalty, noise, request.alpha is None)
                for each in members
            ),
            strict=True,
        )
        shares = _relative_noise(members, omega, math.sqrt(penalty.alpha) / members[0].grid.step)
        for index, rate, variance, share in zip(group, omega, variances, shares, strict=True):
            solved[index] = Smoothed(rate, (variance[:, None] * share).sqrt(), penalty)
    return Fit([solved[index] for index in range(len(parts))], variation(parts, 3))


def _groups_by_noise_level(series: list[_Series]) -> Iterator[list[int]]:
    """Groups of segments that share a penalty, so that a noisy stretch does not blur the quiet ones."""
    tops = [each.coefficients.detach()[(each.grid.cells + 1) // 2 :] for each in series]
    power, count = np.array([float(top.square().sum()) for top in tops]), np.array([len(top) for top in tops])
    left = np.ones(len(series), bool)
    while left.any():
        quiet = left & (10 * power * count[left].sum() < count * power[left].sum())
        quiet &= count[quiet].sum() >= _LEAST_GROUP
        yield np.flatnonzero(left & ~quiet).tolist()
        left = quiet


def _choose(request: PenaltyOptions, series: list[_Series], duration: float) -> tuple[Penalty, Noise]:
    grids = [each.grid for each in series]
    spectrum = Spectrum.pooled(grids, [each.coefficients for each in series], 3)
    noise = spectrum.noise(roll_off_at_rest(grids, [each.rates for each in series]))
    penalty = least_risk(request, spectrum, noise, duration)
    if request.alpha or penalty.order < 3:
        return penalty, noise

    def risk_with_ends(candidate: Penalty) -> float:
        rest = [c.detach() - EndTerms.of(grid, candidate).polynomial(c.detach()) for grid, _, c in series]
        return risk(candidate, Spectrum.pooled(grids, rest, 3), noise)

    # A rate that slopes at an end spreads over all cosines, but the end terms fit that, so more may be taken.
    least = risk_with_ends(penalty)
    while 10 * math.sqrt(penalty.alpha) < duration:
        stronger = request.penalty(1.6 * penalty.alpha, penalty.order, duration)
        if (found := risk_with_ends(stronger)) >= least:
            break
        penalty, least = stronger, found
    return penalty, noise


def _without_coning(rates: Tensor, step: float) -> Tensor:
    """A turn exceeds the integral of the rate by ω × ω' step³ / 12, since rotations do not commute."""
    if len(rates) < 2:
        return rates
    cross = torch.linalg.cross(rates[:-1], rates[1:])
    return rates - step / 24 * (torch.cat([cross[:1], cross]) + torch.cat([cross, cross[-1:]]))


def _relative_noise(series: list[_Series], omega: Sequence[Tensor], width: float) -> tuple[Tensor, ...]:
    """The local noise power on each axis relative to its mean, estimated from the residuals."""
    squares = []
    for each, fitted in zip(series, omega, strict=True):
        residual = (each.rates - (fitted[1:] + fitted[:-1]) / 2).detach()
        squares += [residual[:1] ** 2, residual**2]
    power = torch.cat(squares).numpy()
    local = uniform_filter1d(power, int(np.clip(30 * width, 100, 100 + len(power))), axis=0).clip(0)
    return torch.from_numpy(local / (power.mean() or 1.0)).split([len(each) for each in omega])
