"""What LQR and MPC share: estimate the state, find the goal, and then decide."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from koopnet._arrays import Array
from koopnet.control.estimators import Belief, Observer
from koopnet.control.goals import PAST, Goal, Goals, Past
from koopnet.control.law import Given, Law
from koopnet.solvers.algebra import namespace, zeros
from koopnet.solvers.riccati import riccati_step
from koopnet.solvers.status import Status


class Carry(NamedTuple):
    """What one step leaves for the next.

    Attributes:
        flown: 1 if `u` and `d` are the input and disturbances (B, 1, ·) of a last step.
        past: The reference's recent rows.
        adjustment: What the `CostToGo` has gained along the reference, or None.
        plan: The policy's own.
    """

    belief: Belief
    flown: Array
    u: Array
    d: Array
    past: Past
    adjustment: Array
    plan: Any


class CostToGo(NamedTuple):
    """The weight P, in tangent coordinates, on the state that follows a stage with the weights Q, R and N.

    Along a reference it takes one Riccati step each period on the model linearised there, and so follows the
    heading or the operating point. `retention` is the share of that change which lasts to the next period.
    """

    P: Array
    Q: Array
    R: Array
    N: Array
    root_discount: float
    retention: Array

    def step(self, jacobian: Array, adjustment: Array) -> tuple[Array, Array]:
        """The gain of u = K δ for [A B], and the next adjustment."""
        size, jacobian = self.P.shape[-1], self.root_discount * jacobian
        K, P = riccati_step(
            jacobian[..., :size], jacobian[..., size:], self.Q, self.R, self.P + adjustment, self.N
        )
        return K, (P - self.P) * self.retention


class Situation(NamedTuple):
    """What a policy decides on.

    Attributes:
        previous: The input (B, 1, m) that acted last.
        d: The measured disturbances (B, K, d) from now on.
        gain: The feedback gain at a reference, or None.
        adjustment: The change of the cost to go there, or None.
    """

    state: Array
    bias: Array
    goal: Goal
    previous: Array
    d: Array
    gain: Array
    adjustment: Array


@dataclass(frozen=True)
class RegulatingLaw(Law):
    """A subclass defines `decide`. `cost_to_go` is None if the model is the same everywhere."""

    observer: Observer
    goals: Goals
    cost_to_go: CostToGo | None
    preview: int = field()

    @property
    def safe_input(self) -> Array:
        return namespace(self.limits[0]).clip(self.goals.setpoint.u[0, 0], *self.limits)

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.goals.limits

    @property
    def estimates(self) -> bool:
        return self.observer.remembers

    @property
    def usual_disturbance(self) -> Array:
        return self.goals.setpoint.d

    def start(self, like: Array, batch: int) -> Carry:
        dynamics, size = self.goals.dynamics, self.goals.dynamics.tangent.size
        inputs = zeros(like, batch), zeros(like, batch, 1, dynamics.m), zeros(like, batch, 1, dynamics.d)
        past = Past(zeros(like, batch), zeros(like, batch, PAST + 1, dynamics.N))
        adjustment = None if self.cost_to_go is None else zeros(like, batch, size, size)
        return Carry(
            self.observer.start(like, batch), *inputs, past, adjustment, self.first_plan(like, batch)
        )

    def first_plan(self, like: Array, batch: int) -> Any:  # noqa: ARG002
        """The policy's part of a cold carry."""
        return None

    def decide(self, plan: Any, now: Situation) -> tuple[Array, Any, Array]:
        """The input (B, 1, m), the policy's next carry, and the status."""
        raise NotImplementedError

    def step(self, carry: Carry, y: Array, given: Given) -> tuple[Array, Carry, Array]:
        xp, setpoint, forecast = namespace(y), self.goals.setpoint, given.disturbance
        if forecast is not None:
            forecast = xp.concatenate([forecast, forecast[:, -1:]], 1)
        d = setpoint.d if forecast is None else forecast
        remembers, previous, before = self.observer.remembers or self._reads_previous, carry.u, carry.d
        if remembers:
            flown = carry.flown[:, None, None] != 0
            previous = xp.where(flown, previous, setpoint.u)
            before = xp.where(flown, before, d[:, :1]) if d.shape[-1] else before
            if given.applied is not None:
                previous = xp.where(xp.isnan(given.applied[:, None]), previous, given.applied[:, None])
        last = carry.belief if self.observer.gain is None else self._with_prediction(carry, previous)
        belief = self.observer.update(last, y[:, None], previous, before)
        goal, past = self.goals(belief.state, belief.bias, given.reference, forecast, carry.past)
        gain, adjustment = None, carry.adjustment
        if goal.jacobian is not None and self.cost_to_go is not None:
            gain, adjustment = self.cost_to_go.step(goal.jacobian, adjustment)
        now = Situation(
            belief.state, belief.bias, goal, previous, d, gain, None if gain is None else adjustment
        )
        u, plan, status = self.decide(carry.plan, now)
        if not remembers and gain is None:
            return u[:, 0], Carry(belief, carry.flown, u, carry.d, past, adjustment, plan), status
        sound = trusted(status)  # after a failure, what was estimated may be the cause
        if gain is not None:
            adjustment = xp.where(sound[:, None, None], adjustment, 0.0)
        belief, d = belief._replace(started=belief.started * sound), 0 * carry.d + d[:, :1]
        return u[:, 0], Carry(belief, 0 * carry.flown + 1, u, d, past, adjustment, plan), status

    def _with_prediction(self, carry: Carry, applied: Array) -> Belief:  # noqa: ARG002
        """The last belief, with the state that the policy expected next under the applied input."""
        return carry.belief

    @property
    def _reads_previous(self) -> bool:
        return False


def trusted(status: Array) -> Array:
    """Whether a solve gave a plan of its own."""
    return (status == 0) | (status == Status.INFEASIBLE.value)
