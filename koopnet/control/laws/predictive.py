"""What the MPC controllers share: their limits, their terminal cost, and the QP's constant parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from koopnet._arrays import Array, check_count
from koopnet.control.law import Law, cast
from koopnet.control.laws.model_based import Common, ModelController
from koopnet.control.laws.regulating import CostToGo, RegulatingLaw, Situation
from koopnet.control.objectives.constraints import Constraints, parse_constraints
from koopnet.control.objectives.named import in_inputs, input_bounds, state_bounds, state_penalties
from koopnet.control.objectives.objective import as_matrix, weight_values
from koopnet.control.settings import Setting
from koopnet.errors import ArgumentError, SolverError, warn
from koopnet.solvers.algebra import SINGULAR, as_array, namespace, zeros
from koopnet.solvers.problem import Problem
from koopnet.solvers.receding import RecedingSolver
from koopnet.solvers.riccati import riccati_step

_LONGEST = 10_000


class Terminal(NamedTuple):
    """The cost to go, and the linearisation that it was solved on."""

    cost_to_go: CostToGo
    jacobian: Array
    steps: int


@dataclass(frozen=True)
class PredictiveLaw(RegulatingLaw):
    """A subclass plans, with the solver's template as the constant part of its problem."""

    solver: RecedingSolver
    terminal: Terminal
    constraints: Constraints | None

    @property
    def rate_limits(self) -> tuple[Array, Array] | None:
        p = self.solver.template
        return None if p.du_min is None else (p.du_min[0, 0], p.du_max[0, 0])

    @property
    def _reads_previous(self) -> bool:
        return self.solver.template.u_previous is not None

    def _aims(self, x: Array, u: Array, previous: Array) -> dict[str, Array]:
        """The problem's fields for goals x and u (B, K, ·) from now on."""
        T, p = self.solver.horizon, self.solver.template
        fields = {"reference": x[:, 1 : T + 1] if x.shape[1] > 1 else x, "u_target": u[:, :T]}
        if p.N is not None:
            fields["reference0"] = x[:, :1]
        if p.u_previous is not None:
            fields["u_previous"] = namespace(previous).clip(previous, *self.limits)
        return fields

    def _first_input(self, inputs: Array, now: Situation) -> Array:
        """A solved plan keeps the rate limits. The fallback after a failure is brought within them here."""
        p, xp = self.solver.template, namespace(inputs)
        if p.du_min is None:
            return inputs[:, :1]
        previous = xp.clip(now.previous, *self.limits)
        return xp.clip(inputs[:, :1], previous + p.du_min, previous + p.du_max)


