"""Controllers in sequence, each until a time has passed or an event has happened."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._arrays import Array, as_tensor, check_finite, check_last_axis, check_positive
from koopnet._registry import register
from koopnet.codegen import Kernel, when
from koopnet.control.base import Controller
from koopnet.control.law import Given, Law, solved
from koopnet.control.objectives.named import numbers
from koopnet.control.settings import Configured, Setting
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.observables.base import Selection
from koopnet.solvers.algebra import namespace, zeros


class Event(Configured):
    """A condition on the state. A subclass defines `forward`, from states (..., n) to booleans (...)."""


@register("within")
class Within(Event):
    """The components that `of` names lie within `radius` of `centre`."""

    centre: Tensor
    radius = Setting()
    _fixed = ("layout", "of")

    def __init__(
        self, layout: StateLayout, centre: Array, radius: float, of: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.select = Selection(layout, of)
        self._configure(radius=radius)
        point = as_tensor(centre, "centre").detach().double().flatten()
        check_last_axis(point, "centre", self.select.labels)
        check_finite(point, "centre")
        self.register_buffer("centre", point.clone())

    def _check_settings(self) -> None:
        check_positive(self.radius, "radius")

    def forward(self, x: Tensor) -> Tensor:
        return (self.select(x) - self.centre).square().sum(-1) <= self.radius**2


@register("beyond")
class Beyond(Event):
    """One component of the state is above `value`; or with `below`, under it."""

    value, below = Setting(), Setting()
    _fixed = ("layout", "of")

    def __init__(self, layout: StateLayout, of: str, value: float, below: bool = False) -> None:
        super().__init__()
        self.select = Selection(layout, [of])
        self._configure(value=value, below=below)
        if len(self.select) != 1:
            raise ArgumentError(
                f'"{of}" has several components. Name one of {", ".join(self.select.labels)}.'
            )

    def _check_settings(self) -> None:
        check_finite(numbers(self.value, "value", 1), "value")

    def forward(self, x: Tensor) -> Tensor:
        component = self.select(x)[..., 0]
        return component < self.value if self.below else component > self.value


@register("phase")
class Phase(Configured):
    """One stretch of a `Schedule`. It ends by `duration` or `until`, whichever comes first.

    Args:
        controller: What acts in it. None coasts.
        duration: The longest that it lasts, rounded to whole steps.
        until: An event that ends it, checked at each step.
    """

    duration = Setting()
    _replaceable = ("controller", "until")

    def __init__(
        self, controller: Controller | None = None, duration: float | None = None, until: Event | None = None
    ) -> None:
        super().__init__()
        self.controller, self.until = controller, until
        self._configure(duration=duration)

    def _check_settings(self) -> None:
        if not isinstance(self.controller, Controller | None) or not isinstance(self.until, Event | None):
            raise ArgumentError("A phase takes a Controller or None, a duration, and an Event or None.")
        if self.duration is not None:
            check_positive(self.duration, "duration")


class _Stage(NamedTuple):
    """A phase's law, event and number of steps, each of which may be None."""

    law: Any
    until: Any
    steps: Any


class ScheduleCarry(NamedTuple):
    """The present phase, the steps spent in it, the last input if `flown` is 1, and each phase's carry."""

    phase: Array
    steps: Array
    flown: Array
    u: Array
    inner: tuple[Any, ...]


@dataclass(frozen=True)
class ScheduleLaw(Law):
    """A phase's law starts cold, and is told the input that the one before it applied."""

    stages: tuple[_Stage, ...]
    safe_input: Array

    @property
    def preview(self) -> int:
        return max(law.preview for law, *_ in self.stages if law)

    @property
    def estimates(self) -> bool:
        return any(law.estimates for law, *_ in self.stages if law)

    @property
    def usual_disturbance(self) -> Array:
        return next(law.usual_disturbance for law, *_ in self.stages if law)

    def restarted(self, carry: ScheduleCarry) -> ScheduleCarry:
        return super().restarted(carry)._replace(phase=carry.phase, steps=carry.steps)

    def start(self, like: Array, batch: int) -> ScheduleCarry:
        inner = tuple(law.start(like, batch) if law else () for law, *_ in self.stages)
        phase, steps, flown = (zeros(like, batch) for _ in range(3))
        return ScheduleCarry(phase, steps, flown, zeros(like, batch, len(self.safe_input)), inner)

    def step(self, carry: ScheduleCarry, y: Array, given: Given) -> tuple[Array, ScheduleCarry, Array]:
        xp, (phase, steps, *_), inner = namespace(y), carry, list(carry.inner)
        applied = xp.where(carry.flown[:, None] != 0, carry.u, np.nan)
        applied = (
            applied if given.applied is None else xp.where(xp.isnan(given.applied), applied, given.applied)
        )
        u, status = xp.zeros_like(carry.u), solved(y)
        for index, (law, until, most) in enumerate(self.stages):
            here = phase == index
            ended = here & (steps >= (most or np.inf))
            if until is not None:
                ended = when(here, partial(_has_ended, until, y, ended), ended)
            phase, steps = phase + 1 * ended, steps * ~ended
            if law is not None:
                rows = (
                    None if v is None or not law.preview else v[:, : law.preview]
                    for v in (given.reference, given.disturbance)
                )
                own = Given(next(rows), applied, next(rows), given.batch)
                u, inner[index], status = when(
                    here & ~ended, partial(law.step, inner[index], y, own), (u, inner[index], status)
                )
        return u, ScheduleCarry(phase, steps + 1, 0 * carry.flown + 1, u, tuple(inner)), status


