"""The first input of a condensed MPC problem whose only limits are on its inputs, found quickly."""

import math

import numpy as np
from scipy.linalg import solve_triangular

from koopnet.solvers.dense import Workspace


class BoxSolver:
    """Minimises U'HU / 2 + (F p)'U within bounds, by one product and one DAQP solve from the last active set.

    It holds a workspace, so two threads cannot share it.
    """

    def __init__(
        self, H: np.ndarray, F: np.ndarray, lower: np.ndarray, upper: np.ndarray, inputs: int
    ) -> None:
        basis = solve_triangular(np.linalg.cholesky(H), np.eye(len(H)), lower=True).T
        lengths = np.linalg.norm(basis, axis=1)
        bounds = np.array([lower, upper]) / lengths
        size = abs(bounds[np.isfinite(bounds)]).max(initial=0) or 1.0
        self._F, self._first = basis.T @ F / size, basis[:inputs] * size
        self._lower, self._upper = lower[:inputs], upper[:inputs]
        self._workspace = Workspace(basis / lengths[:, None], np.zeros(len(H)))
        self._workspace.solve(blower=bounds[0] / size, bupper=bounds[1] / size)

    def __call__(self, parameters: list[float]) -> np.ndarray | None:
        """The first input, or None if it was not found."""
        v, _, status, _ = self._workspace.solve(f=self._F.dot(parameters))
        u = np.minimum(np.maximum(self._first.dot(v), self._lower), self._upper)
        if not status and math.isfinite(sum(u.tolist())):
            return u
        self._workspace.solve(f=np.zeros_like(v), sense=np.zeros(len(v), np.intc))
        return None
