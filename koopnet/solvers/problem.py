"""An MPC problem, its solution, and its limits as the rows of a QP."""

from typing import NamedTuple

import numpy as np

from koopnet._arrays import Array
from koopnet.solvers.algebra import namespace, zeros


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


class Rows:
    """The limited quantities, in order: every input, then changes of inputs, then states, each step by step.

    Attributes:
        limited: For "u", "du" and "x", if they have rows, the components that do.
        compliance: The reciprocal of each row's penalty, shape (b, rows). Zero if it is hard.
        later: For each row, the row that limits the same thing one step later, or itself at the end.
    """

    def __init__(self, p: Problem, steps: int) -> None:
        n, m = p.B.shape[-2:]
        self.steps, self._sizes = steps, {"u": m, "du": m, "x": n}
        self.limited = {"u": list(range(m))}
        for name in ("du", "x"):
            sides = [getattr(p, f"{name}_{side}") for side in ("min", "max")]
            if finite := [(abs(side) < np.inf).any(0).any(0) for side in sides if side is not None]:
                mask = (zeros(p.A, self._sizes[name]) + finite[0] + finite[-1]).tolist()
                if any(mask):
                    self.limited[name] = [i for i, limited in enumerate(mask) if limited]
        self._lower, self._upper = self._gather(p, "min", -np.inf), self._gather(p, "max", np.inf)
        self.compliance = 1 / self._gather(p, "soft", np.inf)
        later: list[int] = []
        for width in map(len, self.limited.values()):
            start, end = len(later), len(later) + steps * width
            later += [*range(start + width, end), *range(end - width, end)]
        self.later = np.array(later)

    def _gather(self, p: Problem, suffix: str, default: float) -> Array:
        values, blocks = [getattr(p, f"{name}_{suffix}") for name in self.limited], []
        batch = max(1 if value is None else len(value) for value in values)
        for (name, components), value in zip(self.limited.items(), values, strict=True):
            block = zeros(p.A, batch, self.steps, self._sizes[name])
            block += default if value is None else value
            blocks.append(block[..., components].reshape(batch, -1))
        return namespace(p.A).concatenate(blocks, 1)

    def of(self, u: Array, x: Array) -> Array:
        """The rows (b, rows, r) of inputs (b, T, m, r) and of the limited states that follow them."""
        xp, blocks = namespace(u), [u]
        if "du" in self.limited:
            blocks.append(xp.concatenate([u[:, :1], u[:, 1:] - u[:, :-1]], 1)[:, :, self.limited["du"]])
        if "x" in self.limited:
            blocks.append(x)
        return xp.concatenate([block.reshape(len(u), -1, u.shape[-1]) for block in blocks], 1)

    def margins(self, u: Array, x: Array, previous: Array) -> tuple[Array, Array]:
        """How far down and up each row (B, rows) may move from inputs (B, T, m) and states (B, T, n)."""
        values = self.of(u[..., None], x[..., self.limited.get("x", []), None])[..., 0]
        lower, upper = self._lower - values, self._upper - values
        if components := self.limited.get("du"):
            first = slice(self.steps * u.shape[-1], self.steps * u.shape[-1] + len(components))
            before = None if previous is None else (previous + zeros(u, u.shape[-1]))[:, 0, components]
            for bound, free in ((lower, -np.inf), (upper, np.inf)):
                bound[:, first] = free if before is None else bound[:, first] + before
        return lower, upper

    def split(self, rows: Array) -> dict[str, Array]:
        """Values (B, rows), as (B, T, m) for "u" and "du" and (B, T, n) for "x"."""
        found, start = {}, 0
        for name, components in self.limited.items():
            end = start + self.steps * len(components)
            found[name] = zeros(rows, len(rows), self.steps, self._sizes[name])
            found[name][..., components] = rows[:, start:end].reshape(len(rows), self.steps, -1)
            start = end
        return found
