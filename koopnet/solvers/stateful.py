"""The solves of one closed-loop run, for controllers that keep their solver's state."""

from typing import Any

import numpy as np

from koopnet._arrays import Array
from koopnet.solvers import condensed, dense
from koopnet.solvers.algebra import as_array
from koopnet.solvers.problem import Problem
from koopnet.solvers.receding import Plan, RecedingSolver


class StatefulSolver:
    """Solves problems with one horizon, batch and set of limits, each from the last one's active limits."""

    def __init__(self, horizon: int) -> None:
        self.horizon = horizon
        self.condensed: Any = None
        self._solver: Any = None
        self._guess: Array = None

    def solve(self, problem: Problem, condensed: Any = None) -> Plan:
        if self._solver is None:
            self._solver = RecedingSolver(Problem(*map(as_array, problem)), self.horizon, Problem._fields)
            self._guess = np.zeros((len(problem.x0), self._solver.rows))
        fields = {name: value for name, value in problem._asdict().items() if value is not None}
        found = self._solver.solve(self._guess, reuse=condensed, **fields)
        self._guess, self.condensed = as_array(found.multipliers), found.factors
        return found

    def advance(self) -> None:
        self._guess = self._solver.shifted(self._guess)


class Condensed(condensed.Condensed):
    qp: Any

    def vectors(self, p: Problem) -> tuple[Array, ...]:
        u, x, f = self.origin(p, condensed.batch_size(p))
        return u, x, f, *self.rows.margins(p, u, x)


class Workspace(dense.Workspace):
    def __init__(self, qp: Any, index: int) -> None:
        super().__init__(qp.G[index], qp.compliance[index])
