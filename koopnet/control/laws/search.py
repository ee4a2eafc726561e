"""Choosing among plans by their merit: a line search, and several starting plans."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopnet._arrays import Array
from koopnet.codegen import Kernel
from koopnet.control.dynamics import Dynamics
from koopnet.control.goals import Goals
from koopnet.control.law import cast
from koopnet.control.objectives.constraints import Constraints
from koopnet.solvers.algebra import as_array, namespace
from koopnet.solvers.problem import Problem
from koopnet.solvers.receding import RecedingSolver

_LENGTHS = np.array([1.0, 0.5, 0.25, 0.1])
_RELUCTANCE = 0.01  # a shorter step or another start must lower the merit by this share
_HARD = 1e4  # crossing a hard limit by a typical size costs as much as this many errors of that size


class Task(NamedTuple):
    """What one step's plans are for: the goal's states (B, K, N) and inputs, and the conditions."""

    goal: Array
    inputs: Array
    previous: Array
    d: Array
    bias: Array
    terminal: Array


@dataclass(frozen=True)
class Search:
    """The merit of a plan is the root of its cost, plus the gaps between its states and the model's.

    Gaps are measured in the norm of the terminal weight, in which a gap raises that root by about its length.

    Attributes:
        waves: The other starting plans' inputs (S, T, m), or None.
        penalties: On the squared violations of the state limits, and of the constraints.
    """

    dynamics: Dynamics
    problem: Problem
    constraints: Constraints | None
    line_search: bool
    waves: Array
    penalties: tuple[Array, Array]

    @classmethod
    def build(
        cls, goals: Goals, solver: RecedingSolver, rows: Constraints | None, line_search: bool, starts: int
    ) -> "Search":
        """For the solver's horizon and limits."""
        p, scales, held = solver.template, goals.setpoint.scales, as_array(goals.setpoint.u)
        sizes = as_array(goals.sizes)
        hard = _HARD * as_array(p.terminal)[0, 0].diagonal() @ sizes**2
        on_states = np.minimum(hard / sizes**2, np.inf if p.x_soft is None else as_array(p.x_soft))
        on_rows = None
        if rows is not None:
            spans = np.r_[
                abs(rows.now + rows.following) @ sizes + abs(rows.inputs) @ scales.u, [1] * len(rows.cones)
            ]
            on_rows = cast(p.Q, np.minimum(hard / spans**2, rows.soft))
        low, high = (
            np.where(np.isfinite(b := as_array(bound)), b, held + s * scales.u)
            for s, bound in zip((-1, 1), goals.limits, strict=True)
        )
        waves = np.where(_square_waves(starts - 1, solver.horizon, goals.dynamics.m), high, low)
        return cls(
            goals.dynamics,
            p,
            rows,
            line_search,
            cast(p.Q, waves) if starts > 1 else None,
            (cast(p.Q, on_states), on_rows),
        )

    def first(self, task: Task, states: Array, inputs: Array, cones: Kernel | None) -> tuple[Array, Array]:
        """The best of this plan and the other starts."""
        if self.waves is None:
            return states, inputs
        xp, waves = namespace(states), self.waves + 0 * inputs[:, None, :1, :1]
        paths = self.dynamics.step.scan(states[:, :1], waves, task.d[:, None])
        own, others = (states[:, None], inputs[:, None]), (paths, waves)
        merits = [self._merit(task, *own, cones, gaps=True), self._merit(task, *others, cones, gaps=False)]
        return _best(
            xp.concatenate(merits, 1), *(xp.concatenate(pair, 1) for pair in zip(own, others, strict=True))
        )

    def along(
        self,
        task: Task,
        start: tuple[Array, Array],
        end: tuple[Array, Array],
        sound: Array,
        cones: Kernel | None,
    ) -> tuple[Array, Array]:
        """The best plan on the way from `start` to `end`. An `end` that is not `sound` stays."""
        if not self.line_search:
            return end
        back = cast(end[0], 1 - _LENGTHS[:, None, None])
        xp, sound = namespace(end[0]), sound[:, None, None]
        states, inputs = (
            b[:, None] + back * xp.where(sound, a - b, 0.0)[:, None] for a, b in zip(start, end, strict=True)
        )
        return _best(self._merit(task, states, inputs, cones, gaps=True), states, inputs)

    def _merit(self, task: Task, states: Array, inputs: Array, cones: Kernel | None, gaps: bool) -> Array:
        """Shape (B, S), for states (B, S, T + 1, N) and inputs (B, S, T, m)."""
        xp, p, dynamics = namespace(states), self.problem, self.dynamics
        errors, effort = (
            states - dynamics.nearest_turn(task.goal[:, None], states),
            inputs - task.inputs[:, None],
        )
        cost = (
            _squares(errors[:, :, 1:-1], p.Q)
            + _squares(errors[:, :, -1:], task.terminal)
            + _squares(effort, p.R)
        )
        if p.N is not None:
            cost = cost + _squares(errors[:, :, :1], p.Q) + 2 * _total(errors[:, :, :-1] @ p.N * effort)
        if p.S is not None:
            before = xp.concatenate([task.previous[:, None] + 0 * inputs[:, :, :1], inputs[:, :, :-1]], 2)
            cost = cost + _squares(inputs - before, p.S)
        if p.x_min is not None:
            cost = cost + _total(_excess(states[:, :, 1:], p.x_min, p.x_max) * self.penalties[0])
        if (rows := self.constraints) is not None:
            values = states[:, :, :-1] @ cast(cost, rows.now.T) + inputs @ cast(cost, rows.inputs.T)
            values = values + states[:, :, 1:] @ cast(cost, rows.following.T)
            values = values if cones is None else xp.concatenate([values, cones(states[:, :, 1:])], -1)
            cost = cost + _total(_excess(values, p.g_min, p.g_max) * self.penalties[1])
        merit = xp.sqrt(abs(cost))
        if not gaps:
            return merit
        gap = dynamics.step(states[:, :, :-1], inputs, task.d[:, None]) - states[:, :, 1:]
        gap = gap if task.bias is None else gap + task.bias[:, None]
        return merit + xp.sqrt(abs((gap @ task.terminal * gap).sum(-1))).sum(-1)


