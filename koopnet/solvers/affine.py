"""The quick step of a linear controller: its QP's data are affine in the start and the references."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg.blas import ddot, dgemv, dscal

from koopnet._arrays import Array
from koopnet.solvers.condensed import Condensed
from koopnet.solvers.dense import LOWER, SOFT, UPPER, DenseQP, Workspace
from koopnet.solvers.problem import Problem

AFFINE_FIELDS = ("x0", "c", "reference", "reference0", "u_target", "u_previous")
_AROUND_ZERO, _SENSES = np.array([-5e-324, 0.0]), np.array([LOWER, 0, UPPER], np.intc)


def probes(p: Problem, shapes: Mapping[str, tuple[int, ...]]) -> tuple[Problem, int]:
    """A batch that gives an affine function of these fields entry by entry, and its size.

    Each problem but the last has one entry 1 and all other vectors zero. The last has only the fixed vectors.
    """
    count = 1 + sum(map(math.prod, shapes.values()))
    basis, start, fields = np.eye(count), 0, {}
    for name, shape in shapes.items():
        fields[name] = basis[:, start : (start := start + math.prod(shape))].reshape(count, *shape[1:])
    for name in AFFINE_FIELDS:
        if name not in shapes and getattr(p, name) is not None:
            fields[name] = basis[:, -1:, None] * getattr(p, name)
    return p._replace(**fields), count


class AffineSolver:
    """Solves one problem by one matrix product, and one warm DAQP solve if that plan crosses a limit.

    BLAS is called directly, since it costs less for each call than NumPy and never warns.

    Args:
        p: The problem, with a batch of 1.
        condensed: Its dense form.
        shapes: The fields that vary, in the order in which `solve` gets them.
    """

    def __init__(self, p: Problem, condensed: Condensed, shapes: Mapping[str, tuple[int, ...]]) -> None:
        qp, rows, (basis, count) = condensed.qp, condensed.rows, probes(p, shapes)
        assert isinstance(qp, DenseQP)
        u, x, f = condensed.origin(basis, count)
        free = rows.values(basis, u, x) * qp.scale - qp.values(qp.whiten(f))
        self._response, self._constant = np.asfortranarray(free[:-1].T), free[-1]
        at_zero = p._replace(u_previous=None if basis.u_previous is None else 0.0)
        (lower,), (upper,) = rows.margins(at_zero, np.zeros_like(u[:1]), np.zeros_like(x[:1]))
        size, self._scale = f.shape[1], qp.scale[0]
        self._lower, self._upper = lower * self._scale, upper * self._scale
        self._qp, self._shape, self._unscale = qp, u[:1].shape, 1 / self._scale[:size]
        self._inputs = np.asfortranarray(qp.G[0, :size])
        self._clip = (lower[:size], upper[:size]) if p.u_soft is None else None
        self._soft = SOFT * (qp.compliance[0] > 0) if qp.compliance.any() else None
        self._unreachable = None if qp.unreachable is None else qp.unreachable[0]
        self._idle: list[Workspace] = []

    def solve(self, entries: Array, guess: Array) -> tuple[Array, Array, int] | None:
        """u (1, T, m), the multipliers and the iterations. Or None, which leaves it to the general path."""
        free = dgemv(1.0, self._response, entries, 1.0, self._constant)
        if not ddot(free, free) < 1e200:
            return None
        down, up, u = self._lower - free, self._upper - free, free[: len(self._unscale)]
        size = max(down.item(down.argmax()), -up.item(up.argmin()))
        if size <= 0:
            y, iterations = np.zeros(guess.shape), 0
        elif found := self._on_limits(down, up, size, guess[0]):
            w, y, size, iterations = found
            u = dgemv(size, self._inputs, w, 1.0, u)
        else:
            return None
        u = u * self._unscale
        if self._clip is not None:
            u = np.minimum(np.maximum(u, self._clip[0]), self._clip[1])
        return u.reshape(self._shape), y, iterations

    def _on_limits(self, down: Array, up: Array, size: float, guess: Array) -> tuple[Any, ...] | None:
        """The least move that takes each row at least `down` and at most `up`, in units of its `size`."""
        if self._unreachable is not None and ((down > 0) | (up < 0))[self._unreachable].any():
            return None
        senses = _SENSES.take(_AROUND_ZERO.searchsorted(guess))
        if self._soft is not None:
            senses += self._soft
            size = (np.maximum(down, -up) / (1 + self._qp.compliance[0])).max()
        if not 1e-100 < size < 1e100:
            return None
        try:
            workspace = self._idle.pop()  # atomic, so no two threads get the same one
        except IndexError:
            workspace = Workspace(self._qp.G[0], self._qp.compliance[0])
        w, y, status, iterations = workspace.solve(
            blower=dscal(1 / size, down), bupper=dscal(1 / size, up), sense=senses
        )
        if status or not ddot(w, w) < 1e200:
            return None
        y = dscal(size, y * self._scale)[None]
        self._idle.append(workspace)
        return w, y, size, iterations
