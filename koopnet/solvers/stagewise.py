"""A QP that is solved stage by stage, so that time and memory are linear in the horizon.

With the right active limits, the solution is one banded linear system. They are guessed from a warm start,
and corrected a few times. If that does not settle, PIQP's interior-point method finds them. Both work only on
the stages up to the last limit that matters, since the optimal feedback is exact after it.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from koopnet._arrays import Array
from koopnet.solvers.algebra import apply, join, series, transpose, widen
from koopnet.solvers.feedback import Feedback
from koopnet.solvers.problem import Problem, Rows
from koopnet.solvers.qp import QP, TOLERANCE, QPSolution
from koopnet.solvers.recursion import Recursion
from koopnet.solvers.sparse import solve_sparse
from koopnet.solvers.status import Status

_CORRECTIONS, _SPARE_STAGES = 8, 20
_RIDGE, _ROUNDING = 1e-13, 1e-13


class StagewiseQP(QP):
    """The QP about the optimal feedback, as one matrix for each stage. It takes NumPy arrays.

    A stage's matrix maps its state s and its variables w to its rows and to the next s. Each state is divided
    by its largest deviation when w is white noise, so that all are without units.
    """

    def __init__(self, p: Problem, feedback: Feedback, closed: Recursion, rows: Rows) -> None:
        factor = np.linalg.cholesky(feedback.curvature)
        self.smallest_pivot = (factor.diagonal(0, -2, -1) ** 2 / feedback.curvature.diagonal(0, -2, -1)).min()
        self._basis, size = transpose(np.linalg.inv(factor)), closed.A.shape[-1]
        step = np.concatenate([closed.A, feedback.B @ self._basis], -1)
        J = _stage_rows(p, rows, np.concatenate([feedback.K, self._basis], -1), step)
        covariance = _covariances(closed.A, step[..., size:])
        variance = ((J[..., :size] @ covariance) * J[..., :size]).sum(-1) + (J[..., size:] ** 2).sum(-1)
        index = np.arange(len(rows.later))
        self._by_stage = np.hstack([index[where].reshape(rows.steps, -1) for where in rows.slices.values()])
        self._by_row = np.argsort(self._by_stage.ravel())
        super().__init__(self._in_rows(np.sqrt(variance.clip(0))), rows)
        J *= (self.scale if self.unreachable is None else self.scale * ~self.unreachable)[
            :, self._by_stage, None
        ]
        deviation = np.sqrt(covariance.diagonal(0, -2, -1).max(1))[:, None, None]
        step /= transpose(np.where(deviation > 0, deviation, np.inf))
        self._stages = join([J, step], 2)
        self._stages[..., :size] *= deviation
        self._stages[:, 0, :, :size] = self._stages[:, -1, -size:] = 0  # the first s is zero, the last unused
        self._size, self._closed = size, Recursion(self._stages[..., -size:, :size], rows.steps)
        if not np.isfinite(self._stages.sum()):
            self.smallest_pivot = np.nan

    def _in_rows(self, by_stage: Array) -> Array:
        return by_stage.reshape(len(by_stage), -1)[:, self._by_row]

    def whiten(self, f: Array) -> Array:
        return apply(transpose(self._basis), f.reshape(len(f), len(self._by_stage), -1)).reshape(f.shape)

    def variables(self, w: Array) -> Array:
        return apply(self._basis, w.reshape(len(w), len(self._by_stage), -1)).reshape(w.shape)

    def values(self, w: Array) -> Array:
        w = w.reshape(len(w), len(self._by_stage), -1)
        return self._in_rows(_values(self._stages, self._closed, w))

    def _problem(self, i: int) -> "_Stages":
        stages, compliance = self._stages[i % len(self._stages)], self.compliance[i % len(self.compliance)]
        closed = self._closed if len(self._stages) == 1 else Recursion(self._closed.A[i : i + 1], len(stages))
        return _Stages(stages, closed, compliance[self._by_stage])

    def on_active_set(self, active: Array, f: Array, bound: Array, ridge: float) -> tuple[Array, Array]:
        w, y, order = -f, np.zeros(active.shape), self._by_stage
        distance = bound - self.values(w)
        for i in active.any(-1).nonzero()[0]:
            move, y[i, order], _ = self._problem(i).hold(active[i, order], distance[i, order], None, ridge)
            w[i] += move.ravel()
        return w, y

    def _solve_scaled(
        self, f: Array, lower: Array, upper: Array, guess: Array, most: int | None
    ) -> QPSolution:
        found = QPSolution(-f, np.zeros(lower.shape), *np.zeros((2, len(f)), np.int64))
        values, order = self.values(found.v), self._by_stage
        down, up = lower - values, upper - values
        for i in ((down > TOLERANCE) | (up < -TOLERANCE)).any(-1).nonzero()[0]:
            sides = np.zeros(order.shape) if guess is None else np.sign(guess[i, order])
            answer = self._problem(i).solve(down[i, order], up[i, order], sides, most)
            found.v[i] += answer.v.ravel()
            found.y[i, order], found.status[i], found.iterations[i] = answer[1:]
        return found


class _Stages:
    """One problem: minimise |w|² / 2 within bounds (T, r) on its rows."""

    def __init__(self, stages: Array, closed: Recursion, compliance: Array) -> None:
        self.stages, self.closed, self.compliance = stages, closed, compliance
        self.size, self.inputs = closed.A.shape[-1], stages.shape[-1] - closed.A.shape[-1]

    def solve(self, lower: Array, upper: Array, sides: Array, most: int | None) -> QPSolution:
        """The solution, from a guess of which bounds are active: 1 for an upper one, -1 for a lower."""
        crossed = (upper < -TOLERANCE) * 1 - (lower > TOLERANCE)
        sides = sides * np.isfinite(np.where(sides > 0, upper, lower))
        found = self._correct(
            lower, upper, sides if sides.any() else crossed, None, min(most or 99, _CORRECTIONS)
        )
        steps, count, needed = len(lower), found.iterations, _length(crossed | (sides != 0))
        length = 0
        while found.status != Status.SOLVED and (most is None or count < most):
            length = max(2 * needed + _SPARE_STAGES, 4 * length)
            length = steps if 2 * length > steps else length
            first = (value[:length] for value in (self.stages, lower, upper, self.compliance))
            w, y, status, iterations = solve_sparse(*first, most=most and most - count)
            w, y, count = widen(w, steps, self.inputs), widen(y, steps, y.shape[-1]), count + iterations
            if status != Status.SOLVED:
                return QPSolution(w, y, status, count)
            found = self._correct(lower, upper, np.sign(y), y, _CORRECTIONS // 2)
            values = _values(self.stages[None], self.closed, w[None])[0]
            needed = _length((values > upper + TOLERANCE) | (values < lower - TOLERANCE))
            if found.status != Status.SOLVED and needed <= length:  # degenerate, so PIQP's accuracy must do
                found = QPSolution(w, y, status, 0)
        return found._replace(iterations=count)

    def _correct(self, lower: Array, upper: Array, sides: Array, start: Array, most: int) -> QPSolution:
        """The primal-dual active-set method: hold the rows that are crossed, and free those that pull."""
        for iteration in range(1, most + 1):
            active, bound = sides != 0, np.where(sides > 0, upper, lower)
            w, y, values = self.hold(active, bound, start, _RIDGE)
            tolerance = TOLERANCE * max(1.0, abs(w).max())
            if not (abs(values - bound)[active] <= tolerance).all():  # the active rows contradict each other
                break
            kept = active & ((y * sides >= -tolerance) | (lower == upper))
            better = np.where(kept, sides, (values > upper + tolerance) * 1 - (values < lower - tolerance))
            if (better == sides).all():
                return QPSolution(w, y, Status.SOLVED, iteration)
            sides = better
        return QPSolution(w, y, Status.ITERATION_LIMIT, iteration)

    def hold(self, active: Array, bound: Array, start: Array, ridge: float) -> tuple[Array, Array, Array]:
        """w, y and the rows' values, with the active rows at their bounds.

        Dependent rows have many multipliers, of which the ridge picks those nearest to `start`. The unknowns
        of a stage are s, the multipliers of its active rows, and the costate; w is eliminated.
        """
        size, steps, length = self.size, len(active), _length(active)
        w, y = np.zeros((steps, self.inputs)), np.zeros(active.shape)
        if not length:
            return w, y, y
        width = int(active.sum(-1).max())
        chosen = np.arange(length)[:, None], np.argsort(~active[:length], -1, kind="stable")[:, :width]
        real = active[chosen]
        M = np.concatenate([self.stages[chosen] * real[..., None], self.stages[:length, -size:]], 1)
        M[-1, width:] = 0
        softness, bound = np.where(real, self.compliance[chosen], 1.0), np.where(real, bound[chosen], 0.0)
        factors, pivots, band = _factorise(M, size, softness + ridge)
        right, z = np.zeros((2, length, band + 1))
        rows, costates = slice(size, size + width), slice(size + width, None)
        if start is not None:
            z[:, rows] = start[chosen] * real
        moves = -(z[:, None, size:] @ M[..., size:])[:, 0]
        for refinement in range(3):  # later passes remove the ridge's bias, and recover cancelled digits
            right[:, size:] = -(M @ np.hstack([z[:, :size], moves])[..., None])[..., 0]
            right[:, rows] += bound + softness * z[:, rows]
            right[:-1, costates] += z[1:, :size]
            if refinement and abs(right[:, size:]).max() <= _ROUNDING * abs(moves).max():
                break
            right[:, :size] = -(z[:, None, size:] @ M[..., :size])[:, 0]
            right[1:, :size] += z[:-1, costates]
            change = lapack.dgbtrs(factors, band, band, right.ravel(), pivots)[0].reshape(z.shape)
            z += change
            moves -= (change[:, None, size:] @ M[..., size:])[:, 0]
        w[:length], y[chosen] = moves, z[:, rows] * real
        return w, y, _values(self.stages[None], self.closed, w[None])[0] - self.compliance * y


def _factorise(M: Array, size: int, softness: Array) -> tuple[Array, Array, int]:
    """The LU factors, pivots and bandwidth of the optimality conditions, in LAPACK's band storage."""
    length, block = len(M), size + M.shape[1]
    band, rows = block - 1, slice(size, size + softness.shape[1])
    storage = np.zeros((length, block, 3 * band + 1))
    stage, column, entry = storage.strides
    blocks = as_strided(storage[..., 2 * band :], (length, block, block), (stage, column - entry, entry))
    blocks[:, size:, :size], blocks[:, :size, size:] = M[..., :size], transpose(M[..., :size])
    blocks[:, size:, size:] = -M[..., size:] @ transpose(M[..., size:])
    storage[:, rows, 2 * band] -= softness
    storage[0, :size, 2 * band] = storage[-1, -size:, 2 * band] = 1
    storage[1:, :size, 2 * band - size] = storage[:-1, -size:, 2 * band + size] = -1
    factors, pivots, _ = lapack.dgbtrf(storage.reshape(length * block, -1).T, band, band, overwrite_ab=True)
    return factors, pivots, band


