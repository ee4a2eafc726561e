"""Batches of dense, strictly convex quadratic programs, solved by DAQP, and their sensitivities."""

from functools import cached_property
from typing import Any, NamedTuple

import daqp
import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.control._algebra import namespace, times, transpose, zeros
from koopnet.control.interior_point import interior_point
from koopnet.control.status import Status

TOLERANCE = 1e-10
"""How far a limit may be crossed, as a fraction of the size of the unconstrained solution."""
_UPPER, _LOWER, _SOFT = 1, 3, 8
_EXITS = {1: Status.SOLVED, 2: Status.SOLVED, -1: Status.INFEASIBLE, -4: Status.ITERATION_LIMIT}


class QPSolution(NamedTuple):
    """v (B, N), multipliers y (B, rows), positive at an upper bound, and status and iterations (B,)."""

    v: Array
    y: Array
    status: Array
    iterations: Array


class QP:
    """Minimises v'Hv / 2 + f'v subject to lower ≤ G v - compliance y ≤ upper, for multipliers y.

    A row with compliance ρ > 0 is soft: crossing its bound by s costs s² / 2ρ. Variables and rows are scaled
    to unit size here, so tolerances do not depend on the problem's units. Arrays go to DAQP, and tensors to
    the interior-point method.

    Args:
        H: Shape (b, N, N), with b = 1 if the batch shares it. Raises LinAlgError unless positive definite.
        G: Shape (b, rows, N).
        compliance: Shape (b, rows).
        box: Whether the first N rows of G are the identity.
    """

    def __init__(self, H: Array, G: Array, compliance: Array, box: bool) -> None:
        xp = namespace(H)
        self.box = H.shape[-1] if box else 0
        self.columns = H.diagonal(0, -2, -1) ** -0.5
        self.H = H * self.columns[:, None] * self.columns[..., None]
        self.factor = xp.linalg.cholesky(self.H)
        G = G * self.columns[:, None]
        norms = xp.sqrt((G * G).sum(-1))
        self.unreachable = norms == 0
        self.rows = 1 / (norms + self.unreachable)
        self.G = G * self.rows[..., None]
        self.compliance = compliance * self.rows**2

    @property
    def smallest_pivot(self) -> float:
        """From 1 down to 0. A solve loses about as many digits as this has leading zeros."""
        return float(self.factor.diagonal(0, -2, -1).min()) ** 2

    def solve(self, f: Array, lower: Array, upper: Array, guess: Array, most: int | None) -> QPSolution:
        """Solve for f (B, N) and bounds (B, rows), in at most `most` iterations.

        `guess` is None, or multipliers (B, rows) whose signs say which bounds are likely to be active.
        """
        xp = namespace(f)
        f, lower, upper = f * self.columns, lower * self.rows, upper * self.rows
        pull = xp.clip(zeros(f, 1), lower, upper)
        size = xp.maximum(xp.amax(abs(f), -1), xp.amax(abs(pull) / (1 + self.compliance), -1))[:, None]
        broken = ~xp.isfinite(size[:, 0])
        size = size + (size == 0)
        f, lower, upper = f / size, lower / size, upper / size
        unreachable = self.unreachable.any()
        if unreachable:  # no input moves these rows, so they are settled here
            crossed = xp.where(self.unreachable, -pull / size, 0.0)
            lower, upper = (xp.where(self.unreachable, s * np.inf, b) for s, b in ((-1, lower), (1, upper)))
        if broken.any():
            f, lower, upper = (xp.where(broken[:, None], 0.0, value) for value in (f, lower, upper))
        if isinstance(f, Tensor):
            v, y, status, iterations = interior_point(self, f, lower, upper, guess, most, TOLERANCE)
        else:
            v, y, status, iterations = self._daqp(f, lower, upper, guess, most)
        if unreachable:
            soft = self.compliance > 0
            y = y + soft * crossed / (self.compliance + ~soft)
            status[(~soft & (abs(crossed) > TOLERANCE)).any(-1)] = Status.INFEASIBLE
        v, y = v * size * self.columns, y * size * self.rows
        status[broken | ~xp.isfinite(v).all(-1)] = Status.FAILED
        return QPSolution(v, y, status, iterations)

    def sensitivity(self, y: Array, g: Array) -> tuple[Array, Array]:
        """The changes in v and y when f changes by g (B, N), at a solution with multipliers y."""
        dv, dy = self.on_active_set(y != 0, g * self.columns, zeros(y, *y.shape), 1e-14)
        return dv * self.columns, dy * self.rows

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """L⁻ᵀ and G L⁻ᵀ, for H = L Lᵀ. The second ends in a row of zeros, to pad with."""
        inverse = transpose(namespace(self.H).linalg.inv(self.factor))
        rows = zeros(inverse, len(inverse), self.G.shape[1] + 1, self.G.shape[2])
        rows[:, :-1] = self.G @ inverse
        return inverse, rows

    def on_active_set(self, active: Array, f: Array, bound: Array, ridge: float) -> tuple[Array, Array]:
        """v and y of the scaled problem whose `active` rows (B, rows) equal `bound`, with no other limits.

        A tiny relative `ridge` makes y unique when active rows depend on each other.
        """
        xp = namespace(f)
        inverse, whitened = self._whitened
        w, y = times(f, inverse), zeros(f, *active.shape)
        if count := int(active.sum(-1).max()):
            problems = torch.arange(len(f), device=f.device) if xp is torch else np.arange(len(f))
            chosen = problems[:, None], xp.argsort(~active * 1, -1)[:, :count]
            real = active[chosen]
            W = whitened[chosen[0] % len(whitened), xp.where(real, chosen[1], -1)]
            schur = W @ transpose(W)
            diagonal = (self.compliance + y)[chosen] + ~real + ridge * schur.diagonal(0, -2, -1)
            schur.reshape(len(f), -1)[:, :: count + 1] += diagonal
            right = -(W @ w[..., None]) - xp.where(real, bound[chosen], 0.0)[..., None]
            found = xp.linalg.solve(schur, right)
            y[chosen] = found[..., 0]
            w = w + (transpose(found) @ W)[:, 0]
        return -times(w, transpose(inverse)), y

    def _daqp(self, f: Array, lower: Array, upper: Array, guess: Array, most: int | None) -> QPSolution:
        count, shared = len(f), len(self.H) == 1 and len(self.compliance) == 1
        found = QPSolution(np.empty_like(f), np.empty_like(lower), *np.zeros((2, count), np.int64))
        senses = np.zeros(lower.shape, np.intc) + np.intc(_SOFT) * (self.compliance > 0)
        if guess is not None:
            senses += _UPPER * ((guess > 0) & (upper < np.inf)) + _LOWER * ((guess < 0) & (lower > -np.inf))
        for i in range(count):
            workspace = self.workspace if shared else Workspace(self, i)
            workspace.limit(most)
            answer = workspace.solve(f=f[i], blower=lower[i], bupper=upper[i], sense=senses[i])
            if answer[2] != Status.SOLVED and guess is not None:  # a guess may be a dependent set of rows
                answer = workspace.solve(sense=senses[i] & _SOFT)
            found.v[i], found.y[i], found.status[i], found.iterations[i] = answer
        return found

    @cached_property
    def workspace(self) -> "Workspace":
        """The factorisation that a batch, or a controller's successive steps, share."""
        return Workspace(self, 0)