def _has_ended(until: Kernel, y: Array, ended: Array) -> Array:
    return ended | (until(y)[:, 0] != 0)


@register("schedule")
class Schedule(Controller):
    """Runs phases in order, and coasts once the last has ended. Its clock is the number of calls.

    Each state of a batch goes through the phases at its own pace.

    Attributes:
        phase: The index (...) of the phase that gave each of the last inputs; None after `reset`.
    """

    _restarts, _fixed = False, ("phases", "signature")

    def __init__(self, phases: Sequence[Phase]) -> None:
        if not isinstance(phases, Sequence) or not all(isinstance(phase, Phase) for phase in phases):
            raise ArgumentError("phases must be a list of Phase.")
        signatures: list[Signature] = [p.controller.signature for p in phases if p.controller is not None]
        if not signatures:
            raise ArgumentError("Every phase coasts. Give at least one a controller.")
        super().__init__(signatures[0])
        self.phases: Any = nn.ModuleList(phases)
        self._check_settings()

    def _check_settings(self) -> None:
        phases = list(self.phases)
        if other := next((c.signature for c in self._controllers() if c.signature != self.signature), None):
            raise ArgumentError(
                f"One phase is for {self.signature}, and another for {other}. Make them agree."
            )
        for number, phase in enumerate(phases[:-1], 1):
            if phase.duration is None and phase.until is None:
                raise ArgumentError(f"Phase {number} never ends. Give it a duration or an event.")
        for number, phase in enumerate(phases, 1):
            if phase.duration is not None and not round(phase.duration / self.dt):
                raise ArgumentError(
                    f"Phase {number} would never act. Make it last a step, {self.dt:g}, or more."
                )
        if len({(c.measured_layout, c.disturbances) for c in self._controllers()}) > 1:
            raise ArgumentError("The phases' controllers take different measurements. Make them agree.")
        if self.measured_layout != self.layout and any(phase.until for phase in phases):
            raise ArgumentError("An event needs the whole state, and only a part is measured. Use durations.")

    def _controllers(self) -> list[Controller]:
        return [phase.controller for phase in self.phases if phase.controller is not None]

    @property
    def measured_layout(self) -> StateLayout:
        return self._controllers()[0].measured_layout

    @property
    def disturbances(self) -> tuple[str, ...]:
        return self._controllers()[0].disturbances

    @property
    def takes_dropouts(self) -> bool:
        return all(controller.takes_dropouts for controller in self._controllers())

    @property
    def target(self) -> Any:
        return getattr(self._controllers()[-1], "target", self.layout.origin().numpy())

    @property
    def phase(self) -> Tensor | None:
        carry = self._run.carry
        return (
            None if carry is None else torch.as_tensor(carry.phase).detach().long().reshape(self._run.batch)
        )

    def _design(self, like: Array, earlier: Law | None) -> ScheduleLaw:  # noqa: ARG002
        self._check_settings()
        stages = [
            _Stage(
                phase.controller and phase.controller._nested(like),
                phase.until and Kernel(partial(_happened, phase.until), self.layout.size),
                phase.duration and round(phase.duration / self.dt),
            )
            for phase in self.phases
        ]
        return ScheduleLaw(tuple(stages), np.zeros(len(self.signature.inputs)))


def _happened(event: Event, x: Tensor) -> Tensor:
    return event(x.detach()).to(x.dtype).unsqueeze(-1)
