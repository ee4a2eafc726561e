"""Linear systems of every order from one subspace identification."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError, solve_discrete_are

from koopnet.models.latent.segments import Record
from koopnet.models.latent.system import LatentSystem

_MOST_ROWS = 12_000
_RIDGE = 1e-11


def regression(regressors: np.ndarray, targets: np.ndarray, ridge: float = _RIDGE) -> np.ndarray:
    """The weights (targets, regressors) of least squares, with a ridge relative to each column's size."""
    gram = regressors.T @ regressors
    gram[np.diag_indices_from(gram)] += ridge * np.diag(gram) + 1e-20 * len(regressors)
    return np.linalg.solve(gram, regressors.T @ targets).T


def spread(count: int, share: float) -> np.ndarray:
    """This share of the indices below `count`, evenly spaced."""
    return np.linspace(0, count - 1, math.ceil(max(count, 0) * min(share, 1))).round().astype(int)


def stretches(records: Sequence[Record], length: int, most: int) -> np.ndarray:
    """Up to `most` runs of `length` samples of (y, u), spread over the records: shape (N, length, p + m)."""
    long = [np.hstack(record) for record in records if len(record.y) >= length]
    share = most / sum(len(rows) - length + 1 for rows in long)
    firsts = (spread(len(rows) - length + 1, share) for rows in long)
    return np.concatenate(
        [rows[own[:, None] + np.arange(length)] for rows, own in zip(long, firsts, strict=True)]
    )


class Subspace:
    """N4SID: the state is the part of the past that best predicts the future outputs, given future inputs.

    Args:
        records: The data.
        window: How many samples the past and the future each have.
    """

    def __init__(self, records: Sequence[Record], window: int) -> None:
        p, rows = records[0].y.shape[1], stretches(records, 2 * window, _MOST_ROWS)
        past, later = (rows[:, first : first + window].reshape(len(rows), -1) for first in (0, 1))
        inputs, future = (part.reshape(len(rows), -1) for part in np.split(rows[:, window:], [p], -1)[::-1])
        weights = regression(np.c_[past, inputs, np.ones(len(rows))], future)[:, : past.shape[1]]
        centre = past.mean(0)
        variances, directions = np.linalg.eigh(
            np.atleast_2d(np.cov((past - centre) @ weights.T, rowvar=False))
        )
        kept = np.flatnonzero(variances > 1e-15 * variances[-1] + 1e-30)[::-1]
        encoder = weights.T @ directions[:, kept] / np.sqrt(variances[kept])
        self._z, self._following = (past - centre) @ encoder, (later - centre) @ encoder
        self._y, self._u = rows[:, window, :p].copy(), rows[:, window, p:].copy()
        self.most = len(kept)

    def system(self, order: int, feedthrough: bool) -> LatentSystem:
        """The stable system of this order, up to `most`, with its Kalman gain."""
        z, (count, m) = self._z[:, :order], self._u.shape
        regressors, targets = np.c_[z, self._u, np.ones(count)], np.c_[self._following[:, :order], self._y]
        M = regression(regressors, targets)
        if not feedthrough:
            M[order:] = regression(np.c_[z, np.zeros((count, m)), np.ones(count)], self._y)
        noise = targets - regressors @ M.T
        M[:order, :order] = stabilised(M[:order, :order])
        gain = kalman_gain(M[:order, :order], M[order:, :order], noise.T @ noise / count)
        return LatentSystem.linear(M, gain, feedthrough)


def kalman_gain(A: np.ndarray, C: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The predictor's gain for this joint covariance of process and sensor noise; zero if there is none."""
    n = len(A)
    covariance = covariance / max(np.trace(covariance), 1e-300) + 1e-9 * np.eye(len(covariance))
    Q, S, R = covariance[:n, :n], covariance[:n, n:], covariance[n:, n:]
    try:
        P = solve_discrete_are(A.T, C.T, Q, R, s=S)
    except (LinAlgError, ValueError):
        return np.zeros(C.T.shape)
    return np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T


def stabilised(A: np.ndarray) -> np.ndarray:
    """A with its unstable eigenvalues reflected in the unit circle."""
    values, vectors = np.linalg.eig(A)
    if np.abs(values).max() <= 1:
        return A
    values = np.where(np.abs(values) > 1, 1 / np.conj(np.where(values == 0, 1, values)), values)
    return np.real(vectors * values @ np.linalg.pinv(vectors))


def spectral_radius(A: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())
