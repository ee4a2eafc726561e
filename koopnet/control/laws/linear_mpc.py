"""MPC on a linear model, whose QP is factorised once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet._registry import register
from koopnet.codegen import Kernel
from koopnet.control.dynamics import Dynamics
from koopnet.control.goals import MARGIN
from koopnet.control.law import Law, Plan, cast
from koopnet.control.laws.model_based import padded
from koopnet.control.laws.predictive import PredictiveController, PredictiveLaw
from koopnet.control.laws.regulating import Situation
from koopnet.control.objectives.named import Named
from koopnet.control.settings import Setting
from koopnet.errors import ArgumentError
from koopnet.models import Model
from koopnet.solvers.algebra import namespace, zeros
from koopnet.solvers.box import BoxSolver

_MOST_QUICK = 300  # variables, beyond which a step's time is its solver's


class CondensedQP(NamedTuple):
    """Minimise U'HU / 2 + (F z + F_target t + f0)'U within lower ≤ U ≤ upper, over the plan's inputs U.

    z is the lifted state, after its rotations are made unit and put on the side of the identity, and t is
    the target on its side. The input is the start of U, or `fallback` if the solve fails.
    """

    H: np.ndarray
    F: np.ndarray
    F_target: np.ndarray
    f0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fallback: np.ndarray


class LinearPlan(NamedTuple):
    """The lifted start, what is added to each next state or None, the inputs, and the next solve's guess."""

    z: Array
    c: Array
    u: Array
    guess: Array


@dataclass(frozen=True)
class LinearMPCLaw(PredictiveLaw):
    """Plans in the lifted state.

    Attributes:
        disturbed: The measured disturbances' matrix.
        anchor: The target, with its rotations on the side of the identity.
        lifts_goal: Whether the observables have weights, and so need a goal.
    """

    disturbed: Array
    anchor: Array
    lifts_goal: bool

    def first_plan(self, like: Array, batch: int) -> LinearPlan:
        p, T = self.solver.template, self.solver.horizon
        c = None if p.c is None else zeros(like, batch, T, p.A.shape[-1])
        z, u = zeros(like, batch, 1, p.A.shape[-1]), zeros(like, batch, T, p.B.shape[-1])
        return LinearPlan(z, c, u, zeros(like, batch, self.solver.rows))

    def decide(self, plan: LinearPlan, now: Situation) -> tuple[Array, LinearPlan, Array]:
        dynamics, solver, T = self.goals.dynamics, self.solver, self.solver.horizon
        goal, size = now.goal.x[:, : T + 1], plan.z.shape[-1]
        if dynamics.angles:
            goal = goal + (dynamics.nearest_turn(goal[:, :1], now.state) - goal[:, :1])
        if dynamics.layout.rotations:
            goal = goal * dynamics.tangent.sides(
                self.anchor if now.goal.jacobian is None else goal[:, :1], now.state
            )
        z, c = dynamics.lift(now.state), None
        fields = self._aims(
            dynamics.lift(goal) if self.lifts_goal else padded(goal, size), now.goal.u, now.previous
        )
        if plan.c is not None:
            c = fields["c"] = self._offsets(goal, now) + zeros(z, *plan.c.shape)
            if self.constraints is not None:
                shift = c @ cast(c, self.constraints.following.T)
                fields |= {"g_min": solver.template.g_min - shift, "g_max": solver.template.g_max - shift}
        found = solver.solve(plan.guess, states=False, x0=z, **fields)
        plan = LinearPlan(z, c, found.u, solver.shifted(found.multipliers))
        return self._first_input(found.u, now), plan, found.status

    def condensed(self) -> CondensedQP | None:
        """The QP of each step, unless it has rows beyond the input limits or reads more than the state."""
        p, goals, N = self.solver.template, self.goals, self.goals.dynamics.N
        others = (p.x_min, p.g_min, p.u_previous, p.N, p.c, goals.loose, goals.error_limits)
        if self.lifts_goal or any(other is not None for other in others):
            return None
        H, F, f0 = self.solver.quadratic()
        on_target, point = F["reference"][:, :N], goals.setpoint
        f0 = f0 + F["u_target"] @ point.u[0, 0] + on_target @ (point.x - self.anchor)[0, 0]
        lower, upper = (np.tile(limit, self.solver.horizon) for limit in self.limits)
        return CondensedQP(*map(np.copy, (H, F["x0"], on_target, f0, lower, upper, self.safe_input)))

    @cached_property
    def shortcut(self) -> Callable[[list[float]], np.ndarray | None] | None:
        dynamics = self.goals.dynamics
        if self.observer.remembers or self.solver.horizon * dynamics.m > _MOST_QUICK:
            return None
        try:
            kernel = dynamics.shared(
                "features", lambda: Kernel(partial(_features, dynamics), dynamics.N, dynamics.N)
            )
            features, qp = kernel.cached("on floats", lambda: kernel.program().on_floats()), self.condensed()
        except ArgumentError:  # it cannot be traced, or is too ill-conditioned in the inputs alone
            return None
        if qp is None:
            return None
        solve = BoxSolver(qp.H, np.c_[qp.F, qp.F_target, qp.f0], qp.lower, qp.upper, dynamics.m)
        target = self.anchor[0, 0].tolist()
        return lambda x: solve(found) if abs(sum(found := features(x + target))) < 1e100 else None

    def _offsets(self, goal: Array, now: Situation) -> Array:
        """The disturbances' effect. With an estimate, the observables are also made to hold at the goal."""
        xp, p, T, N = namespace(goal), self.solver.template, self.solver.horizon, self.goals.dynamics.N
        driven = (
            now.d[:, :T] @ self.disturbed.T if now.d.shape[-1] else zeros(goal, 1, 1, len(self.disturbed))
        )
        if now.bias is None:
            return driven
        z = self.goals.dynamics.lift(goal)
        held = (z[:, 1:] if z.shape[1] > 1 else z) - z[:, :T] @ p.A[0, 0].T - now.goal.u[:, :T] @ p.B[0, 0].T
        rows = 0 * (held + driven + now.bias[..., :1])
        return xp.concatenate([(rows + driven)[..., :N] + now.bias, (rows + held)[..., N:]], -1)

    def plan(self, carry: Any) -> Plan:
        (z, c, u, _), p = carry.plan, self.solver.template
        states = [z[:, 0]]
        for k in range(u.shape[1]):
            states.append(states[-1] @ p.A[0, 0].T + u[:, k] @ p.B[0, 0].T + (0 if c is None else c[:, k]))
        dynamics = self.goals.dynamics
        return Plan(dynamics.project(namespace(u).stack(states, 1)[..., : dynamics.N])[..., : dynamics.n], u)


