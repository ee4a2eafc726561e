"""The interface of a plant."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from koopnet._arrays import (
    Array,
    ArrayKind,
    as_tensor,
    broadcast_batch,
    check_finite,
    check_last_axis,
    check_positive,
    start_and_inputs,
)
from koopnet.errors import ArgumentError, SimulationError
from koopnet.geometry import Signature, StateLayout
from koopnet.systems._integrate import HeldInputIntegrator


class System(nn.Module):
    """A plant dx/dt = f(x, u). A subclass passes its layout up and defines `vector_field`.

    Args:
        layout: The parts of the state.
        inputs: One name per input.
        input_limit: The actuators saturate at ± this: one number, or one per input. None is no limit.
    """

    tolerance = 1e-10
    """The default error tolerance of one adaptive step."""
    adaptive_method = "dopri5"
    input_limit: Tensor | None

    def __init__(self, layout: StateLayout, inputs: Sequence[str], input_limit: Array = None) -> None:
        super().__init__()
        self.layout = layout
        self.inputs = tuple(inputs)
        limit = None
        if input_limit is not None:
            limit = as_tensor(input_limit, "The input limit").double()
            if limit.shape not in ((), (len(self.inputs),)) or not (limit >= 0).all():
                raise ArgumentError(
                    f"The input limit must be one non-negative number, or {len(self.inputs)} of them; "
                    f"got {limit.tolist()}."
                )
            limit = limit.expand(len(self.inputs)).clone()
        self.register_buffer("input_limit", limit)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        """dx/dt for tensors (..., n) and (..., m) of one batch shape, with u already saturated."""
        raise NotImplementedError(f"{type(self).__name__} must define vector_field(x, u).")

    def clearances(self, x: Tensor) -> dict[str, Tensor]:  # noqa: ARG002
        """Margins, each of shape (...), that end a simulation when negative. Keys say what happened."""
        return {}

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile `vector_field` in place, with the arguments of `torch.compile`.

        The next call takes tens of seconds and needs a C++ compiler, so it pays only on long simulations
        of a plant whose dynamics are many small operations.
        """
        self.vector_field = torch.compile(self.vector_field, *args, **kwargs)  # type: ignore[method-assign]

    def signature(self, dt: float) -> Signature:
        """The signature of this plant sampled every `dt`."""
        return Signature(self.layout, self.inputs, dt)

    def saturate(self, u: Tensor) -> Tensor:
        """The input that the actuators deliver."""
        if self.input_limit is None:
            return u
        limit = self.input_limit.to(u)
        return torch.clamp(u, -limit, limit)

    def dynamics(self, x: Array, u: Array = None) -> Array:
        """dx/dt, shape (..., n), at states (..., n) and inputs (..., m). No input means zero."""
        kind = ArrayKind.of(x, u)
        x = kind.tensor(x, "x")
        u = x.new_zeros(len(self.inputs)) if u is None else kind.tensor(u, "u")
        for value, name, labels in ((x, "x", self.layout.labels), (u, "u", self.inputs)):
            check_last_axis(value, name, labels)
            check_finite(value, name)
        batch = broadcast_batch(x=x.shape[:-1], u=u.shape[:-1])
        with kind.gradients():
            rate = self.vector_field(x.expand(*batch, -1), self.saturate(u).expand(*batch, -1))
        if not rate.isfinite().all():
            raise SimulationError(f"The dynamics of {type(self).__name__} are singular at this state.")
        return kind.restore(rate)

    def simulate(
        self,
        x0: Array,
        u: Array,
        dt: float,
        *,
        steps: int | None = None,
        method: str | None = None,
        substeps: int = 1,
        tolerance: float | None = None,
    ) -> Array:
        """Integrate, holding each input over its step and projecting each state onto the manifold.

        Args:
            x0: Starts, shape (..., n).
            u: Inputs, shape (..., T, m); or None with `steps` for zero input.
            dt: The length of a step.
            steps: T, when there is no `u`.
            method: Adaptive (dopri5, dopri8, bosh3) or fixed-step (euler, midpoint, rk4, which is the
                3/8 rule). The default is adaptive, and so accurate whatever `dt` is.
            substeps: Fixed-step methods take this many steps per `dt`.
            tolerance: Adaptive methods keep each component's error per step below about
                tolerance × (|x| + 0.01).

        Returns:
            States, shape (..., T + 1, n).

        Raises:
            SimulationError: The solution blew up, or one of the `clearances` ran out.
        """
        kind = ArrayKind.of(x0, u)
        check_positive(dt, "dt")
        inputs = None if u is None else kind.tensor(u, "u")
        x, u = start_and_inputs(kind.tensor(x0, "x0"), inputs, steps, self.layout.labels, self.inputs)
        self.layout.check_rotations(x, "x0")
        integrator = HeldInputIntegrator(self, float(dt), method, substeps, tolerance)
        with kind.gradients():
            states = [x]
            for held in self.saturate(u).unbind(-2):
                states.append(integrator.advance(states[-1], held))
            return kind.restore(torch.stack(states, -2))
