"""MPC as one autograd operation, differentiated through its optimality conditions.

The conditions are linear on the active set. One more solve with them, for the incoming gradient, gives a
direction (du, dx, dλ, dy); each argument's gradient is the change along it in the Lagrangian's derivative.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from koopnet._arrays import Array
from koopnet.control._algebra import apply, as_array, namespace, symmetric, transpose, zeros
from koopnet.control.condensed import Condensed, costates, minus, weigh
from koopnet.control.problem import MPCSolution, Problem
from koopnet.control.status import explain
from koopnet.errors import SolverError

Solver = Callable[[Problem], tuple[Problem, Condensed, MPCSolution]]


def solve_differentiably(solver: Solver, arguments: Problem) -> MPCSolution:
    """Tensors that carry gradients to the tensors among `arguments`.

    `solver` takes `arguments`, and returns them as it reshaped them, their condensed form and the solution.
    """
    return MPCSolution(*_Implicit.apply(solver, *arguments))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solver: Solver, *arguments: Any) -> tuple[Tensor, ...]:
        ctx.problem, ctx.condensed, ctx.solution = solver(Problem(*arguments))
        ctx.save_for_backward(*(value if isinstance(value, Tensor) else None for value in arguments))
        device = next(value.device for value in arguments if isinstance(value, Tensor))
        outputs = tuple(
            torch.as_tensor(value).to(device, copy=True, memory_format=torch.contiguous_format)
            for value in ctx.solution
        )
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*outputs[2:])
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, on_u: Array, on_x: Array, *_: Tensor) -> tuple[Tensor | None, ...]:
        if not isinstance(ctx.problem.A, Tensor):
            on_u, on_x = as_array(on_u), as_array(on_x)
        on_u = zeros(ctx.solution.u, *ctx.solution.u.shape) if on_u is None else on_u
        status = ctx.solution.status
        if (
            status.any()
            and (
                used := status
                * sum((g != 0).any(2).any(1) for g in (on_u, on_x) if g is not None).clip(max=1)
            ).any()
        ):
            raise SolverError(
                "The loss depends on an MPC problem that was not solved, and so has no gradient. "
                f"{explain(used)} Or leave such problems out of the loss, by their status."
            )
        adjoint = _Adjoint(ctx.problem, ctx.condensed, ctx.solution, on_u, on_x)
        found = [
            torch.as_tensor(adjoint.gradient(name)).reshape(given.shape).to(given) if needed else None
            for name, given, needed in zip(
                Problem._fields, ctx.saved_tensors, ctx.needs_input_grad[1:], strict=True
            )
        ]
        return None, *found


class _Adjoint:
    def __init__(
        self, p: Problem, condensed: Condensed, solution: MPCSolution, on_u: Array, on_x: Array
    ) -> None:
        xp, solved = namespace(on_u), (solution.status == 0)[:, None, None]
        self.p, self.on_start = p, 0 if on_x is None else on_x[:, :1]
        self.u, self.x = solution.u, solution.x if solved.all() else xp.where(solved, solution.x, 0.0)
        if on_x is None and condensed.gains is None:
            on_v = on_u.reshape(len(on_u), -1)
        else:
            on_v = condensed.pull_back(on_u, 0 * self.x[:, 1:] if on_x is None else 1 * on_x[:, 1:])
        dv, dy = condensed.qp.sensitivity(solution.multipliers, on_v)
        self.du, self.dx = condensed.push_forward(dv)
        self.y, self.dy = condensed.rows.split(solution.multipliers), condensed.rows.split(dy)
        self.x_error, self.u_error = minus(self.x[:, 1:], p.reference), minus(self.u, p.u_target)
        force, dforce = weigh(p, self.x_error), weigh(p, self.dx[:, 1:])
        if on_x is not None:
            dforce += on_x[:, 1:]
        for total, y, u, extra in ((force, self.y, self.u_error, 0), (dforce, self.dy, self.du, on_u)):
            if "x" in y:
                total += y["x"]
            if condensed.gains is not None:  # stationarity in u, times K, turns A into the stable A + B K
                pushed = _on_inputs(apply(p.R, u) + extra, y)
                total[:, :-1] += apply(transpose(condensed.gains[:, 1:]), pushed[:, 1:])
        self.costate, self.dcostate = costates(condensed.closed, force), costates(condensed.closed, dforce)

    def gradient(self, name: str) -> Array:
        """The gradient of one field of the problem, in that field's shape."""
        p, like = self.p, getattr(self.p, name)
        if name in ("A", "B"):
            value, change = (self.x[:, :-1], self.dx[:, :-1]) if name == "A" else (self.u, self.du)
            return _outer(self.dcostate, value, like) + _outer(self.costate, change, like)
        if name == "Q":
            dx = self.dx[:, 1:]
            if p.terminal is not None:
                dx = namespace(dx).concatenate([dx[:, :-1], 0 * dx[:, -1:]], 1)
            return symmetric(_outer(dx, self.x_error, like))
        if name == "terminal":
            return symmetric(_outer(self.dx[:, -1:], self.x_error[:, -1:], like))
        if name == "R":
            return symmetric(_outer(self.du, self.u_error, like))
        return _sum_to(self._vector(name), like)

    def _vector(self, name: str) -> Array:
        p = self.p
        if name == "x0":
            return apply(transpose(p.A[:, :1]), self.dcostate[:, :1]) + self.on_start
        if name == "c":
            return self.dcostate
        if name == "reference":
            return -weigh(p, self.dx[:, 1:])
        if name == "u_target":
            return -apply(p.R, self.du)
        limit, side = ("du", "previous") if name == "u_previous" else name.split("_")
        if limit not in self.y:
            return zeros(p.A, *getattr(p, name).shape)
        y, dy = self.y[limit], self.dy[limit]
        if side == "previous":
            return -dy[:, :1]
        if side == "soft":
            return y * dy / getattr(p, name) ** 2
        return -dy * (y > 0 if side == "max" else y < 0)


def _on_inputs(force: Array, multipliers: dict[str, Array]) -> Array:
    """`force` (B, T, m), plus what the input and input-rate limits exert."""
    force = force + multipliers["u"]
    if "du" in multipliers:
        force += multipliers["du"]
        force[:, :-1] -= multipliers["du"][:, 1:]
    return force


def _sum_to(value: Array, like: Array) -> Array:
    shared = tuple(axis for axis in range(value.ndim) if like.shape[axis] == 1)
    return value.sum(shared, keepdims=True) if shared else value


def _outer(left: Array, right: Array, like: Array) -> Array:
    """Outer products of (B, T, i) and (B, T, j), summed over the axes that `like` (b, t, i, j) shares."""
    batch, steps = like.shape[:2]
    if batch == 1:
        left, right = left.swapaxes(0, 1), right.swapaxes(0, 1)
    left, right = (value.reshape(batch * steps, -1, value.shape[-1]) for value in (left, right))
    return (transpose(left) @ right).reshape(like.shape)