def _features(dynamics: Dynamics, x: Tensor, target: Tensor) -> Tensor:
    """z, t and 1 of a `CondensedQP`."""
    x = dynamics.canonical.function(x)
    return torch.cat([dynamics.lift.function(x), target * dynamics.layout.signs(target, x), x.new_ones(1)])


@register("linear-mpc")
class LinearMPC(PredictiveController):
    """MPC on a linear Koopman or LTI model. The state is lifted once, and each step solves one convex QP.

    Every argument is an attribute, and may be assigned at any time.

    Args:
        model: What predicts.
        weights: On the squared error of each state component: one number, one each, a matrix, or a dict by
            the names of parts and components, such as {"rate": 1.0}. What a dict leaves out has no weight.
        input_weights: Likewise, on each input's distance from the value that holds the target.
        target: A state, or a dict by name. The default is rest at the identity.
        horizon: The number of steps planned.
        input_limits: ± one number or one each, {"min": ..., "max": ...}, or a dict of those by name.
        input_rate_limits: Likewise, per unit of time, from the input last applied. If none is known, a run
            starts at the input that holds the target.
        state_limits: Likewise, for any parts but rotations.
        soft: Lets the state limits be crossed by s, at a cost of soft × s². A number, or a dict by name.
        terminal_steps: The last state is weighted by the cost of this many more steps without limits, on the
            model linearised at the target. It lets a short horizon act like a long one.
        input_change_weights: On each input's change in one step, given as `input_weights` are.
        cross_weights: N, of shape (n, m), adds 2 e'N v for the state's error e and the input's v.
        lifted_weights: On the observables beyond the state: one number, or one each.
        constraints: `LinearConstraint`s, and for `NonlinearMPC` also `KeepOut` cones.
        track: The parts to hold exactly on target. The others take the values that the model needs for that,
            and their weights count from there. The default is every part that has a weight.
        error_limits: By part, the largest error that is acted on, in radians for an attitude. A further goal
            is approached through nearer ones, so that high gains stay safe in large manoeuvres.
        disturbance_gain: Above 0, tracking is free of offset under a constant disturbance or model error.
            Each step, this fraction (at most 1) of the prediction's error is added to an estimate of it.
        measured: The parts that a call gets. A Kalman filter on the model then estimates the state.
        sensor_noise: By part, the filter's standard deviation of a measurement; `process_noise` of a step.
            Either also turns the filter on. The defaults are those found in the model's log.
    """

    lifted_weights = Setting()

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
        *,
        input_change_weights: Named = None,
        cross_weights: Array = None,
        lifted_weights: Array = None,
        constraints: Sequence[Any] | None = None,
        track: Sequence[str] | None = None,
        error_limits: Named = None,
        disturbance_gain: float = 0.0,
        measured: Sequence[str] | None = None,
        sensor_noise: Named = None,
        process_noise: Named = None,
    ) -> None:
        super().__init__(locals())

    def _check_settings(self) -> None:
        lifted = self.model.lifted()
        if lifted is None or lifted.N is not None:
            what = f"a {type(self.model).__name__}" if lifted is None else "bilinear"
            raise ArgumentError(
                f"Linear MPC needs a linear Koopman or LTI model, and this one is {what}. Use NonlinearMPC "
                "(type: mpc), which takes any model."
            )
        super()._check_settings()
        self._extra_weights(self.lifted_weights, len(lifted.names))
        if (rows := self._constraints(self.layout.size)) and rows.cones:
            raise ArgumentError("A keep-out cone is not linear. Use NonlinearMPC (type: mpc).")

    def _design(self, like: Array, earlier: Law | None) -> LinearMPCLaw:
        common, lifted = self._common(like), self.model.lifted()
        assert lifted is not None
        (fields, terminal), goals = self._fields(common, earlier), common.goals
        A, B, m = cast(like, lifted.A.double()), cast(like, lifted.B.double()), goals.dynamics.m
        size, varying = len(A), ["c"]
        fields |= {"A": 1 * A, "B": 1 * B[:, :m]}
        for name in ("Q", "terminal"):
            fields[name], cross = self._lifted_costs(fields[name], common.N, self.lifted_weights, size)
        fields |= {} if cross is None else {"N": cross}
        fillers = {
            "x0": 0,
            "reference": 0,
            "reference0": 0,
            "x_min": -np.inf,
            "x_max": np.inf,
            "x_soft": np.inf,
        }
        fields |= {
            name: padded(fields[name], size, value) for name, value in fillers.items() if name in fields
        }
        if self.disturbance_gain or self.disturbances:
            fields["c"] = zeros(like, size)
        if rows := self._constraints(size):
            now, inputs, following, *bounds = (cast(like, value) for value in rows[:6])
            fields |= {"C": now + following @ A, "D": inputs + following @ B[:, :m]}
            fields |= dict(zip(("g_min", "g_max", "g_soft"), bounds, strict=True))
            varying += ["g_min", "g_max"] * ("c" in fields)
        anchor = goals.dynamics.canonical(cast(like, self.objective.target.double())[None, None])
        return LinearMPCLaw(
            *(common.observer, goals, None, self.horizon + MARGIN, self._solver(fields, varying, earlier)),
            *(terminal, rows, 1 * B[:, m:], anchor, self.lifted_weights is not None),
        )

    def condensed(self) -> CondensedQP:
        """The QP of each step, for a controller whose only limits are on its inputs."""
        law: Any = self._current(False)
        if (qp := law.condensed()) is None:
            raise ArgumentError(
                "The controller's step is not a QP with bounds alone. Leave out input_rate_limits, "
                "state_limits, disturbances and the keyword-only arguments."
            )
        return qp
