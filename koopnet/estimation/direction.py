"""Angular velocity from fixed directions seen in the body frame: Piggott and Solo's estimator."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor, check_choice
from koopnet.errors import ArgumentError, warn
from koopnet.estimation import _cosine
from koopnet.estimation._cosine import Grid
from koopnet.estimation._galerkin import SOLVERS, Galerkin
from koopnet.estimation._noise import Noise, Spectrum
from koopnet.estimation._penalty import Penalty, PenaltyOptions, least_risk, strengths
from koopnet.estimation._samples import Rates, estimate, kind_of, times_of, unit
from koopnet.estimation._segments import Fit, Segment, Smoothed, longest, variation
from koopnet.estimation._smoother import smooth

_LEAST_MODES = 24
_WINDOW_MODES = 96  # choosing a penalty and the error band are dense problems, solved on windows this large
_MOST_WINDOWS = 6  # to choose on
_DIRECT_MODES, _MOST_DIRECT_MODES = 300, 3000
_WEAK = 2e-3  # the mean of sin² of the angle between an axis and the directions
_PRECISION = 1e-4  # the noise in each mode is at least this much of the rate, for the model's own errors


def rates_from_direction(
    t: Array,
    y: Array,
    alpha: float | None = None,
    modes: int | None = None,
    *,
    order: int | None = None,
    max_gap: float | None = None,
    solver: str | None = None,
) -> Rates:
    """The body rate, from directions that are fixed in the reference frame and measured in the body frame.

    The rate about a direction shows only as that direction moves, or through another. A warning names an axis
    that stays unobservable. Samples are cleaned and split as by `rates_from_attitude`.

    Args:
        t: Times in seconds, evenly spaced or not, that never go back: shape (N,) or (..., N).
        y: One direction (..., N, 3), or several (..., N, K, 3); an array that fits both is the former.
            Lengths do not matter. A row in which any direction is zero or not finite is missing.
        alpha: The strength of the penalty αᵖ ∫ |dᵖω/dtᵖ|² dt, in s². None chooses it from the data.
        modes: The number of cosines on the longest segment. None chooses it from the data.
        order: p, from 1 to 4. None is the paper's 1 if `alpha` is given, and else chosen from the data.
        max_gap: The longest step to bridge, in seconds. The default is 3.5 usual steps.
        solver: "direct", or "cg" for diagonally preconditioned conjugate gradients, which never form the
            matrix. The default is direct up to 300 modes, and beyond that conjugate gradients with a banded
            preconditioner.
    """
    kind, times, request = kind_of(t, y), times_of(t), PenaltyOptions(alpha, modes, order)
    if solver is not None:
        check_choice(solver, "solver", SOLVERS)
    with kind.gradients():
        directions, count = as_tensor(y, "y").cpu().double(), times.shape[-1]
        if directions.shape[-2:] == (count, 3):
            directions = directions.unsqueeze(-2)
        elif directions.shape[-3::2] != (count, 3) or not directions.shape[-2]:
            raise ArgumentError(
                f"y must have shape (..., {count}, 3), or (..., {count}, K, 3) for K directions at a time; "
                f"got {tuple(directions.shape)}."
            )
        return estimate(kind, times, unit(directions), 2, _turns_of, partial(_fit, request, solver), max_gap)


def sweep(t: np.ndarray, y: Tensor, alphas: Sequence[float], modes: int) -> Tensor:
    """The paper's estimate (A, N, 3) for each α, from one unbroken path y (N, 3), assembled only once."""
    grid, y = Grid.over(t), y.unsqueeze(-2)
    band = PenaltyOptions(None, modes, 1).band(grid.duration, math.inf)
    system = _Misfit.of(Segment(grid, y, _turns_of(y))).system(band)
    return torch.stack([grid.sample(_solve(grid, system, Penalty(a, 1, band), None), grid.t) for a in alphas])


def _turns_of(y: Tensor) -> Tensor:
    return torch.linalg.cross(y[1:], y[:-1])