class Workspace:
    """DAQP's factorisation of one scaled problem. It starts each solve from the last one's active set."""

    def __init__(self, qp: QP, index: int) -> None:
        H, G, compliance = (
            np.ascontiguousarray(value[index % len(value)]) for value in (qp.H, qp.G, qp.compliance)
        )
        free = np.full(len(G), np.inf)
        self._data = {"H": H, "f": np.zeros(len(H)), "A": G[qp.box :], "bupper": free, "blower": -free}
        self._model, self._most = daqp.Model(), 0
        self._model.settings = {"primal_tol": TOLERANCE, "eps_prox": 0.0, "eq_reduction": -1}
        self._ready = self._model.setup(**self._data, sense=np.intc(_SOFT) * (compliance > 0))[0] >= 0
        if self._ready and compliance.any():
            self._model.soft_weights(rho_l=compliance, rho_u=compliance)

    def limit(self, iterations: int | None) -> None:
        """Bound the iterations of each solve. The default is ample for the problem's size."""
        most = 1000 + 10 * len(self._data["bupper"]) if iterations is None else iterations + 1
        if most != self._most:
            self._model.settings, self._most = {"iter_limit": most}, most

    def solve(self, **changes: Any) -> tuple[Array, Array, Status, int]:
        """v, y, the status and the iterations, after changing any of f, blower, bupper and sense."""
        self._data.update(changes)  # DAQP keeps pointers into them
        if not self._ready or self._model.update(**changes) < 0:
            return np.zeros_like(self._data["f"]), np.zeros_like(self._data["bupper"]), Status.FAILED, 0
        v, _, flag, facts = self._model.solve()
        return v, facts["lam"], _EXITS.get(flag, Status.FAILED), facts["iterations"]
