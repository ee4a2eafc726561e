"""Observables of motion under gravity."""

import math

import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor, check_finite, check_last_axis
from koopnet._registry import register
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout
from koopnet.observables.base import Observables, Selection


def _points(value: Array, name: str, position: Selection, ndim: int) -> Tensor:
    points = as_tensor(value, name).detach().double()
    check_last_axis(points, name, position.labels)
    check_finite(points, name)
    if points.ndim != ndim:
        raise ArgumentError(f"{name} must be {'a list of positions' if ndim == 2 else 'one position'}.")
    return points.clone()


@register("inverse-distance")
class InverseDistance(Observables):
    """1/p1, 1/p2 and so on: one over the distance from the state's position to each of `centres`."""

    centres: Tensor

    def __init__(self, layout: StateLayout, centres: Array) -> None:
        self.position = Selection(layout, [layout.first("position").name])
        points = _points(centres, "centres", self.position, 2)
        super().__init__(layout, [f"1/p{i + 1}" for i in range(len(points))])
        self.register_buffer("centres", points)

    def forward(self, x: Tensor) -> Tensor:
        return (self.position(x).unsqueeze(-2) - self.centres.to(x)).square().sum(-1).rsqrt()


@register("orbital-elements")
class OrbitalElements(Observables):
    """How a planar orbit about `centre` differs from the circular one that stays at `point`.

    The frame turns at one radian per unit of time. The four are the two-body energy, the mean longitude to
    first order in the eccentricity e, e cos f and e sin f, for the true anomaly f. All are zero at rest at
    `point`, and they evolve almost linearly much further from it than the state does.
    """

    centre: Tensor
    arm: Tensor

    def __init__(self, layout: StateLayout, centre: Array, point: Array) -> None:
        self.position = Selection(layout, [layout.first("position").name])
        self.velocity = Selection(layout, [layout.first("velocity").name])
        if (len(self.position), len(self.velocity)) != (2, 2):
            raise ArgumentError(
                "These orbital elements are planar: they need two positions and two velocities."
            )
        super().__init__(layout, ["energy", "longitude", "e_cos", "e_sin"])
        self.register_buffer("centre", _points(centre, "centre", self.position, 1))
        self.register_buffer("arm", _points(point, "point", self.position, 1) - self.centre)
        self.radius = math.hypot(*self.arm.tolist())
        if self.radius == 0:
            raise ArgumentError("point is at the centre. Give a point on the circular orbit.")

    def forward(self, x: Tensor) -> Tensor:
        px, py = ((self.position(x) - self.centre.to(x)) / self.radius).unbind(-1)
        vx, vy = (self.velocity(x) / self.radius).unbind(-1)
        vx, vy, (ax, ay) = vx - py, vy + px, self.arm.to(x)
        inverse = (px * px + py * py).rsqrt()
        momentum = px * vy - py * vx
        e_sin = momentum * (px * vx + py * vy) * inverse
        energy = (vx * vx + vy * vy + 1) / 2 - inverse
        longitude = torch.atan2(ax * py - ay * px, ax * px + ay * py) - 2 * e_sin
        return torch.stack([energy, longitude, momentum * momentum * inverse - 1, e_sin], -1)
