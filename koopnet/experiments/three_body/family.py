"""A family of schedules, each of burns and an arrival, parametrised by the unit cube."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import torch
from pydantic import AfterValidator, NonNegativeFloat, PositiveFloat, model_validator

from koopnet._settings import Settings
from koopnet.codegen.scalar import trace
from koopnet.control.laws.eigenfunction import EigenfunctionController, EigenfunctionLQR, LocalLQR
from koopnet.control.laws.schedule import Phase, Schedule, Within
from koopnet.experiments.three_body.propagator import LawFactory, Propagator, StopCondition
from koopnet.experiments.three_body.task import Task
from koopnet.models.families.eigenfunctions.model import Eigenfunctions
from koopnet.systems.three_body import ThreeBody

_BURN_GENES, _ARRIVAL_GENES = 3, 4
_NICHES = 8
_REACH = 0.5


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError(f"a range is [low, high]; got {list(bounds)}.")
    return bounds


Range = Annotated[tuple[NonNegativeFloat, NonNegativeFloat], AfterValidator(_ordered)]
PositiveRange = Annotated[tuple[PositiveFloat, PositiveFloat], AfterValidator(_ordered)]


class Burn(Settings):
    """A coast, and then `EigenfunctionLQR` on the discovered integral. Pairs are ranges to search.

    Attributes:
        wait: How long the coast lasts.
        within: End the coast as soon as the target is this near.
        level: The value of the integral to reach.
        threshold: Thrust only while twice the speed is above this.
        weight: Of the integral's error, against 1 for the thrust.
        duration: How long the controller stays on.
    """

    wait: Range = (0.0, 0.0)
    within: PositiveFloat | None = None
    level: Range
    threshold: Range = (0.0, 0.0)
    weight: PositiveFloat = 225.0
    duration: PositiveFloat = 2.5

    @model_validator(mode="after")
    def _has_a_coast_to_end(self) -> Self:
        if self.within is not None and self.wait[1] == 0:
            raise ValueError("within ends a coast early, and there is none. Give a wait.")
        return self


class Arrival(Settings):
    """A coast, and then `LocalLQR` to the end. Pairs are ranges to search.

    Attributes:
        time: When it takes over, counted from the start, less whatever a burn's `within` cuts.
        weights: Of each oscillation about the target, searched on a logarithmic scale.
        threshold: Thrust only while it is this effective, as a share of the best.
    """

    time: PositiveRange
    weights: PositiveRange = (0.005, 2.0)
    threshold: Range = (0.0, 0.8)

    @model_validator(mode="after")
    def _is_a_share(self) -> Self:
        if self.threshold[1] >= 1:
            raise ValueError(f"threshold is a share, so below 1; got {list(self.threshold)}.")
        return self


class _TracedEigenfunctions:
    """Eigenfunctions and ∇φ G on columns of states, without torch's overhead or the terms that are zero."""

    def __init__(self, functions: Eigenfunctions) -> None:
        program = trace(functions.values, functions.signature.layout.size)
        self.values, self._both = program.on_columns(), program.with_jacobian().on_columns()
        self._inputs, self._size = functions.input_matrix.numpy().T, len(functions)

    def laws(self, build: Callable[[np.ndarray], EigenfunctionController], values: np.ndarray) -> LawFactory:
        """The laws of the controllers that `build` makes from columns of `values`."""

        def law(steer: Callable[..., torch.Tensor], x: np.ndarray) -> np.ndarray:
            both = self._both(x)
            rates = torch.from_numpy(self._inputs @ both[self._size :].reshape(self._size, len(x), -1))
            return steer(torch.from_numpy(both[: self._size]).T, rates.permute(2, 0, 1)).T.numpy()

        return lambda rows: partial(law, build(values[:, rows]).steering())


def _stop(event: Within | None) -> StopCondition | None:
    return None if event is None else lambda x, _rows, _clocks: event(torch.from_numpy(x).T).numpy()


