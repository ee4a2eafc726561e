"""The circular restricted three-body problem, in the rotating frame and its usual normalised units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, as_tensor, check_finite, check_last_axis, check_positive
from koopnet._registry import register
from koopnet.errors import ArgumentError, warn
from koopnet.geometry import Part, StateLayout
from koopnet.systems.base import System

EARTH_MOON = 0.01215058560962404
"""JPL's mass ratio of the Moon."""
_EARTH_MOON_SIZES = (384_400e3, 1024.5, (6378.137e3, 1737.4e3))
_CORE = 1e-4  # of a Hill radius: 6 km for the Moon
_SKIMMING = 1.02
_GRID = 801


@register("three-body")
class ThreeBody(System):
    """A spacecraft near two bodies that circle each other, at (-μ, 0) and (1 - μ, 0) in the rotating frame.

    The state is (x, y, vx, vy), or (x, y, z, vx, vy, vz), and the input an acceleration. The bodies are one
    unit apart and turn one radian in a unit of time.

    `ThreeBody()` is the Earth and the Moon, and hitting either ends a simulation. A mass ratio alone gives
    point masses, as catalogues of periodic orbits assume: only their very centres end a simulation. If that
    ratio is within 2% of the Moon's, the Earth-Moon units apply, and passing under a surface gives a warning.

    Args:
        mu: The smaller body's share of the mass, up to 0.5. The default is JPL's value for the Moon.
        spatial: Whether the spacecraft may leave the plane.
        solid: Whether the surfaces end a simulation. By default they do, unless `mu` comes without `radii`.
        distance: The unit of length, in m: the distance between the bodies. It goes with the next two.
        speed: The unit of speed, in m/s: that of one body about the other.
        radii: The radii of the larger and the smaller body, in m.

    Attributes:
        bodies: What errors and figures call the two bodies.
        time: The unit of time, in s. Where no sizes are known, all three units are 1, and `to_si` refuses.
    """

    def __init__(
        self,
        mu: float | None = None,
        spatial: bool = False,
        solid: bool | None = None,
        distance: float | None = None,
        speed: float | None = None,
        radii: Sequence[float] | None = None,
    ) -> None:
        solid = (mu is None or radii is not None) if solid is None else solid
        mu = EARTH_MOON if mu is None else mu
        check_positive(mu, "mu")
        if mu > 0.5:
            raise ArgumentError(f"mu is the smaller body's share of the mass, so at most 0.5; got {mu}.")
        axes = "xyz" if spatial else "xy"
        parts = [
            Part("position", "position", list(axes), "LU"),
            Part("velocity", "velocity", [f"v{axis}" for axis in axes], "LU/TU"),
        ]
        super().__init__(StateLayout(parts), [f"a{axis}" for axis in axes])
        self.mu, self.spatial, self.solid = float(mu), spatial, solid
        self.bodies = ("the larger body", "the smaller body")
        self._cores = [_CORE * (mass / 3) ** (1 / 3) for mass in (1 - self.mu, self.mu)]
        sizes: tuple[Any, Any, Any] = (distance, speed, radii)
        self._sized = True
        if all(size is None for size in sizes):
            if abs(mu / EARTH_MOON - 1) < 0.02:
                sizes, self.bodies = _EARTH_MOON_SIZES, ("the Earth", "the Moon")
            elif not solid:
                sizes, self._sized = (1.0, 1.0, self._cores), False
        self.distance, self.speed, self.radii = _checked_sizes(*sizes)
        self.time = self.distance / self.speed

    def acceleration(self, x: Any, y: Any, vx: Any, vy: Any, z: Any = None) -> list[Any]:
        """The unforced acceleration, axis by axis, from components that are floats, arrays or tensors."""
        x1, x2 = x + self.mu, x - (1 - self.mu)
        across = y * y if z is None else y * y + z * z
        s1, s2 = x1 * x1 + across, x2 * x2 + across
        g1, g2 = (1 - self.mu) / (s1 * s1**0.5), self.mu / (s2 * s2**0.5)
        planar = [2 * vy + x - g1 * x1 - g2 * x2, y * (1 - g1 - g2) - 2 * vx]
        return planar if z is None else [*planar, -(g1 + g2) * z]

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        position, velocity = x.chunk(2, -1)
        (px, py, *pz), (vx, vy, *_) = position.unbind(-1), velocity.unbind(-1)
        return torch.cat([velocity, torch.stack(self.acceleration(px, py, vx, vy, *pz), -1) + u], -1)

    def centres(self) -> np.ndarray:
        """The positions of the larger and the smaller body, shape (2, 2) or (2, 3)."""
        return np.outer([-self.mu, 1 - self.mu], np.eye(len(self.inputs))[0])

    def lagrange_points(self) -> np.ndarray:
        """The states at rest at L1 to L5, shape (5, n)."""
        from scipy.optimize import brentq

        first, second, gap = -self.mu, 1 - self.mu, 0.1 * self.mu ** (1 / 3)
        points = np.zeros((5, self.layout.size))
        for i, bracket in enumerate([(first + gap, second - gap), (second + gap, 2.0), (-2.0, first - gap)]):
            points[i, 0] = brentq(lambda x: self.acceleration(x, 0.0, 0.0, 0.0)[0], *bracket, xtol=1e-16)
        points[3:, 0], points[3:, 1] = 0.5 - self.mu, (0.75**0.5, -(0.75**0.5))
        return points

    def jacobi(self, x: Array) -> Array:
        """C = x² + y² + 2(1 - μ)/p1 + 2μ/p2 - |v|², shape (...), which only thrust changes."""
        kind, x = self._states(x)
        position, velocity = x.chunk(2, -1)
        gravity = (x.new_tensor([1 - self.mu, self.mu]) / self._offsets(x).norm(dim=-1)).sum(-1)
        return kind.restore(position[..., :2].square().sum(-1) + 2 * gravity - velocity.square().sum(-1))

    def zero_velocity_curves(self, jacobi: float, extent: float = 2.0) -> list[np.ndarray]:
        """The edges of where a spacecraft with this Jacobi integral can go, in the plane and within ±extent.

        Each is an array (points, 2), traced on a grid of 801 × 801. There are none below the value at L4.
        """
        from contourpy import contour_generator

        check_positive(extent, "extent")
        check_finite(as_tensor(jacobi, "jacobi"), "jacobi")
        axis, rest = np.linspace(-extent, extent, _GRID), np.zeros((_GRID, _GRID, self.layout.size))
        rest[..., 0], rest[..., 1] = np.meshgrid(axis, axis)
        return list(contour_generator(axis, axis, self.jacobi(rest).clip(max=1e12)).lines(jacobi))  # type: ignore[arg-type]

    def to_si(self, x: Array) -> Array:
        """States in m and m/s, still in the rotating frame."""
        kind, x = self._states(x)
        return kind.restore(x * self._units(x))

    def from_si(self, x: Array) -> Array:
        """The inverse of `to_si`."""
        kind, x = self._states(x)
        return kind.restore(x / self._units(x))

    def altitudes(self, x: Array) -> Array:
        """The heights above the larger and the smaller body, in normalised units, shape (..., 2)."""
        kind, x = self._states(x)
        return kind.restore(self._offsets(x).norm(dim=-1) - x.new_tensor(self.radii) / self.distance)

    def clearances(self, x: Tensor) -> dict[str, Tensor]:
        """The altitudes. Just before a periapsis, its own altitude, so that no graze falls between steps."""
        offsets, radii = self._offsets(x), x.new_tensor(self.radii) / self.distance
        reach = offsets.norm(dim=-1)
        if (skimming := reach < _SKIMMING * radii).any():
            velocity = x.chunk(2, -1)[1].unsqueeze(-2).expand_as(offsets).clone()
            velocity[..., 0] -= offsets[..., 1]  # as seen from the body, without the frame's rotation
            velocity[..., 1] += offsets[..., 0]
            mass, speed = x.new_tensor([1 - self.mu, self.mu]), velocity.norm(dim=-1)
            closing = -(offsets * velocity).sum(-1)
            latus = ((reach * speed).square() - closing.square()) / mass
            eccentricity = (1 + latus * (speed.square() / mass - 2 / reach)).clamp(min=0).sqrt()
            imminent = skimming & (reach > radii) & ((reach - radii) * speed < 0.1 * closing)
            reach = torch.where(imminent, latus / (1 + eccentricity), reach)
            if not self.solid:
                self._warn_if_under((reach < radii) & (reach >= x.new_tensor(self._cores)))
        margins = (reach - (radii if self.solid else x.new_tensor(self._cores))).unbind(-1)
        return {f"hit {body}": margin for body, margin in zip(self.bodies, margins, strict=True)}

    def _warn_if_under(self, under: Tensor) -> None:
        for body, flags in zip(self.bodies, under.unbind(-1), strict=True):
            if flags.any():
                warn(
                    f"The path goes under the surface of {body}, here a point mass. solid=True ends it there."
                )

    def _states(self, x: Array) -> tuple[ArrayKind, Tensor]:
        kind = ArrayKind.of(x)
        x = kind.tensor(x, "x")
        check_last_axis(x, "x", self.layout.labels)
        check_finite(x, "x")
        return kind, x

    def _offsets(self, x: Tensor) -> Tensor:
        """The position from each body, shape (..., 2, axes)."""
        return x.chunk(2, -1)[0].unsqueeze(-2) - x.new_tensor(self.centres())

    def _units(self, x: Tensor) -> Tensor:
        if not self._sized:
            raise ArgumentError("This system's sizes are unknown. Build it with distance, speed and radii.")
        return x.new_tensor([self.distance, self.speed]).repeat_interleave(len(self.inputs))


def _checked_sizes(distance: Any, speed: Any, radii: Any) -> tuple[float, float, tuple[float, float]]:
    if distance is None or speed is None or np.shape(radii) != (2,):
        raise ArgumentError(
            "The sizes of this system are incomplete. Give distance (m), speed (m/s) and two radii (m)."
        )
    for value, name in ((distance, "distance"), (speed, "speed"), *((r, "Each radius") for r in radii)):
        check_positive(value, name)
    if sum(radii) >= distance:
        raise ArgumentError(
            f"Bodies with radii {list(radii)} touch at a distance of {distance}. Give all in m."
        )
    return float(distance), float(speed), (float(radii[0]), float(radii[1]))
