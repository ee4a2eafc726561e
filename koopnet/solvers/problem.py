"""An MPC problem, its solution, and its limits as the rows of a QP."""

import copy
import operator
from typing import NamedTuple

import numpy as np

from koopnet._arrays import Array
from koopnet.solvers.algebra import apply, join, namespace, transpose, zeros


class Problem(NamedTuple):
    """The arguments of `solve_mpc`, checked: float64 arrays or tensors, and None where left out.

    Each has shape (b, t, ...). b is 1 or the batch size, and t is 1 or the horizon. Weights are symmetric.
    Step k holds the terms in u_k and x_{k+1}, except that C and N multiply x_k. Without `u_previous` the
    first change of input is free, and without `reference0` the reference of x_0 is that of x_1.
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
    C: Array = None
    D: Array = None
    g_min: Array = None
    g_max: Array = None
    g_soft: Array = None
    S: Array = None
    N: Array = None
    reference0: Array = None


LIMITS = ("u", "du", "x", "g")
LIMIT_FIELDS = tuple(f"{name}_{suffix}" for name in LIMITS for suffix in ("min", "max", "soft"))
_limits_of = operator.attrgetter(*LIMIT_FIELDS)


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


class Rows:
    """The limited quantities, each step by step: every input, changes of inputs, states, and g = C x + D u.

    Attributes:
        limited: For "u", "du", "x" and "g", if they have rows, the components that do.
        lower: Each row's limit, shape (b, rows); `upper` likewise.
        compliance: The reciprocal of each row's penalty, shape (b, rows). Zero if it is hard.
        later: For each row, the row that limits the same thing one step later, or itself at the end.
    """

    def __init__(self, p: Problem, steps: int) -> None:
        n, m = p.B.shape[-2:]
        self.steps, self.sizes = steps, {"u": m, "du": m, "x": n}
        self.limited = {"u": list(range(m))}
        for name in ("du", "x"):
            sides = [getattr(p, f"{name}_{side}") for side in ("min", "max")]
            if finite := [(abs(side) < np.inf).any(0).any(0) for side in sides if side is not None]:
                mask = (zeros(p.A, self.sizes[name]) + finite[0] + finite[-1]).tolist()
                if any(mask):
                    self.limited[name] = [i for i, limited in enumerate(mask) if limited]
        if (matrix := p.D if p.C is None else p.C) is not None and matrix.shape[-2]:
            self.sizes["g"], self.limited["g"] = matrix.shape[-2], list(range(matrix.shape[-2]))
        self.slices: dict[str, slice] = {}
        later: list[int] = []
        for name, components in self.limited.items():
            width, start = len(components), len(later)
            self.slices[name] = where = slice(start, start + steps * width)
            later += [*range(start + width, where.stop), *range(where.stop - width, where.stop)]
        self.later = np.array(later)
        self._read(p)

    def at(self, p: Problem) -> "Rows":
        """The same rows, with the limits and penalties of p."""
        if all(map(operator.is_, self._fields, _limits_of(p))):
            return self
        rows = copy.copy(self)
        rows._read(p)
        return rows

    def _read(self, p: Problem) -> None:
        self._fields = _limits_of(p)
        self.lower, self.upper = self._gather(p, "min", -np.inf), self._gather(p, "max", np.inf)
        self.compliance = 1 / self._gather(p, "soft", np.inf)

    def _gather(self, p: Problem, suffix: str, default: float) -> Array:
        values = {name: getattr(p, f"{name}_{suffix}") for name in self.limited}
        batch = max(1 if value is None else len(value) for value in values.values())
        rows = zeros(p.A, batch, len(self.later)) + default
        for name, value in values.items():
            if value is not None:
                value = value if value.shape[-1] == 1 else value[..., self.limited[name]]
                rows[:, self.slices[name]] = (
                    value + zeros(rows, self.steps, len(self.limited[name]))
                ).reshape(len(value), -1)
        return rows

    def margins(self, p: Problem, u: Array, x: Array) -> tuple[Array, Array]:
        """How far down and up each row (B, rows) may move from inputs (B, T, m) and states (B, T + 1, n)."""
        values = self.values(p, u, x)
        lower, upper = self.lower - values, self.upper - values
        if "du" in self.limited and p.u_previous is None:
            first = slice(start := self.slices["du"].start, start + len(self.limited["du"]))
            lower[:, first], upper[:, first] = -np.inf, np.inf
        return lower, upper

    def values(self, p: Problem, u: Array, x: Array) -> Array:
        """The rows (B, rows) of inputs (B, T, m) and states (B, T + 1, n)."""
        blocks = [u]
        if "du" in self.limited:
            blocks.append(changes(u, p.u_previous)[..., self.limited["du"]])
        if "x" in self.limited:
            blocks.append(x[:, 1:, self.limited["x"]])
        if "g" in self.limited:
            blocks.append(sum(apply(M, value) for M, value in ((p.C, x[:, :-1]), (p.D, u)) if M is not None))
        return join([block.reshape(len(u), -1) for block in blocks], 1)

    def exert(self, p: Problem, y: dict[str, Array], on_u: Array, on_x: Array) -> None:
        """Add the forces of `split` multipliers to those on the inputs (B, T, m) and on x_1 to x_T."""
        on_u += y["u"]
        if "du" in y:
            add_changes_transposed(on_u, y["du"])
        if "x" in y:
            on_x += y["x"]
        if "g" in y and p.C is not None:
            on_x[:, :-1] += apply(transpose(p.C), y["g"])[:, 1:]
        if "g" in y and p.D is not None:
            on_u += apply(transpose(p.D), y["g"])

    def split(self, rows: Array) -> dict[str, Array]:
        """Values (B, rows), as (B, T, m) for "u" and "du", (B, T, n) for "x" and (B, T, r) for "g"."""
        found = {}
        for name, components in self.limited.items():
            found[name] = block = rows[:, self.slices[name]].reshape(len(rows), self.steps, -1)
            if len(components) < self.sizes[name]:
                found[name] = zeros(rows, len(rows), self.steps, self.sizes[name])
                found[name][..., components] = block
        return found

    def largest(self, rows: Array) -> Array:
        """Values (b, rows), each replaced by the largest that its component has over the horizon."""
        blocks = (rows[:, where].reshape(len(rows), self.steps, -1) for where in self.slices.values())
        spread = (namespace(rows).amax(block, 1)[:, None] + zeros(rows, self.steps, 1) for block in blocks)
        return join([block.reshape(len(rows), -1) for block in spread], 1)


def changes(u: Array, previous: Array) -> Array:
    """u_k - u_{k-1} for inputs (B, T, ...). The first is zero if `previous` is None."""
    first = u[:, :1] - (u[:, :1] if previous is None else previous)
    return namespace(u).concatenate([first, u[:, 1:] - u[:, :-1]], 1)


def add_changes_transposed(on_u: Array, on_changes: Array) -> None:
    """Add to the forces on the inputs (B, T, ...) what forces on their changes amount to."""
    on_u += on_changes
    on_u[:, :-1] -= on_changes[:, 1:]


def within_limits(u: Array, p: Problem) -> Array:
    """Inputs (B, T, m), clipped."""
    u = u if p.u_min is None else namespace(u).maximum(u, p.u_min)
    return u if p.u_max is None else namespace(u).minimum(u, p.u_max)
