"""An MPC solve as one autograd operation, which also works under `torch.func`'s vmap, grad and jacrev."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.errors import SolverError
from koopnet.solvers.adjoint import Adjoint
from koopnet.solvers.algebra import as_array, namespace, zeros
from koopnet.solvers.condensed import Condensed
from koopnet.solvers.invariant import Invariant
from koopnet.solvers.problem import MPCSolution, Problem, Rows
from koopnet.solvers.status import explain
from koopnet.solvers.transforms import Operation, in_front, transformed


class Solved(NamedTuple):
    """A flat problem, its factors and its solution. `unsolved` is 0 where it is exact, else a status."""

    problem: Problem
    condensed: Condensed | Invariant | None
    solution: MPCSolution
    unsolved: Array


@dataclass
class Job:
    """How to solve the problem that some arrays and tensors describe.

    Attributes:
        shapes: The fields that are given, in order, each with the shape (t, ...) of one problem's value.
        batch: The leading shape of the results. A field has one value, or one for each problem.
        solve: Takes the given values.
        solved: What it returned, once it has run.
    """

    shapes: dict[str, tuple[int, ...]]
    batch: tuple[int, ...]
    solve: Callable[..., Solved]
    solved: Solved | None = None


def solve_differentiably(job: Job, *values: Array) -> MPCSolution:
    """The solution as tensors, which carry gradients to the tensors among `values`."""
    return MPCSolution(*(_Solve if transformed() else _SolveDirectly).apply(job, *values))


class _Solve(Operation):
    @staticmethod
    def forward(job: Job, *values: Array) -> tuple[Tensor, ...]:
        job.solved = job.solve(*values)
        tensors, results = [value for value in values if isinstance(value, Tensor)], list(job.solved.solution)
        beside = next((tensor for tensor in tensors if not tensor.is_cpu), tensors[0])
        if not isinstance(job.solved.condensed, Invariant):  # the backward pass needs them unchanged
            results = [
                v.clone(memory_format=torch.contiguous_format) if isinstance(v, Tensor) else v.copy()
                for v in results
            ]
        return tuple([_tensor(value, job.batch + value.shape[1:], beside) for value in results])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.job, *values = inputs
        ctx.constants = [None if isinstance(value, Tensor) else value for value in values]
        ctx.save_for_backward(*(value for value in values if isinstance(value, Tensor)))
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[2:])

    @staticmethod
    def backward(ctx: Any, on_u: Tensor | None, on_x: Tensor | None, *_: Tensor) -> tuple[Tensor | None, ...]:
        tensors = iter(ctx.saved_tensors)
        values = [next(tensors) if constant is None else constant for constant in ctx.constants]
        needed = [
            need and name in Problem._fields
            for name, need in zip(ctx.job.shapes, ctx.needs_input_grad[1:], strict=True)
        ]
        wanted = {name: v.shape for name, v, need in zip(ctx.job.shapes, values, needed, strict=True) if need}
        gradients = _Gradients.apply if torch.is_grad_enabled() or transformed() else _Gradients.forward
        found = iter(gradients(ctx.job, _Wanted(wanted), on_u, on_x, *values))
        return None, *(next(found) if need else None for need in needed)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], job: Job, *values: Array) -> tuple[Any, int]:
        return _Solve.apply(*_merged(job, info.batch_size, dims[1:], values)), 0


class _SolveDirectly(torch.autograd.Function):
    """`_Solve` in the older form, which costs less for each call but which `torch.func` refuses."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, ...]:
        _Solve.setup_context(ctx, inputs, output := _Solve.forward(*inputs))
        return output

    backward: Any = staticmethod(_Solve.backward)
    jvp: Any = staticmethod(_Solve.jvp)


@dataclass
class _Wanted:
    """The fields whose gradients are needed, and the shapes to give them."""

    shapes: dict[str, tuple[int, ...]]


