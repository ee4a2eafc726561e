"""LQR on a model: in its lifted state if it has one, and otherwise linearised at the target."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, check_count, check_finite
from koopnet._registry import register
from koopnet.codegen import iterate, when
from koopnet.control.goals import MARGIN
from koopnet.control.law import Law, cast, solved
from koopnet.control.laws.model_based import ModelController
from koopnet.control.laws.regulating import CostToGo, RegulatingLaw, Situation
from koopnet.control.layers.dare import check_discount
from koopnet.control.layers.lqr import LQR, MOST_STEPS
from koopnet.control.objectives.named import Named, input_bounds, numbers
from koopnet.control.settings import Setting
from koopnet.errors import ArgumentError
from koopnet.models import Model
from koopnet.solvers.algebra import namespace, symmetric, transpose
from koopnet.solvers.riccati import _DECAYED, _MOST_DOUBLINGS, riccati_step


class Regulator(NamedTuple):
    """The linear problem of an LQR controller, in the error of z. Several may be stacked.

    Attributes:
        x: The state to hold, with its rotations on the identity's side.
        z: Its lift.
        u: The input that holds it.
        A: The transition of the error, under that input. Without a lift, it is in tangent coordinates.
        B: The input's effect there.
        N: How that effect changes with the lifted error, shape (p, p × m).
        Q: The weight on the error.
        R: The weight on the input's change.
        K: The gain at the target. Zero if the gain depends on the state, as it is then not used.
    """

    x: Array
    z: Array
    u: Array
    A: Array
    B: Array
    N: Array
    Q: Array
    R: Array
    K: Array


@dataclass(frozen=True)
class Gain:
    """Solves for the gain of u = -K e, and the weight on the next error."""

    horizon: int | None
    discount: float
    names: Sequence[str] | None
    cross: Array

    def __call__(self, A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
        shift = 0
        if self.cross is not None:  # an input measured from -R⁻¹N'e has no cross term
            shift = namespace(R).linalg.solve(R, self.cross.T)
            A, Q = A - B @ shift, Q - self.cross @ shift
        if isinstance(B, Tensor | np.ndarray):
            K, P = LQR(Q, R, self.horizon, self.discount)(A, B, self.names)
            return (K + shift, P) if self.horizon is None else (K[..., 0, :, :] + shift, P[..., 1, :, :])
        stage = self.discount**0.5 * A, self.discount**0.5 * B, Q, R  # the layer's checks cannot be traced
        P = Q + 0 * B[..., :1]
        if self.horizon is None:
            P = _doubled(stage[0] + 0 * P, stage[1] @ np.linalg.solve(R, transpose(stage[1])), P)
        else:
            P = iterate(self.horizon - 1, lambda P: riccati_step(*stage, P)[1], P)
        return shift - riccati_step(*stage, P)[0], P


def _doubled(A: Array, G: Array, Q: Array) -> Array:
    """The P (B, p, p) of P = Q + A'P (I + GP)⁻¹A, in a bounded number of doublings. NaN if it is unstable."""
    size = A.shape[-1]

    def going(A: Array) -> Array:
        return ~(abs(A).max((1, 2)) < _DECAYED)

    def double(A: Array, G: Array, H: Array) -> tuple[Array, ...]:
        both = np.linalg.solve(np.eye(size) + G @ H, np.concatenate([A, G], -1))
        X, Y = both[..., :size], both[..., size:]
        return A @ X, symmetric(G + A @ Y @ transpose(A)), symmetric(H + transpose(A) @ H @ X)

    start: tuple[Array, ...] = (A, G, Q)
    A, _, P = iterate(_MOST_DOUBLINGS, lambda now: when(going(now[0]), lambda: double(*now), now), start)
    return np.where(going(A)[:, None, None], np.nan, P)


@dataclass(frozen=True)
class LQRLaw(RegulatingLaw):
    """`gain` is None unless it is solved at every step."""

    regulator: Regulator
    lifts: bool
    gain: Gain | None

    def decide(self, plan: None, now: Situation) -> tuple[Array, None, Array]:
        dynamics, own = self.goals.dynamics, self.regulator
        goal = dynamics.nearest_turn(now.goal.x[:, :1], now.state)
        state = (
            now.state * dynamics.tangent.sides(now.state, goal) if dynamics.layout.rotations else now.state
        )
        if self.lifts:
            error = dynamics.lift(state) - (own.z if goal is self.goals.setpoint.x else dynamics.lift(goal))
        else:
            error = dynamics.tangent.reduce(goal, state - goal)
        K = state_gain(own, self.gain, error[:, 0]) if now.gain is None else -now.gain
        u = namespace(error).clip(now.goal.u[:, :1] - error @ transpose(K), *self.limits)
        return u, plan, solved(u[:, 0])


def state_gain(own: Regulator, gain: Gain | None, error: Array) -> Array:
    """K at the lifted errors (..., p), with the input's effect frozen there if `gain` is given."""
    if gain is None:
        return own.K
    change = (error[..., None, :] @ own.N).reshape(*error.shape[:-1], *own.B.shape[-2:])
    return gain(own.A, own.B + change, own.Q, own.R)[0]


