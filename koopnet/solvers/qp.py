"""Batches of dense, strictly convex quadratic programs, solved by DAQP, and their sensitivities."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import daqp
import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.solvers.algebra import cholesky, inverse_of_lower, namespace, times, transpose, zeros
from koopnet.solvers.interior_point import interior_point
from koopnet.solvers.status import Status

TOLERANCE = 1e-11
"""How far a limit may be crossed, as a fraction of the size of the unconstrained solution."""
_GROUP = 32
_NEAR = 64
_UPPER, _LOWER, _SOFT = np.intc(1), np.intc(3), np.intc(8)
_EXITS = {1: Status.SOLVED, 2: Status.SOLVED, -1: Status.INFEASIBLE, -4: Status.ITERATION_LIMIT}


class QPSolution(NamedTuple):
    """v (B, N), multipliers y (B, rows), positive at an upper bound, and status and iterations (B,)."""

    v: Array
    y: Array
    status: Array
    iterations: Array


class QP:
    """Minimises v'Hv / 2 + f'v subject to lower ≤ G v - compliance y ≤ upper, for multipliers y.

    A row with compliance ρ > 0 is soft: crossing its bound by s costs s² / 2ρ. The solvers see the scaled
    problem, in which H is the identity and each row has unit length, so their tolerances have no units.
    Arrays go to DAQP, and tensors to the interior-point method.

    Args:
        H: Shape (b, N, N), with b = 1 if the batch shares it. Raises LinAlgError unless positive definite.
        G: Shape (b, rows, N).
        compliance: Shape (b, rows).

    Attributes:
        smallest_pivot: From 1 down to 0, or NaN. A solve loses about as many digits as it has leading zeros.
        basis: The matrix (b, N, N) that turns scaled variables into v.
        scale: What each row (b, rows) is multiplied by.
        G: The scaled rows; `compliance` likewise.
    """

    def __init__(self, H: Array, G: Array, compliance: Array) -> None:
        xp, factor = namespace(H), cholesky(H)
        self.smallest_pivot = float((factor.diagonal(0, -2, -1) ** 2 / H.diagonal(0, -2, -1)).min())
        self.H, self.basis = H, transpose(inverse_of_lower(factor))
        self.G = G @ self.basis
        norms = xp.sqrt(xp.einsum("bij,bij->bi", self.G, self.G))
        self._unreachable = norms == 0
        self.scale = 1 / (norms + self._unreachable)
        self.G *= self.scale[..., None]
        self.compliance = compliance * self.scale**2

    def solve(self, f: Array, lower: Array, upper: Array, guess: Array, most: int | None) -> QPSolution:
        """Solve for f (B, N) and bounds (B, rows), in at most `most` iterations.

        `guess` is None, or multipliers (B, rows) whose signs say which bounds are likely to be active.
        """
        xp = namespace(f)
        f, lower, upper = times(f, self.basis), lower * self.scale, upper * self.scale
        if xp is np and len(f) == 1 and ((lower < (free := self.G[0] @ -f[0])) & (free < upper)).all():
            v = times(-f, transpose(self.basis))  # a controller's usual step, which meets no limit
            return QPSolution(v, np.zeros(lower.shape), np.zeros(1, np.int64), np.zeros(1, np.int64))
        pull = xp.minimum(xp.maximum(zeros(f, 1), lower), upper)
        size = xp.amax(abs(xp.concatenate([f, pull / (1 + self.compliance)], -1)), -1)[:, None]
        size += size == 0
        f, lower, upper = f / size, lower / size, upper / size
        if unreachable := self._unreachable.any():  # no input moves these rows, so they are settled here
            crossed = xp.where(self._unreachable, -pull / size, 0.0)
            lower, upper = (xp.where(self._unreachable, s * np.inf, b) for s, b in ((-1, lower), (1, upper)))
        if not xp.isfinite(size).all():  # their v will not be finite, and the solvers are spared it
            f, lower, upper = (xp.where(xp.isfinite(size), value, 0.0) for value in (f, lower, upper))
        if isinstance(f, Tensor):
            w, y, status, iterations = interior_point(self, f, lower, upper, guess, most, TOLERANCE)
        else:
            w, y, status, iterations = self._daqp(f, lower, upper, guess, most)
        if unreachable:
            soft = self.compliance > 0
            y = y + soft * crossed / (self.compliance + ~soft)
            status[(~soft & (abs(crossed) > TOLERANCE)).any(-1)] = Status.INFEASIBLE
        v = times(w * size, transpose(self.basis))
        if not xp.isfinite(v).all():
            status[~xp.isfinite(v).all(-1)] = Status.FAILED
        return QPSolution(v, y * size * self.scale, status, iterations)

    def sensitivity(self, y: Array, g: Array) -> tuple[Array, Array]:
        """The changes in v and y when f changes by g (B, N), at a solution with multipliers y."""
        dw, dy = self.on_active_set(y != 0, times(g, self.basis), zeros(y, *y.shape), 1e-15)
        return times(dw, transpose(self.basis)), dy * self.scale

    def on_active_set(self, active: Array, f: Array, bound: Array, ridge: float) -> tuple[Array, Array]:
        """The scaled problem's solution and y with only the `active` rows (B, rows), held at `bound`.

        A tiny `ridge` makes y unique when active rows depend on each other.
        """
        xp = namespace(f)
        w, y = -f, zeros(f, *active.shape)
        if len(f) == 1:
            rows = self.G[0][active[0]]
            schur = rows @ rows.T + xp.diag(self.compliance[active] + ridge)
            y[active] = xp.linalg.solve(schur, rows @ w[0] - bound[active])
            return w - y @ self.G[0], y
        counts, softness = active.sum(-1), self.compliance + ridge + y
        order, members = xp.argsort(counts), xp.argsort(~active * 1, -1)
        group = len(f) if xp is torch else _GROUP  # problems with alike counts waste little on padding
        for problems in (order[start : start + group] for start in range(0, len(f), group)):
            if count := int(counts[problems[-1]]):
                chosen = problems[:, None], members[problems, :count]
                real, rows = active[chosen], self.G[chosen[0] % len(self.G), chosen[1]]
                rows[~real] = 0
                schur = rows @ transpose(rows)
                schur.reshape(len(rows), -1)[:, :: count + 1] += softness[chosen] + ~real
                right = rows @ w[problems, :, None] - xp.where(real, bound[chosen], 0.0)[..., None]
                found = xp.linalg.solve(schur, right)
                y[chosen] = found[..., 0]
                w[problems] -= (transpose(found) @ rows)[:, 0]
        return w, y

    def _daqp(self, f: Array, lower: Array, upper: Array, guess: Array, most: int | None) -> QPSolution:
        """Give DAQP those problems whose solution without limits crosses one."""
        found = QPSolution(-f, np.zeros(lower.shape), *np.zeros((2, len(f)), np.int64))
        values = times(found.v, transpose(self.G))
        crossed = (values > upper) | (values < lower)
        crossing = crossed.any(-1).nonzero()[0].tolist()
        if not crossing:
            return found
        many = guess is None and len(crossing) >= _GROUP and len(self.G) == 1
        if many and 2 * (rows := _around(crossed.any(0))).sum() <= len(rows):
            found = self._on_rows(rows, f, lower, upper, most)
            values, guess = times(found.v, transpose(self.G)), found.y
            crossing = (((values > upper) | (values < lower)) & ~rows).any(-1).nonzero()[0].tolist()
        senses = np.zeros(lower.shape, np.intc) + _SOFT * (self.compliance > 0)
        if many and guess is None and self.G.shape[1] <= f.shape[1]:
            guess = self._likely_active(lower - values, upper - values)
        if guess is not None:
            senses += _UPPER * ((guess > 0) & (upper < np.inf)) + _LOWER * ((guess < 0) & (lower > -np.inf))
        shared = len(self.G) == len(self.compliance) == 1
        for i in crossing:
            workspace = self._shared if shared else Workspace(self, i)
            workspace.limit(most)
            answer = workspace.solve(f=f[i], blower=lower[i], bupper=upper[i], sense=senses[i])
            if answer[2] != Status.SOLVED and guess is not None:  # a guess may be a dependent set of rows
                answer = workspace.solve(f=f[i], blower=lower[i], bupper=upper[i], sense=senses[i] & _SOFT)
            found.v[i], found.y[i], found.status[i], found.iterations[i] = answer
        return found

    def _on_rows(self, rows: Array, f: Array, lower: Array, upper: Array, most: int | None) -> QPSolution:
        """The solutions with some of the rows alone. One that crosses no other row solves the whole QP.

        Over a long horizon most limits are never near, and DAQP would check them all at each iteration.
        """
        relaxed, y = copy.copy(self), np.zeros(lower.shape)
        relaxed.G, relaxed.compliance = self.G[:, rows], self.compliance[:, rows]
        vars(relaxed).pop("_shared", None)
        found = relaxed._daqp(f, lower[:, rows], upper[:, rows], None, most)
        y[:, rows] = found.y
        return found._replace(y=y)

    def _likely_active(self, down: Array, up: Array) -> Array:
        """Signs of the multipliers after a few over-relaxed ADMM steps from the solution without limits.

        On a batch these are matrix products, and they leave DAQP an iteration or two in place of dozens.
        """
        G, identity, point = self.G[0], np.eye(self.G.shape[1]), np.zeros(down.shape)
        response = identity - np.linalg.inv(identity + 4 * G @ G.T)
        for _ in range(6):
            inside = np.minimum(np.maximum(point, down), up)
            point += 1.7 * ((2 * inside - point) @ response - inside)
        return (point > up) * 1 - (point < down)

    @cached_property
    def _shared(self) -> "Workspace":
        return Workspace(self, 0)


def _around(rows: Array) -> Array:
    """A mask, widened. Rows are in order of time, and what a limit cuts from a step goes to those nearby."""
    return np.convolve(rows, np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR] > 0


class Workspace:
    """DAQP's form of one scaled problem. Unless given a `sense`, a solve starts from the last active set."""

    def __init__(self, qp: QP, index: int) -> None:
        G, compliance = (np.ascontiguousarray(value[index % len(value)]) for value in (qp.G, qp.compliance))
        free, size = np.full(len(G), np.inf), G.shape[1]
        self._data = {"H": np.eye(size), "f": np.zeros(size), "A": G, "bupper": free, "blower": -free}
        self._model, self._most = daqp.Model(), 0
        self._model.settings = {"primal_tol": TOLERANCE, "eps_prox": 0.0, "eq_reduction": -1}
        self._ready = self._model.setup(**self._data, sense=_SOFT * (compliance > 0))[0] >= 0
        if self._ready and compliance.any():
            self._model.soft_weights(rho_l=compliance, rho_u=compliance)

    def limit(self, iterations: int | None) -> None:
        """Bound the iterations of each solve. The default is ample for the problem's size."""
        most = 1000 + 10 * len(self._data["bupper"]) if iterations is None else iterations + 1
        if most != self._most:
            self._model.settings, self._most = {"iter_limit": most}, most

    def solve(self, **changes: Any) -> tuple[Array, Array, Status, int]:
        """The solution, y, status and iterations, after changing any of f, blower, bupper and sense."""
        self._data.update(changes)  # DAQP keeps pointers into them
        if not self._ready or self._model.update(**changes) < 0:
            return np.zeros_like(self._data["f"]), np.zeros_like(self._data["bupper"]), Status.FAILED, 0
        w, _, flag, facts = self._model.solve()
        return w, facts["lam"], _EXITS.get(flag, Status.FAILED), facts["iterations"]
