"""The solves of one closed-loop run: warm-started, and with an answer whatever goes wrong."""

import math

from torch import Tensor

from koopnet._arrays import Array
from koopnet.errors import SolverError
from koopnet.solvers.algebra import as_array, namespace, zeros
from koopnet.solvers.condensed import Condensed
from koopnet.solvers.implicit import solve_differentiably
from koopnet.solvers.problem import MPCSolution, Problem, Rows
from koopnet.solvers.status import Status

_RECOVERY_PENALTY = 1e6


class StatefulSolver:
    """Solves problems with one horizon, batch and set of limits, each from the last one's active limits.

    Attributes:
        condensed: The last problem's condensed form, or None. Pass it back if the matrices are unchanged.
    """

    def __init__(self, horizon: int) -> None:
        self.horizon = horizon
        self.condensed: Condensed | None = None
        self._rows: Rows | None = None
        self._guess: Array = None

    def solve(self, problem: Problem, condensed: Condensed | None = None) -> MPCSolution:
        """The solution. Where the hard state limits cannot hold, the plan that crosses them least."""
        found, self.condensed = self._attempt(problem, self._rows, condensed, self._guess)
        self._guess = as_array(found.multipliers)
        if self.condensed is not None:
            self._rows = self.condensed.rows
        if problem.x_min is None or not found.status.any():
            return found
        xp, soft = namespace(problem.Q), math.inf if problem.x_soft is None else problem.x_soft
        soft = soft + zeros(problem.Q, len(found.status), 1, problem.Q.shape[-1])
        softened = (found.status == Status.INFEASIBLE)[:, None, None] & (soft == math.inf)
        soft = xp.where(softened, _RECOVERY_PENALTY * float(as_array(problem.Q).max()), soft)
        recovered, _ = self._attempt(problem._replace(x_soft=soft))
        return recovered._replace(status=xp.maximum(found.status, recovered.status))

    def advance(self) -> None:
        """Say that the next problem starts one step later."""
        if self._guess is not None and self._rows is not None:
            self._guess = self._guess.take(self._rows.later, 1)

    def _attempt(
        self,
        problem: Problem,
        rows: Rows | None = None,
        condensed: Condensed | None = None,
        guess: Array = None,
    ) -> tuple[MPCSolution, Condensed | None]:
        def solver(given: Problem) -> tuple[Problem, Condensed, MPCSolution]:
            nonlocal condensed
            arrays = Problem(*map(as_array, given)) if isinstance(given.A, Tensor) else given
            condensed = condensed or Condensed(arrays, rows or Rows(arrays, self.horizon))
            return arrays, condensed, condensed.solve(arrays, guess)

        try:
            found = (
                solve_differentiably(solver, problem) if isinstance(problem.A, Tensor) else solver(problem)[2]
            )
        except SolverError:
            return self._one_by_one(problem), None
        return found, condensed

    def _one_by_one(self, p: Problem) -> MPCSolution:
        """Solve a batch that cannot be condensed as a whole, so that one bad state fails alone."""
        xp, count = namespace(p.A), len(p.x0)
        if count == 1:
            none = (zeros(p.A, 1) > 0) + 0
            u, x = p.u_target + zeros(p.A, self.horizon, 1), p.x0 + zeros(p.A, self.horizon + 1, 1)
            return MPCSolution(u, x, none + Status.FAILED.value, none, None)
        singles = (
            Problem(*(v if v is None or len(v) == 1 else v[i : i + 1] for v in p)) for i in range(count)
        )
        found = [self._attempt(single)[0][:4] for single in singles]
        return MPCSolution._make([*map(xp.concatenate, zip(*found, strict=True)), None])
