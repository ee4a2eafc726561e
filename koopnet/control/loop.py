"""A controller and a plant, stepped together."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, as_tensor, check_count
from koopnet.control.base import Controller
from koopnet.errors import ArgumentError, SimulationError
from koopnet.solvers.algebra import namespace
from koopnet.systems import System


class ClosedLoop(NamedTuple):
    """States (..., T + 1, n), and the inputs (..., T, m) that the controller asked for."""

    x: Array
    u: Array


def run_loop(
    decide: Callable[[int, Array], Array], advance: Callable[[Array, Array], Array], x0: Array, steps: int
) -> ClosedLoop:
    """u = decide(step, x) and then x = advance(x, u), on arrays or tensors. A None from `advance` ends it."""
    states, inputs = [x0], []
    for step in range(steps):
        u = decide(step, states[-1])
        if (x := advance(states[-1], u)) is None:
            break
        states.append(x)
        inputs.append(u)
    return ClosedLoop(namespace(x0).stack(states, -2), namespace(x0).stack(inputs, -2))


def closed_loop(
    system: System,
    controller: Controller,
    x0: Array,
    steps: int,
    *,
    method: str | None = None,
    reference: Any = None,
) -> ClosedLoop:
    """Reset the controller, then run it on the plant from starts (..., n). Tensors carry gradients.

    The controller gets the parts of the state that it measures.

    Args:
        method: The integrator, as for `System.simulate`.
        reference: The states wanted from the first step on, as a controller's call takes them.
    """
    check_count(steps, "steps")
    ours, theirs, dt = system.signature(controller.dt), controller.signature, controller.dt
    if (ours.layout.size, len(ours.inputs)) != (theirs.layout.size, len(theirs.inputs)):
        raise ArgumentError(f"The controller is for {theirs}, but the plant has {ours}.")
    kind, start = ArrayKind.of(x0), 0.0
    measured = [theirs.layout.labels.index(label) for label in controller.measured_layout.labels]

    def decide(step: int, x: Tensor) -> Tensor:
        nonlocal start
        start, y = step * dt, x[..., measured] if len(measured) < theirs.layout.size == x.shape[-1] else x
        return controller(y) if reference is None else controller(y, _from(step, reference, controller))

    def advance(x: Tensor, u: Tensor) -> Tensor:
        try:
            return system.simulate(x, u.unsqueeze(-2), dt, method=method)[..., -1, :]
        except SimulationError as failure:
            message = f"In the step that begins at t = {start:.6g}, counting from there: {failure}"
            raise SimulationError(message, start + failure.time) from None

    controller.reset()
    with kind.gradients():
        return ClosedLoop(*map(kind.restore, run_loop(decide, advance, kind.tensor(x0, "x0"), steps)))


def _from(step: int, reference: Any, controller: Controller, name: str | None = None) -> Any:
    """The rows of a reference from this step on, and at least its last."""
    if isinstance(reference, Mapping):
        return {key: _from(step, rows, controller, key) for key, rows in reference.items()}
    rows, layout = torch.atleast_1d(as_tensor(reference, "reference")), controller.layout
    if rows.ndim == 1:
        known = name is None or name in layout.slices or name in layout.labels
        rows = rows[:, None] if known and len(layout.indices(name and [name])) == 1 else rows[None]
    return rows[..., min(step, rows.shape[-2] - 1) :, :]
