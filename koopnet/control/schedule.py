"""Controllers in sequence, each until a time has passed or an event has happened."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from koopnet._arrays import Array, as_tensor, check_finite, check_last_axis, check_positive
from koopnet._registry import register
from koopnet.control.base import Controller
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.observables.base import Selection


class Event(nn.Module):
    """A condition on the state. A subclass defines `forward`, from states (..., n) to booleans (...)."""


@register("within")
class Within(Event):
    """The components that `of` names lie within `radius` of `centre`."""

    centre: Tensor

    def __init__(
        self, layout: StateLayout, centre: Array, radius: float, of: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        check_positive(radius, "radius")
        self.select, self.radius = Selection(layout, of), radius
        point = as_tensor(centre, "centre").detach().double().flatten()
        check_last_axis(point, "centre", self.select.labels)
        check_finite(point, "centre")
        self.register_buffer("centre", point.clone())

    def forward(self, x: Tensor) -> Tensor:
        return (self.select(x) - self.centre).square().sum(-1) <= self.radius**2


@register("beyond")
class Beyond(Event):
    """One component of the state is above `value`; or with `below`, under it."""

    def __init__(self, layout: StateLayout, of: str, value: float, below: bool = False) -> None:
        super().__init__()
        check_finite(as_tensor(value, "value"), "value")
        self.select, self.value, self.below = Selection(layout, [of]), float(value), below
        if len(self.select) != 1:
            raise ArgumentError(
                f'"{of}" has several components. Name one of {", ".join(self.select.labels)}.'
            )

    def forward(self, x: Tensor) -> Tensor:
        component = self.select(x)[..., 0]
        return component < self.value if self.below else component > self.value


@register("phase")
class Phase(nn.Module):
    """One stretch of a `Schedule`. It ends by `duration` or `until`, whichever comes first.

    Args:
        controller: What acts in it. None coasts.
        duration: The longest that it lasts, rounded to whole steps.
        until: An event that ends it, checked at each step.
    """

    def __init__(
        self, controller: Controller | None = None, duration: float | None = None, until: Event | None = None
    ) -> None:
        super().__init__()
        if not isinstance(controller, Controller | None) or not isinstance(until, Event | None):
            raise ArgumentError("A phase takes a Controller or None, a duration, and an Event or None.")
        if duration is not None:
            check_positive(duration, "duration")
        self.controller, self.duration, self.until = controller, duration, until


@register("schedule")
class Schedule(Controller):
    """Runs phases in order, and coasts once the last has ended. Its clock is the number of calls.

    Each state of a batch goes through the phases at its own pace.

    Attributes:
        phase: The index (...) of the phase that gave each of the last inputs; None after `reset`.
    """

    def __init__(self, phases: Sequence[Phase]) -> None:
        if not isinstance(phases, Sequence) or not all(isinstance(phase, Phase) for phase in phases):
            raise ArgumentError("phases must be a list of Phase.")
        signatures: list[Signature] = [p.controller.signature for p in phases if p.controller is not None]
        if not signatures:
            raise ArgumentError("Every phase coasts. Give at least one a controller.")
        super().__init__(signatures[0])
        if other := next((s for s in signatures if s != self.signature), None):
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
        self.phases = nn.ModuleList(phases)
        self._phases = list(phases)
        self.reset()

    def reset(self) -> None:
        self.phase: Tensor | None = None
        for phase in self._phases:
            if phase.controller is not None:
                phase.controller.reset()

    def act(self, x: Tensor) -> Tensor:
        batch = x.shape[:-1]
        if self.phase is None:
            self.phase = self._steps = torch.zeros(batch, dtype=torch.long, device=x.device)
        if self.phase.shape != batch:
            raise ArgumentError(
                f"This run began with batch shape {tuple(self.phase.shape)}, but x has {tuple(batch)}. "
                "Call reset() before a new run."
            )
        u = x.new_zeros(*batch, len(self.signature.inputs))
        for index in range(int(self.phase.min()) if x.numel() else 0, len(self._phases)):
            phase, here = self._phases[index], self.phase == index
            if not here.any():
                continue
            ended = torch.zeros_like(here) if phase.until is None else phase.until(x.detach())
            if phase.duration is not None:
                ended = ended | (self._steps >= round(phase.duration / self.dt))
            if (ended := ended & here).any():
                self.phase, self._steps, here = self.phase + ended, self._steps * ~ended, here & ~ended
            if phase.controller is not None and here.any():
                u = torch.where(here.unsqueeze(-1), phase.controller.act(x), u)
        self._steps = self._steps + 1
        return u
