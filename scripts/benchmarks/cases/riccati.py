"""The discrete algebraic Riccati equation of a random, unstable plant, against SciPy."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from harness import Row, measure
from scipy.linalg import solve_discrete_are

from koopnet.control import solve_dare

STATES, INPUTS, RADIUS = 200, 20, 1.05


def rows() -> Iterator[Row]:
    random = np.random.default_rng(0)
    A, B = random.normal(size=(STATES, STATES)), random.normal(size=(STATES, INPUTS))
    A *= RADIUS / np.abs(np.linalg.eigvals(A)).max()
    Q, R = np.eye(STATES), np.eye(INPUTS)

    def residual(P: np.ndarray) -> float:
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        return float(np.linalg.norm(Q + A.T @ P @ (A - B @ K) - P) / np.linalg.norm(P))

    ours, peer = partial(solve_dare, A, B, Q, R), partial(solve_discrete_are, A, B, Q, R, balanced=False)
    error, peer_error = residual(ours()), residual(peer())
    yield Row(
        f"Riccati, {STATES} states and {INPUTS} inputs",
        measure(ours, least=100),
        {"SciPy": measure(peer, seconds=2)},
        5,
        f"relative residual {error:.0e}; SciPy {peer_error:.0e}",
        error <= max(peer_error, 1e-14),
    )
