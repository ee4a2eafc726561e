"""Eliminating the states of a problem whose matrices are constants."""

from typing import Any, NamedTuple

import numpy as np

from koopnet.codegen.qp.stages import Stages

MATRICES = ("A", "B", "Q", "R", "terminal", "S", "N", "C", "D")
"""The fields that must be constants."""


class Affine(NamedTuple):
    """A constant vector, plus the product of each recorded vector in `values` with its table."""

    constant: np.ndarray
    values: list[Any]
    tables: list[np.ndarray]


class Condensation:
    """The cost v'Hv / 2 + f'v and the rows G v + g, in the stacked inputs v. f and g follow from the vectors.

    Attributes:
        H: Shape (T m, T m).
        G: Shape (rows, T m), step by step.
        scale: A unit for each input (T m,). They are powers of two, which keep the limits exact.
        scaled: H in those units, with a diagonal near 1.
        eigenvalues: Its least and its largest; 0 and 1 if the predictions overflow.
    """

    @np.errstate(all="ignore")
    def __init__(self, stages: Stages) -> None:
        self._stages, T, n, m = stages, stages.horizon, stages.n, stages.m
        self._A, B, Q, R = map(self._each_step, "ABQR")
        S, N = self._each_step("S", m, m), self._each_step("N", n, m)
        U, X = np.eye(T * m).reshape(T, m, -1), np.zeros((T + 1, n, T * m))
        for k in range(T):
            X[k + 1] = self._A[k] @ X[k] + B[k] @ U[k]
        changes = np.diff(U, axis=0, prepend=0 * U[:1] if "u_previous" in stages.fields else U[:1])

        # How f depends on the error of each state and input, and on the previous input.
        self._f_of_x = np.zeros_like(X)
        self._f_of_x[1:-1], self._f_of_x[-1] = Q[:-1] @ X[1:-1], stages.fields["terminal"][0] @ X[-1]
        self._f_of_x[:-1] += N @ U
        self._f_of_u, self._f_of_previous = R @ U + N.swapaxes(1, 2) @ X[:-1], -S[0] @ changes[0]
        pairs = ((X, self._f_of_x), (U, self._f_of_u), (changes, S @ changes))
        H = sum(a.reshape(-1, T * m).T @ b.reshape(-1, T * m) for a, b in pairs)
        self.H = (H + np.transpose(H)) / 2
        self.scale = 2.0 ** np.round(-np.log2(self.H.diagonal()) / 2)
        self.scaled = self.H * np.outer(self.scale, self.scale)
        finite = np.isfinite(self.scaled).all()
        self.eigenvalues = tuple(np.linalg.eigvalsh(self.scaled)[[0, -1]]) if finite else (0, 1)

        limited, count = stages.limited, stages.width - stages.first("g")
        self._C, D = self._each_step("C", count, n), self._each_step("D", count, m)
        blocks = [U, changes[:, limited.get("du", [])], X[1:, limited.get("x", [])], self._C @ X[:-1] + D @ U]
        self.G = np.concatenate(blocks, 1).reshape(stages.rows, -1)

    def _each_step(self, name: str, *shape: int) -> np.ndarray:
        """A matrix for each step. One that is not given is zeros of `shape`."""
        value = self._stages.fields.get(name)
        if value is None:
            value = np.zeros((1, *shape))
        elif name in "CD":
            value = value[:, self._stages.limited.get("g", [])]
        return np.broadcast_to(value, (self._stages.horizon, *value.shape[1:]))

    def affine(self, of_f: np.ndarray, with_rows: bool) -> Affine:
        """f @ of_f, plus g if `with_rows`."""
        stages, T = self._stages, self._stages.horizon
        errors, previous = self._f_of_x @ of_f, self._f_of_previous @ of_f
        states = errors.copy()
        if with_rows:
            on_states = states.reshape(T + 1, stages.n, T, stages.width)
            for j, i in enumerate(stages.limited.get("du", []), stages.m):
                previous[i, j] -= 1
            for j, i in enumerate(stages.limited.get("x", []), stages.first("x")):
                on_states[range(1, T + 1), i, range(T), j] += 1
            for k in range(T):
                on_states[k, :, k, stages.first("g") :] += self._C[k].T
        for k in reversed(range(T)):
            states[k] += self._A[k].T @ states[k + 1]
        gains = {"x0": states[:1], "c": states[1:], "reference0": -errors[:1], "reference": -errors[1:]}
        gains |= {"u_target": -self._f_of_u @ of_f, "u_previous": previous[None]}

        affine = Affine(np.zeros(of_f.shape[1]), [], [])
        for name in filter(stages.fields.__contains__, gains):
            value = stages.fields[name]
            gain = gains[name] if len(value) > 1 else gains[name].sum(0, keepdims=True)
            used = np.flatnonzero(gain.any((0, 2)) | (name == "x0"))  # a state that is not finite must show
            table = gain[:, used].reshape(-1, of_f.shape[1])
            if isinstance(value, np.ndarray):
                affine.constant[:] += value[:, used].ravel() @ table
            elif len(used):
                affine.values.append(value[:, used].reshape(-1))
                affine.tables.append(table)
        return affine
