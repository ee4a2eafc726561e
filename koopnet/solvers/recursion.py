"""The linear recursions that carry states forwards through a horizon, and gradients back."""

import operator
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import torch
from scipy.linalg.blas import dtbsv
from torch import Tensor

from koopnet._arrays import Array
from koopnet.solvers.algebra import times, transpose

_FEW_ROWS = 64


class Recursion:
    """x⁺ = A x + (what is there already), for A of shape (b, t, n, n) with t = 1 or `steps`.

    Both methods work in place, on rows (B, length, n) or (B, length, r, n) that end at the last step.
    """

    def __init__(self, A: Array, steps: int) -> None:
        self.A, self.steps = A, steps

    def forwards(self, x: Array) -> Array:
        """Add to each x_k the image of the one before it."""
        if self._doubles(x):
            rows, width = x[0].reshape(-1, x.shape[-1]), len(x[0, 0]) if x.ndim == 4 else 1
            for span, power in self._powers:
                rows[span * width :] += rows[: -span * width] @ power.T
        elif self._is_banded(x):
            self._solve_banded(x, transposed=False)
        else:
            self._in_turn(x, transpose(self.A), 1)
        return x

    def backwards(self, forces: Array) -> Array:
        """The transpose of `forwards`: add to the force (B, length, n) on each x_k those that come after."""
        if self._doubles(forces):
            rows = forces[0]
            for span, power in self._powers:
                rows[:-span] += rows[span:] @ power
        elif self._is_banded(forces):
            self._solve_banded(forces, transposed=True)
        else:
            self._in_turn(forces, self.A, -1)
        return forces

    def _doubles(self, x: Array) -> bool:
        """Whether calls cost more than arithmetic, so that spans of 1, 2, 4, ... steps are quicker."""
        return self.A.shape[:2] == (1, 1) and len(x) == 1 and x.shape[1] <= _FEW_ROWS

    @cached_property
    def _powers(self) -> list[tuple[int, Array]]:
        powers = [(1, self.A[0, 0])]
        while 2 * powers[-1][0] <= self.steps:
            span, power = powers[-1]
            powers.append((2 * span, power @ power))
        return powers

    def _is_banded(self, x: Array) -> bool:
        """Whether this is one path through a varying A, which BLAS takes as one triangular system."""
        return isinstance(x, np.ndarray) and x.ndim == 3 and len(x) == len(self.A) == 1 < self.A.shape[1]

    def _solve_banded(self, x: np.ndarray, transposed: bool) -> None:
        band = self._band[-x.size :].T
        x[0] = dtbsv(len(band) - 1, band, x.ravel(), lower=1, trans=transposed, diag=1).reshape(x.shape[1:])

    @cached_property
    def _band(self) -> np.ndarray:
        """Each column of the matrix that has -A_k below a unit diagonal, from that diagonal down."""
        n = self.A.shape[-1]
        band = np.zeros((self.steps + 1, 2 * n * n))
        band[:-1, n:].reshape(self.steps, n, -1)[..., :n] = -transpose(self.A[0])
        return band.reshape(-1, 2 * n)

    @staticmethod
    def _in_turn(x: Array, matrices: Array, direction: int) -> None:
        matrices = matrices[:, 1 - x.shape[1] :]
        product: Any = times if x.ndim == 3 else operator.matmul
        if len(matrices) == 1 and (x.ndim == 3 or len(x) == 1):
            product = torch.mm if isinstance(x, Tensor) else np.ndarray.dot
            rows, links = list(x.swapaxes(0, 1) if x.ndim == 3 else x[0]), list(matrices[0])
        else:
            rows, links = list(x.swapaxes(0, 1)), list(matrices.swapaxes(0, 1))
        rows = rows[::direction]
        for done, following, link in zip(rows, rows[1:], cycle(links[::direction])):
            following += product(done, link)
