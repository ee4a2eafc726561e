"""An MPC problem, with its states eliminated so that it is one dense QP."""

from typing import NamedTuple

import numpy as np

from koopnet._arrays import Array
from koopnet.control._algebra import (
    SINGULAR,
    apply,
    identity,
    namespace,
    stages,
    symmetric,
    times,
    transpose,
    zeros,
)
from koopnet.control.qp import QP
from koopnet.errors import SolverError

_WELL_CONDITIONED = 1e-6


class Problem(NamedTuple):
    """The arguments of `solve_mpc`, checked: float64 arrays or tensors, and None where left out.

    Each has shape (b, t, ...). b is 1 or the batch size, and t is 1 or the horizon. Weights are symmetric.
    """

    A: Array
    B: Array
    Q: Array
    R: Array
    x0: Array
    c: Array = None
    terminal: Array = None
    reference: Array = None
    u_target: Array = None
    u_previous: Array = None
    u_min: Array = None
    u_max: Array = None
    u_soft: Array = None
    du_min: Array = None
    du_max: Array = None
    du_soft: Array = None
    x_min: Array = None
    x_max: Array = None
    x_soft: Array = None


class MPCSolution(NamedTuple):
    """What `solve_mpc` returns.

    Attributes:
        u: The inputs, shape (..., T, m).
        x: The states, from the start on, shape (..., T + 1, n).
        status: A `Status` for each problem, as integers of shape (...). 0 means solved.
        iterations: How many the solver took, shape (...).
        multipliers: One for each limit, positive where an upper one is active. A warm start reads them.
    """

    u: Array
    x: Array
    status: Array
    iterations: Array
    multipliers: Array


def rollout(A: Array, x0: Array, drive: Array, steps: int) -> Array:
    """x_0 to x_T, shape (B, T + 1, n), of x⁺ = A x + drive, from x0 (B, n). `drive` may be None."""
    x = zeros(x0, steps + 1, *x0.shape)
    x[0] = x0
    if drive is not None:
        x[1:] = drive.swapaxes(0, 1)
    for k, matrix in enumerate(stages(transpose(A), steps)):
        x[k + 1] += times(x[k], matrix)
    return x.swapaxes(0, 1)


def riccati_step(A: Array, B: Array, Q: Array, R: Array, P: Array) -> tuple[Array, Array]:
    """The gain K of u = K x, and the weight on x, one step before a state that is weighted by P."""
    reach = transpose(B) @ P
    K = -namespace(P).linalg.solve(R + reach @ B, reach @ A)
    closed = A + B @ K
    return K, symmetric(Q + transpose(K) @ R @ K + transpose(closed) @ P @ closed)


