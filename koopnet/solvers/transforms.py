"""Bases for autograd operations that read their arguments' entries, and yet work under `torch.func`."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from koopnet.errors import SolverError

transformed: Callable[[], bool] = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)
"""Whether a transform of `torch.func` may be running. Only speed depends on torch's private test."""


class Operation(torch.autograd.Function):
    """An operation whose `forward` takes no context, as `torch.func` requires."""

    def __init_subclass__(cls) -> None:
        forward: Any = cls.forward
        forward.__signature__ = inspect.signature(forward)  # `apply` asks for it on every call

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Keep nothing."""

    @staticmethod
    def jvp(*_: Any) -> NoReturn:
        raise SolverError("This layer has no forward-mode derivative. Use backward, grad or jacrev.")


class Batched(Operation):
    """An operation that takes any leading shape, so that vmap's axis is only one more."""

    @classmethod
    def vmap(cls, info: Any, dims: tuple[int | None, ...], *values: Any) -> tuple[Any, int | None]:
        pairs = zip(values, dims, strict=True)
        return cls.apply(
            *(in_front(v, d, info.batch_size) if isinstance(v, Tensor) else v for v, d in pairs)
        ), 0


class _Check(Batched):
    @staticmethod
    def forward(check: Callable[..., None], *tensors: Tensor) -> Tensor:
        check(*tensors)
        return torch.empty(0)

    @classmethod
    def vmap(cls, info: Any, dims: tuple[int | None, ...], *values: Any) -> tuple[Any, int | None]:
        return super().vmap(info, dims, *values)[0], None


def check_entries(check: Callable[..., None], *tensors: Tensor) -> None:
    """Call `check` on the tensors without their gradients. Under vmap they gain a leading axis."""
    (_Check.apply if transformed() else _Check.forward)(check, *(tensor.detach() for tensor in tensors))


def in_front(value: Tensor, dim: int | None, count: int) -> Tensor:
    """A tensor with the axis that vmap runs over first. It is repeated if it has none."""
    return value.expand(count, *value.shape) if dim is None else value.movedim(dim, 0)
