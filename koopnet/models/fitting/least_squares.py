"""Scaled, regularised least squares that survives redundant regressors and streams over its rows."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet._batches import join
from koopnet._distributed import Team
from koopnet.errors import DataError
from koopnet.models.fitting.gram import WhitenedRows

_CUTOFF = 1e-10
_FEW = 256  # so few rows go through QR more quickly than they can be whitened


class Chunk(NamedTuple):
    """Rows of a problem, `kept` of which are data. The others are zero."""

    regressors: Tensor
    targets: Tensor
    kept: int


class LeastSquares:
    """Minimises mean |y - W φ|² + ridge |W diag(rms φ)|² over rows (φ, y), in memory flat in their number.

    Only a square factor of [φ y] is kept. Directions of the scaled regressors that are weaker than
    1e-10 of the strongest count as redundant and get no weight, so the answer is unique.

    The first rows go through Householder QR. Later ones are whitened by that factor and summed as a Gram
    matrix, which is quicker and, being well conditioned, as accurate. Rows that the factor does not whiten,
    because they are unlike those before, go through QR again, as do all those of a dictionary with many
    weak directions.
    """

    def __init__(self, regressors: int, targets: int) -> None:
        self.regressors = regressors
        self.rows = 0
        self._factor = torch.zeros(0, regressors + targets, dtype=torch.float64)
        self._pending: WhitenedRows | None = None
        self._whiten = True

    def add(self, regressors: Tensor, targets: Tensor) -> None:
        """Take in rows (N, regressors) and (N, targets)."""
        regressors, targets = regressors.detach().double(), targets.detach().double()
        if not self.rows and len(regressors) > 64 * max(self.regressors, 32):  # a quarter will do for QR
            order = torch.arange(len(regressors), device=regressors.device)[::4]
            self.add(regressors[order], targets[order])
            self.add(regressors.index_fill(0, order, 0), targets.index_fill(0, order, 0))
            self.rows = len(regressors)
            return
        worthwhile = self._whiten and min(self.rows, len(regressors)) > max(self.regressors, _FEW)
        if self._pending is None and worthwhile and self._factor.isfinite().all():
            sums = WhitenedRows(self._factor, self.regressors)
            self._pending, self._whiten = sums if sums.pays else None, sums.pays
        if self._pending is None or not self._pending.add(regressors, targets):
            self._factor = _triangle(self._settled().to(regressors), join([regressors, targets]))
        self.rows += len(regressors)
        self.__dict__.pop("_decomposition", None)

    @classmethod
    def of_shares(
        cls, regressors: int, targets: int, shares: Iterable[Iterable[Chunk]], team: Team
    ) -> "LeastSquares":
        """The problem of all the rows that were dealt to a team, from this process's shares of them.

        Each share is reduced alone, and they are joined in the order dealt. So even the rounding is the same
        whatever the team's size, which an ill-conditioned dictionary would otherwise magnify.
        """

        def reduced(share: Iterable[Chunk]) -> tuple[Tensor, int]:
            part, rows = cls(regressors, targets), 0
            for chunk in share:
                part.add(chunk.regressors, chunk.targets)
                rows += chunk.kept
            return part._settled().cpu(), rows

        whole, own = cls(regressors, targets), map(reduced, shares)
        while parts := [part for part in team.gather(next(own, None)) if part is not None]:
            for factor, rows in parts:
                whole._factor = _triangle(whole._factor, factor) if whole.rows else factor
                whole.rows += rows
        return whole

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
        return torch.linalg.vector_norm(right - left @ weights.T.to(left), dim=0) / self.rows**0.5

    def whitening(self, ridge: float) -> Tensor:
        """A matrix (rank, regressors) that makes the regressors uncorrelated, with RMS at most 1."""
        values, directions, _ = self._decomposition
        return directions / (values**2 + ridge).sqrt()[:, None]


def _triangle(*blocks: Tensor) -> Tensor:
    return torch.linalg.qr(torch.cat([block.T for block in blocks], 1).T, mode="r").R
