"""A batch propagator in which each spacecraft has its own clock and step size, and may crash alone."""

from collections.abc import Callable

import numpy as np

from koopnet.experiments.three_body.task import Outcome, Task
from koopnet.systems.three_body import ThreeBody

Law = Callable[[np.ndarray], np.ndarray]
"""Inputs (2, N) from states (4, N)."""
LawFactory = Callable[[np.ndarray], Law]
"""The law of the spacecraft with these indices."""
StopCondition = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Whether to stop (N,), from states (4, N), their spacecraft's indices and their clocks in steps."""

FINE, COARSE = 0.03, 0.105
"""Runge-Kutta steps, as shares of the time in which a circular orbit at that distance turns one radian."""
_ESCAPED = 3.0
_STRAGGLERS = 0.1


def _runge_kutta(system: ThreeBody, x: np.ndarray, u: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The classical fourth-order step, written for positions and velocities."""
    p, v, half = x[:2], x[2:], h / 2

    def pull(position: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        return np.array(system.acceleration(*position, *velocity)) + u

    a1 = pull(p, v)
    a2 = pull(p + half * v, v2 := v + half * a1)
    a3 = pull(p + half * v2, v3 := v + half * a2)
    a4 = pull(p + h * v3, v4 := v + h * a3)
    return np.concatenate([p + h / 6 * (v + v4 + 2 * (v2 + v3)), v + h / 6 * (a1 + a4 + 2 * (a2 + a3))])


def advance(
    system: ThreeBody,
    x: np.ndarray,
    u: np.ndarray,
    span: np.ndarray,
    accuracy: float,
    stragglers: float = 0.0,
) -> np.ndarray:
    """Move planar states (4, N) on by `span` (N,) under u (2, N), and return each one's lowest altitude.

    `x` and `span` change in place. A state that goes under a surface stops there. The slowest, up to the
    share `stragglers`, may be left with some of their span, so that close passes do not delay the rest.
    """
    (first, second), mu = np.array(system.radii) / system.distance, system.mu
    lowest, rows, patience = (
        np.full(len(span), np.inf),
        np.arange(len(span)),
        stragglers * np.count_nonzero(span),
    )
    where: slice | np.ndarray = slice(None)
    here, left = x, span
    while True:
        across = here[1] ** 2
        r1, r2 = np.sqrt((here[0] + mu) ** 2 + across), np.sqrt((here[0] + (mu - 1)) ** 2 + across)
        altitude = np.minimum(r1 - first, r2 - second)
        lowest[where] = np.minimum(lowest[where], altitude)
        longest = accuracy * np.sqrt(np.minimum(r1 * r1 * r1 / (1 - mu), r2 * r2 * r2 / mu))
        left = left * (altitude > 0)
        h = left / np.maximum(np.ceil(left / longest), 1)
        x[:, where] = here = _runge_kutta(system, here, u, h)
        span[where] = left = left - h
        (going,) = (left > 0).nonzero()
        if len(going) <= patience:
            return lowest
        where = rows = rows[going]
        here, u, left = here.take(going, 1), u.take(going, 1), left[going]


class Propagator:
    """Flies a batch of spacecraft from `starts` (N, 4), and records each one's `Outcome`.

    A flight ends once it hits a body, leaves the system, or has spent `max_delta_v` m/s.
    """

    def __init__(
        self, system: ThreeBody, task: Task, starts: np.ndarray, accuracy: float, max_delta_v: float = np.inf
    ) -> None:
        self.system, self.task, self.accuracy, self.max_delta_v = system, task, accuracy, max_delta_v
        self._table = np.concatenate([starts.T, np.zeros((9, len(starts)))])  # one gather picks any subset
        self._clock, self._last, _, self._spent, self._thrust, self._furthest, self._lowest = self._table[6:]
        self._lowest[:] = np.inf
        self._target = task.position(system)[:, None]

    def fly(
        self,
        laws: LawFactory | None,
        steps: np.ndarray | int,
        stride: int = 1,
        until: StopCondition | None = None,
    ) -> None:
        """Fly each for its own `steps`, or `until`, deciding every `stride` steps. None coasts."""
        self._last[:] = np.minimum(self._clock + steps, self.task.steps)
        rows = np.arange(len(self._clock))
        while len(rows):
            table, law = self._table.take(rows, 1), None if laws is None else laws(rows)
            while np.count_nonzero(flying := self._decide(table, rows, law, stride, until)) > 0.6 * len(rows):
                self._advance(table, _STRAGGLERS)
            self._table[:, rows] = table
            rows = rows[flying]

    def fly_synchronously(self, law: Law) -> None:
        """Fly the whole task, calling `law` once a step on all, as a controller with a clock needs."""
        self._last[:] = self.task.steps
        while self._decide(self._table, np.arange(len(self._clock)), law, 1, None).any():
            self._advance(self._table, 0.0)

    def _advance(self, table: np.ndarray, stragglers: float) -> None:
        x, u, (_, _, span, _, _, _, lowest) = table[:4], table[4:6], table[6:]
        np.minimum(lowest, advance(self.system, x, u, span, self.accuracy, stragglers), out=lowest)

    def _decide(
        self, table: np.ndarray, rows: np.ndarray, law: Law | None, stride: int, until: StopCondition | None
    ) -> np.ndarray:
        """Give a new input and span to each that has used up its last, and return which have one."""
        x, u, (clock, last, span, spent, thrust, furthest, lowest) = table[:4], table[4:6], table[6:]
        due, distance = span == 0, np.sqrt(np.square(x[:2] - self._target).sum(0))
        np.maximum(furthest, distance, out=furthest, where=due & (clock >= self.task.first_step))
        furthest[(lowest <= 0) | ~(distance < _ESCAPED) | (spent > self.max_delta_v)] = np.inf
        due &= (furthest < np.inf) & (clock < last)
        if until is not None:
            (asked,) = due.nonzero()
            stopped = asked[until(x.take(asked, 1), rows[asked], clock[asked])]
            last[stopped], due[stopped] = clock[stopped], False
        if due.any():
            taken = np.minimum(last - clock, stride) * due
            np.copyto(u, 0.0 if law is None else law(x), where=due)
            size = np.sqrt(u[0] ** 2 + u[1] ** 2)
            np.maximum(thrust, size, out=thrust)
            clock += taken
            span += taken * self.task.dt
            spent += size * taken * (self.task.dt * self.system.speed)
        return span > 0

    def outcome(self) -> Outcome:
        """How each has done so far."""
        altitude = self._lowest * self.system.distance / 1e3
        return Outcome(self._spent.copy(), self._furthest.copy(), altitude, self._thrust.copy())