class Condensed:
    """All of a problem that depends on its matrices alone, ready for any start, reference and bounds.

    The QP's variables v are the inputs. An unstable model makes that QP too ill-conditioned to solve, and
    then u = K x + v for the unconstrained optimal gains K, which is the same problem in better variables.

    Attributes:
        gains: K, shape (b, T, m, n), or None.
        closed: A + B K.
        X: What v adds to x_1 to x_T, shape (b, T n, T m). `U` is the same for the inputs.
        limited: For "u", "du" and "x", if they have rows in the QP, the components that do.
    """

    def __init__(self, problem: Problem, steps: int) -> None:
        self.steps, (self.n, self.m) = steps, problem.B.shape[-2:]
        self.limited = {"u": list(range(self.m))}
        for name, size in (("du", self.m), ("x", self.n)):
            sides = [getattr(problem, f"{name}_{side}") for side in ("min", "max")]
            if finite := [(abs(side) < np.inf).any(0).any(0) for side in sides if side is not None]:
                mask = (zeros(problem.A, size) + finite[0] + finite[-1]).tolist()
                if any(mask):
                    self.limited[name] = [i for i in range(size) if mask[i]]
        with np.errstate(all="ignore"):
            if not (self._condense(problem, False) or self._condense(problem, True)):
                raise SolverError(
                    "The MPC problem has no unique solution, or its predictions overflow. Make R positive "
                    "definite; if the model has an unstable mode that no input reaches, shorten the horizon."
                )

    def _condense(self, p: Problem, feedback: bool) -> bool:
        xp, steps, n, m = namespace(p.A), self.steps, self.n, self.m
        size = steps * m
        try:
            self.gains = self._gains(p) if feedback else None
            self.closed = p.A + p.B @ self.gains if feedback else p.A
            X = zeros(p.A, max(len(self.closed), len(p.B)), steps, n, size)
            for k, (A, B) in enumerate(zip(stages(self.closed, steps), stages(p.B, steps), strict=True)):
                X[:, k, :, : k * m] = A @ X[:, k - 1, :, : k * m]
                X[:, k, :, k * m : (k + 1) * m] = B
            U = identity(X, size).reshape(1, steps, m, size) + zeros(X, len(X), 1, 1, 1)
            if feedback:
                U[:, 1:] += self.gains[:, 1:] @ X[:, :-1]
            self.X, self.U = X.reshape(len(X), -1, size), U.reshape(len(U), -1, size)
            QX, RU = p.Q @ X, (p.R @ U).reshape(-1, size, size)
            if p.terminal is not None:
                QX = QX + zeros(X, len(p.terminal), 1, 1, 1)
                QX[:, -1:] = p.terminal @ X[:, -1:]
            H = transpose(self.X) @ QX.reshape(len(QX), -1, size) + (
                transpose(self.U) @ RU if feedback else RU
            )
            self.qp = QP(H, self._rows(U, X), 1 / self._per_row(p, "soft", np.inf), box=not feedback)
        except SINGULAR:
            return False
        return bool(xp.isfinite(H).all()) and self.qp.smallest_pivot > (
            1e-12 if feedback else _WELL_CONDITIONED
        )

    def _gains(self, p: Problem) -> Array:
        A, B, Q, R = (stages(value, self.steps) for value in (p.A, p.B, p.Q, p.R))
        P = Q[-1] if p.terminal is None else p.terminal[:, 0]
        P, gains = P + zeros(P, max(len(p.Q), len(p.R)), 1, 1), []
        for k in reversed(range(self.steps)):
            K, P = riccati_step(A[k], B[k], Q[k - 1], R[k], P)
            gains.append(K)
        return namespace(P).stack(gains[::-1], 1)

    def _rows(self, u: Array, x: Array) -> Array:
        """The limited quantities (b, rows, r), of inputs (b, T, m, r) and the states that follow them."""
        xp, blocks = namespace(u), [u]
        if "du" in self.limited:
            blocks.append(xp.concatenate([u[:, :1], u[:, 1:] - u[:, :-1]], 1)[:, :, self.limited["du"]])
        if "x" in self.limited:
            blocks.append(x[:, :, self.limited["x"]])
        return xp.concatenate([block.reshape(len(u), -1, u.shape[-1]) for block in blocks], 1)

    def _per_row(self, p: Problem, suffix: str, default: float) -> Array:
        """The problem's min, max or soft for each row, shape (b, rows)."""
        values, blocks = [getattr(p, f"{name}_{suffix}") for name in self.limited], []
        batch = max(1 if value is None else len(value) for value in values)
        if p.u_previous is not None and suffix != "soft":
            batch = max(batch, len(p.u_previous))
        for (name, components), value in zip(self.limited.items(), values, strict=True):
            block = zeros(p.A, batch, self.steps, self.n if name == "x" else self.m)
            block += default if value is None else value
            if name == "du" and suffix != "soft":
                block[:, :1] = default if p.u_previous is None else block[:, :1] + p.u_previous
            blocks.append(block[..., components].reshape(batch, -1))
        return namespace(p.A).concatenate(blocks, 1)

    def by_limit(self, rows: Array) -> dict[str, Array]:
        """Values (B, rows), as (B, T, m) for "u" and "du" and (B, T, n) for "x"."""
        found, start = {}, 0
        for name, components in self.limited.items():
            end = start + self.steps * len(components)
            found[name] = zeros(rows, len(rows), self.steps, self.n if name == "x" else self.m)
            found[name][..., components] = rows[:, start:end].reshape(len(rows), self.steps, -1)
            start = end
        return found

    def shift(self, multipliers: Array) -> Array:
        """The multipliers (B, rows) as they will be one step later."""
        order: list[int] = []
        for width in map(len, self.limited.values()):
            start, end = len(order), len(order) + self.steps * width
            order += [*range(start + width, end), *range(end - width, end)]
        return multipliers[:, order]

    @staticmethod
    def weigh(p: Problem, x: Array) -> Array:
        """Q x for x_1 to x_T, shape (B, T, n), with the terminal weight at the end."""
        weighted = apply(p.Q, x)
        if p.terminal is not None:
            weighted[:, -1:] = apply(p.terminal, x[:, -1:])
        return weighted

    def pull_back(self, on_u: Array, on_x: Array) -> Array:
        """A gradient on the inputs (B, T, m) and on x_1 to x_T, as one on v."""
        on_u = on_u.reshape(len(on_u), -1)
        return times(on_x.reshape(len(on_x), -1), self.X) + (
            on_u if self.gains is None else times(on_u, self.U)
        )

    def push_forward(self, v: Array) -> tuple[Array, Array]:
        """What v adds to the inputs (B, T, m) and to the states (B, T + 1, n)."""
        u = v if self.gains is None else times(v, transpose(self.U))
        x = zeros(v, len(v), self.steps + 1, self.n)
        x[:, 1:] = times(v, transpose(self.X)).reshape(len(v), self.steps, -1)
        return u.reshape(len(v), self.steps, -1), x

    def vectors(self, p: Problem) -> tuple[Array, Array, Array, Array, Array]:
        """The inputs and states for v = 0, and the QP's f and lower and upper bounds."""
        batch = max(len(value) for value in p if value is not None)
        x = rollout(self.closed, p.x0[:, 0] + zeros(p.A, batch, 1), p.c, self.steps)
        u = zeros(x, batch, self.steps, self.m) if self.gains is None else apply(self.gains, x[:, :-1])
        f = self.pull_back(apply(p.R, minus(u, p.u_target)), self.weigh(p, minus(x[:, 1:], p.reference)))
        rows = self._rows(u[..., None], x[:, 1:, :, None])[..., 0]
        return u, x, f, self._per_row(p, "min", -np.inf) - rows, self._per_row(p, "max", np.inf) - rows

    def solve(self, p: Problem, guess: Array = None, most: int | None = None) -> MPCSolution:
        """Solve a flat batch. An unsolved problem gets the target input, moved inside the input limits."""
        xp = namespace(p.A)
        with np.errstate(all="ignore"):
            u, x, f, lower, upper = self.vectors(p)
            v, y, status, iterations = self.qp.solve(f, lower, upper, guess, most)
            du, dx = self.push_forward(v)
            u, x, unsolved = u + du, x + dx, (status != 0)[:, None, None]
            if unsolved.any():
                u = xp.where(
                    unsolved, _within(zeros(u, 1, 1, self.m) if p.u_target is None else p.u_target, p), u
                )
                drive = apply(p.B, u) if p.c is None else apply(p.B, u) + p.c
                x = xp.where(unsolved, rollout(p.A, p.x0[:, 0] + zeros(u, len(u), 1), drive, self.steps), x)
                y = xp.where(unsolved[:, 0], 0.0, y)
        return MPCSolution(_within(u, p) if p.u_soft is None else u, x, status, iterations, y)


def minus(value: Array, target: Array) -> Array:
    """value - target, where None is a target of zero."""
    return value if target is None else value - target


def _within(u: Array, p: Problem) -> Array:
    u = u if p.u_min is None else namespace(u).maximum(u, p.u_min)
    return u if p.u_max is None else namespace(u).minimum(u, p.u_max)
