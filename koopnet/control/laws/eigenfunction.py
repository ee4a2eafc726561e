"""LQR in the coordinates of Koopman eigenfunctions, where only the input's effect depends on the state."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._arrays import Array, as_tensor, broadcast_batch, check_finite, check_last_axis, check_positive
from koopnet._registry import register
from koopnet.codegen import Kernel
from koopnet.control.base import Controller
from koopnet.control.law import Feedback, Law, Scripted
from koopnet.control.layers.lqr import LQR
from koopnet.control.objectives.named import numbers
from koopnet.control.settings import Setting
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature
from koopnet.models.families.eigenfunctions.model import Eigenfunctions

_TINY = 1e-100
_MOST_UNROLLED = 4  # eigenfunctions, for a Riccati solver that is straight-line code
_MOST_TRACED = 8  # likewise while it is traced, when the LQR layer is no alternative
Unlimited = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From φ and B, the unlimited input (..., m), and the square (...) of what `threshold` is compared with."""


def limit_norm(u: Tensor, limit: float) -> Tensor:
    """Inputs (..., m), shortened where they are longer than `limit`. Rounding never takes one past it."""
    inside = limit * (1 - 1e-12)
    return u * (inside * u.square().sum(-1, keepdim=True).clamp(min=inside**2).rsqrt())


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrix times vector. For many small ones this is quicker than matmul."""
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def _inverse(matrix: Tensor) -> Tensor:
    """Of positive-definite matrices, by Gauss-Jordan elimination, which can be traced."""
    eye = torch.eye(matrix.shape[-1]).to(matrix)
    both = torch.cat([matrix, eye.expand_as(matrix)], -1)
    for i in range(len(eye)):
        row = both[..., i : i + 1, :] / both[..., i : i + 1, i : i + 1]
        both = both - (both[..., :, i : i + 1] - eye[:, i : i + 1]) * row
    return both[..., len(eye) :]


def _riccati(A: Tensor, B: Tensor, Q: Tensor, discount: float) -> tuple[Tensor, Tensor]:
    """K and P for R = I and Q > 0, by doubling up to a horizon at which the discount leaves 1e-17."""
    eye = torch.eye(B.shape[-1]).to(B)
    if A.shape[-1] > (_MOST_UNROLLED if type(B) is Tensor else _MOST_TRACED):
        return LQR(Q, eye)(A, B)
    power, G, P = A, B @ B.mT, Q
    for _ in range(math.ceil(math.log2(40 / (1 - discount)))):
        inverse = _inverse(P)
        shrunk = _inverse(inverse + G)  # P (I + G P)⁻¹
        closed = power @ inverse @ shrunk
        power, G, P = closed @ power, G + closed @ G @ power.mT, P + power.mT @ shrunk @ power
    return _inverse(eye + B.mT @ P @ B) @ B.mT @ P @ A, P


def _setting(value: Array, name: str, size: int | None = None) -> nn.Parameter:
    """A number or an array, as a parameter that is frozen until `requires_grad_`; (..., size) if given."""
    values = as_tensor(value, name).detach().double()
    check_finite(values, name)
    if size is not None:
        values = values.expand(size) if values.ndim == 0 else values
        check_last_axis(values, name, [f"φ{i + 1}" for i in range(size)])
    return nn.Parameter(values.clone(), requires_grad=False)


class EigenfunctionController(Controller):
    """The base of both laws: φ⁺ = A φ + B(x) u, an input limit, and coasting while u is ineffective."""

    _gate_width: float
    limit = Setting()
    _replaceable, _fixed = ("functions",), ("signature",)

    def __init__(
        self,
        functions: Eigenfunctions,
        weights: Array,
        limit: float | None,
        threshold: Array,
        dt: float | None,
    ) -> None:
        if not isinstance(functions, Eigenfunctions):
            raise ArgumentError(f"functions must be what discover returns; got a {type(functions).__name__}.")
        theirs = functions.signature
        super().__init__(Signature(theirs.layout, theirs.inputs, theirs.dt if dt is None else dt))
        self.functions = functions
        self._settings = {"limit": limit}
        self.weights = _setting(weights, "weights", len(functions))
        self.threshold = _setting(threshold, "threshold")
        if (self.weights <= 0).any() or (self.threshold < 0).any():
            raise ArgumentError("weights must be above zero, and threshold at least zero.")
        self._batch = broadcast_batch(weights=self.weights.shape[:-1], threshold=self.threshold.shape)

    def _check_settings(self) -> None:
        if self.limit is not None:
            check_positive(self.limit, "limit")

    def _transition(self) -> Tensor:
        if not self.functions.input_matrix.any():
            raise ArgumentError(
                "These eigenfunctions do not know how inputs act. Call their fit_inputs on trajectories with "
                "inputs, or set their input_matrix."
            )
        return torch.linalg.matrix_exp(self.functions.generator.double() * self.dt)

    def _unlimited(self) -> Unlimited:
        raise NotImplementedError

    def steering(self) -> Callable[[Tensor, Tensor], Tensor]:
        return partial(self._steer, self._unlimited())

    def _steer(self, unlimited: Unlimited, values: Tensor, rates: Tensor) -> Tensor:
        """The input (..., m), from φ (..., k) and ∇φ G (..., k, m)."""
        u, authority = unlimited(values, rates * self.dt)
        if self.limit is not None:
            u = limit_norm(u, self.limit)
        needed = self.threshold.square()
        ramp = ((authority - needed + _TINY) / (self._gate_width * needed + _TINY) + 0.5).clamp(0, 1)
        return u * (ramp * ramp * (3 - 2 * ramp)).unsqueeze(-1)

    def _design(self, like: Array, earlier: Law | None) -> Law:  # noqa: ARG002
        n, k, steer = self.layout.size, len(self.functions), self.steering()
        values, safe = Kernel(self.functions.values, n), np.zeros(len(self.signature.inputs))

        def from_gradients(found: Tensor, gradients: Tensor) -> Tensor:
            return steer(found, gradients.unflatten(-1, (k, n)) @ self.functions.input_matrix.to(found))

        def feedback(last: Callable[[Array, Array], Array], x: Array) -> Array:
            found, gradients = values.linearise(x)
            return last(found, gradients.reshape(*x.shape[:-1], k * n))

        if self._batch:  # each state has its own parameters, which a kernel cannot
            return Scripted(partial(feedback, from_gradients), safe)
        return Feedback(partial(feedback, Kernel(from_gradients, k, k * n)), safe)

    def _broadcast(self, x: Tensor) -> Tensor:
        return x.expand(*broadcast_batch(x=x.shape[:-1], controller=self._batch), -1)

    def _one_valid_state(self, x: np.ndarray) -> list[float] | None:
        return None if self._batch else super()._one_valid_state(x)


@register("eigenfunction-lqr")
class EigenfunctionLQR(EigenfunctionController):
    """Brings eigenfunctions to a level, by solving the Riccati equation anew at each state.

    With e = φ - level, it minimises Σ discountᵗ (e'Q e + u'R u + 2 e'N u), with the input matrix B(x) frozen
    (a state-dependent Riccati equation). For one invariant and N = 0 that is about u = -√(Q/R) e B/|B|. The
    discount makes this fade to zero with B, so that it is defined at rest.

    `level`, `weights` and `threshold` are parameters, which `requires_grad_()` makes trainable. Leading axes
    make a batch of controllers, one for each state of a batch.

    Args:
        functions: The k eigenfunctions, with their inputs fitted.
        level: The value to reach: one number or (..., k). It must be zero where the eigenvalue is not.
        weights: The diagonal of Q: one number or (..., k).
        limit: The greatest length of the input.
        threshold: Coast while a unit of input would change φ more slowly than this. For the Jacobi integral
            that rate is twice the speed. The input fades in between 0.9 and 1.1 times the threshold.
        discount: Per step, below 1.
        dt: The step. The default is that of the eigenfunctions' data.
        input_weights: The diagonal of R: one number, or one for each input. A larger R acts more slowly.
        cross_weights: N, shape (k, m). Q - N R⁻¹ N' must be positive definite.
    """

    _gate_width = 0.4
    discount, input_weights, cross_weights = Setting(), Setting(), Setting()

    def __init__(
        self,
        functions: Eigenfunctions,
        level: Array = 0.0,
        weights: Array = 1.0,
        limit: float | None = None,
        threshold: Array = 0.0,
        discount: float = 0.999,
        dt: float | None = None,
        *,
        input_weights: Array = 1.0,
        cross_weights: Array = None,
    ) -> None:
        super().__init__(functions, weights, limit, threshold, dt)
        self._configure(discount=discount, input_weights=input_weights, cross_weights=cross_weights)
        self.level = _setting(level, "level", len(functions))
        self._batch = broadcast_batch(level=self.level.shape[:-1], the_others=self._batch)
        if (self.level @ functions.generator.double().T).any():
            raise ArgumentError("Only an invariant can rest away from zero. Set the others' level to 0.")

    def _check_settings(self) -> None:
        super()._check_settings()
        check_positive(self.discount, "discount")
        if self.discount >= 1:
            raise ArgumentError(f"discount must be below 1, or no gain exists at rest; got {self.discount}.")
        self._costs()

    def _costs(self) -> tuple[Tensor, Tensor | None, Tensor]:
        """R^-½ (m,), and N and Q for the input R^½ u + N'e, whose weight is 1 and has no cross term."""
        shape, Q = (len(self.functions), len(self.signature.inputs)), self.weights.double().diag_embed()
        scale = numbers(self.input_weights, "input_weights", shape[1]).rsqrt().to(Q)
        if not (scale.isfinite() & (scale > 0)).all():
            raise ArgumentError(f"input_weights must be finite and above zero; got {self.input_weights}.")
        if self.cross_weights is None:
            return scale, None, Q
        N = as_tensor(self.cross_weights, "cross_weights").to(Q)
        check_finite(N, "cross_weights")
        if N.shape != shape:
            raise ArgumentError(f"cross_weights must have shape {shape}; got {tuple(N.shape)}.")
        N, Q = N * scale, Q - (N * scale**2) @ N.T
        if torch.linalg.eigvalsh(Q.detach()).min() <= 0:
            raise ArgumentError("cross_weights is so large that the cost can be negative. Lower it.")
        return scale, N, Q

    def _unlimited(self) -> Unlimited:
        return partial(self._state_dependent, self._transition(), *self._costs())

    def _state_dependent(
        self, A: Tensor, scale: Tensor, N: Tensor | None, Q: Tensor, values: Tensor, effect: Tensor
    ) -> tuple[Tensor, Tensor]:
        root, error = self.discount**0.5, values - self.level
        B = effect * (root * scale)
        A = root * A if N is None else root * A - B @ N.T
        if (
            A.shape[-1] == 1
        ):  # the Riccati equation is then a quadratic, solved in the form that cancels nothing
            b, a, q = B[..., 0, :], A[..., 0, 0], Q[..., 0, 0]
            reach = b.square().sum(-1)
            middle = 1 - a * a - q * reach
            both = middle.abs() + (middle.square() + 4 * q * reach).sqrt()
            P = torch.where(middle > 0, 2 * q / both, both / (2 * reach + _TINY))
            u = b * (-P * a * error[..., 0] / (1 + P * reach)).unsqueeze(-1)
            authority = effect[..., 0, :].square().sum(-1)
        else:
            gain, P = _riccati(A, B, Q, self.discount)
            u, pull = -_times(gain, error), _times(P, _times(A, error))
            authority = _times(effect.mT, pull).square().sum(-1) / (pull.square().sum(-1) + _TINY)
        return (u if N is None else u - error @ N) * scale, authority / self.dt**2


@register("local-lqr")
class LocalLQR(EigenfunctionController):
    """Arrives at an equilibrium and stays, on the eigenfunctions that were discovered around it.

    It minimises Σ (Σ weights (φ - φ(target))² + |u|²). The Riccati equation is solved at the target alone,
    and the input then pushes down the gradient of that cost-to-go at the actual state. With the state itself
    as the dictionary, this is the ordinary LQR. Parameters and batches are as for `EigenfunctionLQR`.

    Args:
        functions: The k eigenfunctions, with their inputs fitted.
        target: The state to reach, which must need no input to hold.
        weights: One number or (..., k).
        limit: The greatest length of the input.
        threshold: Coast while thrust is less effective than this share, below 1, of the best that it can be.
            That trades time for fuel.
        dt: The step. The default is that of the eigenfunctions' data.
    """

    _gate_width = 1.5
    target: Tensor

    def __init__(
        self,
        functions: Eigenfunctions,
        target: Array,
        weights: Array = 1.0,
        limit: float | None = None,
        threshold: Array = 0.0,
        dt: float | None = None,
    ) -> None:
        super().__init__(functions, weights, limit, threshold, dt)
        point = as_tensor(target, "target").detach().double()
        check_last_axis(point, "target", self.layout.labels)
        check_finite(point, "target")
        if point.ndim != 1 or (self.threshold >= 1).any():
            raise ArgumentError("target must be one state, and threshold a share below 1.")
        self.register_buffer("target", point.clone())
        self._check_settings()

    def _unlimited(self) -> Unlimited:
        A, (level, gradients) = self._transition(), self.functions.linearise(self.target.double())
        B = self.dt * gradients @ self.functions.input_matrix.double()
        R = torch.eye(B.shape[-1]).to(B)
        gain, P = LQR(self.weights.diag_embed(), R)(A, B)
        best = torch.linalg.eigvalsh(gain @ torch.linalg.solve(P, gain.mT))[..., -1]
        PA, inverse, most = P @ A, torch.linalg.inv(R + B.T @ P @ B), P * best[..., None, None]

        def feedback(values: Tensor, effect: Tensor) -> tuple[Tensor, Tensor]:
            error = values - level
            u = -_times(inverse, _times(effect.mT, _times(PA, error)))
            return u, u.square().sum(-1) / ((error * _times(most, error)).sum(-1) + _TINY)

        return feedback