class _Gradients(Operation):
    """The backward pass. Being an operation of its own, it can be vmapped, and can refuse a derivative."""

    @staticmethod
    def forward(job: Job, wanted: _Wanted, on_u: Array, on_x: Array, *values: Array) -> tuple[Tensor, ...]:
        solved = job.solved or job.solve(*values)  # vmap makes a new job
        flat = {
            name: (math.prod(shape) // math.prod(job.shapes[name]), *job.shapes[name])
            for name, shape in wanted.shapes.items()
        }
        found = _flat_gradients(solved, flat, on_u, on_x)
        given = dict(zip(job.shapes, values, strict=True))
        return tuple([_tensor(found[name], shape, given[name]) for name, shape in wanted.shapes.items()])

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise SolverError(
            "MPC has first derivatives only. For a second one, take finite differences of the gradient."
        )

    @staticmethod
    def vmap(
        info: Any, dims: tuple[int | None, ...], job: Job, wanted: _Wanted, *rest: Array
    ) -> tuple[Any, int]:
        count = info.batch_size
        incoming = (
            None if g is None else in_front(g, dim, count) for g, dim in zip(rest[:2], dims[2:4], strict=True)
        )
        merged, *values = _merged(job, count, dims[4:], rest[2:])
        each = _Wanted({name: (*merged.batch, *job.shapes[name]) for name in wanted.shapes})
        found = _Gradients.apply(merged, each, *incoming, *values)
        return tuple(
            value.reshape(count, -1, math.prod(shape)).sum(1).reshape(count, *shape)
            for value, shape in zip(found, wanted.shapes.values(), strict=True)
        ), 0


def _flat_gradients(
    solved: Solved, shapes: dict[str, tuple[int, ...]], on_u: Array, on_x: Array
) -> dict[str, Array]:
    """The gradients of some fields of the problem, in these shapes (b, t, ...)."""
    p, condensed, solution, unsolved = solved
    u, x = solution[:2]
    if not isinstance(u, Tensor):
        on_u, on_x = as_array(on_u), as_array(on_x)
    on_u = zeros(u, *u.shape) if on_u is None else on_u.reshape(u.shape)
    on_x = None if on_x is None else on_x.reshape(x.shape)
    if isinstance(condensed, Invariant):
        if on_x is None and all(shape == getattr(p, name).shape for name, shape in shapes.items()):
            return condensed.gradients(on_u, shapes)
        solution, condensed = condensed.solution(), Condensed(p, Rows(p, u.shape[1]))
    if unsolved.any():
        used = unsolved * (sum((g != 0).sum((1, 2)) for g in (on_u, on_x) if g is not None) > 0)
        if used.any():
            raise SolverError(
                "The loss depends on an MPC problem that was not solved, and so has no gradient. "
                f"{explain(used)} Or leave such problems out of the loss, by their status."
            )
    if condensed is None:
        return {name: zeros(u, *shape) for name, shape in shapes.items()}
    adjoint = Adjoint(p, condensed, solution._replace(status=unsolved), on_u, on_x)
    return {name: adjoint.gradient(name, shape) for name, shape in shapes.items()}


def _merged(job: Job, count: int, dims: tuple[int | None, ...], values: tuple[Array, ...]) -> tuple[Any, ...]:
    """The job and the values in which vmap's axis is one more axis of the batch."""
    problems, merged = math.prod(job.batch), []
    for value, dim, (name, shape) in zip(values, dims, job.shapes.items(), strict=True):
        if dim is not None or name in ("x0", "guess") or math.prod(value.shape) > math.prod(shape):
            value = (
                value.reshape(1, -1, *shape)
                if dim is None
                else value.movedim(dim, 0).reshape(count, -1, *shape)
            )
            value = namespace(value).broadcast_to(value, (count, problems, *shape))
        merged.append(value)
    return replace(job, batch=(count, *job.batch), solved=None), *merged


def _tensor(value: Array, shape: tuple[int, ...], beside: Tensor) -> Tensor:
    if isinstance(value, Tensor):
        return value.reshape(shape).detach().to(beside.device)
    tensor = torch.from_numpy(value.reshape(shape))
    return tensor if beside.is_cpu else tensor.to(beside.device)
