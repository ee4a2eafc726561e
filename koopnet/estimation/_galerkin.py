"""The Galerkin system K c = F for data whose weight varies with time and axis, and its solvers.

The misfit is the sum over cells of ω' W ω - 2 ω' b. Coefficients have shape (modes, 3). A product of two
cosines is the mean of two others, so K follows from one cosine transform of W.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.fft import dct, idct, next_fast_len
from scipy.linalg import cho_solve_banded, cholesky_banded
from torch import Tensor

from koopnet.errors import SolverError
from koopnet.estimation import _cosine
from koopnet.estimation._penalty import Penalty

SOLVERS = ("direct", "cg")
_RIDGE = 1e-11  # sets to zero what no sample observes
_TOLERANCE = 1e-11
_MOST_ITERATIONS = 5000

Linear = Callable[[Tensor], Tensor]


class Galerkin:
    """The data's part of the system, from W of shape (n, 3, 3) and b of shape (n, 3)."""

    def __init__(self, weight: Tensor, load: Tensor, modes: int) -> None:
        self.weight, self.cells, self.modes = weight.detach(), len(weight), modes
        self.norms = _cosine.norms(self.cells, modes)
        self.moments = _cosine.sums(weight, 2 * modes - 1)
        self.load = _cosine.sums(load, modes) * self.norms[:, None]

    def matrix(self) -> Tensor:
        """K without its penalty, shape (3 modes, 3 modes), for coefficients flattened mode by mode."""
        j = torch.arange(self.modes)
        blocks = self.moments[(j[:, None] - j).abs()] + self.moments[j[:, None] + j]
        blocks = blocks * (self.norms[:, None] * self.norms / 2)[..., None, None]
        return (
            blocks.transpose(1, 2).reshape(3 * self.modes, -1) + _RIDGE * torch.eye(3 * self.modes).double()
        )

    def solve(self, frequencies: np.ndarray, penalty: Penalty, solver: str) -> Tensor:
        """The coefficients, by one of `SOLVERS` or "banded". Their gradients take one more solve."""
        weights = torch.from_numpy(penalty.weights(frequencies))
        product = self._product(weights)
        with torch.no_grad():
            if solver == "direct":
                factor = torch.linalg.cholesky(self.matrix() + weights.repeat_interleave(3).diag())
            else:
                guess = self._diagonal(weights) if solver == "cg" else self._banded(weights, penalty.order)

        @torch.no_grad()
        def inverse(load: Tensor) -> Tensor:
            if solver == "direct":
                return torch.cholesky_solve(load.reshape(-1, 1), factor).reshape(-1, 3)
            return _conjugate_gradients(product, guess, load)

        solution = inverse(self.load)
        if not self.load.requires_grad:
            return solution
        return _Implicit.apply(self.load - product(solution), solution, inverse)

    def _diagonal(self, weights: Tensor) -> Linear:
        """The paper's preconditioner."""
        blocks = (self.moments[0] + self.moments[::2]) * (self.norms**2 / 2)[:, None, None]
        diagonal = blocks.diagonal(dim1=1, dim2=2) + weights[:, None] + _RIDGE
        return lambda residual: residual / diagonal

    def _banded(self, weights: Tensor, order: int) -> Linear:
        """The same problem by finite differences on one cell a mode, as a preconditioner.

        The axis that a direction leaves unobserved turns with it. That is far from diagonal in frequency, but
        local in time.
        """
        modes = self.modes
        means = (
            torch.nn.functional.adaptive_avg_pool1d(self.weight.flatten(1).T, modes)
            .T.reshape(-1, 3, 3)
            .numpy()
        )
        strength = min(float(weights[-1]) / math.pi ** (2 * order), 1e10 / 4**order)
        difference = sparse.diags([-1.0, 1.0], [0, 1], (modes - 1, modes))
        roughness = sparse.linalg.matrix_power((difference.T @ difference).tocsr(), order)
        bands = np.zeros((3 * order + 1, 3 * modes))
        for offset in range(order + 1):
            bands[3 * offset, : 3 * (modes - offset)] = strength * roughness.diagonal(offset).repeat(3)
        for row, column in zip(*np.tril_indices(3), strict=True):
            bands[row - column, column::3] += means[:, row, column]
        bands[0] += _RIDGE + 1e-13 * bands[0].max()
        factor = cholesky_banded(bands, lower=True)
        chord = 2 * (_cosine.angles(modes) / 2).sin()
        scale = ((1 + strength * chord ** (2 * order)) / (1 + weights)).sqrt()[:, None]

        def guess(residual: Tensor) -> Tensor:
            values = idct((scale * residual).numpy(), axis=0, norm="ortho")
            solved = cho_solve_banded((factor, True), values.ravel()).reshape(-1, 3)
            return scale * torch.from_numpy(dct(solved, axis=0, norm="ortho"))

        return guess

    def _product(self, penalty: Tensor) -> Linear:
        """Multiplication by K without forming it: by W, on the coarsest grid that keeps its moments."""
        size = next_fast_len(4 * self.modes, real=True)
        weight = torch.fft.irfft(self.moments, size, dim=0)
        doubled = (self.norms * (1 + (torch.arange(self.modes) == 0)) * (size / 2))[:, None]

        def product(c: Tensor) -> Tensor:
            series = torch.fft.irfft(c * doubled, size, dim=0)
            weighted = torch.fft.rfft((weight * series[:, None]).sum(-1), dim=0)[: self.modes].real
            return weighted * self.norms[:, None] + (penalty[:, None] + _RIDGE) * c

        return product


class _Implicit(torch.autograd.Function):
    """The solution as a function of its own residual F - K c, whose derivative is the inverse of K."""

    @staticmethod
    def forward(context: Any, _residual: Tensor, solution: Tensor, inverse: Linear) -> Tensor:
        context.inverse = inverse
        return solution.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.inverse(gradient), None, None


def _conjugate_gradients(product: Linear, guess: Linear, load: Tensor) -> Tensor:
    solution, residual, direction = torch.zeros_like(load), load, guess(load)
    first = size = float((residual * direction).sum())
    for _ in range(_MOST_ITERATIONS):
        if size <= _TOLERANCE**2 * first:
            return solution
        image = product(direction)
        length = size / float((direction * image).sum())
        solution, residual = solution + length * direction, residual - length * image
        scaled = guess(residual)
        previous, size = size, float((residual * scaled).sum())
        direction = scaled + size / previous * direction
    raise SolverError(
        f"Conjugate gradients left a relative residual of {(size / first) ** 0.5:.1e} after "
        f"{_MOST_ITERATIONS:,} iterations, as an axis is barely observed. Pass a larger alpha, fewer modes, "
        'or solver="direct".'
    )
