"""A controller and a plant, stepped together."""

from typing import NamedTuple

import torch

from koopnet._arrays import Array, Kind, check_count
from koopnet.control.base import Controller
from koopnet.errors import ArgumentError, SimulationError
from koopnet.systems import System


class ClosedLoop(NamedTuple):
    """States (..., T + 1, n), and the inputs (..., T, m) that the controller asked for."""

    x: Array
    u: Array


def closed_loop(
    system: System, controller: Controller, x0: Array, steps: int, *, method: str | None = None
) -> ClosedLoop:
    """Reset the controller, then run it on the plant from starts (..., n). Tensors carry gradients.

    `method` is the integrator, as for `System.simulate`.
    """
    check_count(steps, "steps")
    ours, theirs = system.signature(controller.dt), controller.signature
    if (ours.layout.size, len(ours.inputs)) != (theirs.layout.size, len(theirs.inputs)):
        raise ArgumentError(f"The controller is for {theirs}, but the plant has {ours}.")
    kind = Kind.of(x0)
    states, inputs = [kind.tensor(x0, "x0")], []
    controller.reset()
    with kind.gradients():
        for step in range(steps):
            inputs.append(controller(states[-1]))
            try:
                path = system.simulate(states[-1], inputs[-1].unsqueeze(-2), controller.dt, method=method)
            except SimulationError as failure:
                start = step * controller.dt
                message = f"In the step that begins at t = {start:.6g}, counting from there: {failure}"
                raise SimulationError(message, start + failure.time) from None
            states.append(path[..., -1, :])
    return ClosedLoop(kind.restore(torch.stack(states, -2)), kind.restore(torch.stack(inputs, -2)))
