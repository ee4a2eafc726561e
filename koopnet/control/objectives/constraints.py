"""Constraints beyond the limits on single components."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, check_finite, check_positive
from koopnet.control.objectives.named import numbers
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout, quaternion


@dataclass(frozen=True)
class LinearConstraint:
    """min ≤ Σ coefficient × value ≤ max, over states and inputs together.

    With an input among its terms it holds from now on, and otherwise from the next state on.

    Args:
        terms: Coefficients, by the name of a part, a component or an input.
        min: The lower bound, if any; `max` likewise.
        soft: Lets it be crossed by s, at a cost of soft × s².
    """

    terms: Mapping[str, Array]
    min: float | None = None
    max: float | None = None
    soft: float | None = None


@dataclass(frozen=True)
class KeepOut:
    """Keeps a body axis at least `angle` radians from a direction in the reference frame.

    Args:
        axis: In the body frame, such as a camera's line of sight.
        direction: In the reference frame, such as towards the Sun.
        angle: The cone's half-angle.
        soft: Lets the cone be entered by about s radians, at a cost of soft × s².
        part: The attitude or pose, if the state has several.
    """

    axis: Array
    direction: Array
    angle: float
    soft: float | None = None
    part: str | None = None


class Cone(NamedTuple):
    """Where the quaternion starts in the state, and the unit axis and direction."""

    start: int
    axis: tuple[float, ...]
    direction: tuple[float, ...]


class Constraints(NamedTuple):
    """Rows lower ≤ now x_k + inputs u_k + following x_(k+1) ≤ upper, and then a row for each cone."""

    now: np.ndarray
    inputs: np.ndarray
    following: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    soft: np.ndarray
    cones: tuple[Cone, ...]


def parse_constraints(given: Any, signature: Signature, size: int) -> Constraints | None:
    """Checked rows, for a model state of this size, from constraints or dicts of their arguments."""
    if not given:
        return None
    try:
        found = [KeepOut(**each) if "axis" in each else LinearConstraint(**each) for each in given]
    except TypeError as failure:
        raise ArgumentError(
            f"constraints must be a list of LinearConstraint and KeepOut ({failure})."
        ) from None
    linear = [each for each in found if isinstance(each, LinearConstraint)]
    cones = [each for each in found if isinstance(each, KeepOut)]
    rows = np.array([_row(each.terms, signature, size) for each in linear]).reshape(
        -1, size + len(signature.inputs)
    )
    mixed = rows[:, size:].any(1, keepdims=True)
    bounds = [*map(_bounds, linear), *((_chord(each.angle), math.inf) for each in cones)]
    penalties = [each.soft for each in linear] + [each.soft for each in cones]
    for penalty in penalties:
        if penalty is not None:
            check_positive(penalty, "A constraint's soft")
    soft = np.array([penalty or math.inf for penalty in penalties], np.float64)
    sides = (rows[:, :size] * mixed, rows[:, size:], rows[:, :size] * ~mixed)
    lower, upper = np.array(bounds).T
    return Constraints(*sides, lower, upper, soft, tuple(_cone(each, signature.layout) for each in cones))


def chords(cones: Sequence[Cone], state: Tensor) -> Tensor:
    """The distance between each cone's turned axis and its direction.

    It is convex in the axis, so its linearisation does not cut into the cone.
    """
    found = []
    for start, axis, direction in cones:
        q = quaternion.normalise(state[..., start : start + 4])
        gap = quaternion.rotate(q, torch.tensor(axis, dtype=torch.float64)) - torch.tensor(
            direction, dtype=torch.float64
        )
        found.append((quaternion.dot(gap, gap) + 1e-12).sqrt())
    return torch.cat(found, -1)


def _row(terms: Mapping[str, Array], signature: Signature, size: int) -> np.ndarray:
    layout, row = signature.layout, np.zeros(size + len(signature.inputs))
    turning = layout.indices([part.name for part in (*layout.rotations, *layout.of_kind("angle"))])
    for name, value in terms.items() if isinstance(terms, Mapping) else ():
        where = [size + signature.inputs.index(name)] if name in signature.inputs else layout.indices([name])
        if set(where) & set(turning):
            raise ArgumentError(
                f'A linear constraint cannot hold "{name}", which wraps. For an attitude, use KeepOut.'
            )
        row[where] += numbers(value, f"The coefficient of {name}", len(where)).numpy()
    if not (row.any() and np.isfinite(row).all()):
        raise ArgumentError(
            f"A linear constraint needs a dict of finite terms, not all zero; got {terms!r:.80}."
        )
    return row


def _bounds(constraint: LinearConstraint) -> tuple[float, float]:
    lower, upper = (
        free if bound is None else numbers(bound, "A constraint's bound", 1).item()
        for bound, free in ((constraint.min, -math.inf), (constraint.max, math.inf))
    )
    if not lower <= upper or (math.isinf(lower) and math.isinf(upper)):
        raise ArgumentError("A linear constraint needs a finite min or max, and no min above its max.")
    return lower, upper


def _chord(angle: float) -> float:
    check_positive(angle, "A cone's angle")
    if angle >= math.pi:
        raise ArgumentError(f"A cone's angle is in radians, and must be below π; got {angle}.")
    return 2 * math.sin(angle / 2)


def _cone(cone: KeepOut, layout: StateLayout) -> Cone:
    units = []
    for name in ("axis", "direction"):
        vector = numbers(getattr(cone, name), f"A cone's {name}", 3)
        check_finite(unit := vector / vector.norm(), f"A cone's {name}, over its length,")
        units.append(tuple(unit.tolist()))
    return Cone(
        layout.slices[layout.first("quaternion", "dual_quaternion", name=cone.part).name].start, *units
    )
