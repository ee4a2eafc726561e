"""The box that the training data filled, and what lies outside it."""

import torch
from torch import Tensor

from koopnet.geometry import Signature, dual_quaternion, quaternion

_MARGIN = 0.1
_GROUP = 64  # rows side by side: torch reduces a wide array many times faster than a narrow one


def _signals(signature: Signature, x: Tensor, u: Tensor) -> dict[str, Tensor]:
    """Rows (N, k) by part. An attitude is its matrix, which is the same for q and -q."""
    layout, signals = signature.layout, {}
    names = iter(layout.error_units)
    for part, values in zip(layout.parts, layout.split(x.detach().flatten(0, -2)).values(), strict=True):
        if part.is_rotation:
            signals[next(names)] = quaternion.to_matrix(dual_quaternion.real(values)).flatten(-2)
        if part.kind != "quaternion":
            signals[next(names)] = dual_quaternion.position(values) if part.is_rotation else values
    return {**signals, "": u.detach().flatten(0, -2)}


def extend(box: dict[str, Tensor], signature: Signature, x: Tensor, u: Tensor) -> None:
    """Grow a box, which maps each part (and "" for the inputs) to its (low, high), over rows x and u."""
    for name, values in _signals(signature, x, u).items():
        if values.numel():
            spare = len(values) % _GROUP
            groups = values[spare:].reshape(-1, _GROUP, values.shape[1])
            rows = [values[:spare], *((groups.amin(0), groups.amax(0)) if len(groups) else ())]
            values = torch.cat([row.cpu() for row in rows] + ([box[name]] if name in box else []))
            box[name] = torch.stack([values.amin(0), values.amax(0)])


def outside(
    box: dict[str, Tensor], signature: Signature, x: Tensor, u: Tensor, skip: tuple[str, ...]
) -> list[str]:
    """A phrase for each part or input that leaves the box by more than a tenth of its width."""
    labels = {part.name: part.labels for part in signature.layout.parts if not part.is_rotation}
    labels[""] = signature.inputs
    found = []
    for name, values in _signals(signature, x[None], u).items():
        if name in skip or name not in box or not values.numel():
            continue
        low, high = box[name].to(values)
        excess = torch.maximum(low - values, values - high) - _MARGIN * (high - low) - 1e-6 * high.abs()
        if excess.max() <= 1e-12:
            continue
        row, k = divmod(int(excess.argmax()), values.shape[1])
        if name in labels:
            found.append(
                f"{labels[name][k]} is {values[row, k]:.3g} (trained on {low[k]:.3g} to {high[k]:.3g})"
            )
        else:
            found.append(f"the {name} is unlike any in training")
    return found
