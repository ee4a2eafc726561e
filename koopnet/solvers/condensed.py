"""An MPC problem with its states eliminated, so that it is one QP."""

import copy

import numpy as np

from koopnet._arrays import Array
from koopnet.errors import SolverError
from koopnet.solvers import cost
from koopnet.solvers.algebra import (
    SINGULAR,
    apply,
    identity,
    namespace,
    series,
    times,
    transpose,
    widen,
    zeros,
)
from koopnet.solvers.dense import DenseQP
from koopnet.solvers.feedback import optimal_feedback
from koopnet.solvers.problem import MPCSolution, Problem, Rows, add_changes_transposed, changes, within_limits
from koopnet.solvers.qp import QP
from koopnet.solvers.recursion import Recursion
from koopnet.solvers.stagewise import StagewiseQP

MOST_VARIABLES = 4000
"""The size of the largest dense QP."""
SMALL = 200
"""The size up to which a dense QP is always the quicker."""
WELL_CONDITIONED, _NOT_SINGULAR = 1e-6, 1e-12


def prefers_stagewise(p: Problem, rows: Rows, solves: int, warm: bool = False) -> bool:
    """Whether to solve stage by stage. At middling sizes, rough costs in microseconds decide."""
    (n, m), steps = p.B.shape[-2:], rows.steps
    size, count, models = steps * m, len(rows.later), max(len(p.A), len(p.B), len(p.Q), len(p.R))
    if size <= SMALL or size > 1200 or steps > 300:
        return size > SMALL
    dense = models * 1e-4 * (size + count) * size**2 + solves * (1e-3 if warm else 5e-3) * count * size
    return dense > models * 30 * steps + solves * (1 if warm else 5) * (
        1000 + steps * (3 + 1e-4 * (2 * n + m) ** 3)
    )


