"""From measurements to a model's state and a disturbance estimate."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from koopnet._arrays import Array
from koopnet.codegen import when
from koopnet.control.dynamics import Dynamics
from koopnet.solvers.algebra import identity, namespace, symmetric, transpose, zeros


class Belief(NamedTuple):
    """What is known of the plant after a measurement.

    Attributes:
        started: 1 if the rest is to be used, shape (B,).
        state: The model's, with its rotations on the side of the identity, shape (B, 1, N).
        bias: The estimate of what is added to every next state, or None.
        memory: The model's memory of its history, or the filter's covariance.
        planned: The next state as MPC has predicted it already, NaN where it has not, or None.
    """

    started: Array
    state: Array
    bias: Array
    memory: Array
    planned: Array = None


@dataclass(frozen=True)
class Observer:
    """Takes each measurement as the plant's state, and keeps the history that the model reads.

    Attributes:
        gain: The share of each prediction error that is added to the bias. None estimates no bias.
    """

    dynamics: Dynamics
    gain: Array
    filters = False

    @property
    def remembers(self) -> bool:
        """Whether an update reads the last belief."""
        return (
            self.filters
            or self.gain is not None
            or bool(self.dynamics.model.memory_size or self.dynamics.angles)
        )

    def start(self, like: Array, batch: int) -> Belief:
        """The belief of a cold start."""
        state = zeros(like, batch, 1, self.dynamics.N)
        bias = None if self.gain is None else zeros(like, batch, 1, self.dynamics.N)
        return Belief(zeros(like, batch), state, bias, zeros(like, batch, *self._memory_shape()))

    def _memory_shape(self) -> tuple[int, ...]:
        return 1, self.dynamics.model.memory_size

    def update(self, last: Belief, y: Array, u: Array, d: Array) -> Belief:
        """The belief after measuring y (B, 1, k), where u and d acted since the last one."""
        if not self.remembers:
            return Belief(last.started, self.dynamics.state(y, last.memory), None, last.memory)
        found = when(last.started == 0, lambda: self._first(last, y, u, d), Belief(*last[:4]))
        found = when(last.started != 0, lambda: self._next(last, y, u, d), found)
        return found._replace(started=0 * last.started + 1)

    def _first(self, last: Belief, y: Array, u: Array, d: Array) -> Belief:
        memory = self.dynamics.first_memory(y, u, d) if last.memory.shape[-1] else last.memory
        return Belief(last.started, self.dynamics.state(y, memory), _zeroed(last.bias), memory)

    def _next(self, last: Belief, y: Array, u: Array, d: Array) -> Belief:
        dynamics, memory = self.dynamics, last.memory
        if memory.shape[-1]:
            memory = dynamics.next_memory(memory, last.state[..., : dynamics.n], u, d)
        state = dynamics.state(dynamics.nearest_turn(y, last.state), memory)
        if self.gain is None:
            return Belief(last.started, state, None, memory)
        planned = last.state + np.nan if last.planned is None else last.planned
        unplanned = namespace(y).isnan(planned[:, 0, 0])
        expected = when(unplanned, lambda: dynamics.step(last.state, u, d) + last.bias, planned)
        return Belief(last.started, state, self._learned(last.bias, expected, state), memory)

    def _learned(self, bias: Array, expected: Array, state: Array) -> Array:
        if bias is None:
            return None
        sides = self.dynamics.tangent.sides(expected, state) if self.dynamics.layout.rotations else 1
        return bias * sides + self.gain * (state - expected * sides)


@dataclass(frozen=True)
class KalmanFilter(Observer):
    """An extended Kalman filter in tangent coordinates. NaN in a measurement is a dropout.

    Attributes:
        rest: The state (1, 1, N) that supplies what the first measurement lacks.
        placement: From a measurement to a state, shape (k, N).
        coordinates: The tangent coordinates that are measured.
        sensor: Their variances.
        process: The covariance that a step adds.
        initial: The covariance before the first measurement.
    """

    rest: Array
    placement: Array
    members: Array
    coordinates: list[int]
    sensor: Array
    process: Array
    initial: Array
    filters = True

    def _memory_shape(self) -> tuple[int, ...]:
        return self.dynamics.tangent.size, self.dynamics.tangent.size

    def _first(self, last: Belief, y: Array, u: Array, d: Array) -> Belief:
        dynamics = self.dynamics
        x, _ = self._filled(y, self.rest)
        state = dynamics.steady(x[..., : dynamics.n], u, d)
        state, covariance = self._corrected(state, self.initial + zeros(y, len(y), 1, 1), y)
        return Belief(last.started, state, _zeroed(last.bias), covariance)

    def _next(self, last: Belief, y: Array, u: Array, d: Array) -> Belief:
        dynamics = self.dynamics
        expected, jacobian = dynamics.step.linearise(last.state, u, d)
        expected = expected if last.bias is None else dynamics.project(expected + last.bias)
        A = dynamics.reduced(last.state, expected, jacobian[:, 0])
        state, covariance = self._corrected(expected, A @ last.memory @ transpose(A) + self.process, y)
        return Belief(last.started, state, self._learned(last.bias, expected, state), covariance)

    def _filled(self, y: Array, state: Array) -> tuple[Array, Array]:
        """The state with what was measured put in, and which coordinates (B, 1, size) those are."""
        xp, lost = namespace(y), namespace(y).isnan(y)
        missing = (1 - xp.where(lost, 0.0, 1 + zeros(y, 1)) @ self.placement) @ self.members
        placed = xp.where(missing @ self.members.T == 0, xp.where(lost, 0.0, y) @ self.placement, state)
        return self.dynamics.project(self.dynamics.nearest_turn(placed, state)), missing == 0

    def _corrected(self, state: Array, covariance: Array, y: Array) -> tuple[Array, Array]:
        xp, dynamics, where = namespace(y), self.dynamics, self.coordinates
        measured, seen = self._filled(y, state)
        innovation, seen = dynamics.difference(measured, state)[..., where], seen[..., where]
        reading = transpose(covariance[..., where] * seen)
        gain = xp.linalg.solve(reading[..., where] * seen + self.sensor * identity(y, len(where)), reading)
        kept = covariance - transpose(gain) @ reading  # then Joseph's form, which stays positive definite
        kept = kept - (kept[..., where] - transpose(gain) * self.sensor) @ gain
        return dynamics.canonical(dynamics.moved(state, innovation @ gain)), symmetric(kept)


def _zeroed(bias: Any) -> Any:
    return None if bias is None else namespace(bias).zeros_like(bias)
