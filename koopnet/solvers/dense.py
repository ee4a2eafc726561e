"""Dense QPs. Arrays go to DAQP, a dual active-set solver, and tensors to an interior-point method."""

import copy
from typing import Any

import daqp
import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from koopnet._arrays import Array
from koopnet.solvers.algebra import cholesky, inverse_of_lower, join, namespace, times, transpose, zeros
from koopnet.solvers.interior_point import interior_point
from koopnet.solvers.problem import Rows
from koopnet.solvers.qp import QP, TOLERANCE, QPSolution
from koopnet.solvers.status import Status

_GROUP = 32
_NEAR = 64
_ADMM_STEPS = 14
UPPER, LOWER, SOFT = np.intc(1), np.intc(3), np.intc(8)
_SETTINGS = {"primal_tol": TOLERANCE, "eps_prox": 0.0, "eq_reduction": -1}
_EXITS = {1: Status.SOLVED, 2: Status.SOLVED, -1: Status.INFEASIBLE, -4: Status.ITERATION_LIMIT}
_INEXACT, _ACCEPTABLE = 4, 1e-8
"""DAQP's exit when rounding keeps it from its tolerance, and how far a limit may then be crossed."""


class DenseQP(QP):
    """A QP whose matrices are formed.

    Args:
        H: Shape (b, N, N). Raises LinAlgError unless it is positive definite.
        blocks: The rows of G, in blocks (b, ..., N). None stands for the identity.
        rows: What they limit.

    Attributes:
        basis: The matrix (b, N, N) that turns scaled variables into v.
        G: The scaled rows.
    """

    def __init__(self, H: Array, blocks: list[Array], rows: Rows) -> None:
        xp, factor, size = namespace(H), cholesky(H), H.shape[-1]
        self.smallest_pivot = float((factor.diagonal(0, -2, -1) ** 2 / H.diagonal(0, -2, -1)).min())
        self.H, self.basis = H, transpose(inverse_of_lower(factor))
        G = join([self.basis if G is None else G.reshape(len(G), -1, size) @ self.basis for G in blocks], 1)
        super().__init__(xp.sqrt(xp.einsum("bij,bij->bi", G, G)), rows)
        self.G = G * (self.scale if self.unreachable is None else self.scale * ~self.unreachable)[..., None]
        self._idle: list[Workspace] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}  # also for a copy, whose rows or compliance may change

    def whiten(self, f: Array) -> Array:
        return times(f, self.basis)

    def variables(self, w: Array) -> Array:
        return times(w, transpose(self.basis))

    def values(self, w: Array) -> Array:
        return times(w, transpose(self.G))

    def on_active_set(self, active: Array, f: Array, bound: Array, ridge: float) -> tuple[Array, Array]:
        xp = namespace(f)
        w, y = -f, zeros(f, *active.shape)
        if len(f) == 1:
            rows = self.G[0][active[0]]
            schur = rows @ rows.T + xp.diag(self.compliance[active] + ridge)
            y[active] = xp.linalg.solve(schur, rows @ w[0] - bound[active])
            return w - y @ self.G[0], y
        if xp is np and len(self.G) == len(self.compliance) == 1 and active.shape[1] <= 2 * len(f):
            y = _shared_multipliers(self.G[0], self.compliance[0] + ridge, active, self.values(w) - bound)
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

    def _solve_scaled(
        self, f: Array, lower: Array, upper: Array, guess: Array, most: int | None
    ) -> QPSolution:
        """Give DAQP those problems whose solution without limits crosses one."""
        if isinstance(f, Tensor):
            return QPSolution(*interior_point(self, f, lower, upper, guess, most, TOLERANCE))
        found = QPSolution(-f, np.zeros(lower.shape), *np.zeros((2, len(f)), np.int64))
        values = self.values(found.v)
        crossed = (values > upper) | (values < lower)
        crossing = crossed.any(-1).nonzero()[0].tolist()
        if not crossing:
            return found
        many = guess is None and len(crossing) >= _GROUP and len(self.G) == len(self.compliance) == 1
        if many and 2 * (rows := _around(crossed.any(0))).sum() <= len(rows):
            found = self._on_rows(rows, f, lower, upper, most)
            values, guess = self.values(found.v), found.y
            crossing = (((values > upper) | (values < lower)) & ~rows).any(-1).nonzero()[0].tolist()
        if many and guess is None and self.G.shape[1] <= f.shape[1]:
            down, up = lower - values, upper - values
            guess, exact = self._confirmed(self._likely_active(down, up), down, up)
            found.v[exact] -= guess[exact] @ self.G[0]
            found.y[exact], found.iterations[exact] = guess[exact], crossed.any(-1)[exact]
            crossing = (crossed.any(-1) & ~exact).nonzero()[0].tolist()
        cold = senses = np.zeros(lower.shape, np.intc) + SOFT * (self.compliance > 0)
        if guess is not None:
            senses = (
                cold + UPPER * ((guess > 0) & (upper < np.inf)) + LOWER * ((guess < 0) & (lower > -np.inf))
            )
        solver, shared = self._borrow(), len(self.G) == len(self.compliance) == 1
        soft = self.compliance.any()
        for i in crossing:
            own = {} if shared else {"A": np.ascontiguousarray(self.G[i % len(self.G)])}
            if own and soft:  # penalties are part of a workspace's set-up
                solver = Workspace(own.pop("A"), self.compliance[i % len(self.compliance)])
            solver.limit(most)
            answer = solver.solve(f=f[i], blower=lower[i], bupper=upper[i], sense=senses[i], **own)
            if answer[2] != Status.SOLVED:
                # A guess may be a dependent set of rows. So may those whose bounds meet, which DAQP would
                # hold as equalities from the start, and then refuse in place of proving them infeasible.
                apart = np.maximum(upper[i], lower[i] + 2 * TOLERANCE * abs(lower[i]).clip(1, 1e300))
                if (senses[i] != cold[i]).any() or (apart != upper[i]).any():
                    answer = solver.solve(f=f[i], blower=lower[i], bupper=apart, sense=cold[i], **own)
            found.v[i], found.y[i], found.status[i], found.iterations[i] = answer
        if shared and not found.status.any():
            self._idle.append(solver)
        return found

    def _confirmed(self, sides: Array, down: Array, up: Array) -> tuple[Array, Array]:
        """Hold the guessed rows at their bounds: a better guess, and where that is the exact multipliers."""
        bound: Array = np.where(sides > 0, up, down)
        y = _shared_multipliers(self.G[0], self.compliance[0] + 1e-15, sides != 0, -bound)
        moved = -y @ self.G[0] @ self.G[0].T - self.compliance * y
        crossed = (moved > up + TOLERANCE) * 1 - (moved < down - TOLERANCE)
        loose = (y * sides < 0) | ((sides != 0) & ~(abs(moved - bound) <= TOLERANCE))
        return np.where(loose, 0, y) + crossed, ~(loose | (crossed != 0)).any(-1)

    def _borrow(self) -> "Workspace":
        """A workspace that no other thread is using. A list's `pop` and `append` are atomic."""
        try:
            return self._idle.pop()
        except IndexError:
            return Workspace(self.G[0], self.compliance[0])

    def _on_rows(self, rows: Array, f: Array, lower: Array, upper: Array, most: int | None) -> QPSolution:
        """The solutions with some of the rows alone. One that crosses no other row solves the whole QP.

        Over a long horizon most limits are never near, and DAQP would check them all at each iteration.
        """
        relaxed, y = copy.copy(self), np.zeros(lower.shape)
        relaxed.G, relaxed.compliance = self.G[:, rows], self.compliance[:, rows]
        found = relaxed._solve_scaled(f, lower[:, rows], upper[:, rows], None, most)
        y[:, rows] = found.y
        return found._replace(y=y)

    def _likely_active(self, down: Array, up: Array) -> Array:
        """Signs of the multipliers after a few over-relaxed ADMM steps from the solution without limits.

        On a batch these are matrix products, and they leave DAQP little or nothing to do.
        """
        G, identity = self.G[0], np.eye(self.G.shape[1])
        response = (identity - np.linalg.inv(identity + 4 * G @ G.T)).astype(np.float32)
        down, up = down.astype(np.float32), up.astype(np.float32)
        point = np.zeros_like(down)
        for _ in range(_ADMM_STEPS):
            inside = np.minimum(np.maximum(point, down), up)
            point += 1.7 * ((2 * inside - point) @ response - inside)
        return (point > up) * 1 - (point < down)


