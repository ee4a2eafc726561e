"""The equations of a latent model, on NumPy arrays of standardised signals."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class Run(NamedTuple):
    """A simulation of S segments over L steps.

    Attributes:
        regressors: (z, u, 1, φ) at each step, shape (L, S, n + m + 1 + h).
        outputs: Shape (L, S, p).
    """

    regressors: np.ndarray
    outputs: np.ndarray


@dataclass(frozen=True)
class LatentSystem:
    """(z⁺, ŷ) = M (z, u, 1, φ), with h features φ of the projections v = W (z, u, 1).

    While an output y is measured, the observer adds K (y - ŷ) to z⁺. It starts from z = E (y, u, 1).

    Attributes:
        M: Shape (n + p, n + m + 1 + h).
        W: Shape (r, n + m + 1).
        K: Shape (n, p).
        E: Shape (n, p + m + 1).
        terms: The factors of each monomial φ as indices into (v, 1), shape (h, degree). None for φ = tanh v.
        feedthrough: Whether ŷ depends on the input of the same instant.
        integrators: How many of the last states are exact integrators, which nothing but an output reads.
        limits: The lowest and highest values (2, p) at which ŷ saturates, or None.
    """

    M: np.ndarray
    W: np.ndarray
    K: np.ndarray
    E: np.ndarray
    terms: np.ndarray | None = None
    feedthrough: bool = False
    integrators: int = 0
    limits: np.ndarray | None = None

    @classmethod
    def linear(cls, M: np.ndarray, K: np.ndarray, feedthrough: bool) -> "LatentSystem":
        """One without features, whose observer starts from zero."""
        (n, p), width = K.shape, M.shape[1]
        return cls(M, np.zeros((0, width)), K, np.zeros((n, p + width - n)), None, feedthrough)

    @property
    def order(self) -> int:
        return len(self.K)

    @property
    def outputs(self) -> int:
        return self.K.shape[1]

    @property
    def inputs(self) -> int:
        return self.W.shape[1] - self.order - 1

    @property
    def features(self) -> int:
        return self.M.shape[1] - self.W.shape[1]

    def features_of(self, v: np.ndarray) -> np.ndarray:
        """φ (..., h) of the projections (..., r)."""
        if self.terms is None:
            return np.tanh(v)
        factors = np.ones((*v.shape[:-1], v.shape[-1] + 1), v.dtype)
        factors[..., :-1] = v
        values = factors[..., self.terms[:, 0]]
        for column in self.terms.T[1:]:
            values *= factors[..., column]
        return values

    def monomial_slopes(self, v: np.ndarray) -> np.ndarray:
        """dφ/dv, shape (..., h, r), of a system with `terms`."""
        assert self.terms is not None
        factors = np.concatenate([v, np.ones_like(v[..., :1])], -1)[..., self.terms]
        slopes = np.zeros((*v.shape[:-1], len(self.terms), v.shape[-1] + 1), v.dtype)
        for place, column in enumerate(self.terms.T):
            slopes[..., np.arange(len(column)), column] += np.delete(factors, place, -1).prod(-1)
        return slopes[..., :-1]

    def saturated(self, y: np.ndarray) -> np.ndarray:
        return y if self.limits is None else np.minimum(np.maximum(y, self.limits[0]), self.limits[1])

    def first_state(self, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Where the observer starts, given one sample."""
        return np.concatenate([y, u], -1) @ self.E[:, :-1].T + self.E[:, -1]

    def run(self, z: np.ndarray, u: np.ndarray, y: np.ndarray, seen: np.ndarray) -> Run:
        """Simulate from z (S, n) under inputs (L, S, m). A run that diverges gives infinities or NaN.

        The observer reads the outputs y (D, S, p) of the first D steps, wherever `seen` (D, S, 1) is 1.
        """
        n, width, (steps, count, _) = self.order, self.W.shape[1], u.shape
        regressors = np.empty((steps, count, self.M.shape[1]))
        regressors[..., n : width - 1], regressors[..., width - 1] = u, 1.0
        M, W, K = self.M[:n].T.copy(), self.W.T.copy(), self.K.T.copy()
        output, nonlinear, observed = self.M[n:].T.copy(), self.features > 0, len(y)
        with np.errstate(all="ignore"):
            for step, row in enumerate(regressors):
                row[:, :n] = z
                if nonlinear:
                    row[:, width:] = self.features_of(row[:, :width].dot(W))
                z = row.dot(M)
                if step < observed:
                    z += (seen[step] * (y[step] - self.saturated(row.dot(output)))).dot(K)
            outputs = regressors.reshape(steps * count, -1) @ output
        return Run(regressors, self.saturated(outputs).reshape(steps, count, -1))

    def transformed(self, T: np.ndarray, offset: np.ndarray) -> "LatentSystem":
        """The same system in the coordinates z', where z = T z' + offset."""
        n, one = self.order, self.W.shape[1] - 1
        M, W, E = self.M.copy(), self.W.copy(), self.E.copy()
        for matrix in (M, W):
            matrix[:, one] += matrix[:, :n] @ offset
            matrix[:, :n] = matrix[:, :n] @ T
        M[:n, one] -= offset
        E[:, -1] -= offset
        inverse = np.linalg.inv(T)
        M[:n] = inverse @ M[:n]
        return replace(self, M=M, W=W, K=inverse @ self.K, E=inverse @ E)
