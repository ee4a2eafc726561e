"""A call's reference, applied input and disturbances, checked and brought to the shapes of a step."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor, broadcast_batch, check_finite, check_last_axis
from koopnet.control.law import Given
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout, dual_quaternion


def check_given(controller: Any, x: Tensor, reference: Any, applied: Array, disturbance: Array) -> Given:
    """For a controller and its measurements x (..., k)."""
    law, batch, name = controller.design(), x.shape[:-1], type(controller).__name__

    def flat(rows: Tensor, what: str, count: int) -> Tensor:
        if broadcast_batch(x=batch, **{what: rows.shape[:-2]}) != batch:
            raise ArgumentError(f"{what} has batch shape {tuple(rows.shape[:-2])}, but x has {tuple(batch)}.")
        return _held(rows, count).to(x).expand(*batch, -1, -1).reshape(batch.numel(), count, rows.shape[-1])

    if reference is not None:
        if not law.preview:
            raise ArgumentError(f"This {name} cannot follow a reference. Use LQRController or an MPC.")
        reference = flat(reference_rows(controller, reference, law.preview), "reference", law.preview)
    if applied is not None:
        applied = torch.atleast_1d(as_tensor(applied, "applied"))
        applied = flat(_rows(applied[..., None, :], "applied", controller.signature.inputs), "applied", 1)[
            :, 0
        ]
    if disturbance is not None:
        if not controller.disturbances:
            raise ArgumentError(
                f"This {name}'s model has no disturbances. Name them with `fit --disturbance`."
            )
        rows = torch.atleast_1d(as_tensor(disturbance, "disturbance"))
        if rows.ndim == 1 or rows.shape[:-1] == batch:  # one row for each state, and no forecast
            rows = rows[..., None] if rows.ndim == len(controller.disturbances) == 1 else rows[..., None, :]
        disturbance = flat(_rows(rows, "disturbance", controller.disturbances), "disturbance", law.preview)
    return Given(reference, applied, disturbance)


def reference_rows(controller: Any, reference: Any, count: int) -> Tensor:
    """States (..., count, n), with NaN in the parts that a dict leaves out."""
    layout: StateLayout = controller.layout
    if not isinstance(reference, Mapping):
        reference = _rows(reference, "reference", layout.labels, count)
        layout.check_rotations(reference, "reference")
        return reference
    columns: dict[int, Tensor] = {}
    named = dict(reference)
    for part in layout.of_kind("dual_quaternion"):
        if (halves := [f"{part.name}_attitude", f"{part.name}_position"]) and set(halves) & set(named):
            target = torch.tensor(controller.target)[layout.slices[part.name]]
            q = _rows(named.pop(halves[0], target[:4]), halves[0], part.labels[:4], count)
            r = _rows(named.pop(halves[1], dual_quaternion.position(target)), halves[1], "xyz", count)
            named[part.name] = dual_quaternion.from_pose(q, r)
    for where, name in sorted(
        ((layout.indices([name]), name) for name in named), key=lambda pair: -len(pair[0])
    ):
        rows = _rows(named[name], f'reference["{name}"]', [layout.labels[i] for i in where], count)
        columns |= dict(zip(where, rows.unbind(-1), strict=True))
    for part in layout.rotations:
        if 0 < len(set(layout.indices([part.name])) & set(columns)) < part.size:
            raise ArgumentError(f'reference must give all of "{part.name}", or none of it.')
    if not columns:
        raise ArgumentError(f"reference is empty. Give rows for any of {', '.join(layout.slices)}.")
    shape = (
        *broadcast_batch(**{layout.labels[i]: column.shape[:-1] for i, column in columns.items()}),
        count,
    )
    absent = torch.tensor(torch.nan).to(next(iter(columns.values())))
    rows = torch.stack([columns.get(i, absent).expand(shape) for i in range(layout.size)], -1)
    layout.check_rotations(rows, "reference")
    return rows


def _rows(value: Array, name: str, labels: Sequence[str], count: int | None = None) -> Tensor:
    """Finite float64 rows (..., k, len(labels)). A vector is one row, or else one column."""
    rows = torch.atleast_1d(as_tensor(value, name).double())
    if rows.ndim == 1:
        rows = rows[:, None] if len(labels) == 1 else rows[None]
    check_last_axis(rows, name, labels)
    if not rows.shape[-2]:
        raise ArgumentError(f"{name} has no rows. Give at least one; the last is held after them.")
    rows = rows if count is None else _held(rows, count)
    check_finite(rows, name)
    return rows


def _held(rows: Tensor, count: int) -> Tensor:
    return rows[..., torch.arange(count).clamp(max=rows.shape[-2] - 1), :]
