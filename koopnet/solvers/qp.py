"""Batches of strictly convex quadratic programs: what their dense and stage-wise forms share."""

import copy
from typing import NamedTuple, Self

import numpy as np

from koopnet._arrays import Array
from koopnet.solvers.algebra import namespace, zeros
from koopnet.solvers.problem import Rows
from koopnet.solvers.status import Status

TOLERANCE = 1e-11
"""How far a limit may be crossed, as a fraction of the size of the unconstrained solution."""
_NEGLIGIBLE, _UNREACHABLE_TOLERANCE = 1e-13, 1e-9


class QPSolution(NamedTuple):
    """v (B, N), multipliers y (B, rows), positive at an upper bound, and status and iterations (B,)."""

    v: Array
    y: Array
    status: Array
    iterations: Array


class QP:
    """Minimises v'Hv / 2 + f'v subject to lower ≤ G v - compliance y ≤ upper, for multipliers y.

    A row with compliance ρ > 0 is soft: crossing its bound by s costs s² / 2ρ. The solvers see the scaled
    problem in variables w, in which H is the identity and each row has unit length, so their tolerances have
    no units. A subclass holds H and G, with a first axis b = 1 if the batch shares them.

    Args:
        norms: The lengths (b, rows) of the rows in w, before they are scaled.
        rows: What the rows limit.

    Attributes:
        smallest_pivot: From 1 down to 0, or NaN. A solve loses about as many digits as it has leading zeros.
        unreachable: Which rows (b, rows) no variable moves, or None if there is none.
        scale: What each row (b, rows) is multiplied by.
        compliance: That of the scaled rows.
    """

    smallest_pivot: float

    def __init__(self, norms: Array, rows: Rows) -> None:
        self.norms, self.unreachable = norms, None
        if norms.min() <= _NEGLIGIBLE * norms.max():
            largest = rows.largest(norms)
            if (unreachable := norms <= _NEGLIGIBLE * largest).any():
                self.unreachable = unreachable
                norms = namespace(norms).where(unreachable, largest + (largest == 0), norms)
        self.scale = 1 / norms
        self.compliance = rows.compliance * self.scale**2

    def softened(self, compliance: Array) -> Self:
        """The same QP with another compliance (b, rows), before scaling."""
        other = copy.copy(self)
        other.compliance = compliance * self.scale**2
        return other

    def whiten(self, f: Array) -> Array:
        """A gradient on v (B, N), as one on w."""
        raise NotImplementedError

    def variables(self, w: Array) -> Array:
        """v (B, N) for scaled variables."""
        raise NotImplementedError

    def values(self, w: Array) -> Array:
        """The scaled rows (B, rows) at w (B, N)."""
        raise NotImplementedError

    def on_active_set(self, active: Array, f: Array, bound: Array, ridge: float) -> tuple[Array, Array]:
        """The scaled problem's solution and y with only the `active` rows (B, rows), held at `bound`.

        A tiny `ridge` makes y unique when active rows depend on each other.
        """
        raise NotImplementedError

    def _solve_scaled(
        self, f: Array, lower: Array, upper: Array, guess: Array, most: int | None
    ) -> QPSolution:
        raise NotImplementedError

    def solve(
        self, f: Array, lower: Array, upper: Array, rows: Rows, guess: Array, most: int | None
    ) -> QPSolution:
        """Solve for f (B, N) and bounds (B, rows), in at most `most` iterations.

        `guess` is None, or multipliers (B, rows) whose signs say which bounds are likely to be active.
        """
        xp = namespace(f)
        f, lower, upper = self.whiten(f), lower * self.scale, upper * self.scale
        if xp is np and len(f) == 1 and ((lower < (free := self.values(-f))) & (free < upper)).all():
            v = self.variables(-f)  # a controller's usual step, which meets no limit
            return QPSolution(v, np.zeros(lower.shape), np.zeros(1, np.int64), np.zeros(1, np.int64))
        pull = xp.minimum(xp.maximum(zeros(f, 1), lower), upper)
        if (unreachable := self.unreachable) is not None:  # no input moves these rows, so judge them here
            crossed, pull = xp.where(unreachable, -pull, 0.0), xp.where(unreachable, 0.0, pull)
            lower, upper = xp.where(unreachable, -np.inf, lower), xp.where(unreachable, np.inf, upper)
        size = xp.amax(abs(xp.concatenate([f, pull / (1 + self.compliance)], -1)), -1)[:, None]
        unit = size + (size == 0)
        f, lower, upper = f / unit, lower / unit, upper / unit
        if not xp.isfinite(size).all():  # their v will not be finite, and the solvers are spared it
            f, lower, upper = (xp.where(xp.isfinite(size), value, 0.0) for value in (f, lower, upper))
        w, y, status, iterations = self._solve_scaled(f, lower, upper, guess, most)
        v, y = self.variables(w * unit), y * unit
        if unreachable is not None:
            soft = self.compliance > 0
            y = y + soft * crossed / (self.compliance + ~soft)
            limit = abs(xp.where(crossed > 0, rows.upper, rows.lower)) * self.scale
            allowed = _UNREACHABLE_TOLERANCE * (limit + size * rows.largest(self.norms) * self.scale)
            status[(~soft & (abs(crossed) > allowed)).any(-1)] = Status.INFEASIBLE
        if not xp.isfinite(v).all():
            status[~xp.isfinite(v).all(-1)] = Status.FAILED
        return QPSolution(v, y * self.scale, status, iterations)

    def sensitivity(self, y: Array, g: Array) -> tuple[Array, Array]:
        """The changes in v and y when f changes by g (B, N), at a solution with multipliers y."""
        dw, dy = self.on_active_set(y != 0, self.whiten(g), zeros(y, *y.shape), 1e-15)
        return self.variables(dw), dy * self.scale
