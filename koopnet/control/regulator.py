"""LQR on a model: in its lifted state if it has one, and otherwise linearised at the target."""

from typing import NamedTuple

import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor, check_count, check_finite
from koopnet._registry import register
from koopnet.control._kept import Kept
from koopnet.control.base import TargetController
from koopnet.control.layers.dare import check_discount
from koopnet.control.layers.lqr import LQR, MOST_STEPS
from koopnet.control.linearise import linearise
from koopnet.control.objective import Named, input_bounds
from koopnet.errors import ArgumentError
from koopnet.models import KoopmanModel, Model


class Regulator(NamedTuple):
    """All that is fixed while the model, the weights and the target are. Several may be stacked.

    Attributes:
        x: The state to hold, with its rotations on the identity's side.
        z: Its lift.
        u: The input that holds it.
        A: The transition of the lifted error, under that input.
        B: The input's effect there.
        N: How that effect changes with the lifted error, shape (p, p × m).
        Q: The weight on the lifted error.
        R: The weight on the input's change.
        K: The gain at the target. Zero if the gain depends on the state, as it is then not used.
    """

    x: Tensor
    z: Tensor
    u: Tensor
    A: Tensor
    B: Tensor
    N: Tensor
    Q: Tensor
    R: Tensor
    K: Tensor


@register("lqr")
class LQRController(TargetController):
    """u = u(target) - K (z - z(target)), for the lifted state z. It is the same for q and -q.

    K is the LQR gain of the model at the target. It is solved again whenever the target, the model or the
    weights change, and gradients reach all three.

    Args:
        model: A linear Koopman or LTI model gives z. Any other is linearised at the target, with z = x.
        weights: On the state's squared error, as for `Objective`; `input_weights` and `target` likewise.
        input_limits: The input is clipped to these. LQR does not plan for them, as MPC does.
        discount: The factor on each later step's cost. A model with a mode that neither decays nor answers to
            the inputs, as a unit quaternion's length does not, needs one below 1 or a horizon.
        horizon: Use the first gain of this many steps, in place of the infinite horizon's.
        state_dependent: Use a bilinear model's own z, and solve for K at every call, with the input's effect
            frozen at the current z.
        steady_input: u(target), if it is known. By default it is the model's own equilibrium, so an error in
            the model leaves an offset.
    """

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
    ) -> None:
        super().__init__(model, weights, input_weights, target)
        if state_dependent and not (isinstance(model, KoopmanModel) and model.bilinear):
            raise ArgumentError("state_dependent needs a bilinear Koopman model. Fit one, or leave it out.")
        self._lifts = isinstance(model, KoopmanModel) and model.bilinear == state_dependent
        self._names = self.model.layout.labels if self._lifted is None else self._lifted.names
        check_discount(discount)
        if horizon is not None:
            check_count(horizon, "horizon", most=min(MOST_STEPS, 10**8 // len(self._names) ** 2))
        self._discount, self._horizon, self._state_dependent = discount, horizon, state_dependent
        self._limits = None if input_limits is None else input_bounds(self.signature, input_limits)
        self._steady_input = None if steady_input is None else self._checked_input(steady_input)
        self._kept: Kept[Regulator] = Kept()
        self._started = False

    @property
    def _lifted(self) -> KoopmanModel | None:
        """The model, if the gain acts on its lifted state."""
        return self.model if self._lifts and isinstance(self.model, KoopmanModel) else None

    @property
    def state_dependent(self) -> bool:
        """Whether every call solves a Riccati equation."""
        return self._state_dependent

    def reset(self) -> None:
        """Solve for the gain now, so that the first call is as quick as the rest."""
        super().reset()
        self._started = False
        self.regulator()

    def retarget(self) -> None:
        self._kept = Kept()

    def steady(self) -> tuple[Tensor, Tensor]:
        if self._steady_input is None:
            return super().steady()
        x = self.objective.target.double()
        x, u = x * self.model.layout.signs(x), self._steady_input.to(x)
        return x if self.delayed is None else self.delayed.memory.settled(x, u), u

    def regulator(self) -> Regulator:
        """The gain and what it was solved from."""
        return self._kept.get(self, self._solve)

    def act(self, x: Tensor) -> Tensor:
        regulator = self.regulator()
        if not self._started:
            self._started = True
            self._warn_if_outside(x)
        return self.feedback(regulator, self.lift(self.aligned(x, regulator.x))).to(x)

    def aligned(self, x: Tensor, target: Tensor) -> Tensor:
        """x on the manifold, with its rotations on the side of `target`."""
        x = self.model.layout.project(x.to(target))
        return x * self.model.layout.signs(x, target)

    def lift(self, x: Tensor) -> Tensor:
        """The model's z, in float64."""
        return x if self._lifted is None else self._lifted.lift(x.to(self.model._like)).double()

    def feedback(self, regulator: Regulator, z: Tensor) -> Tensor:
        """The inputs (..., m) for lifted states (..., p)."""
        error, K = z - regulator.z, regulator.K
        if self._state_dependent:
            change = (error.unsqueeze(-2) @ regulator.N).squeeze(-2).unflatten(-1, regulator.B.shape[-2:])
            K = self._gain(regulator.A, regulator.B + change, regulator.Q, regulator.R)
        u = regulator.u - (K @ error.unsqueeze(-1)).squeeze(-1)
        return u if self._limits is None else u.clamp(*(limit.to(u) for limit in self._limits))

    def _solve(self) -> Regulator:
        x, u = self.steady()
        self._warn_if_outside(x)
        z = self.lift(x)
        A, B, N = self._matrices(x, z, u)
        Q, R = self.objective.Q(len(z)).double(), self.objective.R().double()
        K = torch.zeros_like(B.T) if self._state_dependent else self._gain(A, B, Q, R)
        return Regulator(x, z, u, A, B, N, Q, R, K)

    def _matrices(self, x: Tensor, z: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A, B and N of a `Regulator`."""
        if (model := self._lifted) is None:
            _, A, B = linearise(self.model, x, u)
            return A, B, A.new_zeros(len(A), 0)
        A, B, N = (matrix.double() for matrix in (model.A, model.B, model.N))
        varies = z.new_tensor([name != "1" for name in self._names])[:, None]  # a constant has no error
        A, B = varies * (A + torch.tensordot(u, N, 1)) * varies.T, varies * (B + (N @ z).T)
        return A, B, (varies * N).permute(2, 1, 0).flatten(1)

    def _gain(self, A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> Tensor:
        K = LQR(Q, R, self._horizon, self._discount)(A, B, self._names).K
        return K if self._horizon is None else K[..., 0, :, :]

    def _checked_input(self, value: Array) -> Tensor:
        u, size = as_tensor(value, "steady_input").detach().double(), len(self.signature.inputs)
        check_finite(u, "steady_input")
        if u.shape not in ((), (size,)):
            raise ArgumentError(f"steady_input must be one number or {size}; got {u.tolist()!r:.80}.")
        return u.expand(size).clone()