def _total(values: Array) -> Array:
    return values.sum(-1).sum(-1)


def _squares(rows: Array, weight: Array) -> Array:
    return _total(rows @ weight * rows)


def _excess(values: Array, lower: Array, upper: Array) -> Array:
    return (values - namespace(values).clip(values, lower, upper)) ** 2


def _best(merit: Array, states: Array, inputs: Array) -> tuple[Array, Array]:
    """The first plan of least merit. The very first is favoured, so that rounding decides nothing."""
    xp = namespace(merit)
    merit = merit * cast(merit, 1 + _RELUCTANCE * (np.arange(merit.shape[1]) > 0))
    merit = xp.where(xp.isnan(merit), np.inf, merit)
    least = -merit >= xp.amax(-merit, 1)[:, None]
    chosen = (least & (xp.cumsum(1 * least, 1) == 1))[..., None, None]
    return xp.where(chosen, states, 0.0).sum(1), xp.where(chosen, inputs, 0.0).sum(1)


def _square_waves(count: int, steps: int, inputs: int) -> np.ndarray:
    """Whether each input is high (count, steps, inputs): mirrored pairs, of evenly spread periods."""
    index = np.arange((count + 1) // 2)[:, None, None] * inputs + np.arange(inputs)
    half_period, phase = steps * 0.15 ** (index * 0.7548776662 % 1), 2 * (index * 0.5698402910 % 1)
    high = (np.arange(steps)[:, None] / half_period + phase) % 2 < 1
    return np.concatenate([high, ~high])[:count]
