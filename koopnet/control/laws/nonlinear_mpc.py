"""MPC on any model, by successive linearisation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from koopnet._arrays import Array, check_count
from koopnet._registry import register
from koopnet.codegen import Kernel, iterate
from koopnet.control.estimators import Belief
from koopnet.control.goals import MARGIN
from koopnet.control.law import Law, Plan, cast
from koopnet.control.laws.predictive import PredictiveController, PredictiveLaw
from koopnet.control.laws.regulating import Carry, Situation, trusted
from koopnet.control.laws.search import Search, Task
from koopnet.control.objectives.constraints import chords
from koopnet.control.objectives.named import Named
from koopnet.control.settings import Setting
from koopnet.errors import ArgumentError
from koopnet.models import Model
from koopnet.solvers.algebra import apply, as_array, namespace, zeros

_STILL = 2e-6  # the plan's movement times its distance from the goal, in typical sizes


@dataclass(frozen=True)
class Linearisation:
    """Jacobians and their factorised QP, which NumPy reuses while the plan is still."""

    law: Law
    points: np.ndarray
    jacobian: np.ndarray
    factors: Any


class Trajectory(NamedTuple):
    """A plan (B, T + 1, N) and (B, T, m) that is to be used if `warm` is 1, and its QP's multipliers."""

    warm: Array
    x: Array
    u: Array
    multipliers: Array
    memo: Linearisation | None = None


@dataclass(frozen=True)
class NonlinearMPCLaw(PredictiveLaw):
    """Gauss-Newton steps on a plan whose states need not yet follow from its inputs (multiple shooting)."""

    iterations: int
    cones: Kernel | None
    search: Search | None
    sizes: np.ndarray

    def first_plan(self, like: Array, batch: int) -> Trajectory:
        T, dynamics = self.solver.horizon, self.goals.dynamics
        shapes = ((), (T + 1, dynamics.N), (T, dynamics.m), (self.solver.rows,))
        return Trajectory(*(zeros(like, batch, *shape) for shape in shapes))

    def plan(self, carry: Any) -> Plan:
        dynamics = self.goals.dynamics
        return Plan(dynamics.project(carry.plan.x)[..., : dynamics.n], carry.plan.u)

    def _with_prediction(self, carry: Carry, applied: Array) -> Belief:
        if self.search is not None or self.observer.filters:  # a searched plan has gaps
            return carry.belief
        x, kept = carry.plan.x, (applied == carry.plan.u[:, :1]).all(-1)[..., None]
        planned = x[:, 1:2] * self.goals.dynamics.tangent.sides(x[:, :1], carry.belief.state)
        return carry.belief._replace(planned=namespace(x).where(kept, planned, np.nan))

    def decide(self, plan: Trajectory, now: Situation) -> tuple[Array, Trajectory, Array]:
        xp, dynamics, T = namespace(now.state), self.goals.dynamics, self.solver.horizon
        x, bias, later, goal = now.state, now.bias, plan.x[:, 1:], now.goal.x[:, : T + 1]
        if dynamics.layout.rotations:
            sides = dynamics.tangent.sides(x, goal[:, :1])
            x, bias = x * sides, None if bias is None else bias * sides
            later = later * dynamics.tangent.sides(later[:, :1], x)
        if dynamics.angles:
            later = later + (dynamics.nearest_turn(later[:, :1], x) - later[:, :1])
        warm = plan.warm[:, None, None] != 0
        states = xp.concatenate([x, xp.where(warm, xp.concatenate([later[:, 1:], later[:, -1:]], 1), x)], 1)
        inputs = xp.where(warm, xp.concatenate([plan.u[:, 1:], plan.u[:, -1:]], 1), now.goal.u[:, :T])
        task = Task(goal, now.goal.u[:, :T], now.previous, now.d[:, :T], bias, self._terminal(now))
        if self.search is not None:
            states, inputs = self.search.first(task, states, inputs, self.cones)
        plan = Trajectory(plan.warm, states, inputs, self.solver.shifted(plan.multipliers), plan.memo)
        improve = partial(self._improve, task)
        plan, status = improve((plan, None))
        if self.iterations > 1:
            plan, status = iterate(self.iterations - 1, improve, (plan._replace(memo=None), status))
        return self._first_input(plan.u, now), plan, status

    def _terminal(self, now: Situation) -> Array:
        """The last state's weight, which turns with the goal."""
        p, cost, dynamics = self.solver.template, self.terminal.cost_to_go, self.goals.dynamics
        if now.adjustment is None and not (dynamics.layout.rotations and self.goals.error_limits):
            return p.terminal
        beyond = (cost.P - cost.Q)[None] + (
            zeros(now.state, len(now.state), 1, 1) if now.adjustment is None else now.adjustment
        )
        return (
            p.Q
            + dynamics.tangent.expand_weight(now.goal.x[:, : self.solver.horizon + 1][:, -1:], beyond)[
                :, None
            ]
        )

    def _improve(self, task: Task, last: tuple[Trajectory, Array]) -> tuple[Trajectory, Array]:
        dynamics, (_, states, inputs, guess, memo) = self.goals.dynamics, last[0]
        xp, N = namespace(states), dynamics.N
        goal = dynamics.nearest_turn(task.goal, states)
        points = xp.concatenate([states[:, :-1], inputs], -1)
        may_keep = type(points) is np.ndarray and self._may_keep(task)
        if may_keep and memo is not None and self._is_still(memo, points, goal, task):
            following, jacobian = dynamics.step(states[:, :-1], inputs, task.d), memo.jacobian
        else:
            (following, jacobian), memo = dynamics.step.linearise(states[:, :-1], inputs, task.d, wrt=2), None
        following = following if task.bias is None else following + task.bias
        fields = {"A": jacobian[..., :N], "B": jacobian[..., N:], "c": following - apply(jacobian, points)}
        fields |= self._aims(goal, task.inputs, task.previous) | {
            "x0": states[:, :1],
            "terminal": task.terminal,
        }
        if self.constraints is not None:
            fields |= self._rows(jacobian, fields["c"], following)
        found = self.solver.solve(guess, reuse=memo and memo.factors, **fields)
        states, inputs, sound = found.x, found.u, trusted(found.status)
        if self.search is not None:
            states, inputs = self.search.along(
                task, (last[0].x, last[0].u), (states, inputs), sound, self.cones
            )
        if may_keep and memo is None:
            memo = Linearisation(self, points, jacobian, found.factors)
        return Trajectory(0 * last[0].warm + sound, states, inputs, found.multipliers, memo), found.status

    def _may_keep(self, task: Task) -> bool:
        fixed = task.terminal is self.solver.template.terminal and not task.d.shape[-1]
        return fixed and self.iterations == 1 and self.cones is None

    def _is_still(self, memo: Linearisation, points: np.ndarray, goal: np.ndarray, task: Task) -> bool:
        N = self.goals.dynamics.N
        if memo.law is not self or (moved := (abs(points - memo.points) / self.sizes).max()) > 1e-2:
            return False
        errors = abs(points[..., :N] - goal[:, : points.shape[1]]), abs(points[..., N:] - task.inputs)
        return bool(
            moved * max((errors[0] / self.sizes[:N]).max(), (errors[1] / self.sizes[N:]).max()) < _STILL
        )

    def _rows(self, jacobian: Array, c: Array, following: Array) -> dict[str, Array]:
        """The constraints in (x_k, u_k), where those on x_(k+1) go through the linearised step."""
        assert self.constraints is not None
        xp, p, N = namespace(c), self.solver.template, c.shape[-1]
        on_next, offset = cast(c, self.constraints.following) + 0 * c[..., None, :1], 0
        if self.cones is not None:
            values, slopes = self.cones.linearise(following)
            on_next, offset = xp.concatenate([on_next, slopes], -2), values - apply(slopes, following)
            offset = xp.concatenate([0 * on_next[..., : len(self.constraints.now), 0], offset], -1)
        rows, offset = on_next @ jacobian, offset + apply(on_next, c)
        return {
            "C": p.C + rows[..., :N],
            "D": p.D + rows[..., N:],
            "g_min": p.g_min - offset,
            "g_max": p.g_max - offset,
        }


