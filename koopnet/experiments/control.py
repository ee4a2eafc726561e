"""A controller for a saved model, with the defaults of `koopnet control`."""

from collections.abc import Callable, Mapping
from typing import Any

from koopnet._files import PathLike
from koopnet.checkpoint import load
from koopnet.control import Controller, PoseController
from koopnet.errors import ArgumentError, warn
from koopnet.experiments.components import build
from koopnet.models import KoopmanModel, Model
from koopnet.models.families.delays import inner

_NONLINEAR_ONLY = ("iterations", "disturbance_gain")


def design_controller(
    checkpoint: PathLike, kind: str | None, options: Mapping[str, Any], say: Callable[[str], None]
) -> Controller:
    """Build a registered controller on the model in a checkpoint, which may be a controller's.

    The default kind is linear-mpc where the model and the options allow it, and otherwise mpc. The default
    input limits are the range of the training data, beyond which the model was never checked.
    """
    loaded = load(checkpoint)
    model = next((module for module in loaded.modules() if isinstance(module, Model)), None)
    if model is None:
        raise ArgumentError(f"{checkpoint} holds a {type(loaded).__name__}, and no model to build on.")
    if any(isinstance(module, Controller) and "training" in module.info for module in loaded.modules()):
        warn(
            f"{checkpoint} was trained on its closed-loop cost, so its model may no longer predict well. Fly "
            "the new controller in simulation first, or build it on a fitted model."
        )
    if kind is None:
        linear = isinstance(own := inner(model), KoopmanModel) and not own.bilinear
        kind = "linear-mpc" if linear and not any(name in options for name in _NONLINEAR_ONLY) else "mpc"
    defaults = {}
    if "input_limits" not in options and (seen := model.info.get("range", {}).get("")) is not None:
        spans = (
            f"{name} {low:.4g} to {high:.4g}"
            for name, low, high in zip(model.signature.inputs, *seen, strict=True)
        )
        say(f"With no input limits given, they are the range of the training data: {', '.join(spans)}.")
        defaults["input_limits"] = {"min": seen[0].tolist(), "max": seen[1].tolist()}
    spec = {"type": kind, **defaults, **options}
    if isinstance(loaded, PoseController):  # its model takes the modified input, and the plant a wrench
        target = spec.pop("target", None)
        wrapped = build(spec, Controller, kind, model=model)
        controller: Controller = PoseController(wrapped, loaded.body.mass, loaded.body.inertia, target)
    else:
        controller = build(spec, Controller, kind, model=model)
    controller.reset()  # solves for all that is fixed, so a design that cannot work fails before it is saved
    return controller
