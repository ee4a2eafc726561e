"""A control law: an immutable design with one pure step, which runs on NumPy, on tensors, and as C."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.codegen import Kernel, map_leaves
from koopnet.solvers.algebra import as_array, namespace


class Given(NamedTuple):
    """What a step is told beside the measurement. None is for what was not given.

    Attributes:
        reference: The states (B, preview, n) wanted at the next steps, with NaN in the parts not given.
        applied: The input (B, m) that acted over the last step. NaN stands for the law's own.
        disturbance: The measured disturbances (B, preview, d), from now on.
        batch: The shape that the first axis was flattened from.
    """

    reference: Array = None
    applied: Array = None
    disturbance: Array = None
    batch: tuple[int, ...] = ()


class Plan(NamedTuple):
    """What MPC expects: the states (..., T + 1, n) from now on, under the inputs (..., T, m)."""

    x: Array
    u: Array


class Law:
    """Every array of a step has the batch as its first axis, and a step changes none of its arguments.

    A step branches on its numbers only through `when`, so that it can be traced.

    Attributes:
        preview: The number of rows of a reference or forecast that it reads. 0 if it takes none.
        safe_input: The input (m,) that an export returns after a failure.
        limits: The least and the greatest input, or None. `rate_limits` likewise, for its change in a step.
        estimates: Whether it compares each measurement with earlier ones.
        shortcut: Where the input depends on the measurement alone, a function that may give the step's input
            for a list of numbers several times sooner, or else None.
        usual_disturbance: What it takes the measured disturbances (1, 1, d) to be when none are given.
    """

    safe_input: Array
    preview: Any = 0
    limits: Any = None
    rate_limits: Any = None
    estimates: Any = False
    shortcut: Any = None
    usual_disturbance: Any = None

    def start(self, like: Array, batch: int) -> Any:  # noqa: ARG002
        """The carry of a cold start: a tuple of arrays (batch, ...), all zero."""
        return ()

    def step(self, carry: Any, y: Array, given: Given) -> tuple[Array, Any, Array]:
        """The input (B, m), the next carry and the `Status` (B,), for the measurement y."""
        raise NotImplementedError

    def restarted(self, carry: Any) -> Any:
        """The carry with which exported code goes on after a step that gave no finite input."""
        return map_leaves(lambda leaf: np.zeros(leaf.shape), carry)

    def plan(self, carry: Any) -> Plan | None:  # noqa: ARG002
        """The plan that a carry holds, if this law makes one."""
        return None


def solved(like: Array) -> Array:
    """The status (B,) of a step that cannot fail."""
    xp = namespace(like)
    return xp.zeros_like(like[:, 0], dtype=xp.int64)


def cast(like: Array, constant: Any) -> Array:
    """A constant as the same kind of array as `like`."""
    return torch.as_tensor(constant, device=like.device) if isinstance(like, Tensor) else as_array(constant)


@dataclass(frozen=True)
class Feedback(Law):
    """u = function(y), for a function of arrays (B, n) that keeps nothing."""

    function: Callable[[Array], Array]
    safe_input: Array

    def step(self, carry: Any, y: Array, given: Given) -> tuple[Array, Any, Array]:  # noqa: ARG002
        return self.function(y), carry, solved(y)


@dataclass(frozen=True)
class Scripted(Law):
    """A controller's own `act`, which gets tensors of the caller's batch shape and may keep a state."""

    act: Callable[[Tensor], Tensor]
    safe_input: Array

    def step(self, carry: Any, y: Array, given: Given) -> tuple[Array, Any, Array]:
        if isinstance(y, Tensor):
            u = self.act(y.reshape(*given.batch, y.shape[-1]))
        elif isinstance(y, np.ndarray):
            with torch.no_grad():
                u = as_array(self.act(torch.tensor(y).reshape(*given.batch, y.shape[-1])))
        else:
            u = Kernel(self.act, y.shape[-1])(y)
        return u.reshape(len(y), -1), carry, solved(y)
