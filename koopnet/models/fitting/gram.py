"""Least-squares rows summed as a Gram matrix, in coordinates where that costs no accuracy."""

import torch
from torch import Tensor

from koopnet._batches import join

_GROWTH = 100.0  # how far the sums may outgrow the rows that whiten them, which bounds their conditioning
_FLOOR = 1e-14  # of the strongest direction: weaker ones, which are redundant, are raised to this
_STRONG = 1 / 30  # of the strongest direction: stronger ones lose under 1e-12 if whitened after summing
_PANEL = 24  # BLAS is quickest on multiples of 12 columns


class WhitenedRows:
    """Adds rows (φ, y) to a factor of earlier ones, by way of q = φ S⁻¹, for which those sum to q'q = I.

    Only the weak directions of φ need whitening row by row. φ itself is summed beside them.

    Args:
        factor: Has the Gram matrix of the earlier rows [φ y], and is finite.
        regressors: The length of φ.

    Attributes:
        pays: Whether the weak directions are few enough for this to be quicker than QR.
    """

    def __init__(self, factor: Tensor, regressors: int) -> None:
        left, right = factor.tensor_split([regressors], -1)
        scale = torch.linalg.vector_norm(left, dim=0)
        seen = scale > 0
        u, values, vt = torch.linalg.svd(left[:, seen] / scale[seen], full_matrices=False)
        raised = torch.maximum(values, _FLOOR * values[:1])

        # A column that has been zero so far is a direction of its own, and may not grow at all.
        rank, identity = len(values), torch.eye(regressors).to(factor)
        self._root = (raised[:, None] * vt * scale[seen]) @ identity[seen]
        inverse = torch.cat([(vt / scale[seen] / raised[:, None]) @ identity[seen], identity[~seen]]).T
        strong = int((values > _STRONG * values[:1]).sum())
        self.pays = 4 * strong >= 3 * regressors
        self._weak = inverse[:, strong:].T.contiguous()
        self._finish = torch.block_diag(inverse[:, :strong], identity[strong:, strong:])[:, :rank]
        self._base = torch.cat([scale**2, torch.ones_like(values[strong:]), scale[~seen]])

        self._before, self._along = factor, (values / raised)[:, None] * (u.T @ right)
        self._gram = factor.new_zeros(len(self._base), len(self._base))  # its lower triangle alone
        self._moment = factor.new_zeros(len(self._base), right.shape[1])
        self._energy = right.square().sum(0)
        self._empty = True

    def add(self, regressors: Tensor, targets: Tensor) -> bool:
        """Take the rows in, unless the sums would then outgrow their bound."""
        columns = join([regressors, (self._weak @ regressors.T).T]) if len(self._weak) else regressors
        gram = self._gram.clone()
        for first in range(0, len(gram), _PANEL):
            panel = slice(first, first + _PANEL)
            gram[first:, panel].addmm_(columns[:, first:].T, columns[:, panel])
        if not (gram.diagonal() <= _GROWTH * self._base).all():  # NaN fails this too
            return False
        self._gram, self._empty = gram, False
        self._moment.addmm_(columns.T, targets)
        self._energy += torch.linalg.vector_norm(targets, dim=0) ** 2
        return True

    def factor(self) -> Tensor:
        """A factor of all the rows. Of the residuals, it keeps each target's size but no correlations."""
        if self._empty:
            return self._before
        gram = self._finish.T @ (self._gram.tril() + self._gram.tril(-1).T) @ self._finish
        lower = torch.linalg.cholesky(gram + torch.eye(len(gram)).to(gram))
        along = torch.linalg.solve_triangular(lower, self._along + self._finish.T @ self._moment, upper=False)
        residuals = (self._energy - along.square().sum(0)).clamp(min=0).sqrt()
        factor = torch.block_diag(lower.T @ self._root, torch.diag(residuals))
        factor[: len(along), self._root.shape[1] :] = along
        return factor