@register("lqr")
class LQRController(ModelController):
    """u = u(target) - K (z - z(target)), for the lifted state z. It is the same for q and -q.

    K is the LQR gain of the model at the target. It is solved again whenever the target, the model or the
    weights change, and gradients reach all three. The keyword-only arguments are `LinearMPC`'s.

    Args:
        model: A linear Koopman or LTI model gives z. Any other is linearised at the target, with z = x.
        weights: On the state's squared error, as for `Objective`; `input_weights` and `target` likewise.
        input_limits: The input is clipped to these. LQR does not plan for them, as MPC does.
        discount: The factor on each later step's cost. A model with a mode that neither decays nor answers to
            the inputs, as a lifted quaternion's length does not, needs one below 1 or a horizon.
        horizon: Use the first gain of this many steps, in place of the infinite horizon's.
        state_dependent: Use a bilinear model's own z, and solve for K at every call, with the input's effect
            frozen at the current z.
        steady_input: u(target), if it is known. By default it is the model's own equilibrium, so an error in
            the model leaves an offset.
    """

    discount, horizon, steady_input, lifted_weights = Setting(), Setting(), Setting(), Setting()
    state_dependent = Setting("Whether every call solves a Riccati equation.")
    _only_clips = True

    def __init__(
        self,
        model: Model,
        weights: Named = 1.0,
        input_weights: Named = 1.0,
        target: Named = None,
        input_limits: Named = None,
        discount: float = 1.0,
        horizon: int | None = None,
        state_dependent: bool = False,
        steady_input: Array = None,
        *,
        cross_weights: Array = None,
        lifted_weights: Array = None,
        track: Sequence[str] | None = None,
        error_limits: Named = None,
        disturbance_gain: float = 0.0,
        measured: Sequence[str] | None = None,
        sensor_noise: Named = None,
        process_noise: Named = None,
    ) -> None:
        super().__init__(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        lifted = self.model.lifted()
        bilinear = lifted is not None and lifted.N is not None
        if self.state_dependent and not bilinear:
            raise ArgumentError("state_dependent needs a bilinear Koopman model. Fit one, or leave it out.")
        check_discount(self.discount)
        self._lifts = lifted is not None and bilinear == self.state_dependent
        size = len(lifted.names) if lifted is not None and self._lifts else self.model.state_layout.size
        if self.horizon is not None:
            check_count(self.horizon, "horizon", most=min(MOST_STEPS, 10**8 // size**2))
        self._extra_weights(self.lifted_weights, size)
        self._known_input()

    def _known_input(self) -> np.ndarray | None:
        if self.steady_input is None:
            return None
        check_finite(
            u := numbers(self.steady_input, "steady_input", len(self.signature.inputs)), "steady_input"
        )
        return u.numpy()

    def _design(self, like: Array, earlier: Law | None) -> LQRLaw:  # noqa: ARG002
        xp, (observer, goals, Q, R, cross) = namespace(like), self._common(like, self._known_input())
        dynamics, point, lifted = goals.dynamics, goals.setpoint, self.model.lifted()
        if lifted is not None and self._lifts:
            z, names, m = dynamics.lift(point.x)[0, 0], lifted.names, dynamics.m
            A, B = cast(like, lifted.A.double()), cast(like, lifted.B.double())
            N = xp.stack([0 * A] * B.shape[1]) if lifted.N is None else cast(like, lifted.N.double())
            varies = cast(like, np.array([[name != "1"] for name in names], float))  # a constant has no error
            A = varies * (A + xp.tensordot(xp.concatenate([point.u, point.d], -1)[0, 0], N, 1)) * varies.T
            B, N = varies * (B + (N @ z).T)[:, :m], (varies * N[:m]).swapaxes(0, 2).reshape(len(z), -1)
            Q, cross = self._lifted_costs(Q, cross, self.lifted_weights, len(z))
        else:
            tangent, z = dynamics.tangent, point.x[0, 0]
            names = tuple(dynamics.layout.labels[i] for i in tangent.representatives)
            A, B, N = point.jacobian[0, :, : tangent.size], point.jacobian[0, :, tangent.size :], 0 * Q[:, :0]
            Q, cross = tangent.reduce_costs(point.x, Q, cross)
        gain = Gain(self.horizon, self.discount, names, cross)
        K, P = (0 * B.T, None) if self.state_dependent else gain(A, B, Q, R)
        follows = CostToGo(
            P, Q, R, cross, self.discount**0.5, cast(like, np.full(1, 1 - 1 / (self.horizon or np.inf)))
        )
        return LQRLaw(
            *(observer, goals, None if self._lifts else follows, 2 * MARGIN),
            Regulator(point.x[0, 0], z, point.u[0, 0], A, B, N, Q, R, K),
            self._lifts,
            gain if self.state_dependent else None,
        )

    def regulator(self) -> Regulator:
        """The gain and what it was solved from, as tensors that carry gradients if those are on."""
        law: Any = (
            self._design(self.objective.target.double(), None)
            if torch.is_grad_enabled()
            else self._current(False)
        )
        return Regulator(*map(torch.as_tensor, law.regulator))

    def feedback(self, regulator: Regulator, z: Tensor) -> Tensor:
        """The inputs (..., m) for lifted states (..., p), under regulators that may be stacked."""
        error = z - regulator.z
        gain = Gain(self.horizon, self.discount, None, None) if self.state_dependent else None
        u = regulator.u - (state_gain(regulator, gain, error) @ error.unsqueeze(-1)).squeeze(-1)
        return u.clamp(*(limit.to(u) for limit in input_bounds(self.signature, self.input_limits)))

    def aligned(self, x: Tensor, target: Tensor) -> Tensor:
        """x on the manifold, with its rotations on the side of `target`."""
        x = self.model.state_layout.project(x.to(target))
        return x * self.model.state_layout.signs(x, target)

    def lift(self, x: Tensor) -> Tensor:
        """The model's z, in float64."""
        return self.model.lift_state(x.to(self.model._like)).double() if self._lifts else x
