"""Regression on as few terms as the data demands."""

from collections.abc import Iterable

import numpy as np

_EXACT = 1e-12  # of the target's energy: a smaller squared error is rounding
_COLLINEAR = 1e-9
_MOST = 60


class Stepwise:
    """Forward selection and backward elimination among the columns of a least-squares problem.

    Args:
        columns: The candidate terms, shape (N, p).
        target: Shape (N,).
        worth: A term earns its place if the squared error with it is below this share of that without.
    """

    def __init__(self, columns: np.ndarray, target: np.ndarray, worth: float) -> None:
        gram = columns.T @ columns
        self._scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        self._gram, self._moment = gram / np.outer(self._scale, self._scale), target @ columns / self._scale
        self._energy, self.worth = float(target @ target), worth

    def _solved(self, terms: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """The inverse of these terms' Gram matrix, their scaled weights, and the squared error."""
        inverse = np.linalg.inv(self._gram[np.ix_(terms, terms)] + _EXACT * np.eye(len(terms)))
        weights = inverse @ self._moment[terms]
        return inverse, weights, max(self._energy - self._moment[terms] @ weights, _EXACT * self._energy)

    def weights(self, terms: list[int]) -> np.ndarray:
        """The least-squares weights (p,), which are zero outside `terms`."""
        weights = np.zeros(len(self._gram))
        weights[terms] = self._solved(terms)[1]
        return weights / self._scale

    def _candidates(self, terms: list[int]) -> tuple[np.ndarray, float]:
        """How much each column lowers the squared error, or -1 if it adds no direction; and that error."""
        inverse, weights, error = self._solved(terms)
        shared = self._gram[:, terms]
        new = self._gram.diagonal() - ((shared @ inverse) * shared).sum(1)
        gains = (self._moment - shared @ weights) ** 2 / np.maximum(new, _COLLINEAR)
        return np.where(new > _COLLINEAR, gains, -1.0), error

    def extended(self, terms: list[int], more: Iterable[int]) -> list[int]:
        """The terms, and each of `more` that is no combination of those before it."""
        for term in more:
            if term not in terms and self._candidates(terms)[0][term] >= 0:
                terms = [*terms, term]
        return terms

    def forward(self, terms: list[int], allowed: np.ndarray | bool = True) -> list[int]:
        """Add the best of the `allowed` columns for as long as it earns its place."""
        for _ in range(_MOST):
            gains, error = self._candidates(terms)
            gains = np.where(allowed, gains, -1.0)
            if not max(error - gains.max(), _EXACT * self._energy) < self.worth * error:
                break
            terms = [*terms, int(gains.argmax())]
        return terms

    def backward(self, terms: list[int], fixed: int = 0) -> list[int]:
        """Remove terms, but for the first `fixed`, until each earns its place."""
        while len(terms) > fixed:
            inverse, weights, error = self._solved(terms)
            losses = (weights**2 / inverse.diagonal())[fixed:]
            if error < self.worth * (error + losses.min()):
                break
            terms = np.delete(terms, fixed + losses.argmin()).tolist()
        return terms


def few_terms(columns: np.ndarray, targets: np.ndarray, worth: float = 0.9) -> np.ndarray:
    """Weights (targets, columns) by stepwise least squares. The first column is always kept."""
    problems = (Stepwise(columns, target, worth) for target in targets.T)
    return np.stack([each.weights(each.backward(each.forward([0]), fixed=1)) for each in problems])
