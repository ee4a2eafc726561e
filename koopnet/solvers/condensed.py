"""An MPC problem with its states eliminated, so that it is one dense QP."""

import numpy as np

from koopnet._arrays import Array
from koopnet.errors import SolverError
from koopnet.solvers.algebra import (
    SINGULAR,
    apply,
    namespace,
    series,
    stages,
    times,
    transpose,
    zeros,
)
from koopnet.solvers.problem import MPCSolution, Problem, Rows
from koopnet.solvers.qp import QP
from koopnet.solvers.recursion import Recursion
from koopnet.solvers.riccati import riccati_step

_WELL_CONDITIONED, _NOT_SINGULAR = 1e-6, 1e-12


class Condensed:
    """All of a problem that depends on its matrices and limits alone, ready for any start and reference.

    The QP's variables v are the inputs. An unstable model makes that QP too ill-conditioned to solve, and
    then u = K x + v for the unconstrained optimal gains K, which is the same problem in better variables.

    Attributes:
        gains: K, shape (b, T, m, n), or None.
        closed: The recursion of A + B K.
    """

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self.rows, self.steps, (self.n, self.m) = rows, rows.steps, problem.B.shape[-2:]
        self._B = problem.B
        with np.errstate(all="ignore"):
            if not (self._condense(problem, False) or self._condense(problem, True)):
                raise SolverError(
                    "The MPC problem has no unique solution, or its predictions overflow. Make R positive "
                    "definite; if the model has an unstable mode that no input reaches, shorten the horizon."
                )

    def _condense(self, p: Problem, feedback: bool) -> bool:
        size = self.steps * self.m
        try:
            self.gains = self._gains(p) if feedback else None
            self.closed = Recursion(p.A + p.B @ self.gains if feedback else p.A, self.steps)
            batch = max(len(self.closed.A), len(p.B))
            U = zeros(p.A, batch, self.steps, self.m, size)
            U.reshape(batch, -1)[:, :: size + 1] = 1
            constant = p.A.shape[1] == p.B.shape[1] == p.Q.shape[1] == 1 and not feedback
            H, limited = self._constant(p, batch) if constant else self._varying(p, U)
            RU = (p.R @ U).reshape(-1, size, size)
            H = H + (transpose(U.reshape(-1, size, size)) @ RU if feedback else RU)
            self.qp = QP(H, self.rows.of(U, limited), self.rows.compliance)
        except SINGULAR:
            return False
        return self.qp.smallest_pivot > (_NOT_SINGULAR if feedback else _WELL_CONDITIONED)

    def _varying(self, p: Problem, U: Array) -> tuple[Array, Array]:
        """The states' share of H, and what v adds to the limited states. Feedback is added to U."""
        batch, steps, m, size = U.shape
        X = zeros(U, batch, steps, size, self.n)
        X.reshape(batch, steps * steps, m, self.n)[:, :: steps + 1] = transpose(p.B)
        self.closed.forwards(X)
        if self.gains is not None:
            U[:, 1:] += self.gains[:, 1:] @ transpose(X[:, :-1])
        self._X = transpose(X).reshape(batch, -1, size)
        X = self._X.reshape(batch, steps, -1, size)
        H = transpose(self._X) @ (p.Q @ X).reshape(-1, steps * self.n, size)
        if p.terminal is not None:
            H = H + transpose(X[:, -1]) @ ((p.terminal - p.Q[:, -1:])[:, 0] @ X[:, -1])
        return H, X[:, :, self.rows.limited.get("x", [])]

    def _constant(self, p: Problem, batch: int) -> tuple[Array, Array]:
        """`_varying` for a constant model and weights, from the impulse response alone."""
        steps, m, self._X = self.steps, self.m, None
        responses = zeros(p.A, batch, steps, m, self.n)
        responses[:, 0] = transpose(p.B[:, 0])
        last = self.closed.forwards(responses)[:, list(range(steps))[::-1]].reshape(batch, -1, self.n)
        H, span = last @ p.Q[:, 0] @ transpose(last), m  # of the last state, which `last` maps the inputs to
        while span < steps * m:  # each earlier state adds the same, shifted along the diagonal
            H[:, :-span, :-span] += 1 * H[:, span:, span:]
            span *= 2
        if p.terminal is not None:
            H = H + last @ (p.terminal - p.Q)[:, 0] @ transpose(last)
        if (components := self.rows.limited.get("x")) is None:
            return H, None
        final, limited = transpose(last[..., components]), zeros(H, batch, steps, len(components), steps * m)
        for k in range(steps):
            limited[:, k, :, : (k + 1) * m] = final[..., -(k + 1) * m :]
        return H, limited

    def _gains(self, p: Problem) -> Array:
        A, B, Q, R = (stages(value, self.steps) for value in (p.A, p.B, p.Q, p.R))
        P = Q[-1] if p.terminal is None else p.terminal[:, 0]
        P, gains = P + zeros(P, max(len(p.Q), len(p.R)), 1, 1), []
        for k in reversed(range(self.steps)):
            K, P = riccati_step(A[k], B[k], Q[k - 1], R[k], P)
            gains.append(K)
        return namespace(P).stack(gains[::-1], 1)

    def pull_back(self, on_u: Array, on_x: Array) -> Array:
        """A gradient on the inputs (B, T, m) and on x_1 to x_T, as one on v. It may overwrite `on_x`."""
        if self.gains is not None:
            on_x[:, :-1] += apply(transpose(self.gains[:, 1:]), on_u[:, 1:])
        if self._X is not None:
            return on_u.reshape(len(on_u), -1) + times(on_x.reshape(len(on_x), -1), self._X)
        return (on_u + apply(transpose(self._B), self.closed.backwards(on_x))).reshape(len(on_u), -1)

    def push_forward(self, v: Array) -> tuple[Array, Array]:
        """What v adds to the inputs (B, T, m) and to the states (B, T + 1, n)."""
        u, x = v.reshape(len(v), self.steps, -1), series(v, len(v), self.steps + 1, self.n)
        if self._X is None:
            x[:, 1:] = apply(self._B, u)
            self.closed.forwards(x)
        else:
            x[:, 1:] = times(v, transpose(self._X)).reshape(len(v), self.steps, -1)
        return u if self.gains is None else u + apply(self.gains, x[:, :-1]), x

    def vectors(self, p: Problem) -> tuple[Array, Array, Array, Array, Array]:
        """The inputs and states for v = 0, and the QP's f and lower and upper bounds."""
        batch = max(len(value) for value in p if value is not None)
        x = self.closed.forwards(_start_and_drive(p, batch, self.steps))
        u = zeros(x, batch, self.steps, self.m) if self.gains is None else apply(self.gains, x[:, :-1])
        f = self.pull_back(apply(p.R, minus(u, p.u_target)), weigh(p, minus(x[:, 1:], p.reference)))
        return u, x, f, *self.rows.margins(u, x[:, 1:], p.u_previous)

    @np.errstate(all="ignore")
    def solve(self, p: Problem, guess: Array = None, most: int | None = None) -> MPCSolution:
        """Solve a flat batch. An unsolved problem gets the target input, moved inside the input limits."""
        u, x, f, lower, upper = self.vectors(p)
        v, y, status, iterations = self.qp.solve(f, lower, upper, guess, most)
        du, dx = self.push_forward(v)
        u += du
        x += dx
        if status.any():
            unsolved, held = status != 0, _start_and_drive(p, len(u), self.steps)
            u[unsolved] = _within(zeros(u, *u.shape) + (0 if p.u_target is None else p.u_target), p)[unsolved]
            held[:, 1:] += apply(p.B, u)
            x[unsolved], y[unsolved] = Recursion(p.A, self.steps).forwards(held)[unsolved], 0
        return MPCSolution(_within(u, p) if p.u_soft is None else u, x, status, iterations, y)


def _start_and_drive(p: Problem, batch: int, steps: int) -> Array:
    x = series(p.A, batch, steps + 1, p.A.shape[-1])
    x[:, :1] = p.x0
    if p.c is not None:
        x[:, 1:] = p.c
    return x


def weigh(p: Problem, x: Array) -> Array:
    """Q x for x_1 to x_T, shape (B, T, n), with the terminal weight at the end."""
    xp, diagonal = namespace(x), p.Q.diagonal(0, -2, -1)
    scales = len(x) > 1 and xp.count_nonzero(p.Q) == xp.count_nonzero(diagonal)
    weighted = x * diagonal if scales else apply(p.Q, x)
    if p.terminal is not None:
        weighted[:, -1:] = apply(p.terminal, x[:, -1:])
    return weighted


def minus(value: Array, target: Array) -> Array:
    """value - target, where None is a target of zero."""
    return value if target is None else value - target


def _within(u: Array, p: Problem) -> Array:
    u = u if p.u_min is None else namespace(u).maximum(u, p.u_min)
    return u if p.u_max is None else namespace(u).minimum(u, p.u_max)