def _shared_multipliers(G: Array, softness: Array, active: Array, excess: Array) -> Array:
    """The y (B, rows) that remove the active rows' excess, from one table of the rows' inner products."""
    gram, y = G @ G.T + np.diag(softness), np.zeros(active.shape)
    members, excess, ends = active.nonzero()[1], excess[active], active.sum(-1).cumsum().tolist()
    for start, end in zip([0, *ends], ends, strict=False):
        if end > start:
            schur, right = gram.take(members[start:end], 0).take(members[start:end], 1), excess[start:end]
            _, found, failed = lapack.dposv(schur, right)
            right[:] = np.linalg.pinv(schur) @ right if failed else found  # it fails on dependent rows
    y[active] = excess
    return y


def _around(rows: Array) -> Array:
    """A mask, widened. Rows are in order of time, and what a limit cuts from a step goes to those nearby."""
    return np.convolve(rows, np.ones(2 * _NEAR + 1))[_NEAR:-_NEAR] > 0


def least_move(G: Array, down: Array, up: Array) -> tuple[Array, Array, int] | None:
    """The shortest w with down ≤ G w ≤ up for rows of unit length, y and the iterations; None on failure."""
    size, zero = max(down[down.argmax()], -up[up.argmin()]), np.zeros(G.shape[1])
    if size <= 0:
        return zero, np.zeros(len(G)), 0
    w, _, flag, facts = daqp.solve(np.eye(len(zero)), zero, G, up / size, down / size, **_SETTINGS)
    return (w * size, facts["lam"] * size, facts["iterations"]) if flag == 1 else None


