"""The state layout: the named parts of a state, and all that follows from their kinds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from koopnet._arrays import check_choice, check_positive
from koopnet._registry import register
from koopnet.errors import ArgumentError
from koopnet.geometry import dual_quaternion, quaternion
from koopnet.geometry.euler import wrap

_Q = ("qw", "qx", "qy", "qz")
_DEFAULTS: dict[str, tuple[tuple[str, ...], str]] = {
    "vector": ((), ""),
    "angle": ((), "rad"),
    "position": (("x", "y", "z"), "m"),
    "velocity": (("vx", "vy", "vz"), "m/s"),
    "rate": (("wx", "wy", "wz"), "rad/s"),
    "quaternion": (_Q, "rad"),
    "dual_quaternion": ((*_Q, "dw", "dx", "dy", "dz"), "m"),
    "past": ((), ""),
}
_ROTATIONS = ("quaternion", "dual_quaternion")
_UNIT_TOLERANCE = 0.05


@register("part")
@dataclass(frozen=True)
class Part:
    """A run of state components with one meaning.

    Attributes:
        name: What metrics, weights and limits call it.
        kind: vector, angle (in radians, the same after a full turn), position, velocity, rate (in the body
            frame), quaternion or dual_quaternion; or past, for a model's time delays or latent states,
            which count in no error.
        labels: One name per component. Every kind but vector, angle and past has a default.
        unit: The unit of its error. Defaults to SI.
        frame: For a velocity, "reference" or "body".
    """

    name: str
    kind: str = "vector"
    labels: Sequence[str] = ()
    unit: str | None = None
    frame: str = "reference"

    def __post_init__(self) -> None:
        check_choice(self.kind, f'The kind of part "{self.name}"', tuple(_DEFAULTS))
        check_choice(self.frame, f'The frame of part "{self.name}"', ("reference", "body"))
        labels, unit = _DEFAULTS[self.kind]
        if isinstance(self.labels, str) or not (self.labels or labels):
            raise ArgumentError(f'Part "{self.name}" needs a list of labels, one per component.')
        object.__setattr__(self, "labels", tuple(self.labels) or labels)
        object.__setattr__(self, "unit", unit if self.unit is None else self.unit)
        if self.kind in (*_ROTATIONS, "rate") and self.size != len(labels):
            raise ArgumentError(
                f'Part "{self.name}", a {self.kind}, needs {len(labels)} labels; got {self.size}.'
            )

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def is_rotation(self) -> bool:
        """Whether it starts with a unit quaternion, so that its two signs mean the same."""
        return self.kind in _ROTATIONS


@register("layout")
@dataclass(frozen=True)
class StateLayout:
    """The parts of a state, in order. Methods take tensors of shape (..., size)."""

    parts: Sequence[Part]

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", tuple(self.parts))
        if not self.parts:
            raise ArgumentError("A state layout needs at least one part.")
        for what, names in (("part", [part.name for part in self.parts]), ("label", self.labels)):
            if len(set(names)) < len(names):
                repeated = next(name for name in names if names.count(name) > 1)
                raise ArgumentError(f'The {what} "{repeated}" appears twice in the state. Rename one.')

    @classmethod
    def plain(cls, labels: Sequence[str]) -> "StateLayout":
        """One plain vector, called "state"."""
        return cls([Part("state", "vector", labels)])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(label for part in self.parts for label in part.labels)

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each part lies on the last axis."""
        ends = accumulate(part.size for part in self.parts)
        return {part.name: slice(end - part.size, end) for part, end in zip(self.parts, ends, strict=True)}

    @cached_property
    def rotations(self) -> tuple[Part, ...]:
        """The quaternion and dual-quaternion parts."""
        return self.of_kind(*_ROTATIONS)

    @cached_property
    def angles(self) -> list[int]:
        """The positions of the components that are angles."""
        return self.indices([part.name for part in self.of_kind("angle")])

    @cached_property
    def error_units(self) -> dict[str, str]:
        """The keys of `differences` and `errors`, with their units."""
        units: dict[str, str] = {}
        for part in self.parts:
            if part.kind == "dual_quaternion":
                units |= {f"{part.name}_attitude": "rad", f"{part.name}_position": part.unit or ""}
            elif part.kind != "past":
                units[part.name] = part.unit or ""
        return units

    def present(self) -> "StateLayout":
        """The layout without its time delays."""
        return StateLayout([part for part in self.parts if part.kind != "past"])

    def of_kind(self, *kinds: str) -> tuple[Part, ...]:
        """The parts of these kinds, in order."""
        return tuple(part for part in self.parts if part.kind in kinds)

    def first(self, *kinds: str, name: str | None = None) -> Part:
        """The first part of one of these kinds, or the one of them with this name."""
        for part in self.of_kind(*kinds):
            if name in (None, part.name):
                return part
        have = ", ".join(f"{part.name} ({part.kind})" for part in self.parts)
        called = "" if name is None else f' called "{name}"'
        raise ArgumentError(f"The state has no {' or '.join(kinds)} part{called}. It has {have}.")

    def indices(self, names: Sequence[str] | None = None) -> list[int]:
        """The positions of the named parts or single components; of everything for None."""
        if names is None:
            return list(range(self.size))
        found: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            if name in self.slices:
                found += range(self.size)[self.slices[name]]
            elif name in self.labels:
                found.append(self.labels.index(name))
            else:
                raise ArgumentError(
                    f'The state has nothing called "{name}". Its parts are {", ".join(self.slices)}, '
                    f"and its components {', '.join(self.labels)}."
                )
        return found

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """Views of the parts, by name."""
        return {name: x[..., where] for name, where in self.slices.items()}

    def attitude(self, x: Tensor, part: Part) -> Tensor:
        """The unit quaternion (..., 4) of one of `rotations`."""
        return x[..., self.slices[part.name]][..., :4]

    def project(self, x: Tensor) -> Tensor:
        """The state with its quaternions and dual quaternions made unit."""
        if not self.rotations:
            return x
        pieces = self.split(x)
        for part in self.rotations:
            group = quaternion if part.kind == "quaternion" else dual_quaternion
            pieces[part.name] = group.normalise(pieces[part.name])
        return torch.cat(list(pieces.values()), -1)

    def check_rotations(self, x: Tensor, name: str) -> None:
        """Refuse quaternions too far from unit length to be rounding or sensor error."""
        for part in self.rotations:
            norm = torch.linalg.vector_norm(self.attitude(x.detach(), part), dim=-1)
            wrong = norm[(norm - 1).abs() > _UNIT_TOLERANCE]
            if wrong.numel():
                raise ArgumentError(
                    f"In {name}, ({', '.join(part.labels[:4])}) has length {wrong[0].item():.3g}, not 1. "
                    f"Normalise it, and check that the state is in the order {', '.join(self.labels)}."
                )

    def signs(self, x: Tensor, reference: Tensor | None = None) -> Tensor:
        """±1 per component, such that x * signs is the same state with each rotation on a chosen side.

        The side is that nearer `reference`, or by default the identity. A half turn is settled the same way
        for q and -q.
        """
        signs = torch.ones_like(x if reference is None else x + reference)
        for part in self.rotations:
            q = self.attitude(x.detach(), part)
            if reference is not None:
                q = quaternion.multiply(quaternion.conjugate(self.attitude(reference.detach(), part)), q)
            signs[..., self.slices[part.name]] = quaternion.hemisphere(q)
        return signs

    def continuous(self, x: Tensor) -> Tensor:
        """A trajectory (..., T, size) without sign flips or jumps of a full turn. Its first state is kept."""
        if self.angles:
            turns = torch.round(x.detach()[..., self.angles].diff(dim=-2) / math.tau).nan_to_num().cumsum(-2)
            x = x.clone()
            x[..., 1:, self.angles] -= math.tau * turns
        if not self.rotations:
            return x
        flips = self.signs(x[..., 1:, :], x[..., :-1, :]).cumprod(-2)
        return torch.cat([x[..., :1, :], x[..., 1:, :] * flips], -2)

    def differences(self, x: Tensor, reference: Tensor) -> dict[str, Tensor]:
        """How x differs from `reference`: a rotation vector for an attitude, else by subtraction.

        A dual quaternion gives two entries, NAME_attitude and NAME_position. Signs do not matter.
        An angle differs by at most π.
        """
        found = []
        for part in (part for part in self.parts if part.kind != "past"):
            a, b = x[..., self.slices[part.name]], reference[..., self.slices[part.name]]
            if part.is_rotation:
                turn = quaternion.multiply(quaternion.conjugate(b[..., :4]), a[..., :4])
                found.append(quaternion.to_rotation_vector(turn))
            if part.kind == "dual_quaternion":
                found.append(dual_quaternion.position(a) - dual_quaternion.position(b))
            if not part.is_rotation:
                found.append(wrap(a - b) if part.kind == "angle" else a - b)
        return dict(zip(self.error_units, found, strict=True))

    def errors(self, x: Tensor, reference: Tensor) -> dict[str, Tensor]:
        """The length of each of `differences`, shape (...)."""
        return {key: torch.linalg.vector_norm(d, dim=-1) for key, d in self.differences(x, reference).items()}

    def origin(self) -> Tensor:
        """The float64 state at rest at the identity."""
        x = torch.zeros(self.size, dtype=torch.float64)
        x[[self.slices[part.name].start for part in self.rotations]] = 1
        return x


@register("signature")
@dataclass(frozen=True)
class Signature:
    """What data, models and controllers must agree on: the state, the inputs' names, and the step.

    `disturbances` names the last of the inputs, if they are measured but not chosen by a controller.
    """

    layout: StateLayout
    inputs: Sequence[str]
    dt: float
    disturbances: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_positive(self.dt, "dt")
        object.__setattr__(self, "inputs", tuple(self.inputs))
        object.__setattr__(self, "dt", float(self.dt))
        object.__setattr__(self, "disturbances", tuple(self.disturbances))
        if self.disturbances and self.inputs[-len(self.disturbances) :] != self.disturbances:
            raise ArgumentError(
                f"The disturbances ({', '.join(self.disturbances)}) must be the last of the inputs "
                f"({', '.join(self.inputs)}), in the same order."
            )

    def __str__(self) -> str:
        return (
            f"state ({', '.join(self.layout.labels)}), inputs ({', '.join(self.inputs)}) and step {self.dt:g}"
        )
