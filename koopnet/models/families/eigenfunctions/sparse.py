"""The sparsest combinations of columns that make one matrix small and leave another large."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

_DEPENDENT = 1e-7
_NEGLIGIBLE = 0.02  # of the bound
_FEW = 16
_ALIKE = 3.0
_SLACK = 1.25


class Quotient:
    """|residuals ξ| / |spread ξ|, for matrices (N, p). `size` (p,) is the norm below which is rounding.

    Attributes:
        columns: Those that are no combination of earlier ones. Only they get a coefficient, which rules out
            identities such as |q|² = 1.
    """

    def __init__(self, residuals: Tensor, spread: Tensor, size: Tensor) -> None:
        self._top = torch.linalg.qr(residuals, mode="r").R
        both = torch.cat([self._top, torch.linalg.qr(spread, mode="r").R.to(self._top)])
        self._scale = torch.maximum(both.norm(dim=0), 1e-6 * size).clamp(min=1e-300)
        self._top, self._both = self._top / self._scale, both / self._scale
        self.columns: list[int] = []
        basis = self._both[:, :0]
        for i, column in enumerate(self._both.T):
            for _ in range(2):
                column = column - basis @ (basis.mH @ column)
            if column.norm() > _DEPENDENT:
                basis = torch.cat([basis, column[:, None] / column.norm()], 1)
                self.columns.append(i)

    def _spectrum(self, columns: list[int]) -> tuple[Tensor, Tensor]:
        """The stationary values of the quotient, least first, and their scaled ξ as columns."""
        factor = torch.linalg.qr(self._both[:, columns], mode="r").R
        whitened = torch.linalg.solve_triangular(factor, self._top[:, columns], upper=True, left=False)
        _, sines, directions = torch.linalg.svd(whitened, full_matrices=False)
        vectors = torch.linalg.solve_triangular(factor, directions.mH, upper=True)
        return (sines / (1 - sines.square()).clamp(min=1e-30).sqrt()).flip(0), vectors.flip(1)

    def least(self, columns: list[int] | None = None) -> tuple[float, Tensor]:
        """The least quotient on these columns, and its ξ (p,), whose largest entry is 1."""
        columns = self.columns if columns is None else columns
        coefficients = self._top.new_zeros(len(self._scale))
        if not columns:
            return np.inf, coefficients
        values, vectors = self._spectrum(columns)
        coefficients[columns] = vectors[:, 0] / self._scale[columns]
        largest = coefficients.abs().argmax()
        coefficients = coefficients / coefficients[largest]
        coefficients[largest] = 1
        return float(values[0]), coefficients

    def sparse(self, bound: float, is_noise: Callable[[Tensor], bool]) -> Iterator[Tensor]:
        """A sparse basis of the ξ with a quotient within `bound`, the best first.

        Solutions about as good as each other are unmixed by giving each a column that the others lack.
        `is_noise` says whether nothing but noise is left in the residuals of a ξ.
        """
        from scipy.linalg import qr

        columns = list(self.columns)
        while columns:
            values, vectors = self._spectrum(columns)
            alike = int((values <= min(bound, _ALIKE * max(float(values[0]), _NEGLIGIBLE * bound))).sum())
            if not alike:
                return
            order = qr(torch.linalg.qr(vectors[:, :alike]).Q.T.numpy(), mode="r", pivoting=True)[1]
            pivots = [columns[i] for i in order[:alike]]
            columns = [column for column in columns if column not in pivots]
            for pivot in pivots:
                yield self.least(self._pruned(sorted([*columns, pivot]), bound, is_noise))[1]

    def _pruned(self, columns: list[int], bound: float, is_noise: Callable[[Tensor], bool]) -> list[int]:
        """Drop the columns that matter least, for as long as the quotient hardly grows.

        It may grow further while it is all noise, since needless terms can always dampen some of that.
        """
        full = float(self._spectrum(columns)[0][0])
        limit = min(bound, max(_SLACK * full, _NEGLIGIBLE * bound))
        while True:
            for kept in self._subsets(columns):
                value, xi = self.least(kept)
                if value <= limit or (value <= _ALIKE * full and is_noise(xi)):
                    columns = kept
                    break
            else:
                return columns

    def _subsets(self, columns: list[int]) -> Iterator[list[int]]:
        """The columns less the many, then the few, then each one, that matter least to first order."""
        values, vectors = self._spectrum(columns)
        squares = values.square() / (1 + values.square())
        freedom = (vectors[:, 1:].abs().square() / (squares[1:] - squares[0]).clamp(min=1e-30)).sum(1)
        order = [columns[i] for i in (vectors[:, 0].abs().square() / freedom).argsort().tolist()]
        count = len(columns) // 4
        while count > 1:
            yield sorted(order[count:])
            count //= 2
        for dropped in order[:_FEW]:
            yield [column for column in columns if column != dropped]
