"""What each exportable controller computes, and the refusal of all others."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._registry import recipe
from koopnet.checkpoint.export import syntax
from koopnet.codegen.scalar import Program, Untraceable, trace
from koopnet.control import Controller, LinearMPC, LQRController, PoseController
from koopnet.errors import ArgumentError
from koopnet.models import DelayModel
from koopnet.observables import Observables

_WORST_CONDITION = 1e12
_EXPORTABLE = "Export takes constant-gain LQR, and linear MPC whose only limits are on its inputs"


class Law(NamedTuple):
    """A controller, ready for the templates.

    Attributes:
        what: Its description.
        template: The name of the pair of templates that turn the program's values into an input.
        program: From the state to those values, and then how far its quaternions are from unit length.
        safe: The input after a failure.
        fields: What those templates need beside the name.
    """

    what: str
    template: str
    program: Program
    safe: np.ndarray
    fields: dict[str, object]


@torch.no_grad()
def law_of(controller: object) -> Law:
    """Raises ArgumentError, naming the obstacle, for what cannot be exported."""
    if not isinstance(controller, Controller):
        raise ArgumentError(
            f"Cannot export {_named(controller)}: it is not a controller. Build one on a model with "
            "`koopnet control`, and export that."
        )
    if any(isinstance(module, DelayModel) for module in controller.modules()):
        raise ArgumentError(
            "Cannot export a controller whose model has time delays. Fit a model without them; "
            "for `koopnet fit`, pass 'search.delays=[0]' and use edmd.safetensors."
        )
    if type(controller) is LinearMPC:
        return _predictive(controller)
    if type(controller) is LQRController:
        return _feedback(controller, controller)
    if type(controller) is PoseController:
        if type(controller.controller) is LQRController:
            return _feedback(controller, controller.controller)
        raise ArgumentError(
            f"Cannot export {_named(controller)} around {_named(controller.controller)}. It exports around "
            "constant-gain LQR only."
        )
    raise ArgumentError(f"Cannot export {_named(controller)}. {_EXPORTABLE}.")


def _feedback(controller: LQRController | PoseController, lqr: LQRController) -> Law:
    if lqr.state_dependent:
        raise ArgumentError(
            "Cannot export this LQRController: with state_dependent, it solves a Riccati equation at every "
            f"step. {_EXPORTABLE}."
        )
    held = lqr.regulator().x  # solved here, so that the trace meets the gain as numbers
    safe = controller.act(held if controller is lqr else torch.tensor(controller.target))
    program = _traced(controller, controller.act)
    controller.reset()
    return Law("LQR with a constant gain", "feedback", program, safe.numpy(), {})


def _predictive(controller: LinearMPC) -> Law:
    try:
        qp = controller.condensed()
    except ArgumentError as failure:
        raise ArgumentError(f"Cannot export this LinearMPC. {failure} {_EXPORTABLE}.") from None
    scale = 2.0 ** np.round(-np.log2(qp.H.diagonal()) / 2)  # powers of two keep the limits exact
    hessian = (qp.H + qp.H.T) / 2 * np.outer(scale, scale)
    least, most = np.linalg.eigvalsh(hessian)[[0, -1]]
    if not least * _WORST_CONDITION > most:
        raise ArgumentError(
            f"Cannot export this LinearMPC: the condition number of its QP exceeds {_WORST_CONDITION:.0e}. "
            "Raise input_weights, or shorten the horizon."
        )
    inverse = np.linalg.inv(hessian)
    gain = torch.from_numpy(np.column_stack([qp.F, qp.F_target, qp.f0]) * scale[:, None])
    target = controller.objective.target.double()
    size = len(scale)
    fields = {
        "size": size,
        "width": syntax.padded(size),
        "most_iterations": 10 * size + 20,
        # A gradient this small, relative to the plan, is rounding or moves the plan by 1e-10 of itself.
        "tolerance": syntax.number(
            max(1e-10 * least, 4 * np.finfo(float).eps * np.abs(hessian).sum(0).max())
        ),
        "hessian": syntax.initialiser(hessian),
        "unconstrained": syntax.initialiser(-(inverse + inverse.T) / 2),
        "lower": syntax.initialiser(qp.lower / scale),
        "upper": syntax.initialiser(qp.upper / scale),
        "scale": syntax.initialiser(scale[: len(qp.fallback)]),
    }
    program = _traced(controller, lambda x: gain @ controller._features(x, target))
    return Law(f"Linear MPC over {controller.horizon} steps", "mpc", program, qp.fallback, fields)


def _traced(controller: Controller, values: Callable[[Tensor], Tensor]) -> Program:
    layout = controller.layout

    def with_check(x: Tensor) -> Tensor:
        worst = x.new_zeros(1)
        for part in layout.rotations:
            worst = torch.maximum(worst, (torch.linalg.vector_norm(layout.attitude(x, part)) - 1).abs())
        return torch.cat([values(x), worst])

    try:
        return trace(with_check, layout.size)
    except Untraceable as failure:
        culprit = next(filter(_untraceable, reversed(list(controller.modules()))), controller)
        raise ArgumentError(
            f"Cannot export {_named(culprit)}: {failure}. Write it in plain torch, or do without it."
        ) from None


def _untraceable(module: nn.Module) -> bool:
    try:
        if isinstance(module, Observables):
            trace(module, module.layout.size)
    except Untraceable:
        return True
    return False


def _named(value: object) -> str:
    found = recipe(value)
    return type(value).__name__ + (f" (type: {found[0]})" if found else "")