class PredictiveController(ModelController):
    """The settings of `LinearMPC` and `NonlinearMPC`."""

    horizon = Setting("The number of steps planned.")
    input_rate_limits, state_limits, soft, constraints = Setting(), Setting(), Setting(), Setting()
    terminal_steps, input_change_weights = Setting(), Setting()

    def _check_settings(self) -> None:
        super()._check_settings()
        check_count(self.horizon, "horizon", most=_LONGEST)
        check_count(self.terminal_steps, "terminal_steps", least=0, most=_LONGEST)
        self._limits()
        self._constraints(self.layout.size)

    def _constraints(self, size: int) -> Constraints | None:
        return parse_constraints(self.constraints, self.signature, size)

    def _limits(self) -> dict[str, Tensor]:
        """The problem's fields that are plain settings."""
        down, up = input_bounds(self.signature, self.input_rate_limits, "input_rate_limits")
        if (down > 0).any() or (up < 0).any():
            raise ArgumentError("input_rate_limits must allow the input to stay as it is. Include 0 in them.")
        fields = dict(zip(("u_min", "u_max"), input_bounds(self.signature, self.input_limits), strict=True))
        pairs = {
            "du": (down * self.dt, up * self.dt),
            "x": state_bounds(self.model.state_layout, self.state_limits),
        }
        for name, (lower, upper) in pairs.items():
            if lower.isfinite().any() or upper.isfinite().any():
                fields |= {f"{name}_min": lower, f"{name}_max": upper}
        if self.soft is not None:
            if "x_min" not in fields:
                raise ArgumentError("soft has no limit to soften. Give state_limits, or leave soft out.")
            fields["x_soft"] = state_penalties(self.model.state_layout, self.soft)
        if self.input_change_weights is not None:
            size, find = len(self.signature.inputs), in_inputs(self.signature)
            fields["S"] = as_matrix(
                weight_values(self.input_change_weights, "input_change_weights", size, find)
            )
        return fields

    def _fields(self, common: Common, earlier: Law | None) -> tuple[dict[str, Array], Terminal]:
        """The problem's fields in the model's state, without batch and time axes, but for its matrices."""
        _, goals, Q, R, N = common
        point, tangent = goals.setpoint, goals.dynamics.tangent
        fields = {name: cast(Q, value) for name, value in self._limits().items()}
        x = as_array(point.x)[0, 0]
        if "x_min" in fields and ((x < as_array(fields["x_min"])) | (x > as_array(fields["x_max"]))).any():
            warn("The target's steady state is outside state_limits, so the controller will stop short.")
        terminal = self._terminal(common, earlier.terminal if isinstance(earlier, PredictiveLaw) else None)
        beyond = terminal.cost_to_go.P - terminal.cost_to_go.Q
        fields |= {"Q": Q, "R": R, "terminal": Q + tangent.expand_weight(point.x, beyond[None])[0]}
        fields |= {"x0": zeros(Q, len(Q)), "reference": zeros(Q, len(Q)), "u_target": zeros(R, len(R))}
        if N is not None:
            fields |= {"N": N, "reference0": zeros(Q, len(Q))}
        if "du_min" in fields or "S" in fields:
            fields["u_previous"] = zeros(R, len(R))
        return fields, terminal

    @np.errstate(all="ignore")
    def _terminal(self, common: Common, earlier: Terminal | None) -> Terminal:
        point, tangent, steps = common.goals.setpoint, common.goals.dynamics.tangent, self.terminal_steps
        (Q, N), R, jacobian = tangent.reduce_costs(point.x, common.Q, common.N), common.R, point.jacobian[0]
        if (
            earlier
            and earlier.steps == steps
            and same((jacobian, Q, R, N), (earlier.jacobian, *earlier.cost_to_go[1:4]))
        ):
            return earlier
        P = Q
        try:
            for _ in range(steps):
                _, P = riccati_step(jacobian[:, : len(Q)], jacobian[:, len(Q) :], Q, R, P, N)
        except SINGULAR:
            P = P * math.nan
        if not np.isfinite(as_array(P)).all():
            raise SolverError(
                "The model has no finite prediction near the target. Check it, or lower terminal_steps."
            )
        retention = cast(Q, np.full(1, 1 - 1 / max(steps, 1)))
        return Terminal(CostToGo(P, Q, R, N, 1.0, retention), jacobian, steps)

    def _solver(
        self, fields: dict[str, Array], varying: Sequence[str], earlier: Law | None
    ) -> RecedingSolver:
        """The earlier law's solver if nothing in it has changed, as when only the target has."""
        template = Problem(**{name: value[None, None] for name, value in fields.items()})
        names = ("x0", "reference", "reference0", "u_target", "u_previous", *varying)
        names = tuple(name for name in names if name in fields)
        old = earlier.solver if isinstance(earlier, PredictiveLaw) else None
        if old and (old.horizon, old.varying) == (self.horizon, names) and same(template, old.template):
            return old
        return RecedingSolver(template, self.horizon, names)


def same(these: Sequence[Any], those: Sequence[Any]) -> bool:
    """Whether arrays, or None, are equal to within rounding."""
    return all(
        a is b if a is None or b is None else a.shape == b.shape and np.allclose(a, b, rtol=1e-13, atol=0)
        for a, b in zip(these, those, strict=True)
    )
