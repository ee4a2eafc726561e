"""Numbers that are given by the names of a state's parts and components, or of inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from koopnet._arrays import Array, as_tensor, check_finite
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout, dual_quaternion

Named = Any
"""One number, one number per component, or a dict of those by the name of a part or a component."""
_SIDES = {"min", "max"}


def input_bounds(signature: Signature, limits: Named, name: str = "input_limits") -> tuple[Tensor, Tensor]:
    """Lower and upper bounds (m,). A number is ± that; {"min": ..., "max": ...} gives either side."""
    return _bounds(limits, name, len(signature.inputs), in_inputs(signature))


def state_bounds(layout: StateLayout, limits: Named) -> tuple[Tensor, Tensor]:
    """Lower and upper bounds (n,), given as for `input_bounds`. Rotations take none."""
    own = layout.present()
    lower, upper = _bounds(limits, "state_limits", own.size, in_state(own))
    lower, upper = _padded(lower, layout, -math.inf), _padded(upper, layout, math.inf)
    for part in layout.rotations:
        if layout.split(lower.isfinite() | upper.isfinite())[part.name].any():
            raise ArgumentError(
                f'state_limits cannot bound "{part.name}", since q and -q are the same state. Name the '
                "other parts to bound, as in {rate: 0.2}."
            )
    return lower, upper


def state_penalties(layout: StateLayout, soft: Named) -> Tensor:
    """The cost (n,) of crossing each state limit by 1. What a dict leaves out is infinite: a hard limit."""
    penalties = fill_state(soft, "soft", layout, math.inf)
    if not (penalties > 0).all():
        raise ArgumentError(f"soft must be above zero; got {soft!r:.80}.")
    return penalties


def in_state(layout: StateLayout) -> Callable[[str], list[int]]:
    halves: dict[str, list[int]] = {}
    for part in layout.of_kind("dual_quaternion"):
        indices = layout.indices([part.name])
        halves |= {f"{part.name}_attitude": indices[:4], f"{part.name}_position": indices[4:]}
    return lambda name: halves.get(name) or layout.indices([name])


def in_inputs(signature: Signature) -> Callable[[str], list[int]]:
    def find(name: str) -> list[int]:
        if name not in signature.inputs:
            raise ArgumentError(f'No input is called "{name}". The inputs are {", ".join(signature.inputs)}.')
        return [signature.inputs.index(name)]

    return find


def numbers(value: Array, name: str, size: int) -> Tensor:
    found = as_tensor(value, name).detach().to("cpu", torch.float64)
    if found.shape not in ((), (size,)) or found.isnan().any():
        raise ArgumentError(
            f"{name} must be one number{f' or {size}' * (size > 1)}; got {found.tolist()!r:.80}."
        )
    return found.expand(size).clone()


def _entries(named: Mapping[str, Any], find: Callable[[str], list[int]]) -> list[tuple[str, Sequence[int]]]:
    """Each name with its positions, widest first, so that a component overrides its part."""
    return sorted(((key, find(key)) for key in named), key=lambda entry: -len(entry[1]))


def fill(value: Named, name: str, size: int, find: Callable[[str], list[int]], default: Array) -> Tensor:
    if not isinstance(value, Mapping):
        return numbers(value, name, size)
    filled = numbers(default, name, size)
    for key, indices in _entries(value, find):
        filled[indices] = numbers(value[key], f"{name}.{key}", len(indices))
    return filled


def fill_state(value: Named, name: str, layout: StateLayout, default: float) -> Tensor:
    own = layout.present()
    return _padded(fill(value, name, own.size, in_state(own), default), layout, default)


def _padded(values: Tensor, layout: StateLayout, value: float) -> Tensor:
    """Values for the present state, and then `value` for each of its time delays."""
    return nn.functional.pad(values, (0, layout.size - len(values)), value=value)


def _bounds(limits: Named, name: str, size: int, find: Callable[[str], list[int]]) -> tuple[Tensor, Tensor]:
    def sides(value: Named, where: str, count: int) -> Tensor:
        if not isinstance(value, Mapping):
            value = numbers(math.inf if value is None else value, where, count)
            value = {"min": -value, "max": value}
        if not set(value) <= _SIDES:
            raise ArgumentError(f"{where} takes the keys min and max; got {', '.join(map(str, value))}.")
        lower = numbers(value.get("min", -math.inf), f"{where}.min", count)
        upper = numbers(value.get("max", math.inf), f"{where}.max", count)
        if not (upper - lower >= 0).all():
            raise ArgumentError(
                f"{where} allows nothing. Give a number of at least 0, or a min below the max."
            )
        return torch.stack([lower, upper])

    by_name = isinstance(limits, Mapping) and not set(limits) <= _SIDES
    bounds = sides(None if by_name else limits, name, size)
    for key, indices in _entries(limits, find) if by_name else ():
        bounds[:, indices] = sides(limits[key], f"{name}.{key}", len(indices))
    return bounds[0], bounds[1]


def named_state(layout: StateLayout, target: Named, name: str) -> Tensor:
    """A checked state (n,), given whole or as a dict. What a dict leaves out is at rest at the identity."""
    poses = {f"{part.name}_position": part for part in layout.of_kind("dual_quaternion")}
    positions = {}
    if isinstance(target, Mapping):
        positions = {key: numbers(value, f"{name}.{key}", 3) for key, value in target.items() if key in poses}
        target = {key: value for key, value in target.items() if key not in poses}
    own = layout.present()
    x = _padded(fill(target, name, own.size, in_state(own), own.origin()), layout, 0.0)
    for key, position in positions.items():
        x[layout.slices[poses[key].name]] = dual_quaternion.from_pose(
            layout.attitude(x, poses[key]), position
        )
    check_finite(x, name)
    layout.check_rotations(x, name)
    return layout.project(x)