class Workspace:
    """DAQP's form of one scaled problem. Unless given a `sense`, a solve starts from the last active set."""

    def __init__(self, G: Array, compliance: Array) -> None:
        G, compliance = np.ascontiguousarray(G), np.ascontiguousarray(compliance)
        free, size = np.full(len(G), np.inf), G.shape[1]
        self._data = {"H": np.eye(size), "f": np.zeros(size), "A": G, "bupper": free, "blower": -free}
        self._model, self._most, self._compliance = daqp.Model(), 0, compliance
        self._model.settings = _SETTINGS
        self._ready = self._model.setup(**self._data, sense=SOFT * (compliance > 0))[0] >= 0
        if self._ready and compliance.any():
            self._model.soft_weights(rho_l=compliance, rho_u=compliance)
        self.limit(None)

    def limit(self, iterations: int | None) -> None:
        """Bound the iterations of each solve. The default is ample for the problem's size."""
        most = 1000 + 10 * len(self._data["bupper"]) if iterations is None else iterations + 1
        if most != self._most:
            self._model.settings, self._most = {"iter_limit": most}, most

    def solve(self, **changes: Any) -> tuple[Array, Array, Status, int]:
        """The solution, y, status and iterations, after changing any of A, f, blower, bupper and sense."""
        self._data.update(changes)  # DAQP keeps pointers into them
        if not self._ready or self._model.update(**changes) < 0:
            return np.zeros_like(self._data["f"]), np.zeros_like(self._data["bupper"]), Status.FAILED, 0
        w, _, flag, facts = self._model.solve()
        if flag == _INEXACT:
            values = self._data["A"] @ w - self._compliance * facts["lam"]
            if np.maximum(values - self._data["bupper"], self._data["blower"] - values).max() < _ACCEPTABLE:
                return w, facts["lam"], Status.SOLVED, facts["iterations"]
        return w, facts["lam"], _EXITS.get(flag, Status.FAILED), facts["iterations"]
