"""Scaled, regularised least squares that survives redundant regressors and streams over its rows."""

from functools import cached_property

import torch
from torch import Tensor

from koopnet.errors import DataError

_CUTOFF = 1e-10


class LeastSquares:
    """Minimises mean |y - W φ|² + ridge |W diag(rms φ)|² over rows (φ, y), in memory flat in their number.

    Only the triangular factor of [φ y] is kept. Directions of the scaled regressors that are weaker than
    1e-10 of the strongest count as redundant and get no weight, so the answer is unique.
    """

    def __init__(self, regressors: int, targets: int) -> None:
        self.regressors = regressors
        self.rows = 0
        self._factor = torch.zeros(0, regressors + targets, dtype=torch.float64)

    def add(self, regressors: Tensor, targets: Tensor) -> None:
        """Take in rows (N, regressors) and (N, targets)."""
        block = torch.cat([regressors, targets], -1).detach().double()
        self._factor = torch.linalg.qr(torch.cat([self._factor.to(block), block]), mode="r").R
        self.rows += len(block)
        self.__dict__.pop("_decomposition", None)

    @cached_property
    def _decomposition(self) -> tuple[Tensor, Tensor, Tensor]:
        """Singular values (r,), directions in raw regressors (r, d), and targets along them (r, k)."""
        if not self._factor.isfinite().all():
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
        """The RMS of y - W φ for each target."""
        left, right = self._factor.tensor_split([self.regressors], -1)
        return torch.linalg.vector_norm(right - left @ weights.T, dim=0) / self.rows**0.5

    def whitening(self, ridge: float) -> Tensor:
        """A matrix (rank, regressors) that makes the regressors uncorrelated, with RMS at most 1."""
        values, directions, _ = self._decomposition
        return directions / (values**2 + ridge).sqrt()[:, None]
