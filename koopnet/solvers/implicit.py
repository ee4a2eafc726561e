"""MPC as one autograd operation, differentiated through its optimality conditions.

The conditions are linear on the active set. One more solve with them, for the incoming gradient, gives a
direction (du, dx, dλ, dy); each argument's gradient is the change along it in the Lagrangian's derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from koopnet._arrays import Array
from koopnet.errors import SolverError
from koopnet.solvers.algebra import apply, as_array, namespace, symmetric, transpose, zeros
from koopnet.solvers.condensed import Condensed, minus, weigh
from koopnet.solvers.problem import MPCSolution, Problem
from koopnet.solvers.status import explain

Solver = Callable[[Problem], tuple[Problem, Condensed, MPCSolution]]


def solve_differentiably(solver: Solver, arguments: Problem, batch: tuple[int, ...] = (-1,)) -> MPCSolution:
    """Tensors, of this batch shape, that carry gradients to the tensors among `arguments`.

    `solver` takes `arguments`, and returns them as it reshaped them, their condensed form and the solution.
    """
    tensors = {name: v for name, v in zip(Problem._fields, arguments, strict=True) if isinstance(v, Tensor)}
    return MPCSolution(*_Implicit.apply(partial(solver, arguments), batch, tuple(tensors), *tensors.values()))


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solve: Any, batch: tuple[int, ...], names: tuple[str, ...], *tensors: Tensor
    ) -> Any:
        ctx.problem, ctx.condensed, ctx.solution = solve()
        ctx.names = names
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        copies = (
            v.clone(memory_format=torch.contiguous_format) if isinstance(v, Tensor) else v.copy()
            for v in ctx.solution
        )
        beside = next((tensor for tensor in tensors if not tensor.is_cpu), tensors[0])
        outputs = tuple(_tensor(value, (*batch, *value.shape[1:]), beside) for value in copies)
        ctx.mark_non_differentiable(*outputs[2:])
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, on_u: Array, on_x: Array, *_: Tensor) -> tuple[Tensor | None, ...]:
        u, x, status = ctx.solution[:3]
        if not isinstance(u, Tensor):
            on_u, on_x = as_array(on_u), as_array(on_x)
        on_u = zeros(u, *u.shape) if on_u is None else on_u.reshape(u.shape)
        on_x = None if on_x is None else on_x.reshape(x.shape)
        if status.any():
            used = status * (sum((g != 0).sum((1, 2)) for g in (on_u, on_x) if g is not None) > 0)
            if used.any():
                raise SolverError(
                    "The loss depends on an MPC problem that was not solved, and so has no gradient. "
                    f"{explain(used)} Or leave such problems out of the loss, by their status."
                )
        adjoint = _Adjoint(ctx.problem, ctx.condensed, ctx.solution, on_u, on_x)
        found = [
            _tensor(adjoint.gradient(name), given.shape, given) if needed else None
            for name, given, needed in zip(
                ctx.names, ctx.saved_tensors, ctx.needs_input_grad[3:], strict=True
            )
        ]
        return None, None, None, *found


def _tensor(value: Array, shape: tuple[int, ...], beside: Tensor) -> Tensor:
    value = value.reshape(shape)
    tensor = value.detach() if isinstance(value, Tensor) else torch.from_numpy(value)
    return tensor if tensor.device == beside.device else tensor.to(beside.device)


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
        self.costate, self.dcostate = map(condensed.closed.backwards, (force, dforce))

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
