"""The states and inputs to aim for at each stage, from a target or from the given parts of a reference."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from koopnet._arrays import Array
from koopnet.codegen import iterate, when
from koopnet.control.dynamics import Dynamics
from koopnet.control.law import cast
from koopnet.control.setpoint import Response, Setpoint, respond
from koopnet.solvers.algebra import apply, identity, namespace, transpose, zeros

PAST, MARGIN = 7, 8
"""The rows of a reference that its derivatives read: up to now, and beyond the horizon."""
_STEADY_PASSES, _MOVING_PASSES = 3, 5  # a pass for each derivative: a quadrotor's inputs need the fourth
_DAMPING = 1e-5
_SMOOTHING = 5.0  # halves what has a period of 7 samples


class Goal(NamedTuple):
    """States (B, K, N) from now on, and the inputs (B, K, m) that lead from each. K is 1 for a constant.

    `jacobian` is [A B] in the tangent at a reference, and None at the target, where it is known.
    """

    x: Array
    u: Array
    jacobian: Array = None


class Past(NamedTuple):
    """The reference's rows (B, PAST + 1, N) up to the next one, as the last step had them if `known` is 1."""

    known: Array
    rows: Array


class ErrorLimits(NamedTuple):
    """`groups` (size, k) has the coordinates of each limited part, and `tie` adds their delays."""

    groups: Array
    sizes: Array
    tie: Array


