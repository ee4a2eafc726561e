"""How positions follow from velocities, for any state layout."""

from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.errors import ArgumentError
from koopnet.geometry import Part, StateLayout, dual_quaternion, quaternion

_FREEDOMS = {"dual_quaternion": 6, "quaternion": 3}


class Kinematics:
    """A state split into velocities and the positions that they move.

    Args:
        layout: The parts of the state.
        velocities: The parts that are the derivatives of all the others, in those others' order. A
            quaternion takes a body rate; a pose takes a body rate and then a body velocity.
    """

    def __init__(self, layout: StateLayout, velocities: Sequence[str]) -> None:
        self.layout, parts = layout, {part.name: part for part in layout.parts}
        if isinstance(velocities, str) or not all(isinstance(n, str) and n in parts for n in velocities):
            raise ArgumentError(f"velocities must list some of {', '.join(parts)}; got {velocities!r:.80}.")
        self.velocities = [parts[name] for name in dict.fromkeys(velocities)]
        self.positions = [part for part in layout.parts if part not in self.velocities]
        self._freedoms = [_FREEDOMS.get(part.kind, part.size) for part in self.positions]
        sources = [part for part in self.velocities for _ in part.labels]
        self.size = len(sources)
        if self.size != sum(self._freedoms):
            raise ArgumentError(
                f"velocities has {self.size} components, but the other parts have {sum(self._freedoms)} "
                "degrees of freedom. Name every velocity, and nothing else."
            )
        for position, count in zip(self.positions, self._freedoms, strict=True):
            own, sources = sources[:count], sources[count:]
            if not all(_moves(source, position, k) for k, source in enumerate(own)):
                names = ", ".join(dict.fromkeys(p.name for p in own))
                raise ArgumentError(
                    f'"{position.name}" cannot be the integral of {names}. List velocities in the order '
                    "of the positions, with a rate and a body velocity for a pose."
                )

    def velocity(self, x: Tensor) -> Tensor:
        """All of them side by side, shape (..., size)."""
        return torch.cat([x[..., self.layout.slices[part.name]] for part in self.velocities], -1)

    def moved(self, x: Tensor, travel: Tensor, velocity: Tensor) -> Tensor:
        """x after a constant velocity has covered `travel` (..., size), and with a new `velocity`."""
        pieces = self.layout.split(x)
        for part, step in zip(self.positions, travel.split(self._freedoms, -1), strict=True):
            pieces[part.name] = displaced(part, pieces[part.name], step)
        fresh = velocity.split([part.size for part in self.velocities], -1)
        pieces.update(zip((part.name for part in self.velocities), fresh, strict=True))
        return torch.cat(list(pieces.values()), -1)


def displaced(part: Part, value: Tensor, step: Tensor) -> Tensor:
    """A part after a step: a body-frame rotation vector for an attitude, a twist for a pose, or a sum."""
    if part.kind == "dual_quaternion":
        return dual_quaternion.multiply(value, dual_quaternion.exp(step / 2))
    if part.kind != "quaternion":
        return value + step
    angle = (quaternion.dot(step, step) + 1e-24).sqrt()  # `quaternion.exp` takes five times the operations
    half = angle / 2
    return quaternion.multiply(value, torch.cat([half.cos(), half.sin() / angle * step], -1))


def _moves(source: Part, position: Part, freedom: int) -> bool:
    """Whether this part can be the derivative of that degree of freedom. A plain vector can be any."""
    if source.kind == "vector":
        return True
    if position.is_rotation and freedom < 3:
        return source.kind == "rate"
    return source.kind == "velocity" and (source.frame == "body") == position.is_rotation