def _values(stages: Array, closed: Recursion, w: Array) -> Array:
    """The rows (B, T, r) at w (B, T, m)."""
    size = closed.A.shape[-1]
    s = series(w, len(w), w.shape[1] + 1, size)
    s[:, 1:] = apply(stages[..., -size:, size:], w)
    return apply(stages[..., :-size, :], np.concatenate([closed.forwards(s)[:, :-1], w], -1))


def _stage_rows(p: Problem, rows: Rows, u: Array, step: Array) -> Array:
    """Each stage's rows (b, T, r, size + m), from the matrices that map its s and w to u and the next s."""
    (n, m), blocks = p.B.shape[-2:], [u]
    if "du" in rows.limited:
        blocks.append((u - np.eye(m, u.shape[-1], n))[:, :, rows.limited["du"]])
    if "x" in rows.limited:
        blocks.append(step[:, :, rows.limited["x"]])
    if "g" in rows.limited:
        g = np.zeros((1, rows.steps, 1, 1)) if p.D is None else p.D @ u
        blocks.append(g if p.C is None else g + widen(p.C, None, u.shape[-1]))
    J = join(blocks, 2)
    return J + np.zeros((len(u), 1, 1, 1))


def _covariances(closed: Array, drive: Array) -> Array:
    """The covariance (b, T, size, size) of s_0 to s_{T-1}, from s_0 = 0, when w is white noise."""
    found = np.zeros(closed.shape)
    found[:, 1:] = (drive @ transpose(drive))[:, :-1]
    each = list(found.swapaxes(0, 1))
    for F, now, following in zip(closed.swapaxes(0, 1), each, each[1:], strict=False):
        following += F @ now @ transpose(F)
    return found


def _length(mask: Array) -> int:
    """The number of stages up to the last in which the mask (T, r) holds."""
    return int(mask.any(-1).nonzero()[0].max(initial=-1)) + 1