class Condensed:
    """All of a problem that depends on its matrices and penalties, ready for any start, reference and limits.

    The QP's variables v are the inputs. An unstable model makes that QP too ill-conditioned to solve, and
    then u = K x + v for the unconstrained optimal gains K, which is the same problem in better variables.
    The stage-wise QP always has those variables, and its matrices are never formed.

    Attributes:
        gains: K, shape (b, T, m, n), or None. It may read the last input too, as m further states.
        closed: The recursion of A + B K.
    """

    qp: QP

    def __init__(self, problem: Problem, rows: Rows, stagewise: bool = False) -> None:
        self.rows, self.steps, (self.n, self.m) = rows, rows.steps, problem.B.shape[-2:]
        with np.errstate(all="ignore"):
            if not ((not stagewise and self._in_inputs(problem)) or self._about_gains(problem, stagewise)):
                raise SolverError(
                    "The MPC problem has no unique solution, or its predictions overflow. Make R positive "
                    f"definite{'' if problem.N is None else ' and N smaller'}; if the model has an unstable "
                    "mode that no input reaches, shorten the horizon."
                )

    def softened(self, compliance: Array) -> "Condensed":
        """The same, with another compliance (b, rows)."""
        other = copy.copy(self)
        other.qp = self.qp.softened(compliance)
        return other

    def _in_inputs(self, p: Problem) -> bool:
        steps, size = self.steps, self.steps * self.m
        self.gains, self.closed, self._B, self._X = None, Recursion(p.A, steps), p.B, None
        U = identity(p.A, size).reshape(1, steps, self.m, size)
        if p.A.shape[1] == p.B.shape[1] == p.Q.shape[1] == 1 and p.N is None and p.C is None:
            H, limited = self._from_impulse_response(p)
            blocks = [None, *self._rows(p, U, limited, None)]
        else:
            X = self._responses()
            H = transpose(self._X) @ (p.Q @ X).reshape(-1, steps * self.n, size)
            if p.terminal is not None:
                H = H + transpose(X[:, -1]) @ ((p.terminal - p.Q[:, -1:])[:, 0] @ X[:, -1])
            if p.N is not None:
                cross = _on_earlier_states(transpose(p.N), X).reshape(-1, size, size)
                H = H + cross + transpose(cross)
            blocks = [None, *self._rows(p, U, X[:, :, self.rows.limited.get("x", [])], X)]
        H = H + (p.R @ U).reshape(-1, size, size)
        if p.S is not None:
            pushed = p.S @ changes(U, None if p.u_previous is None else 0.0)
            add_changes_transposed(total := 0 * pushed, pushed)
            H = H + total.reshape(-1, size, size)
        try:
            self.qp = DenseQP(H, blocks, self.rows)
        except SINGULAR:
            return False
        return self.qp.smallest_pivot > WELL_CONDITIONED

    def _about_gains(self, p: Problem, stagewise: bool) -> bool:
        try:
            feedback = optimal_feedback(p, self.rows)
            self.gains, self._B, self._X = feedback.K, feedback.B, None
            self.closed = Recursion(feedback.closed, self.steps)
            if stagewise:
                self.qp = StagewiseQP(p, feedback, self.closed, self.rows)
            else:
                size, X = self.steps * self.m, self._responses()
                V = identity(p.A, size).reshape(1, self.steps, self.m, size)
                U, X = V + _on_earlier_states(self.gains, X), X[:, :, : self.n]
                blocks = [U, *self._rows(p, U, X[:, :, self.rows.limited.get("x", [])], X)]
                self.qp = DenseQP((feedback.curvature @ V).reshape(-1, size, size), blocks, self.rows)
        except SINGULAR:
            return False
        return self.qp.smallest_pivot > _NOT_SINGULAR

    def _responses(self) -> Array:
        """What each variable adds to x_1 to x_T, shape (b, T, n, N)."""
        steps, batch, (n, m) = self.steps, max(len(self.closed.A), len(self._B)), self._B.shape[-2:]
        X = zeros(self._B, batch, steps, steps * m, n)
        X.reshape(batch, steps * steps, m, n)[:, :: steps + 1] = transpose(self._B)
        self._X = transpose(self.closed.forwards(X)).reshape(batch, -1, steps * m)
        return self._X.reshape(batch, steps, n, -1)

    def _from_impulse_response(self, p: Problem) -> tuple[Array, Array]:
        """The states' share of H, and what v adds to the limited states, for a constant model and weights."""
        steps, m, batch = self.steps, self.m, max(len(p.A), len(p.B))
        responses = zeros(p.A, batch, steps, m, self.n)
        responses[:, 0] = transpose(p.B[:, 0])
        last = self.closed.forwards(responses)[:, list(range(steps))[::-1]].reshape(batch, -1, self.n)
        H = last @ p.Q[:, 0] @ transpose(last)  # of the last state, which `last` maps the inputs to
        if len(H) == 1:  # each earlier state adds the same, shifted along the diagonal; here in fewer calls
            for span in (m * 2**k for k in range(int(steps - 1).bit_length())):
                H[:, :-span, :-span] += 1 * H[:, span:, span:]
        else:
            for row in range((steps - 1) * m, 0, -m):
                H[:, row - m : row, :-m] += H[:, row : row + m, m:]
        if p.terminal is not None:
            H = H + last @ (p.terminal - p.Q)[:, 0] @ transpose(last)
        if (components := self.rows.limited.get("x")) is None:
            return H, None
        final, limited = transpose(last[..., components]), zeros(H, batch, steps, len(components), steps * m)
        for k in range(steps):
            limited[:, k, :, : (k + 1) * m] = final[..., -(k + 1) * m :]
        return H, limited

    def _rows(self, p: Problem, U: Array, limited: Array, X: Array) -> list[Array]:
        """The blocks of G after the inputs', from what v adds to the inputs, limited states and states."""
        blocks = []
        if "du" in self.rows.limited:
            blocks.append(changes(U, 0.0)[:, :, self.rows.limited["du"]])
        if "x" in self.rows.limited:
            blocks.append(limited)
        if "g" in self.rows.limited:
            blocks.append(
                (0 if p.C is None else _on_earlier_states(p.C, X)) + (0 if p.D is None else p.D @ U)
            )
        return blocks

    def _forces(self, on_u: Array, on_x: Array) -> Array:
        """The forces on x_1 to x_T, with those on the inputs that the gains pass back to them."""
        if self.gains is not None:
            on_x = widen(on_x, None, self.gains.shape[-1])
            on_x[:, :-1] += apply(transpose(self.gains[:, 1:]), on_u[:, 1:])
        return on_x

    def pull_back(self, on_u: Array, on_x: Array) -> Array:
        """A gradient on the inputs (B, T, m) and on x_1 to x_T, as one on v. It may overwrite `on_x`."""
        on_x = self._forces(on_u, on_x)
        if self._X is not None:
            return on_u.reshape(len(on_u), -1) + times(on_x.reshape(len(on_x), -1), self._X)
        return (on_u + apply(transpose(self._B), self.closed.backwards(on_x))).reshape(len(on_u), -1)

    def costates(self, on_u: Array, on_x: Array) -> Array:
        """The multipliers (B, T, n) of the dynamics, for forces that are in balance. It may overwrite `on_x`.

        Stationarity in u, times K, turns the recursion in A into one in the stable A + B K.
        """
        return self.closed.backwards(self._forces(on_u, on_x))[..., : self.n]

    def push_forward(self, v: Array) -> tuple[Array, Array]:
        """What v adds to the inputs (B, T, m) and to the states (B, T + 1, n)."""
        u, x = v.reshape(len(v), self.steps, -1), series(v, len(v), self.steps + 1, self._B.shape[-2])
        if self._X is None:
            x[:, 1:] = apply(self._B, u)
            self.closed.forwards(x)
        else:
            x[:, 1:] = times(v, transpose(self._X)).reshape(len(v), self.steps, -1)
        return (u, x) if self.gains is None else (u + apply(self.gains, x[:, :-1]), x[..., : self.n])

    def origin(self, p: Problem, batch: int) -> tuple[Array, Array, Array]:
        """The inputs and states for v = 0, and the QP's f."""
        x = self.closed.forwards(_start_and_drive(p, batch, self.steps, self._B.shape[-2]))
        if self.gains is None:
            u = zeros(x, batch, self.steps, self.m)
        else:
            u, x = apply(self.gains, x[:, :-1]), x[..., : self.n]
        return u, x, self.pull_back(*cost.gradient(p, cost.errors(p, u, x)))

    @np.errstate(all="ignore")
    def solve(self, p: Problem, guess: Array = None, most: int | None = None) -> MPCSolution:
        """Solve a flat batch. An unsolved problem gets the target input, moved inside the input limits."""
        rows = self.rows.at(p)
        u, x, f = self.origin(p, batch_size(p))
        v, y, status, iterations = self.qp.solve(f, *rows.margins(p, u, x), rows, guess, most)
        du, dx = self.push_forward(v)
        u += du
        x += dx
        if status.any():
            unsolved = status != 0
            u[unsolved], x[unsolved] = (value[unsolved] for value in fallback(p, len(u), self.steps))
            y[unsolved] = 0
        return MPCSolution(within_limits(u, p) if p.u_soft is None else u, x, status, iterations, y)


