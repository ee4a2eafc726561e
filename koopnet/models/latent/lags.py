"""Regressions of the next output on plain lags and a few monomials of them (ARX and NARX), in closed form."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from koopnet.models.latent.segments import Record
from koopnet.models.latent.structures import cubic_terms
from koopnet.models.latent.subspace import spread
from koopnet.models.latent.system import LatentSystem

_LAGS = (1, 2, 3, 5, 10, 20, 40)
_TERMS = (1, 2, 4, 8, 16, 32)
_MOST_STATES = 256
_MOST_FACTORS = 9
_MOST_ROWS = 80_000
_CHUNK = 4096
_RIDGE = 1e-12


class LagRegression:
    """One Gram matrix, gathered a chunk at a time, from which every candidate is solved.

    Its columns are the lags of (y, u), newest first, then u, 1, the monomials of the newest lags, and y.

    Args:
        records: The data.
        longest: The most lags to consider.
        factors: The most lagged values to make monomials of.
    """

    def __init__(self, records: Sequence[Record], longest: int, factors: int = _MOST_FACTORS) -> None:
        self.p, self.m = p, m = records[0].y.shape[1], records[0].u.shape[1]
        rows = sum(len(record.y) for record in records)
        limit = min(longest, _MOST_STATES / (p + m), rows / 8 / (p + m))
        self.lags = [count for count in _LAGS if count <= max(limit, 1)]
        most, factors = self.lags[-1], min(factors, min(3, self.lags[-1]) * (p + m))
        self.factors, self.terms = factors, cubic_terms(factors)
        self.one = most * (p + m) + m
        self.gram = np.zeros((self.one + 1 + len(self.terms) + p,) * 2)
        for record in records:
            signals, present = np.hstack(record), most + spread(len(record.y) - most, _MOST_ROWS / rows)
            for first in range(0, len(present), _CHUNK):
                now = present[first : first + _CHUNK]
                past = signals[now[:, None] - np.arange(1, most + 1)].reshape(len(now), -1)
                recent = np.c_[past[:, :factors], np.ones(len(now))].T
                monomials = recent[self.terms[:, 0]] * recent[self.terms[:, 1]] * recent[self.terms[:, 2]]
                block = np.hstack([past, record.u[now], recent[-1:].T, monomials.T, record.y[now]])
                self.gram += block.T @ block
        self.rows = self.gram[self.one, self.one]
        self.gram[np.diag_indices_from(self.gram)] += _RIDGE * (np.diag(self.gram) + self.rows)

    def _linear(self, lags: int, feedthrough: bool) -> list[int]:
        return [*range(lags * (self.p + self.m)), *range(self.one - self.m * feedthrough, self.one + 1)]

    def _unexplained(self, columns: list[int]) -> np.ndarray:
        """The Gram matrix of what these columns leave of the monomials and y."""
        cross = self.gram[columns, self.one + 1 :]
        own = self.gram[np.ix_(columns, columns)]
        return self.gram[self.one + 1 :, self.one + 1 :] - cross.T @ np.linalg.solve(own, cross)

    def _selected(self, columns: list[int], usable: np.ndarray) -> tuple[list[int], np.ndarray]:
        """Monomials in the order of forward selection, and the squared errors that they leave."""
        left, p = self._unexplained(columns), self.p
        chosen: list[int] = []
        least = 1e-9 * np.diag(self.gram)[self.one + 1 : -p]
        while len(chosen) < min(_TERMS[-1], self.rows / 50):
            sizes, errors = np.diag(left)[:-p], np.maximum(np.diag(left)[-p:], 1e-300)
            gains = (
                (left[:-p, -p:] ** 2 / errors).sum(1) / np.maximum(sizes, least) * (usable & (sizes > least))
            )
            if gains.max() < 10 / self.rows:
                break
            chosen.append(best := int(gains.argmax()))
            left = left - np.outer(left[best], left[best]) / left[best, best]
        return chosen, np.maximum(np.diag(left)[-p:], 1e-300)

    def has_feedthrough(self) -> bool:
        """Whether the input of the same instant explains a real share of what the past leaves of y."""
        usable = np.ones(len(self.terms), bool)
        without, given = (
            self._selected(self._linear(self.lags[-1], flag), usable)[1] for flag in (False, True)
        )
        return bool(((without - 1e-9 * self.rows) / given).max() > 1.02 + 20 * self.m / self.rows)

    def has_feedback(self) -> bool:
        """Whether the outputs help to predict the inputs (Granger causality), as in a closed loop."""
        inputs, outputs = (
            np.arange(self.one - self.m, self.one),
            range(len(self.gram) - self.p, len(self.gram)),
        )
        past = range(self.one - self.m)

        def left(columns: list[int]) -> np.ndarray:
            cross = self.gram[columns][:, inputs]
            explained = cross * np.linalg.solve(self.gram[np.ix_(columns, columns)], cross)
            return self.gram[inputs, inputs] - explained.sum(0) + 1e-6 * self.rows

        alone = left([*(column for column in past if column % (self.p + self.m) >= self.p), self.one])
        return bool((alone / left([*past, self.one, *outputs]) > 1.02 + 3 * self.one / self.rows).any())

    def systems(self, feedthrough: bool) -> Iterator[LatentSystem]:
        """The candidates, with fewer lags and fewer monomials first."""
        for lags in self.lags:
            linear, reach = self._linear(lags, feedthrough), lags * (self.p + self.m)
            chosen, _ = self._selected(linear, ((self.terms < reach) | (self.terms == self.factors)).all(1))
            for count in sorted({0, *(min(count, len(chosen)) for count in _TERMS)}):
                yield self._system(lags, linear, chosen[:count], feedthrough)

    def _system(self, lags: int, linear: list[int], chosen: list[int], feedthrough: bool) -> LatentSystem:
        p, m, n = self.p, self.m, lags * (self.p + self.m)
        columns = linear + [self.one + 1 + index for index in chosen]
        M = np.zeros((n + p, n + m + 1 + len(chosen)))
        places = [*range(n), *range(n + m * (not feedthrough), M.shape[1])]
        M[n:, places] = np.linalg.solve(self.gram[np.ix_(columns, columns)], self.gram[columns, -p:]).T
        M[:p], M[p : p + m, n : n + m], M[p + m : n, : n - p - m] = M[n:], np.eye(m), np.eye(n - p - m)
        system = LatentSystem.linear(M, np.eye(n, p), feedthrough)
        system = replace(system, E=np.tile(np.eye(p + m, p + m + 1), (lags, 1)))
        if not chosen:
            return system
        factors = min(self.factors, n)
        return replace(system, W=np.eye(factors, n + m + 1), terms=np.minimum(self.terms[chosen], factors))
