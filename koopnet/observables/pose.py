"""Observables of a dual-quaternion pose."""

import torch
from torch import Tensor

from koopnet._arrays import check_count, check_positive
from koopnet._registry import register
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout, dual_quaternion
from koopnet.observables.base import Observables, Selection


@register("pose-powers")
class PosePowers(Observables):
    """q̂ (ω̂ / scale)^k for k = 0 to `order`, with the pose q̂ and the body twist ω̂ = ω + ε v.

    At a constant twist, each is `scale` / 2 times the integral of the next (Zinage and Bakolas).

    Args:
        layout: A state with a dual quaternion, a rate and a body-frame velocity. The first of each is read.
        order: The highest power.
        scale: The unit of both velocities. The powers are sure to shrink while |ω|² + |v|² < 2 scale² / 3.
    """

    def __init__(self, layout: StateLayout, order: int, scale: float = 1.0) -> None:
        check_count(order, "order", least=0, most=32)
        check_positive(scale, "scale")
        pose, velocity = layout.first("dual_quaternion"), layout.first("velocity")
        if velocity.frame != "body" or velocity.size != 3:
            raise ArgumentError(
                f'The powers need a body twist, so "{velocity.name}" must have 3 components and frame="body".'
            )
        powers = [f"{label}[twist^{k}]" for k in range(1, order + 1) for label in pose.labels]
        super().__init__(layout, [*pose.labels, *powers])
        self.order, self.scale = order, scale
        self.pose = Selection(layout, [pose.name])
        self.twist = Selection(layout, [layout.first("rate").name, velocity.name])

    def forward(self, x: Tensor) -> Tensor:
        powers, twist = [self.pose(x)], dual_quaternion.pure(self.twist(x) / self.scale)
        for _ in range(self.order):
            powers.append(dual_quaternion.multiply(powers[-1], twist))
        return torch.cat(powers, -1)


@register("body-position")
class BodyPosition(Observables):
    """The position of the first dual quaternion, in its own body frame: where body forces act on it."""

    def __init__(self, layout: StateLayout) -> None:
        pose = layout.first("dual_quaternion")
        super().__init__(layout, [f"{pose.name}_body_{axis}" for axis in "xyz"])
        self.pose = Selection(layout, [pose.name])

    def forward(self, x: Tensor) -> Tensor:
        return -dual_quaternion.position(dual_quaternion.conjugate(self.pose(x)))
