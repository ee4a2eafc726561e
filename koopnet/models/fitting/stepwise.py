"""Regression on as few terms as the data demands."""

from collections.abc import Iterable

import numpy as np

_EXACT = 1e-12  # of the target's energy: a smaller squared error is rounding
_COLLINEAR = 1e-10
_MOST = 60


class Stepwise:
    """Forward selection and backward elimination among the columns of a least-squares problem.

    Args:
        columns: The candidate terms, shape (N, p).
        target: Shape (N,).
        worth: A term earns its place if the squared error with it is below this share of that without.
    """

    def __init__(self, columns: np.ndarray, target: np.ndarray, worth: float) -> None:
        moment = target @ columns
        gram = np.block([[columns.T @ columns, moment[:, None]], [moment, target @ target]])
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        root = (vectors * np.sqrt(values.clip(0))).T  # a square problem with the same solutions
        self._columns, self._target = root[:, :-1], root[:, -1]
        self._units, self.worth = scale[-1] / scale[:-1], worth

    def _solved(self, terms: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
        """The terms' scaled weights, how much the squared error would rise without each, and that error."""
        basis, triangle = np.linalg.qr(self._columns[:, terms])
        inverse, along = np.linalg.pinv(triangle, rcond=1e-14), self._target @ basis
        weights, error = inverse @ along, np.square(self._target - basis @ along).sum()
        return weights, weights**2 / np.square(inverse).sum(1).clip(1e-300), max(error, _EXACT)

    def weights(self, terms: list[int]) -> np.ndarray:
        """The least-squares weights (p,), which are zero outside `terms`."""
        weights = np.zeros(len(self._units))
        weights[terms] = self._solved(terms)[0]
        return weights * self._units

    def _candidates(self, terms: list[int]) -> tuple[np.ndarray, float]:
        """How much each column lowers the squared error, or -1 if it adds no direction; and that error."""
        basis = np.linalg.qr(self._columns[:, terms])[0]
        columns, target = (values - basis @ (basis.T @ values) for values in (self._columns, self._target))
        new = np.square(columns).sum(0)
        gains = (target @ columns) ** 2 / np.maximum(new, _COLLINEAR)
        return np.where(new > _COLLINEAR, gains, -1.0), max(target @ target, _EXACT)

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
            if not max(error - gains.max(), _EXACT) < self.worth * error:
                break
            terms = [*terms, int(gains.argmax())]
        return terms

    def backward(self, terms: list[int], fixed: int = 0) -> list[int]:
        """Remove terms, but for the first `fixed`, until each earns its place."""
        while len(terms) > fixed:
            _, losses, error = self._solved(terms)
            losses = losses[fixed:]
            if error < self.worth * (error + losses.min()):
                break
            terms = np.delete(terms, fixed + losses.argmin()).tolist()
        return terms


def few_terms(columns: np.ndarray, targets: np.ndarray, worth: float = 0.9) -> np.ndarray:
    """Weights (targets, columns) by stepwise least squares. The first column is always kept."""
    problems = (Stepwise(columns, target, worth) for target in targets.T)
    return np.stack([each.weights(each.backward(each.forward([0]), fixed=1)) for each in problems])
