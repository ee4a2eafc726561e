"""A controller for a saved model, with the defaults of `koopnet control`."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import nn

from koopnet._files import PathLike
from koopnet.checkpoint import load
from koopnet.control import Controller, PoseController
from koopnet.control.tuning.evidence import FORECASTS_ONLY
from koopnet.errors import ArgumentError, warn
from koopnet.experiments.components import build
from koopnet.models import Model

_NONLINEAR_ONLY = ("iterations", "disturbance_gain", "line_search", "starts")


def design_controller(
    checkpoint: PathLike, kind: str | None, options: Mapping[str, Any], say: Callable[[str], None]
) -> Controller:
    """Build a registered controller on the model in a checkpoint, which may be a controller's."""
    loaded, model = open_model(checkpoint)
    if model.info.get(FORECASTS_ONLY):
        warn(
            f"{checkpoint} is for forecasts: its response to the inputs is not the one that the log "
            "supports. Add --tune, or build on sparse.safetensors."
        )
    options = {**default_limits(model, options, say), **options}
    return build_controller(loaded, model, kind or default_kind(model, options), options)


def open_model(checkpoint: PathLike) -> tuple[nn.Module, Model]:
    """What a checkpoint holds, and the model that it is or contains."""
    loaded = load(checkpoint)
    model = next((module for module in loaded.modules() if isinstance(module, Model)), None)
    if model is None:
        raise ArgumentError(f"{checkpoint} holds a {type(loaded).__name__}, and no model to build on.")
    if any(isinstance(module, Controller) and "training" in module.info for module in loaded.modules()):
        warn(
            f"{checkpoint} was trained on its closed-loop cost, so its model may no longer predict well. Fly "
            "the new controller in simulation first, or build it on a fitted model."
        )
    return loaded, model


def default_kind(model: Model, options: Mapping[str, Any]) -> str:
    """linear-mpc where the model and the options allow it, and otherwise mpc."""
    linear = (lifted := model.lifted()) is not None and lifted.N is None
    cones = any("axis" in constraint for constraint in options.get("constraints", ()))
    return "linear-mpc" if linear and not cones and set(options).isdisjoint(_NONLINEAR_ONLY) else "mpc"


def default_limits(model: Model, options: Mapping[str, Any], say: Callable[[str], None]) -> dict[str, Any]:
    """Unless given, the input limits are the range of the training data, beyond which nothing was checked."""
    if "input_limits" in options or (seen := model.info.get("range", {}).get("")) is None:
        return {}
    signature = model.signature
    lower, upper = seen[:, : len(signature.inputs) - len(signature.disturbances)].tolist()
    spans = (f"{name} {a:.4g} to {b:.4g}" for name, a, b in zip(signature.inputs, lower, upper, strict=False))
    say(f"With no input limits given, they are the range of the training data: {', '.join(spans)}.")
    return {"input_limits": {"min": lower, "max": upper}}


def build_controller(loaded: nn.Module, model: Model, kind: str, options: Mapping[str, Any]) -> Controller:
    """The controller, inside a `PoseController` if the model came from one."""
    spec = {"type": kind, **options}
    if isinstance(loaded, PoseController):  # its model takes the modified input, and the plant a wrench
        target = spec.pop("target", None)
        wrapped = build(spec, Controller, kind, model=model)
        controller: Controller = PoseController(wrapped, loaded.body.mass, loaded.body.inertia, target)
    else:
        controller = build(spec, Controller, kind, model=model)
    controller.reset()  # solves for all that is fixed, so a design that cannot work fails before it is saved
    return controller
