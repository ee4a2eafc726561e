"""Random starts and inputs, for any state layout."""

from collections.abc import Mapping

import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor, check_count, check_finite
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout, dual_quaternion, quaternion


def _uniform(limit: Array, name: str, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    half_width = as_tensor(limit, name).double()
    check_finite(half_width, name)
    if half_width.shape not in ((), shape[-1:]):
        raise ArgumentError(f"{name} must be one number or {shape[-1]}; got {half_width.tolist()}.")
    return half_width * (2 * torch.rand(shape, dtype=torch.float64, generator=generator) - 1)


def random_states(
    layout: StateLayout, count: int, spread: Mapping[str, Array], generator: torch.Generator | None = None
) -> Tensor:
    """States (count, n), uniform about the origin.

    Args:
        layout: The parts of the state.
        count: How many.
        spread: The half-width of each part, one number or one per component, under the names in
            `layout.error_units`. A part left out is zero, except that an attitude is uniform over all
            rotations. An attitude's spread bounds its rotation vector.
        generator: The source of randomness.
    """
    check_count(count, "count")
    if unknown := [name for name in spread if name not in layout.error_units]:
        raise ArgumentError(f'"{unknown[0]}" is not a part of the state: {", ".join(layout.error_units)}.')

    def draw(name: str, size: int) -> Tensor:
        return _uniform(spread.get(name, 0.0), f'The spread of "{name}"', (count, size), generator)

    def attitude(name: str) -> Tensor:
        if name in spread:
            return quaternion.from_rotation_vector(draw(name, 3))
        return quaternion.random(count, generator=generator)

    pieces = []
    for part in layout.parts:
        if part.kind == "dual_quaternion":
            q = attitude(f"{part.name}_attitude")
            pieces.append(dual_quaternion.from_pose(q, draw(f"{part.name}_position", 3)))
        else:
            pieces.append(attitude(part.name) if part.is_rotation else draw(part.name, part.size))
    return torch.cat(pieces, -1)


def random_inputs(
    count: int, steps: int, size: int, limit: Array, hold: int = 1, generator: torch.Generator | None = None
) -> Tensor:
    """Inputs (count, steps, size), uniform within ± `limit` and drawn anew every `hold` steps."""
    for value, name in ((count, "count"), (steps, "steps"), (hold, "hold")):
        check_count(value, name)
    levels = _uniform(limit, "The input amplitude", (count, -(-steps // hold), size), generator)
    return levels.repeat_interleave(hold, 1)[:, :steps]
