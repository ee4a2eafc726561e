"""A batched QP solver in torch alone: Mehrotra's interior-point method, then an exact active-set solve."""

from typing import Protocol

import torch
from torch import Tensor

from koopnet.solvers.algebra import identity, times
from koopnet.solvers.status import Status

_MOST_ITERATIONS = 100


class _Scaled(Protocol):
    """What the method needs of a scaled QP."""

    G: Tensor
    compliance: Tensor

    def on_active_set(
        self, active: Tensor, f: Tensor, bound: Tensor, ridge: float
    ) -> tuple[Tensor, Tensor]: ...


def interior_point(
    qp: _Scaled,
    f: Tensor,
    lower: Tensor,
    upper: Tensor,
    guess: Tensor | None,
    most: int | None,
    tolerance: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """v, y, status and iterations of scaled problems. A right `guess` of y's signs takes no iteration."""
    path = _CentralPath(qp, f, lower, upper)
    v, y = torch.zeros_like(f), torch.zeros_like(lower)
    status = torch.full((len(f),), Status.ITERATION_LIMIT, device=f.device)
    iterations = torch.zeros_like(status)
    sides = torch.zeros_like(y) if guess is None else guess.sign()
    stalled = torch.zeros_like(status, dtype=torch.bool)
    for iteration in range(1 + (most or _MOST_ITERATIONS)):
        running = status == Status.ITERATION_LIMIT
        if not running.any():
            break
        if iteration:
            stalled = path.advance(running)
            sides = path.sides()
            iterations += running
            status[running & stalled] = Status.FAILED
            status[running & path.infeasible(torch.where(stalled, 1e3, 1e7))] = Status.INFEASIBLE
            if not (running & ((path.gap() < 1e-4) | stalled)).any():
                continue
        bound = torch.where(sides > 0, upper, lower)
        active = (sides != 0) & bound.isfinite() & running[:, None]
        # Dependent active rows have many multipliers. Those near the path's own have the right signs.
        exact_v, exact_y = path.v, path.y * active * (iteration > 0)
        for _ in range(2):  # the second pass recovers the digits that large multipliers cancel
            stationarity, rows = path.conditions(exact_v, exact_y)
            dv, dy = qp.on_active_set(active, stationarity, bound - rows, 1e-12)
            exact_v, exact_y = exact_v + dv, exact_y + dy
        _, rows = path.conditions(exact_v, exact_y)
        feasible = (rows <= upper + tolerance) & (rows >= lower - tolerance)
        tight = ((rows - bound).abs() <= tolerance) & ((exact_y * sides >= -tolerance) | (lower == upper))
        solved = running & (feasible & (tight | ~active)).all(-1)
        v[solved], y[solved] = exact_v[solved], exact_y[solved]
        status[solved] = Status.SOLVED
    return v, y, status, iterations


class _CentralPath:
    """Iterates v, with a slack and a dual of shape (B, 2, rows) for the upper and the lower bounds."""

    def __init__(self, qp: _Scaled, f: Tensor, lower: Tensor, upper: Tensor) -> None:
        self.qp, self.f, self.v = qp, f, torch.zeros_like(f)
        self.sign = f.new_tensor([[1.0], [-1.0]])
        bound = torch.stack([upper, -lower], 1)
        self.finite = bound.isfinite()
        self.bound = torch.where(self.finite, bound, 0.0)
        self.slack = self.bound.abs() + 1
        self.dual = self.finite / self.slack

    @property
    def y(self) -> Tensor:
        return self.dual[:, 0] - self.dual[:, 1]

    def sides(self) -> Tensor:
        """1 where the upper bound looks active, -1 where the lower does, else 0."""
        return self.y.sign() * (self.y.abs() > torch.where(self.finite, self.slack, torch.inf).amin(1))

    def gap(self) -> Tensor:
        return self._mean(self.slack * self.dual)

    def conditions(self, v: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The Lagrangian's gradient, and the value that each row's bounds apply to."""
        qp = self.qp
        return v + self.f + times(y, qp.G), times(v, qp.G.mT) - qp.compliance * y

    def infeasible(self, size: Tensor) -> Tensor:
        """Whether the duals of the hard rows prove that no v up to `size` (B,) meets them."""
        dual = self.dual * (self.qp.compliance == 0)[:, None]
        leftover = times(dual[:, 0] - dual[:, 1], self.qp.G).abs().sum(-1)
        return (dual * self.bound).sum((1, 2)) < -size * leftover - 1e-10 * dual.sum((1, 2))

    def advance(self, running: Tensor) -> Tensor:
        """Take a predictor and a corrector step. Returns which problems could not."""
        qp, (stationarity, values) = self.qp, self.conditions(self.v, self.y)
        feasibility = (self.sign * values[:, None] + self.slack - self.bound) * self.finite
        stiffness = (self.dual / self.slack).sum(1)
        softening = 1 / (1 + qp.compliance * stiffness)
        factor, failed = torch.linalg.cholesky_ex(
            identity(self.f, self.f.shape[-1]) + qp.G.mT * (stiffness * softening)[:, None] @ qp.G
        )

        def direction(complementarity: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            push = (self.sign * (self.dual * feasibility - complementarity) / self.slack).sum(1)
            right = -stationarity - times(push * softening, qp.G)
            dv = torch.cholesky_solve(right[..., None], factor)[..., 0]
            rows = (times(dv, qp.G.mT) - qp.compliance * push) * softening
            slack = -(feasibility + self.sign * rows[:, None]) * self.finite
            dual = -(complementarity + self.dual * slack) / self.slack
            shrinking = torch.maximum(-slack / self.slack, -dual / (self.dual + ~self.finite)).amax((1, 2))
            return dv, slack, dual, (0.99 / shrinking.clamp(min=0.99))[:, None, None]

        _, slack, dual, length = direction(self.slack * self.dual)
        gap, reached = self.gap(), self._mean((self.slack + length * slack) * (self.dual + length * dual))
        centre = (reached**3 / gap**2).nan_to_num()[:, None, None]
        dv, slack, dual, length = direction((self.slack * self.dual + slack * dual - centre) * self.finite)
        stalled = (failed != 0) | ~(dv.sum(-1) + length[:, 0, 0]).isfinite()
        moves = (running & ~stalled)[:, None, None]
        self.v = torch.where(moves[:, 0], self.v + length[:, 0] * dv, self.v)
        self.slack = torch.where(moves, self.slack + length * slack, self.slack)
        self.dual = torch.where(moves, self.dual + length * dual, self.dual)
        return stalled

    def _mean(self, products: Tensor) -> Tensor:
        return products.sum((1, 2)) / self.finite.sum((1, 2)).clamp(min=1)
