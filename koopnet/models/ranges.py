"""The box that the training data filled, and what lies outside it."""

from collections.abc import Container

import torch
from torch import Tensor

from koopnet.geometry import Signature, dual_quaternion, quaternion

_MARGIN = 0.1


def _signals(signature: Signature, x: Tensor, u: Tensor, skip: Container[str]) -> dict[str, Tensor]:
    """Rows (N, k) by part, but for `skip`. An attitude is its matrix, and an angle its sine and cosine."""
    layout, signals = signature.layout, {}
    names = iter(layout.error_units)
    for part, values in zip(layout.parts, layout.split(x.detach().flatten(0, -2)).values(), strict=True):
        if part.is_rotation and (name := next(names)) not in skip:
            signals[name] = quaternion.to_matrix(dual_quaternion.real(values)).flatten(-2)
        if part.kind not in ("quaternion", "past") and (name := next(names)) not in skip:
            signals[name] = dual_quaternion.position(values) if part.is_rotation else values
            if part.kind == "angle":
                signals[name] = torch.cat([values.sin(), values.cos()], -1)
    return {**signals, "": u.detach().flatten(0, -2)}


def box_signals(signature: Signature, x: Tensor, u: Tensor, skip: Container[str]) -> Tensor:
    """All that the box bounds, side by side, for states (N, n) and inputs (N, m)."""
    return torch.cat(list(_signals(signature, x, u, skip).values()), -1)


def _full_attitudes(box: dict[str, Tensor], signature: Signature) -> set[str]:
    """The attitudes whose box, with its margin, holds every rotation already."""
    layout = signature.layout
    names = (p.name if p.kind == "quaternion" else f"{p.name}_attitude" for p in layout.rotations)
    reach = 1 / (1 + 2 * _MARGIN)
    return {
        name for name in names if name in box and box[name][0].max() < -reach < reach < box[name][1].min()
    }


def extend_box(box: dict[str, Tensor], signature: Signature, x: Tensor, u: Tensor) -> None:
    """Grow a box, which maps each part (and "" for the inputs) to its (low, high), over rows x and u."""
    for name, values in _signals(signature, x, u, _full_attitudes(box, signature)).items():
        if values.numel():
            found = extremes(values).cpu()
            box[name] = extremes(torch.cat([found, box[name]])) if name in box else found


def extremes(rows: Tensor) -> Tensor:
    """The least and the greatest of each column, shape (2, k)."""
    columns = rows.T.contiguous()  # torch reduces along a contiguous axis many times faster
    return torch.stack([columns.amin(1), columns.amax(1)])


def widened(rows: Tensor, margin: float) -> Tensor:
    """`extremes`, moved apart by this share of their distance on each side."""
    low, high = extremes(rows)
    return torch.stack([low - margin * (high - low), high + margin * (high - low)])


def outside_box(
    box: dict[str, Tensor], signature: Signature, x: Tensor, u: Tensor, skip: tuple[str, ...]
) -> list[str]:
    """A phrase for each part or input that leaves the box by more than a tenth of its width."""
    labels = {
        part.name: part.labels for part in signature.layout.of_kind("vector", "position", "velocity", "rate")
    }
    labels[""] = signature.inputs
    found = []
    for name, values in _signals(signature, x[None], u, {*skip, *_full_attitudes(box, signature)}).items():
        if name not in box or not values.numel():
            continue
        low, high = box[name].to(values)
        values = extremes(values)
        excess = torch.maximum(low - values, values - high) - _MARGIN * (high - low) - 1e-6 * high.abs()
        if excess.max() <= 1e-12 * float(name not in labels):
            continue
        row, k = divmod(int(excess.argmax()), values.shape[1])
        if name in labels:
            found.append(
                f"{labels[name][k]} is {values[row, k]:.3g} (trained on {low[k]:.3g} to {high[k]:.3g})"
            )
        else:
            found.append(f"the {name} is unlike any in training")
    return found
