"""Sparse regression by the prediction-error method, which sensor noise and feedback do not bias.

The residual of a step in one component is e = a(q) v + w + d. Here v is that component's white sensor noise,
which enters at both ends of the step and through its delays; w is white process noise; and d is a slow
disturbance. Least squares treats e as white, and so explains v by whatever correlates with it: the state, or
an input that feedback computed from the state. Whitening by the banded covariance of e removes that bias, and
maximum likelihood finds the three variances.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from koopnet.models.fitting.stepwise import Stepwise

_SLOW = np.array([1.0, -0.98])  # d is the autoregression that this polynomial makes white
_LEAST, _MOST = -9.0, 4.0  # bounds on the decimal logarithm of a ratio of variances
_BLOCKS = 24
_SIGNIFICANT = 3.0
_NEGLIGIBLE = 0.003  # of the squared error
_OUTLIER = 5.0


class Rows:
    """Consecutive steps of several episodes, where `ages` (N,) counts each episode's steps from 0."""

    def __init__(self, ages: np.ndarray) -> None:
        self._later = np.flatnonzero(ages > 0)
        self.ages = ages[self._later] - 1

    def filtered(self, values: np.ndarray) -> np.ndarray:
        """Values (N, ...) after the filter that whitens the disturbance. Each episode loses its first row."""
        return np.asfortranarray(values[self._later] + _SLOW[1] * values[self._later - 1])


@dataclass(frozen=True)
class Noise:
    """The noise model of one component.

    Attributes:
        polynomial: The coefficients of a(q), from the end of the step backwards.
        process: The decimal logarithm of the variance of w over that of v.
        drift: The same for the white noise that drives d.
        variance: That of v.
        innovation: The standard deviation of what cannot be predicted one step ahead.
    """

    polynomial: np.ndarray
    process: float = -2.0
    drift: float = -6.0
    variance: float = 1.0
    innovation: float = math.inf

    @property
    def sensor_deviation(self) -> float:
        return math.sqrt(self.variance)

    @property
    def process_deviation(self) -> float:
        """That of w + d."""
        return math.sqrt(self.variance * (10**self.process + 10**self.drift / (1 - _SLOW[1] ** 2)))

    def factor(self, rows: Rows) -> np.ndarray:
        """The banded Cholesky factor of the covariance of the filtered residuals, over `variance`."""
        from scipy.linalg import cholesky_banded

        sensed = np.convolve(self.polynomial, _SLOW)
        bands = np.correlate(sensed, sensed, "full")[len(sensed) - 1 :]
        bands[:2] += 10**self.process * np.correlate(_SLOW, _SLOW, "full")[1:]
        bands[0] += 10**self.drift + 1e-12 * bands[0]
        matrix = np.zeros((len(bands), len(rows.ages)), order="F")
        for lag, band in enumerate(bands[: len(rows.ages)]):
            matrix[lag, : len(rows.ages) - lag] = band * (rows.ages[lag:] >= lag)
        return cholesky_banded(matrix, overwrite_ab=True, lower=True, check_finite=False)

    def scored(self, rows: Rows, residuals: np.ndarray) -> Self:
        """With the `variance` and `innovation` that these filtered residuals imply."""
        factor = self.factor(rows)
        variance = max(float(np.mean(whiten(factor, residuals) ** 2)), 1e-300)
        return replace(
            self, variance=variance, innovation=math.sqrt(variance) * np.exp(np.log(factor[0]).mean())
        )

    def fitted(self, rows: Rows, residuals: np.ndarray, steps: tuple[float, ...]) -> Self:
        """The likeliest variances, by a compass search with these step sizes."""
        best = self.scored(rows, residuals)
        for size in steps:
            for process, drift in ((size, size), (size, 0), (0, size)):
                for sign in (-1, 1):
                    before = best
                    while True:
                        ratios = np.clip(
                            [best.process + sign * process, best.drift + sign * drift], _LEAST, _MOST
                        )
                        trial = replace(best, process=ratios[0], drift=ratios[1]).scored(rows, residuals)
                        if not trial.innovation < best.innovation * (1 - 0.2 / len(residuals)):  # or NaN
                            break
                        best = trial
                    if best is not before:
                        break
        return best


def whiten(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Filtered values (N,) or (N, p), in coordinates where the residuals are white."""
    from scipy.linalg.lapack import dtbtrs

    return dtbtrs(factor, values.reshape(len(values), -1), uplo="L")[0].reshape(values.shape)


def select_terms(
    columns: np.ndarray, target: np.ndarray, linear: int, together: list[int], likely: np.ndarray
) -> list[int]:
    """The columns that a whitened regression supports.

    The search starts from the first `linear` columns, since alone each of several correlated inputs may
    explain nothing. It adds the `likely` ones (a mask) before any other. A term must lower the error by more
    than chance would, and agree between blocks of time. The columns in `together` are all kept if any is, so
    that one input does not stand in for another.
    """
    chance = 2 * math.log(len(target)) / len(target)
    problem = Stepwise(columns, target, 1 - min(0.5, max(chance, _NEGLIGIBLE)))
    terms = problem.backward(problem.forward(problem.extended([], range(linear)), likely))
    terms = problem.backward(problem.forward(terms))
    edges = np.unique(np.linspace(0, len(target), _BLOCKS, endpoint=False).astype(int))
    while len(doubtful := [i for i, term in enumerate(terms) if term >= linear]):
        chosen, weights = columns[:, terms], problem.weights(terms)[terms]
        scale = np.linalg.norm(chosen, axis=0)
        scores = np.add.reduceat(chosen * (target - chosen @ weights)[:, None], edges) / scale
        shifts = scores @ np.linalg.pinv(chosen.T @ chosen / np.outer(scale, scale), hermitian=True)
        ratios = (abs(weights) * scale / np.maximum(np.linalg.norm(shifts, axis=0), 1e-300))[doubtful]
        if ratios.min() > _SIGNIFICANT:
            break
        terms.pop(doubtful[ratios.argmin()])
    return problem.extended(terms, together) if set(terms) & set(together) else terms


def robust_weights(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Least squares, solved again with less weight on rows whose residual is an outlier (Huber's loss)."""
    scale = np.linalg.norm(columns, axis=0)
    scale[scale == 0] = np.inf  # so that a column of zeros gets no weight, in place of magnified rounding
    columns = columns / scale
    weights = np.linalg.lstsq(columns, target, rcond=1e-10)[0]
    for _ in range(2):
        sizes = abs(target - columns @ weights)
        limit = _OUTLIER * 1.48 * np.median(sizes)
        if not 0 < limit < sizes.max():
            break
        trust = np.sqrt(limit / np.maximum(sizes, limit))
        weights = np.linalg.lstsq(columns * trust[:, None], target * trust, rcond=1e-10)[0]
    return weights / scale