class ScheduleFamily:
    """Turns genes into a `Schedule`, or flies many sets of genes at once through the same controllers."""

    def __init__(
        self,
        system: ThreeBody,
        task: Task,
        jacobi: Eigenfunctions,
        burns: list[Burn],
        arrival: tuple[Arrival, Eigenfunctions] | None,
    ) -> None:
        self.system, self.task, self.jacobi, self.burns, self.arrival = system, task, jacobi, burns, arrival
        ranges = [bounds for burn in burns for bounds in (burn.wait, burn.level, burn.threshold)]
        self.groups = [i // _BURN_GENES for i in range(len(ranges))]
        self._jacobi = _TracedEigenfunctions(jacobi)
        if arrival is not None:
            low, high = np.log(arrival[0].weights)
            ranges += [arrival[0].time, (low, high), (low, high), arrival[0].threshold]
            self.groups += [len(burns)] + [len(burns) + 1] * (_ARRIVAL_GENES - 1)
            self._librations = _TracedEigenfunctions(arrival[1])
        self._low, self._high = np.array(ranges).T

    def niche(self, genes: np.ndarray) -> np.ndarray:
        """Schedules count as alike if their first two burns, and their times of arrival, are."""
        telling = np.isin(self.groups, (0, 1, len(self.burns)))
        return (_NICHES * genes * (self._high > self._low))[:, telling].astype(int)

    def _legs(self, genes: np.ndarray) -> list[np.ndarray]:
        """The values (genes of a leg, ...) of each burn, and then of the arrival."""
        values = (self._low + genes * (self._high - self._low)).T
        return np.split(values, _BURN_GENES * np.arange(1, len(self.burns) + 1))

    def _steps(self, time: Any) -> Any:
        return np.rint(time / self.task.dt).astype(int)

    def _burn(self, burn: Burn, values: np.ndarray) -> EigenfunctionLQR:
        level, task = np.expand_dims(values[1], -1), self.task
        return EigenfunctionLQR(self.jacobi, level, burn.weight, task.thrust, values[2], dt=task.dt)

    def _lqr(self, values: np.ndarray, stride: int) -> LocalLQR:
        assert self.arrival is not None
        weights, target = np.exp(values[1:3]).repeat(2, 0).T, self.task.equilibrium(self.system)
        return LocalLQR(self.arrival[1], target, weights, self.task.thrust, values[3], stride * self.task.dt)

    def _event(self, burn: Burn) -> Within | None:
        if burn.within is None:
            return None
        return Within(self.system.layout, self.task.position(self.system), burn.within, ["position"])

    def schedule(self, genes: np.ndarray) -> Schedule:
        """The controller that genes (d,) stand for."""
        *legs, last = self._legs(genes)
        phases, elapsed, dt = [], 0, self.task.dt
        for burn, values in zip(self.burns, legs, strict=True):
            if steps := int(self._steps(values[0])):
                phases.append(Phase(duration=round(steps * dt, 12), until=self._event(burn)))
            phases.append(Phase(self._burn(burn, values), burn.duration))
            elapsed += steps + int(self._steps(burn.duration))
        if self.arrival is not None:
            if (steps := int(self._steps(last[0])) - elapsed) > 0:
                phases.append(Phase(duration=round(steps * dt, 12)))
            phases.append(Phase(self._lqr(last, 1)))
        return Schedule(phases)

    def _depart(self, propagator: Propagator, legs: list[np.ndarray], stride: int) -> np.ndarray:
        """Fly the burns, and return the steps that they take if no event cuts one short."""
        elapsed = np.zeros(legs[0].shape[1], int)
        for burn, values in zip(self.burns, legs, strict=True):
            propagator.fly(None, self._steps(values[0]), stride, _stop(self._event(burn)))
            propagator.fly(self._jacobi.laws(partial(self._burn, burn), values), self._steps(burn.duration))
            elapsed += self._steps(values[0]) + self._steps(burn.duration)
        return elapsed

    def fly(self, propagator: Propagator, genes: np.ndarray, stride: int) -> None:
        """Fly genes (N, d) to the end. Outside the burns, decisions come only every `stride` steps."""
        *legs, last = self._legs(genes)
        elapsed, laws = self._depart(propagator, legs, stride), None
        if self.arrival is not None:
            propagator.fly(None, (self._steps(last[0]) - elapsed).clip(min=0), stride)
            laws = self._librations.laws(partial(self._lqr, stride=stride), last)
        propagator.fly(laws, self.task.steps, stride)

    def estimate_arrival(
        self, propagator: Propagator, genes: np.ndarray, stride: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Genes with the time of arrival at which the least Δv seems to remain, and the total in m/s.

        This flies no arrival: the estimate is the size of the librations, wherever the target is near.
        """
        assert self.arrival is not None
        self._depart(propagator, self._legs(genes)[:-1], stride)
        (earliest, latest), target = self.arrival[0].time, self.task.position(self.system)[:, None]
        least, when = np.full(len(genes), np.inf), np.full(len(genes), latest)

        def watch(x: np.ndarray, rows: np.ndarray, clocks: np.ndarray) -> np.ndarray:
            now = clocks * self.task.dt
            (close,) = ((np.square(x[:2] - target).sum(0) < _REACH**2) & (now >= earliest)).nonzero()
            remaining = np.linalg.norm(self._librations.values(x.take(close, 1)), axis=0)
            better = remaining < least[rows[close]]
            least[rows[close[better]]], when[rows[close[better]]] = remaining[better], now[close[better]]
            return now >= latest

        propagator.fly(None, self.task.steps, stride, watch)
        genes = genes.copy()
        genes[:, -_ARRIVAL_GENES] = ((when - earliest) / max(latest - earliest, self.task.dt)).clip(0, 1)
        return genes, propagator.outcome().delta_v + least * self.system.speed
