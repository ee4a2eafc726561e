"""The boundary of the public API: NumPy or tensors in, the same kind out, shapes checked."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet.errors import ArgumentError

Array = Any
"""A tensor, a NumPy array, or nested sequences of numbers."""


@dataclass(frozen=True)
class ArrayKind:
    """What a caller passed, and so what it gets back."""

    numpy: bool
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, *values: Array) -> "ArrayKind":
        """Tensors if any value is one; float32 only if every floating-point array is."""
        tensors = [v for v in values if isinstance(v, Tensor)]
        widths = [v.element_size() for v in tensors if v.is_floating_point()]
        widths += [v.itemsize for v in values if isinstance(v, np.ndarray) and v.dtype.kind == "f"]
        dtype = torch.float32 if widths and max(widths) <= 4 else torch.float64
        return cls(not tensors, dtype, tensors[0].device if tensors else torch.device("cpu"))

    def tensor(self, value: Array, name: str) -> Tensor:
        """The argument called `name`, as a tensor of this dtype and device."""
        return as_tensor(value, name).to(self.device, self.dtype)

    def restore(self, result: Tensor) -> Array:
        """A result, as the caller's kind of array."""
        result = result.to(self.device, self.dtype)
        return result.detach().numpy() if self.numpy else result

    def gradients(self) -> AbstractContextManager[Any]:
        """A context that records no graph when the result will be NumPy."""
        return torch.set_grad_enabled(torch.is_grad_enabled() and not self.numpy)


def as_tensor(value: Array, name: str) -> Tensor:
    """A floating-point tensor as it is; anything else as a float64 copy."""
    if isinstance(value, Tensor) and not value.is_complex():
        return value if value.is_floating_point() else value.double()
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must be an array of real numbers; got {value!r:.80}.") from None


def check_last_axis(value: Tensor, name: str, labels: Sequence[str]) -> None:
    """Require one entry per label on the last axis."""
    if value.ndim == 0 or value.shape[-1] != len(labels):
        listed = ", ".join(labels) if len(labels) <= 16 else f"{labels[0]} to {labels[-1]}"
        raise ArgumentError(
            f"{name} must have shape (..., {len(labels)}), for {listed or 'no columns'}; "
            f"got {tuple(value.shape)}."
        )


def all_finite(value: Tensor) -> bool:
    """Whether no entry is NaN or infinite. A finite sum settles that, and is many times quicker to find."""
    return math.isfinite(value.detach().sum().item()) or bool(value.isfinite().all())


def check_finite(value: Tensor, name: str) -> None:
    """Require that no entry is NaN or infinite."""
    if not all_finite(value):
        index = tuple((~value.isfinite()).nonzero()[0].tolist())
        raise ArgumentError(
            f"{name} holds {value[index].item()} at index {index}. Every entry must be finite."
        )


def check_positive(value: float, name: str) -> None:
    """Require a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ArgumentError(f"{name} must be a finite number above zero; got {value!r}.")


def check_count(value: int, name: str, least: int = 1, most: float = math.inf) -> None:
    """Require a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= value <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ArgumentError(f"{name} must be a whole number {bounds}; got {value!r}.")


def check_choice(value: object, name: str, choices: Sequence[str]) -> None:
    """Require one of a few words."""
    if value not in choices:
        raise ArgumentError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")


def broadcast_batch(**shapes: Sequence[int]) -> torch.Size:
    """The common batch shape of named arguments.

    A batch is shared (no axes) or has every axis. (B,) against (B, 1) is refused, as NumPy's rule would
    silently pair every row with every other.
    """
    batched = {tuple(shape) for shape in shapes.values() if math.prod(shape) != 1}
    try:
        if len({len(shape) for shape in batched}) > 1:
            raise ValueError
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes.values())))
    except ValueError:
        given = " and ".join(f"{name} has batch shape {tuple(shape)}" for name, shape in shapes.items())
        raise ArgumentError(f"{given}. Give them the same batch shape, or leave one unbatched.") from None


def check_rows(value: Tensor, name: str, labels: Sequence[str]) -> Tensor:
    """Require a finite time series (..., T, len(labels)), and return it. One column may come as (T,)."""
    if value.ndim == 1 and len(labels) == 1:
        value = value[:, None]
    if value.ndim < 2:
        raise ArgumentError(
            f"{name} must have shape (..., T, {len(labels)}), a row a step; got {tuple(value.shape)}."
        )
    check_last_axis(value, name, labels)
    check_finite(value, name)
    return value


def start_and_inputs(
    x0: Tensor, u: Tensor | None, steps: int | None, states: Sequence[str], inputs: Sequence[str]
) -> tuple[Tensor, Tensor]:
    """Check a rollout's arguments and give them one batch shape: (..., n) and (..., T, m).

    With `steps` in place of `u`, the input is zero. A single input may come as (T,).
    """
    check_last_axis(x0, "x0", states)
    if steps is not None:
        check_count(steps, "steps", least=0)
    if u is None:
        if steps is None:
            raise ArgumentError("Give the inputs u, of shape (..., T, m), or steps=T for zero input.")
        u = x0.new_zeros(steps, len(inputs))
    u = check_rows(u, "u", inputs)
    if steps is not None and steps != u.shape[-2]:
        raise ArgumentError(f"steps is {steps} but u holds {u.shape[-2]} steps. Give only one of them.")
    check_finite(x0, "x0")
    batch = broadcast_batch(x0=x0.shape[:-1], u=u.shape[:-2])
    return x0.expand(*batch, -1), u.expand(*batch, -1, -1)


def pad_steps(values: Tensor, count: int) -> Tensor:
    """Append `count` rows of zeros to (..., T, m). Unlike `pad` in older torch, it accepts m = 0."""
    return torch.cat([values, values.new_zeros(*values.shape[:-2], count, values.shape[-1])], -2)
