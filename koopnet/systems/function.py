"""A plant from a user's function."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from koopnet._arrays import Array
from koopnet._registry import register
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout
from koopnet.systems.base import System


def plant(
    name: str, states: Sequence[str] | StateLayout, inputs: Sequence[str] = (), input_limit: Array = None
) -> Callable[[Callable[..., Tensor]], type[System]]:
    """Turn `f(x, u, parameter=default, ...)`, which gives dx/dt, into a `System` class registered as `name`.

    The function gets tensors (..., n) and (..., m). Its further arguments become the class's, and so keys
    of a config's `system` section.

    Args:
        name: The `type` that configs give.
        states: One label per component, or a layout if some are quaternions.
        inputs: One name per input.
        input_limit: The actuators saturate at ± this.
    """
    layout = states if isinstance(states, StateLayout) else StateLayout.plain(states)

    def decorate(function: Callable[..., Tensor]) -> type[System]:
        parameters = list(inspect.signature(function).parameters.values())
        if len(parameters) < 2:
            raise ArgumentError(f"{function.__name__} must take (x, u), even if the plant has no inputs.")
        own = inspect.Signature(parameters[2:])

        def initialise(self: Any, *args: Any, **kwargs: Any) -> None:
            System.__init__(self, layout, inputs, input_limit)
            self.arguments = own.bind(*args, **kwargs).arguments

        def vector_field(self: Any, x: Tensor, u: Tensor) -> Tensor:
            return function(x, u, **self.arguments)

        itself = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
        initialise.__dict__["__signature__"] = own.replace(parameters=[itself, *parameters[2:]])
        members = {"__init__": initialise, "vector_field": vector_field, "__doc__": function.__doc__}
        return register(name)(
            type(function.__name__, (System,), {**members, "__module__": function.__module__})
        )

    return decorate