@dataclass(frozen=True)
class Goals:
    """Finds the parts that were not given, and the feed-forward input, by Newton steps on the model.

    Attributes:
        loose: The components (N,) that no cost concerns. They start from the state. It may be None.
        rows: The weight on each coordinate's drift, along a reference.
        basis: From scaled unknowns to changes of (x, u).
        reach: How far a derived part may go from its value at the target.
        sizes: The typical size of each component of the state.
    """

    dynamics: Dynamics
    setpoint: Setpoint
    limits: tuple[Array, Array]
    loose: Array
    rows: Array
    basis: Array
    reach: Array
    sizes: Array
    error_limits: ErrorLimits | None

    def __call__(
        self, state: Array, bias: Array, reference: Array, d: Array, past: Past
    ) -> tuple[Goal, Past]:
        """The goal, and the next `past`.

        Args:
            state: Shape (B, 1, N); `bias` likewise, or None.
            reference: Shape (B, K, n), or None.
            d: The measured disturbances (B, K + 1, d), or None.
            past: What the last call returned.
        """
        if reference is not None:
            goal, past = self._moving(state, bias, reference, d, past)
        elif bias is None and d is None and self.loose is None:
            goal = Goal(self.setpoint.x, self.setpoint.u)
        else:
            d = self.setpoint.d if d is None else d
            start = self._start(state, self.setpoint.x + zeros(state, len(state), d.shape[1], 1), d)
            bias = self._on_side(bias, state, start)
            goal = Goal(*self._settle(start, bias, d, self.setpoint.response, None))
        return goal if self.error_limits is None else self._within_reach(goal, state), past

    def _start(self, state: Array, x: Array, d: Array, given: Array = None) -> Array:
        """x, with the loose parts as they are now, and steady delays."""
        if self.loose is None and given is None and not self.dynamics.d:
            return x
        if self.loose is not None:
            x = namespace(x).where(self.loose if given is None else self.loose & ~given, state, x)
        return self.dynamics.steady(x[..., : self.dynamics.n], self.setpoint.u, d) if self._hidden else x

    @property
    def _hidden(self) -> int:
        return self.dynamics.N - self.dynamics.n

    def _on_side(self, bias: Array, state: Array, x: Array) -> Array:
        if bias is None or not self.dynamics.layout.rotations:
            return bias
        return bias * self.dynamics.tangent.sides(state, x[:, :1])

    def _moving(self, state: Array, bias: Array, reference: Array, d: Array, past: Past) -> tuple[Goal, Past]:
        xp, dynamics, point, count = namespace(state), self.dynamics, self.setpoint, len(state)
        absent = zeros(state, count, reference.shape[1], self._hidden) + np.nan
        reference = xp.concatenate([reference, absent], -1)
        given = ~xp.isnan(reference[:, :1])
        rows = dynamics.continuous(xp.where(given, reference, point.x), point.x + zeros(state, count, 1, 1))
        rows = xp.concatenate([self._before(rows, past), rows], 1)
        d = point.d if d is None else xp.concatenate([d[:, :1]] * (PAST - 1) + [d], 1)
        x, now = self._start(state, rows, d, given), slice(PAST - 1, PAST)
        _, jacobian = dynamics.linearise(x[:, now], point.u, d[:, :1])
        free = xp.where(given, 1 + zeros(x, 1), 0.0) @ cast(x, dynamics.tangent.members) == 0
        basis = self.basis * xp.concatenate([free, zeros(x, count, 1, dynamics.m) == 0], -1)
        response, differences = (
            respond(jacobian, basis, self.rows, _DAMPING),
            cast(x, _differences(x.shape[1])),
        )
        x, u = self._settle(x, self._on_side(bias, state, x), d, response, differences)
        return Goal(x[:, now.start :], u[:, now.start :], jacobian), Past(
            0 * past.known + 1, rows[:, 1 : PAST + 2]
        )

    def _before(self, rows: Array, earlier: Past) -> Array:
        """The rows up to now: as given, if the reference goes on from them, or else extrapolated."""
        xp, dynamics, first = namespace(rows), self.dynamics, rows[:, :1]
        past = earlier.rows * dynamics.tangent.sides(earlier.rows[:, -1:], first)
        past = past + (dynamics.nearest_turn(past[:, -1:], first) - past[:, -1:])
        jump, stride = ((((row - past[:, -1:]) / self.sizes) ** 2).sum(-1) for row in (first, past[:, -2:-1]))
        guessed = dynamics.project(cast(rows, _extrapolation(rows.shape[1])) @ rows)
        return xp.where(
            ((16 * jump <= stride) & (earlier.known[:, None] != 0))[..., None], past[:, :-1], guessed
        )

    def _settle(
        self, start: Array, bias: Array, d: Array, response: Response, differences: Array
    ) -> tuple[Array, Array]:
        """Move the free parts and the inputs until the model and its bias lead from row to row."""
        xp, dynamics, tangent = namespace(start), self.dynamics, self.dynamics.tangent

        def improve(found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, u, moved = found
            drift = dynamics.step(x, u, d) - x
            drift = drift if bias is None else drift + bias
            drift = drift if differences is None else drift - differences @ x
            change = self._within_limits(
                tangent.reduce(x, drift) @ transpose(response.gain), u, response.give
            )
            u = xp.clip(u + change[..., tangent.size :], *self.limits)
            moved = xp.clip(moved + change[..., : tangent.size], -self.reach, self.reach)
            x = start + tangent.expand(start, moved)
            return dynamics.project(x) if dynamics.layout.rotations else x, u, moved

        rest = 0 * start[..., :1]
        first = (start, self.setpoint.u + rest, zeros(start, tangent.size) + rest)
        return iterate(_STEADY_PASSES if differences is None else _MOVING_PASSES, improve, first)[:2]

    def _within_limits(self, change: Array, u: Array, give: Array) -> Array:
        """Changes (B, K, size + m), with what the input limits cut off passed on to the other inputs."""
        xp, m = namespace(change), self.dynamics.m
        wanted = u + change[..., -m:]
        cut = xp.clip(wanted, *self.limits) - wanted

        def passed_on() -> Array:
            active, own, eye = cut != 0, give[:, None, -m:], identity(cut, m)
            system = xp.where(active[..., None] & active[..., None, :], own * (1 + _DAMPING * eye), eye)
            return change + apply(give[:, None], xp.linalg.solve(system, cut[..., None])[..., 0])

        return change if m == 1 else when((cut != 0).reshape(len(cut), -1).any(1), passed_on, change)

    def _within_reach(self, goal: Goal, state: Array) -> Goal:
        """The goal, moved towards the state until no part's error exceeds its limit."""
        assert self.error_limits is not None
        xp, (groups, sizes, tie) = namespace(state), self.error_limits
        error = self.dynamics.difference(state, self.dynamics.nearest_turn(goal.x[:, :1], state))
        share = 1 - sizes / xp.sqrt(xp.maximum(error**2 @ groups, sizes**2))
        return goal._replace(x=self.dynamics.moved(goal.x, (error * (share @ groups.T)) @ tie))


def _smoother(count: int, known: slice, order: int) -> np.ndarray:
    """Whittaker's smoother, from the known rows to all of them. It is exact for degrees below `order`."""
    placed, bends = np.eye(count)[:, known], np.diff(np.eye(count), order, axis=0)
    return np.linalg.solve(placed @ placed.T + _SMOOTHING * bends.T @ bends, placed)


@cache
def _differences(count: int) -> np.ndarray:
    """The matrix from rows to their smoothed forward differences."""
    return np.diff(_smoother(count + 1, slice(count), 4), axis=0)


@cache
def _extrapolation(count: int) -> np.ndarray:
    """The matrix from rows to the `PAST` rows before them."""
    return _smoother(PAST + count, slice(PAST, None), 4)[:PAST]
