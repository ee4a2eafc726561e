"""A state as readable signals, with Euler angles and positions in place of quaternions."""

from typing import NamedTuple

from torch import Tensor

from koopnet.geometry import StateLayout, dual_quaternion, euler


class Channels(NamedTuple):
    """One group of readable signals, shape (..., len(labels))."""

    name: str
    labels: tuple[str, ...]
    unit: str
    values: Tensor
    angles: bool = False

    def minus(self, other: "Channels") -> Tensor:
        """The difference, wrapped if these are angles."""
        difference = self.values - other.values
        return euler.wrap(difference) if self.angles else difference


def channels(layout: StateLayout, x: Tensor) -> list[Channels]:
    """The groups of states (..., n), named as in `layout.error_units`."""
    groups, names = [], iter(layout.error_units)
    for part, values in zip(layout.parts, layout.split(x.detach().cpu()).values(), strict=True):
        if part.is_rotation:
            angles = euler.from_quaternion(dual_quaternion.real(values))
            groups.append(Channels(next(names), euler.NAMES, "rad", angles, angles=True))
        if part.kind == "dual_quaternion":
            groups.append(
                Channels(next(names), ("x", "y", "z"), part.unit or "", dual_quaternion.position(values))
            )
        if not part.is_rotation and part.kind != "past":
            groups.append(
                Channels(next(names), tuple(part.labels), part.unit or "", values, part.kind == "angle")
            )
    return groups
