"""What a model or controller is, in plain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from koopnet._registry import recipe
from koopnet.geometry import Signature, StateLayout
from koopnet.models import Model

_MODES = {"once": "once (the start is lifted once)", "relift": "relift (each predicted state is fed back)"}
_FORMS = {
    "linear": "linear in its lifted state",
    "bilinear": "bilinear in its lifted state and its input",
    "re-lifted regression": "re-lifted regression: nonlinear, since it lifts the state again at every step",
}
_LONGEST = 24
_UNSHOWN = ("config", "plausible", "intervals", "interval_scales", "range")


def describe(module: nn.Module) -> dict[str, Any]:
    """Its signature, how it is built, and what is known of its fit."""
    facts: dict[str, Any] = {"class": type(module).__name__}
    signature = getattr(module, "signature", None)
    if isinstance(signature, Signature):
        facts["step"] = signature.dt
        facts["state"] = {
            part.name: f"{part.kind} ({', '.join(part.labels)})"
            + (f" in {part.unit}" if part.unit and not part.is_rotation else "")
            for part in signature.layout.parts
        }
        facts["inputs"] = list(signature.inputs)
        if signature.disturbances:
            facts["disturbances"] = list(signature.disturbances)
    if isinstance(module, Model):
        facts["form"] = _FORMS.get(module.form(), module.form())
        facts["default mode"] = _MODES[module.mode]
        if module.delays:
            facts["history read"] = module.delays
        if module.names:
            facts["lifted size"] = len(module.names)
    facts["built as"] = _plain(module)
    return facts | {
        key: _plain(value) for key, value in getattr(module, "info", {}).items() if key not in _UNSHOWN
    }


def _plain(value: Any) -> Any:
    if (found := recipe(value)) is not None:
        shown = {
            k: _plain(v) for k, v in found[1].items() if not isinstance(v, Signature | StateLayout | None)
        }
        return {"type": found[0], **shown}
    if isinstance(value, Tensor | np.ndarray):
        return value.tolist() if np.prod(value.shape) <= _LONGEST else f"array of shape {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value] if len(value) <= _LONGEST else f"list of {len(value)}"
    return value