class _Misfit(NamedTuple):
    """The weight W (n, 3, 3) and the load b (n, 3) of each cell: an exact rate has W ω = b."""

    grid: Grid
    weight: Tensor
    load: Tensor

    @classmethod
    def of(cls, part: Segment) -> "_Misfit":
        """Averaged over the directions. With W at the chord's middle, a step is exact for Cayley's vector."""
        grid, y, turns = part
        middle = (y[1:] + y[:-1]) / 2
        outer = middle.mT @ middle / y.shape[1]
        weight = outer.diagonal(dim1=1, dim2=2).sum(-1)[:, None, None] * torch.eye(3).double() - outer
        steps = torch.from_numpy(np.diff(grid.t))[:, None, None]
        return cls(
            grid, grid.densities(weight * steps, cubic=False), grid.densities(turns.mean(1), cubic=False)
        )

    def system(self, band: float) -> Galerkin:
        return Galerkin(self.weight, self.load, self.grid.modes_below(band))

    def windows(self, band: float) -> Iterator[tuple[int, "_Misfit"]]:
        """Stretches that overlap by half, each with its first cell."""
        cells, step = self.grid.cells, self.grid.step
        size = min(cells, max(_WINDOW_MODES, int(_WINDOW_MODES * math.pi / (band * step))))
        grid = Grid.over(step * np.arange(size + 1))
        for first in np.linspace(0, cells - size, math.ceil(2 * cells / size) - 1).round().astype(int):
            rows = slice(first, first + size)
            yield first, _Misfit(grid, self.weight[rows].detach(), self.load[rows].detach())


def _fit(request: PenaltyOptions, solver: str | None, parts: list[Segment]) -> Fit:
    misfits, duration = [_Misfit.of(part) for part in parts], longest(parts).duration
    spectrum = Spectrum.pooled(
        [m.grid for m in misfits], [_cosine.analyse(m.load.detach()) for m in misfits], 2
    )
    noise = spectrum.noise()
    least = (
        _PRECISION**2 * sum(float(m.load.detach().square().sum()) * m.grid.step for m in misfits) / len(parts)
    )
    noise = Noise(noise.frequency, np.maximum(noise.density, least or 1e-10))  # zero if y is fixed
    _check_observability(misfits, float(noise.density[-1]) * spectrum.step)

    # The load is the rate times W, so it is at least as wide in frequency as the rate.
    width = least_risk(PenaltyOptions(None, None, 3), spectrum, noise, duration).alpha ** -0.5
    band = request.band(duration, max(2.5 * width, (_LEAST_MODES + 0.5) * math.pi / duration))
    level = float(noise.at(np.linspace(0, band, 100)).max())
    if request.alpha:
        penalty = Penalty(request.alpha, request.orders[0], band)
    else:
        if noise.density[-1] > 2 * level:
            misfits = [_Misfit.of(_denoised(part, max(band, 2.5 * width), noise)) for part in parts]
        penalty = _most_likely(request, misfits, level, band)
    smoothed = [
        Smoothed(_solve(m.grid, m.system(band), penalty, solver), _standard_error(m, penalty, level), penalty)
        for m in misfits
    ]
    return Fit(smoothed, variation(parts, 2 * parts[0].values.shape[1]))


def _denoised(part: Segment, band: float, noise: Noise) -> Segment:
    """Without measurement noise above `band`, whose products with itself would pass for a turn about y."""
    grid, y = part.grid, part.values.flatten(1)
    means = grid.densities((y[1:] + y[:-1]) / 2 * torch.from_numpy(np.diff(grid.t))[:, None])
    values, _ = smooth(grid, _cosine.analyse(means), Penalty(band**-2, 4, 4 * band), noise, shrink=False)
    y = unit(grid.sample(values, grid.t).unflatten(1, (-1, 3)))
    return Segment(grid, y, _turns_of(y))


def _check_observability(misfits: list[_Misfit], jitter: float) -> None:
    """Warn of an axis that the directions stay beside, to within a few degrees or their own noise."""
    values, axes = torch.linalg.eigh(torch.stack([m.weight.detach().mean(0) for m in misfits]))
    if (weak := values[:, 0] < max(_WEAK, 2 * jitter)).any():
        axis = axes[values[:, 0].argmin(), :, 0]
        named = ", ".join(
            f"{x + 0:.2f}" for x in (axis * axis[axis.abs().argmax()].sign()).round(decimals=2).tolist()
        )
        where = f" on {int(weak.sum())} of {len(weak)} segments" if len(weak) > 1 else ""
        warn(
            f"The rate about the body axis ({named}) is unobservable, or nearly{where}: the directions "
            "stay along it. Do not trust that component, or measure another direction."
        )


