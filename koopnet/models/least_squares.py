"""Scaled, regularised least squares that survives redundant regressors and streams over its rows."""

from functools import cached_property

import torch
from torch import Tensor

from koopnet._distributed import Team
from koopnet.errors import DataError

_CUTOFF = 1e-10
_FLOOR = 1e-14  # of a column's norm: makes the factor invertible, far below the cutoff
_GROWTH = 100.0  # how far a Gram matrix may outgrow the identity, which bounds its condition number
_PANEL = 128


class LeastSquares:
    """Minimises mean |y - W φ|² + ridge |W diag(rms φ)|² over rows (φ, y), in memory flat in their number.

    Only the triangular factor of [φ y] is kept. Directions of the scaled regressors that are weaker than
    1e-10 of the strongest count as redundant and get no weight, so the answer is unique.

    The first rows go through Householder QR. Later ones are whitened by that factor and summed as a Gram
    matrix, which is quicker and, being well conditioned, as accurate. Rows that the factor does not whiten,
    because they are unlike those before, go through QR again.
    """

    def __init__(self, regressors: int, targets: int) -> None:
        self.regressors = regressors
        self.rows = 0
        self._factor = torch.zeros(0, regressors + targets, dtype=torch.float64)
        self._pending: _WhitenedRows | None = None

    def add(self, regressors: Tensor, targets: Tensor) -> None:
        """Take in rows (N, regressors) and (N, targets)."""
        regressors, targets = regressors.detach().double(), targets.detach().double()
        if self._pending is None and self.rows > self.regressors and len(regressors) > self.regressors:
            self._pending = _WhitenedRows(self._factor, self.regressors)
        if self._pending is None or not self._pending.add(regressors, targets):
            self._absorb(torch.cat([regressors, targets], -1))
        elif self._pending.growth > _GROWTH:
            self._settled()
        self.rows += len(regressors)
        self.__dict__.pop("_decomposition", None)

    def pool(self, team: Team) -> None:
        """Take in the rows of a team's other processes, each of which calls this too."""
        if team.size > 1:
            device = self._factor.device
            factors, counts = zip(*team.gather((self._settled().cpu(), self.rows)), strict=True)
            self._factor, self.rows = _triangle(*factors).to(device), sum(counts)
            self.__dict__.pop("_decomposition", None)

    def _absorb(self, rows: Tensor) -> None:
        self._factor = _triangle(self._settled().to(rows), rows)

    def _settled(self) -> Tensor:
        """The factor of every row so far."""
        if self._pending is not None:
            self._factor, self._pending = self._pending.factor(), None
        return self._factor

    @cached_property
    def _decomposition(self) -> tuple[Tensor, Tensor, Tensor]:
        """Singular values (r,), directions in raw regressors (r, d), and targets along them (r, k)."""
        if not self._settled().isfinite().all():
            raise DataError(
                "An observable is infinite or NaN on the training data. Check it for singular points, or "
                "lower its degree."
            )
        left, right = (self._factor / self.rows**0.5).tensor_split([self.regressors], -1)
        scale = torch.linalg.vector_norm(left, dim=0)
        scale = torch.where(scale > 0, scale, 1.0)
        u, values, vt = torch.linalg.svd(left / scale, full_matrices=False)
        keep = values > _CUTOFF * values[0]
        return values[keep], vt[keep] / scale, u[:, keep].T @ right

    @property
    def rank(self) -> int:
        """The number of independent regressors."""
        return len(self._decomposition[0])

    def solve(self, ridge: float = 0.0) -> Tensor:
        """W, shape (targets, regressors)."""
        values, directions, along = self._decomposition
        return along.T * (values / (values**2 + ridge)) @ directions

    def residuals(self, weights: Tensor) -> Tensor:
        """The RMS of y - W φ for each target, resolved down to about 1e-7 of the target's own RMS."""
        left, right = self._settled().tensor_split([self.regressors], -1)
        return torch.linalg.vector_norm(right - left @ weights.T, dim=0) / self.rows**0.5

    def whitening(self, ridge: float) -> Tensor:
        """A matrix (rank, regressors) that makes the regressors uncorrelated, with RMS at most 1."""
        values, directions, _ = self._decomposition
        return directions / (values**2 + ridge).sqrt()[:, None]


def _triangle(*blocks: Tensor) -> Tensor:
    return torch.linalg.qr(torch.cat(blocks), mode="r").R


class _WhitenedRows:
    """Sums over rows q = φ S⁻¹, for the triangular factor S of the rows before them, whose own sum is I."""

    def __init__(self, factor: Tensor, regressors: int) -> None:
        scale = torch.linalg.vector_norm(factor[:, :regressors], dim=0)
        self._unseen = scale == 0
        floor = factor.new_zeros(regressors, factor.shape[1])
        floor.diagonal().copy_(torch.where(self._unseen, 1.0, _FLOOR * scale))
        left, right = _triangle(factor, floor).tensor_split([regressors], -1)
        self._root, self._before = left[:regressors].contiguous(), factor
        self._limit = _GROWTH * (~self._unseen).to(factor)
        self._gram = torch.eye(regressors).to(factor)  # only its lower triangle is kept up
        self._moment = right[:regressors].clone()
        self._energy = right.square().sum(0)
        self.growth = 0.0

    def add(self, regressors: Tensor, targets: Tensor) -> bool:
        """Take the rows in, unless that would cost accuracy."""
        white = torch.linalg.solve_triangular(self._root, regressors, upper=True, left=False)
        gram = torch.zeros_like(self._gram)
        for first in range(0, len(gram), _PANEL):
            panel = slice(first, first + _PANEL)
            gram[first:, panel] = white[:, first:].T @ white[:, panel]
        if not (gram.diagonal() <= self._limit).all():  # NaN fails this too
            return False
        self._gram += gram
        self._moment.addmm_(white.T, targets)
        self._energy += targets.square().sum(0)
        self.growth = float(self._gram.diagonal().max())
        return True

    def factor(self) -> Tensor:
        """A factor of all the rows. Of the residuals, it keeps each target's size but no correlations."""
        if not self.growth:
            return self._before
        lower = torch.linalg.cholesky(self._gram.tril() + self._gram.tril(-1).T)
        along = torch.linalg.solve_triangular(lower, self._moment, upper=False)
        residuals = (self._energy - along.square().sum(0)).clamp(min=0).sqrt()
        factor = torch.block_diag(lower.T @ self._root * ~self._unseen, torch.diag(residuals))
        factor[: len(along), len(along) :] = along
        return factor
