"""The plainest MPC problem, one constant model with limits on its inputs alone, in few operations.

The QP's H and f are sums along the diagonals of one product of the model's responses, and the gradients run
back through that product. So the work on the states does not grow with the batch, but for the final rollout.
"""

import math
import operator
from collections.abc import Collection
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dgemm

from koopnet._arrays import Array
from koopnet.solvers.algebra import SINGULAR, sum_to, symmetric
from koopnet.solvers.condensed import SMALL, WELL_CONDITIONED
from koopnet.solvers.dense import DenseQP, least_move
from koopnet.solvers.problem import MPCSolution, Problem, Rows, within_limits

_PLAIN = ("A", "B", "Q", "R", "x0", "u_min", "u_max")
_other_fields = operator.attrgetter(*(name for name in Problem._fields if name not in _PLAIN))
_FEW_ENTRIES, _LARGEST_PRODUCT = 8000, 300_000
_triangle = lru_cache(8)(np.tri)


def is_invariant(p: Problem, steps: int) -> bool:
    """Whether `Invariant` takes this problem of NumPy arrays, and is quicker than `Condensed`."""
    n, m = p.B.shape[-2:]
    return (
        p.A.shape[:2] == p.B.shape[:2] == p.Q.shape[:2] == p.R.shape[:2] == (1, 1)
        and set(map(type, _other_fields(p))) == {type(None)}
        and all(limit is None or len(limit) <= len(p.x0) for limit in (p.u_min, p.u_max))
        and steps * m <= SMALL
        and steps**2 * m * (m + min(n, len(p.x0))) <= _LARGEST_PRODUCT
    )


class Invariant:
    """Condenses and solves such a problem. Inside, the inputs are ordered from the last step to the first.

    Attributes:
        solved: Whether every problem was well conditioned and solved. If not, `Condensed` must take over.
    """

    @np.errstate(all="ignore")
    def __init__(self, p: Problem, steps: int) -> None:
        A, B, x0 = p.A[0, 0], p.B[0, 0], p.x0[:, 0]
        (n, m), batch = B.shape, len(x0)
        self._p, self._basis = p, batch > n  # with more starts than states, take each state in turn instead
        self._responses = np.empty((steps, m + min(n, batch), n))  # to an impulse on each input, and to x0
        self._responses[0, :m], self._responses[0, m:] = B.T, A.T if self._basis else x0.dot(A.T)
        step = A.T.copy()
        for now, following in pairwise(self._responses):
            now.dot(step, following)
        self._impulses = self._responses[:, :m].reshape(-1, n)
        self._weighted = self._impulses.dot(p.Q[0, 0])
        sums = self._weighted.dot(self._responses.reshape(-1, n).T).reshape(steps, m, steps, -1)
        sums[0, :, 0, :m] += p.R[0, 0]
        sums = _sums_along_diagonals(sums)
        H, self._F = sums[..., :m].reshape(steps * m, -1), sums[:, :, -1, m:].reshape(steps * m, -1)
        bounds = np.empty((2, batch, steps, m))
        bounds[0, :, ::-1] = -np.inf if p.u_min is None else p.u_min
        bounds[1, :, ::-1] = np.inf if p.u_max is None else p.u_max
        f, solve = x0.dot(self._F.T) if self._basis else self._F.T, self._one if batch == 1 else self._many
        found = solve(H, f, *bounds.reshape(2, batch, -1))
        self.solved = found is not None
        if found is not None:
            self._u, self._y, self._iterations = found

    @np.errstate(all="ignore")
    def solution(self) -> MPCSolution:
        """The solution, in new arrays."""
        p, batch, steps = self._p, len(self._u), len(self._responses)
        u, y = (value.reshape(batch, steps, -1)[:, ::-1].copy() for value in (self._u, self._y))
        u, status = within_limits(u, p), np.zeros(batch, np.int64)
        x = _rollout(p.A[0, 0], p.B[0, 0], p.x0[:, 0], u)
        return MPCSolution(u, x, status, self._iterations, y.reshape(batch, -1))

    def _many(self, H: Array, f: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array] | None:
        rows = Rows(self._p, len(self._responses))
        try:
            self._qp: DenseQP | _OneQP = DenseQP(H[None], [None], rows)
        except SINGULAR:
            return None
        if not self._qp.smallest_pivot > WELL_CONDITIONED or self._qp.unreachable is not None:
            return None
        u, y, status, iterations = self._qp.solve(f, lower, upper, rows, None, None)
        return None if status.any() else (u, y, iterations)

    def _one(self, H: Array, f: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array] | None:
        factor, failed = lapack.dpotrf(H, lower=True)
        pivots = np.square(factor.diagonal()) / H.diagonal()
        if failed or not pivots[pivots.argmin()] > WELL_CONDITIONED:
            return None
        basis = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T
        scale, free = 1 / np.sqrt(np.square(basis).sum(1)), -f.dot(basis).dot(basis.T)
        self._qp = _OneQP(basis, basis * scale[:, None], scale)
        if not math.isfinite(np.vdot(free, free)):
            return None
        if found := least_move(self._qp.G, (lower - free)[0] * scale, (upper - free)[0] * scale):
            return free + basis.dot(found[0]), found[1][None] * scale, np.array([found[2]])
        return None

    def gradients(self, on_u: Array, names: Collection[str]) -> dict[str, Array]:
        """The gradients of these fields, and perhaps others, for a gradient (B, T, m) on the inputs."""
        p, responses, (batch, steps, m) = self._p, self._responses, on_u.shape
        A, x0, n = p.A[0, 0], p.x0[:, 0], responses.shape[-1]
        du, dy = self._qp.sensitivity(self._y, on_u[:, ::-1].reshape(batch, -1))
        on_F = du.T.dot(x0) if self._basis else du.T
        on_sums = np.zeros((steps, m, steps, responses.shape[1]))
        on_sums[..., :m] = du.T.dot(self._u).reshape(steps, m, steps, m)
        on_sums[:, :, -1, m:] = on_F.reshape(steps, m, -1)
        on_sums = _sums_along_diagonals(on_sums, upwards=True)
        on_product = on_sums.reshape(steps * m, -1)
        on_weighted = on_product.dot(responses.reshape(-1, n))
        forces = on_product.T.dot(self._weighted).reshape(responses.shape)
        forces[:, :m] += on_weighted.dot(p.Q[0, 0]).reshape(steps, m, n)
        for later, now in pairwise(forces[::-1].transpose(0, 2, 1)):
            dgemm(1.0, A.T, later, 1.0, now, 0, 0, 1)  # now += A' later, in one call
        on_A = forces[1:].reshape(-1, n).T.dot(responses[:-1].reshape(-1, n))
        on_A += forces[0, m:].T if self._basis else forces[0, m:].T.dot(x0)
        found = {
            "A": on_A,
            "B": forces[0, :m].T,
            "x0": du.dot(self._F) if self._basis else forces[0, m:].dot(A),
        }
        found |= {"Q": symmetric(self._impulses.T.dot(on_weighted)), "R": symmetric(on_sums[0, :, 0, :m])}
        for name, sign in (("u_min", -1), ("u_max", 1)):
            if name in names:
                pushed = (dy * (sign * self._y > 0)).reshape(on_u.shape)[:, ::-1]
                found[name] = -sum_to(pushed, getattr(p, name).shape)
        return found


