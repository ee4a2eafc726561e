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

MARGIN = 8
"""The rows of a reference that are read beyond the horizon, for its derivatives."""
_STEADY_PASSES, _MOVING_PASSES = 2, 5  # a pass for each derivative: a quadrotor's inputs need the fourth
_DAMPING = 1e-5
_SMOOTHING = 30.0  # halves what has a period of 11 samples


class Goal(NamedTuple):
    """States (B, K, N) from now on, and the inputs (B, K, m) that lead from each. K is 1 for a constant.

    `jacobian` is [A B] in the tangent at a reference, and None at the target, where it is known.
    """

    x: Array
    u: Array
    jacobian: Array = None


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
    """

    dynamics: Dynamics
    setpoint: Setpoint
    limits: tuple[Array, Array]
    loose: Array
    rows: Array
    basis: Array
    reach: Array
    error_limits: ErrorLimits | None

    def __call__(self, state: Array, bias: Array, reference: Array, d: Array) -> Goal:
        """The goal for a state and a bias (B, 1, N), a reference (B, K, n) and disturbances (B, K + 1, d).

        All but the state may be None.
        """
        if reference is not None:
            goal = self._moving(state, bias, reference, d)
        elif bias is None and d is None and self.loose is None:
            goal = Goal(self.setpoint.x, self.setpoint.u)
        else:
            d = self.setpoint.d if d is None else d
            start = self._start(state, self.setpoint.x + zeros(state, len(state), d.shape[1], 1), d)
            goal = Goal(
                *self._settle(start, self._on_side(bias, state, start), d, self.setpoint.response, None)
            )
        return goal if self.error_limits is None else self._within_reach(goal, state)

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

    def _moving(self, state: Array, bias: Array, reference: Array, d: Array) -> Goal:
        xp, dynamics, point, count = namespace(state), self.dynamics, self.setpoint, len(state)
        d = point.d if d is None else d
        reference = xp.concatenate(
            [reference, zeros(state, count, reference.shape[1], self._hidden) + np.nan], -1
        )
        given = ~xp.isnan(reference[:, :1])
        x = dynamics.continuous(xp.where(given, reference, point.x), point.x + zeros(state, count, 1, 1))
        now = x[:, :1] - cast(x, _differences(x.shape[1] + 1, True)) @ x
        x = self._start(state, dynamics.project(xp.concatenate([now, x], 1)), d, given)
        _, jacobian = dynamics.linearise(x[:, :1], point.u, d[:, :1])
        free = xp.where(given, cast(x, 1.0), cast(x, 0.0)) @ cast(x, dynamics.tangent.members) == 0
        basis = self.basis * xp.concatenate([free, zeros(x, count, 1, dynamics.m) == 0], -1)
        response = respond(jacobian, basis, self.rows, _DAMPING)
        differences = cast(x, _differences(x.shape[1], False))
        return Goal(*self._settle(x, self._on_side(bias, state, x), d, response, differences), jacobian)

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


@cache
def _differences(count: int, extrapolated: bool) -> np.ndarray:
    """The matrix from `count` rows to their smoothed forward differences, exact for quadratics.

    If `extrapolated`, the first row is unknown, and the result is the first difference alone.
    """
    steps, known = np.diff(np.eye(count + 1), axis=0), np.eye(count + 1)[:, int(extrapolated) : count]
    bends = np.diff(np.eye(count + 1), 3 + (not extrapolated), axis=0)
    smoothed = np.linalg.solve(known @ known.T + _SMOOTHING * bends.T @ bends, known)
    return (steps @ smoothed)[: 1 if extrapolated else count]