def batch_size(p: Problem) -> int:
    return max([len(value) for value in p if value is not None])


def safe_inputs(p: Problem, batch: int, steps: int) -> Array:
    """The target input, moved inside the input limits, shape (B, T, m)."""
    xp, u = namespace(p.A), zeros(p.A, batch, steps, p.B.shape[-1])
    return within_limits(
        u if p.u_target is None else u + xp.where(xp.isfinite(p.u_target), p.u_target, 0.0), p
    )


def fallback(p: Problem, batch: int, steps: int) -> tuple[Array, Array]:
    """The safe inputs, and the states that they lead to."""
    u, x = safe_inputs(p, batch, steps), _start_and_drive(p, batch, steps, p.A.shape[-1])
    x[:, 1:] += apply(p.B, u)
    return u, Recursion(p.A, steps).forwards(x)


def _start_and_drive(p: Problem, batch: int, steps: int, size: int) -> Array:
    x, n = series(p.A, batch, steps + 1, size), p.A.shape[-1]
    x[:, :1, :n] = p.x0
    if p.c is not None:
        x[:, 1:, :n] = p.c
    return x


def _on_earlier_states(M: Array, X: Array) -> Array:
    """M_k (b, t, i, n) times what v adds to x_k, for k = 0..T-1, given what it adds to x_1 to x_T."""
    later = (M if M.shape[1] == 1 else M[:, 1:]) @ X[:, :-1]
    return namespace(X).concatenate([zeros(X, len(later), 1, *later.shape[2:]), later], 1)