def _solve(grid: Grid, system: Galerkin, penalty: Penalty, solver: str | None) -> Tensor:
    if solver == "direct" and system.modes > _MOST_DIRECT_MODES:
        raise ArgumentError(
            f'A direct solve for {system.modes:,} modes needs too much memory. Pass solver="cg".'
        )
    solver = solver or ("banded" if system.modes > _DIRECT_MODES else "direct")
    cayley = _cosine.at_edges(system.solve(grid.frequencies[: system.modes], penalty, solver), grid.cells)
    # Cayley's vector has the length 2 tan(angle / 2).
    step = math.sqrt((np.diff(grid.t) ** 3).sum() / grid.duration)
    tangent = (cayley.square().sum(-1, keepdim=True) * (step / 2) ** 2 + 1e-30).sqrt()
    return cayley * (tangent.atan() / tangent)


def _most_likely(request: PenaltyOptions, misfits: list[_Misfit], level: float, band: float) -> Penalty:
    """The penalty of the highest marginal likelihood, when it is read as a prior on the rate.

    Unlike a score of the fit, that also heeds the axis along a direction, which hardly affects the fit.
    """
    windows = [window for misfit in misfits for _, window in misfit.windows(band)]
    duration = max(window.grid.duration for window in windows)
    windows = [window for window in windows if window.grid.duration >= duration / 4]
    alphas = strengths(0.01 / duration, 3 * band)
    costs = np.zeros((len(request.orders), len(alphas)))
    for window in windows[:: math.ceil(len(windows) / _MOST_WINDOWS)]:
        system = window.system(band)
        frequencies = window.grid.frequencies[: system.modes]
        matrix, load = system.matrix(), system.load.flatten() * math.sqrt(window.grid.step / level)
        explained = torch.linalg.solve(matrix[:3, :3], matrix[:3, 3:]).T  # by the free, constant rate
        matrix, load = matrix[3:, 3:] - explained @ matrix[:3, 3:], load[3:] - explained @ load[:3]
        root = torch.linalg.cholesky(matrix)  # the scaled matrix itself is too graded to decompose
        for row, order in enumerate(request.orders):
            scale = torch.from_numpy(frequencies[1:] ** -order).repeat_interleave(3)
            _, roots, vectors = torch.linalg.svd(root.T * scale)
            squares, values = (vectors @ (scale * load)).numpy() ** 2, roots.numpy() ** 2
            prior = alphas[:, None] ** order
            costs[row] += (np.log1p(values / prior) - squares / (values + prior)).sum(-1)
    row, column = divmod(int(costs.argmin()), len(alphas))
    return Penalty(float(alphas[column]), request.orders[row], band)


def _standard_error(misfit: _Misfit, penalty: Penalty, level: float) -> Tensor:
    """The posterior standard deviation at each cell's edge, from the window most nearly centred on it."""
    result = torch.zeros(misfit.grid.cells + 1, 3, dtype=torch.float64)
    for first, window in misfit.windows(penalty.band):
        system = window.system(penalty.band)
        weights = torch.from_numpy(
            penalty.weights(window.grid.frequencies[: system.modes])
        ).repeat_interleave(3)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(system.matrix() + weights.diag()))
        scale = system.norms * math.sqrt(level / window.grid.step)
        covariance = inverse.reshape(system.modes, 3, system.modes, 3).diagonal(dim1=1, dim2=3)
        terms, j = (
            (covariance * (scale[:, None] * scale / 2)[..., None]).flatten(0, 1),
            torch.arange(system.modes),
        )
        series = terms.new_zeros(2 * system.modes, 3)
        for index in ((j[:, None] - j).abs(), j[:, None] + j):
            series.index_add_(0, index.flatten(), terms)
        cells = window.grid.cells
        variance, skip = torch.fft.rfft(series, 2 * cells, dim=0).real, cells // 4 if first else 0
        result[first + skip : first + cells + 1] = variance[skip:].clamp(min=0).sqrt()
    return result