@register("mpc")
class NonlinearMPC(PredictiveController):
    """MPC on any model. Each step linearises it along the last plan, and solves one QP for the next plan.

    This is the real-time iteration: the plan converges over successive steps, not within one. So an input
    depends on the earlier calls, and a new run needs `reset`. The other arguments are `LinearMPC`'s.

    Args:
        iterations: How many times each step linearises and solves.
        line_search: Shorten a step that would make the plan worse. Large, nonlinear manoeuvres need it.
        starts: The number of plans that each step starts from the best of: the last one, and square waves
            between the input limits. A swing-up needs about 16.
    """

    iterations, line_search, starts = Setting(), Setting(), Setting()

    def __init__(
        self,
        model: Model,
        weights: Named = 1.0,
        input_weights: Named = 1.0,
        target: Named = None,
        horizon: int = 20,
        input_limits: Named = None,
        input_rate_limits: Named = None,
        state_limits: Named = None,
        soft: Named = None,
        terminal_steps: int = 100,
        iterations: int = 1,
        disturbance_gain: float = 0.0,
        *,
        line_search: bool = False,
        starts: int = 1,
        input_change_weights: Named = None,
        cross_weights: Array = None,
        constraints: Sequence[Any] | None = None,
        track: Sequence[str] | None = None,
        error_limits: Named = None,
        measured: Sequence[str] | None = None,
        sensor_noise: Named = None,
        process_noise: Named = None,
    ) -> None:
        super().__init__(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        check_count(self.iterations, "iterations", most=100)
        check_count(self.starts, "starts", most=1000)
        if not isinstance(self.line_search, bool):
            raise ArgumentError(f"line_search must be True or False; got {self.line_search!r}.")

    def _design(self, like: Array, earlier: Law | None) -> NonlinearMPCLaw:
        common = self._common(like)
        (fields, terminal), goals = self._fields(common, earlier), common.goals
        dynamics, scales, varying = goals.dynamics, goals.setpoint.scales, ["A", "B", "c", "terminal"]
        N, m, cones = dynamics.N, dynamics.m, None
        fields |= {"A": zeros(like, N, N), "B": zeros(like, N, m), "c": zeros(like, N)}
        if rows := self._constraints(N):
            below = ((0, len(rows.cones)), (0, 0))
            given = np.pad(rows.now, below), np.pad(rows.inputs, below), rows.lower, rows.upper, rows.soft
            fields |= {
                name: cast(like, v)
                for name, v in zip(("C", "D", "g_min", "g_max", "g_soft"), given, strict=True)
            }
            varying += ["C", "D", "g_min", "g_max"]
            cones = (
                dynamics.shared(rows.cones, lambda: Kernel(partial(chords, rows.cones), N))
                if rows.cones
                else None
            )
        solver = self._solver(fields, varying, earlier)
        searches = self.line_search or self.starts > 1
        return NonlinearMPCLaw(
            *(common.observer, goals, terminal.cost_to_go, self.horizon + MARGIN, solver, terminal, rows),
            *(self.iterations, cones),
            Search.build(goals, solver, rows, self.line_search, self.starts) if searches else None,
            np.r_[as_array(goals.sizes), scales.u],
        )
