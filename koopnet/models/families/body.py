"""What a state layout implies: the signals that dynamics may read, and the kinematics of a step."""

from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.errors import ArgumentError
from koopnet.geometry import Part, StateLayout, quaternion
from koopnet.models.delay_line import DelayLine
from koopnet.models.families.kinematics import displaced


class View(NamedTuple):
    """The parts by name, the input, the body-to-reference matrix if any, and the delays' signals and taps."""

    values: dict[str, Tensor]
    u: Tensor
    frame: Tensor
    remembered: Tensor
    taps: Tensor


class BodyFrame:
    """A step of one body as exact kinematics plus a change, both seen from the body.

    The change has one entry per degree of freedom. For a velocity, a rate or a plain state it is the
    increment. For a position or an attitude it is what the trapezoidal rule on its velocity misses.

    Args:
        line: The state and its delays.
        symmetric: Leave out of the signals the position, and the heading about the reference frame's z axis.

    Attributes:
        signals: The layout of what `observe` returns: the part "now", and "before" if there are delays.
        course: Where the attitude and the velocity are among the signals.
        unread: The parts that no signal depends on.
        size: The length of a change.
        freedoms: The name of each entry of a change.
        kinds: The kind of the part that each entry of a change belongs to.
    """

    def __init__(self, line: DelayLine, symmetric: bool) -> None:
        self.line, self.symmetric, self.dt = line, symmetric, line.plant.dt
        layout = self.layout = line.plant.layout
        kinds = [part.kind for part in layout.parts if part.kind not in ("vector", "angle")]
        if len(set(kinds)) < len(kinds) or "dual_quaternion" in kinds:
            raise ArgumentError(
                "A structured model takes at most one position, quaternion, velocity and rate, and no dual "
                "quaternion. Use a koopman or second-order model."
            )
        attitude, position, velocity, rate = (
            next(iter(layout.of_kind(kind)), None) for kind in ("quaternion", "position", "velocity", "rate")
        )
        self._attitude, self._rate = attitude, rate
        self._turned = {
            part.name
            for part in (position, velocity)
            if attitude and part and part.size == 3 and part.frame == "reference"
        }
        paired = position and velocity and position.size == velocity.size
        integrable = paired and velocity and (velocity.frame == "reference" or self._turned)
        self._position, self._velocity = (position, velocity) if integrable else (None, None)
        self._freedoms = [3 if part.is_rotation else part.size for part in layout.parts]
        self.kinds = [
            p.kind for p, size in zip(layout.parts, self._freedoms, strict=True) for _ in range(size)
        ]
        self.freedoms = [
            label
            for part in layout.parts
            for label in ([f"{part.name}_{axis}" for axis in "xyz"] if part.is_rotation else part.labels)
        ]
        self.size = len(self.kinds)
        self.unread = (position.name,) if position and symmetric else ()
        self._read = [part for part in layout.parts if part.name not in self.unread]
        now = [label for part in self._read for label in self._labels(part)] + list(line.plant.inputs)
        sources = [part.kind for part in self._read for _ in self._labels(part)]
        self.course = [i for i, kind in enumerate(sources) if kind in ("quaternion", "velocity")]
        before = line.signature.layout.labels[layout.size :]
        self.signals = StateLayout(
            [
                Part(name, "vector", labels)
                for name, labels in (("now", now or ["0"]), ("before", before))
                if labels
            ]
        )

    def _labels(self, part: Part) -> list[str]:
        if part.is_rotation:
            return [f"{part.name}.R{i}{j}" for i in ("3" if self.symmetric else "123") for j in "123"]
        if part.kind == "angle":
            return [f"{function}({label})" for function in ("sin", "cos") for label in part.labels]
        return [f"body {label}" if self._turned_signal(part) else label for label in part.labels]

    def _turned_signal(self, part: Part) -> bool:
        return part.name in self._turned and part.kind == "velocity"

    def view(self, x: Tensor, u: Tensor) -> View:
        """States, with their delays, and inputs, taken apart once for the other methods."""
        parts, line = self.layout.parts, self.line
        *own, _ = x.split([*(part.size for part in parts), len(line.lags) * line.size], -1)
        values = dict(zip(self.layout.slices, own, strict=True))
        frame = quaternion.to_matrix(values[self._attitude.name]) if self._attitude else x[..., :0]
        remembered = torch.cat([*(values[part.name] for part in line.parts), u], -1)
        return View(values, u, frame, remembered, line.taps(x))

    def observe(self, now: View) -> Tensor:
        """The signals now, and then how each tap differs from its signal now."""
        pieces = []
        for part in self._read:
            if part.is_rotation:
                pieces.append(now.frame[..., 2, :] if self.symmetric else now.frame.flatten(-2))
            elif part.kind == "angle":
                pieces += [now.values[part.name].sin(), now.values[part.name].cos()]
            else:
                value = now.values[part.name]
                pieces.append(_to_body(now.frame, value) if self._turned_signal(part) else value)
        pieces.append(now.u if pieces or now.u.shape[-1] else now.u.new_zeros(*now.u.shape[:-1], 1))
        if self.line.lags:
            changes = now.taps - now.remembered.unsqueeze(-2)
            pieces.append(self.line.rotated(changes, now.frame, self._turned).flatten(-2))
        return torch.cat(pieces, -1)

    def moved(self, now: View, change: Tensor) -> Tensor:
        """The next state, with its delays."""
        old, new = now.values, {}
        changes = dict(zip(old, change.split(self._freedoms, -1), strict=True))
        for part in self.layout.parts:
            own = changes[part.name]
            if not part.is_rotation:
                new[part.name] = old[part.name] + (
                    _to_reference(now.frame, own) if part.name in self._turned else own
                )
        if self._attitude:
            name = self._attitude.name
            turn = changes[name] + self._turn(old, new)
            new[name] = quaternion.normalise(displaced(self._attitude, old[name], turn))
        if self._position:
            new[self._position.name] = new[self._position.name] + self._travel(old, new)
        x = torch.cat([new[name] for name in old], -1)
        return self.line.joined(x, self.line.shifted(now.taps, now.remembered)) if self.line.lags else x

    def change(self, x: Tensor, following: Tensor, frame: Tensor) -> Tensor:
        """The change that has `moved` x to `following`."""
        old, new = self.layout.split(x), self.layout.split(following)
        changes = self.layout.differences(following, x)
        if self._attitude:
            changes[self._attitude.name] = changes[self._attitude.name] - self._turn(old, new)
        if self._position:
            changes[self._position.name] = changes[self._position.name] - self._travel(old, new)
        return torch.cat(
            [_to_body(frame, c) if name in self._turned else c for name, c in changes.items()], -1
        )

    def _turn(self, old: dict[str, Tensor], new: dict[str, Tensor]) -> Tensor | float:
        return (old[self._rate.name] + new[self._rate.name]) * (self.dt / 2) if self._rate else 0.0

    def _travel(self, old: dict[str, Tensor], new: dict[str, Tensor]) -> Tensor:
        assert self._velocity is not None
        before, after = (
            quaternion.rotate(state[self._attitude.name], state[self._velocity.name])
            if self._attitude and self._velocity.frame == "body"
            else state[self._velocity.name]
            for state in (old, new)
        )
        return (before + after) * (self.dt / 2)


def _to_body(frame: Tensor, vector: Tensor) -> Tensor:
    return (frame * vector.unsqueeze(-1)).sum(-2)


def _to_reference(frame: Tensor, vector: Tensor) -> Tensor:
    return (frame * vector.unsqueeze(-2)).sum(-1)