class _OneQP(NamedTuple):
    """What `DenseQP` would hold for a single problem whose rows are its variables."""

    basis: Array
    G: Array
    scale: Array

    def sensitivity(self, y: Array, g: Array) -> tuple[Array, Array]:
        (active,), w, dy = y[0].nonzero(), -g[0].dot(self.basis), np.zeros(y.shape)
        if len(active):
            rows = self.G.take(active, 0)
            dy[0, active] = held = lapack.dposv(rows.dot(rows.T), rows.dot(w))[1]
            w -= held.dot(rows)
        return self.basis.dot(w)[None], dy * self.scale


def _sums_along_diagonals(blocks: Array, upwards: bool = False) -> Array:
    """For each block (T, ., T, .), the sum along its diagonal up to it, or from it. It may overwrite them."""
    steps, m, _, columns = blocks.shape
    if blocks.size > _FEW_ENTRIES:
        ordered = blocks[::-1, :, ::-1] if upwards else blocks
        for earlier, later in zip(ordered[:-1, :, :-1], ordered[1:, :, 1:], strict=True):
            later += earlier
        return blocks
    # Padded with zeros, and read in rows that are one block longer, the diagonals become columns.
    skewed, padded = np.zeros((steps, 2 * blocks[0].size + columns)), (steps, m, 2 * steps, columns)
    np.ndarray(padded, buffer=skewed)[:, :, :steps] = blocks
    sums = (_triangle(steps).T if upwards else _triangle(steps)).dot(skewed)
    return np.ndarray(padded, buffer=sums)[:, :, :steps]


def _rollout(A: Array, B: Array, x0: Array, u: Array) -> Array:
    """The states (B, T + 1, n), by one product for each step."""
    (batch, steps, m), n = u.shape, len(A)
    both, step = np.empty((steps + 1, n + m, batch)), np.concatenate([A, B], 1)
    both[0, :n], both[:-1, n:] = x0.T, u.transpose(1, 2, 0)
    for now, following in zip(both, both[1:, :n], strict=False):
        step.dot(now, following)
    return both[:, :n].transpose(2, 0, 1).copy()
