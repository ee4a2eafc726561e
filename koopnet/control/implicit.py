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
from koopnet.control._algebra import apply, namespace, stages, symmetric, times, transpose, zeros
from koopnet.control.condensed import Condensed, MPCSolution, Problem, minus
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
        outputs = tuple(torch.as_tensor(value).to(device, copy=True) for value in ctx.solution)
        ctx.mark_non_differentiable(*outputs[2:])
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, on_u: Array, on_x: Array, *_: Tensor) -> tuple[Tensor | None, ...]:
        if not isinstance(ctx.problem.A, Tensor):
            on_u, on_x = on_u.cpu().contiguous().numpy(), on_x.cpu().contiguous().numpy()
        status = ctx.solution.status
        if status.any() and (used := status * ((on_u != 0).any(2).any(1) | (on_x != 0).any(2).any(1))).any():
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
        xp, count, solved = namespace(on_u), len(on_u), (solution.status == 0)[:, None, None]
        self.p, self.on_start = p, on_x[:, :1]
        self.u, self.x = solution.u, solution.x if solved.all() else xp.where(solved, solution.x, 0.0)
        dv, dy = condensed.qp.sensitivity(solution.multipliers, condensed.pull_back(on_u, on_x[:, 1:]))
        self.du, self.dx = condensed.push_forward(dv)
        self.y, self.dy = condensed.by_limit(solution.multipliers), condensed.by_limit(dy)
        self.x_error, self.u_error = minus(self.x[:, 1:], p.reference), minus(self.u, p.u_target)
        self.Qdx = condensed.weigh(p, self.dx[:, 1:])
        forces = zeros(on_u, 2, *self.Qdx.shape)
        forces[0], forces[1] = condensed.weigh(p, self.x_error), self.Qdx + on_x[:, 1:]
        if "x" in self.y:
            forces[0] += self.y["x"]
            forces[1] += self.dy["x"]
        if condensed.gains is not None:  # stationarity in u, times K, turns A into the stable A + B K
            back = transpose(condensed.gains[:, 1:])
            forces[0, :, :-1] += apply(back, _on_inputs(apply(p.R, self.u_error), self.y)[:, 1:])
            forces[1, :, :-1] += apply(back, _on_inputs(apply(p.R, self.du) + on_u, self.dy)[:, 1:])
        closed, forces = condensed.closed, forces.reshape(2 * count, *forces.shape[2:])
        matrices = stages(closed if len(closed) == 1 else xp.concatenate([closed, closed]), condensed.steps)
        for k in range(condensed.steps - 1, 0, -1):
            forces[:, k - 1] += times(forces[:, k], matrices[k])
        self.costate, self.dcostate = forces[:count], forces[count:]

    def gradient(self, name: str) -> Array:
        """The gradient of one field of the problem, in that field's shape."""
        p, like = self.p, getattr(self.p, name)
        if name in ("A", "B"):
            value, change = (self.x[:, :-1], self.dx[:, :-1]) if name == "A" else (self.u, self.du)
            return _outer(self.dcostate, value, like) + _outer(self.costate, change, like)
        if name == "Q":
            dx = self.dx[:, 1:] * 1
            if p.terminal is not None:
                dx[:, -1] = 0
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
            return -self.Qdx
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
    if batch == 1 and steps > 1:
        left, right = left.swapaxes(0, 1), right.swapaxes(0, 1)
    left, right = (value.reshape(batch * steps, -1, value.shape[-1]) for value in (left, right))
    return (transpose(left) @ right).reshape(like.shape)
