"""A quadratic cost on the distance from a target."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from koopnet._arrays import as_tensor, check_finite
from koopnet.control.layers._checks import check_semidefinite
from koopnet.control.objectives.named import Named, fill, in_inputs, in_state, named_state
from koopnet.control.settings import Configured
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature


class Objective(Configured):
    """The cost Σ w_i (x_i - target_i)² + Σ r_j u_j², with the target's quaternions on the side of x.

    Args:
        signature: The state layout and the input names.
        weights: w, or a positive semidefinite matrix. In a dict, what is not named has no weight. A pose's
            halves are NAME_attitude and NAME_position. For small errors, a quaternion's components are half
            the angles.
        input_weights: r, all above zero, or a positive definite matrix.
        target: A state, or a dict of parts and components. What is not named is at rest at the identity.

    The last three may be assigned. `requires_grad_()` makes the weights trainable, through the logarithm of a
    gain on each.
    """

    weights: Tensor
    input_weights: Tensor
    _target: Tensor
    _added = ("weights", "input_weights", "_target")

    def __init__(
        self, signature: Signature, weights: Named = 1.0, input_weights: Named = 1.0, target: Named = None
    ) -> None:
        super().__init__()
        if not signature.inputs:
            raise ArgumentError("The model has no inputs, so nothing can control it. Fit one that has some.")
        self.layout, self.signature = signature.layout, signature
        for name in self._added:
            self.register_buffer(name, self.layout.origin())
        self.weights, self.input_weights, self.target = weights, input_weights, target
        self.log_gain = nn.Parameter(self.weights.new_zeros(len(self.weights)), requires_grad=False)
        self.log_input_gain = nn.Parameter(self.weights.new_zeros(len(signature.inputs)), requires_grad=False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("weights", "input_weights") and not isinstance(value, nn.Parameter):
            value = self._checked(name, value).to(self._target)
        super().__setattr__(name, value)

    def _checked(self, name: str, value: Named) -> Tensor:
        if name == "input_weights":
            r = weight_values(value, name, len(self.signature.inputs), in_inputs(self.signature))
            if torch.linalg.cholesky_ex(as_matrix(r)).info:
                raise ArgumentError(
                    f"input_weights needs a number above zero for each of {', '.join(self.signature.inputs)},"
                    f" or a positive definite matrix; got {r.tolist()}."
                )
            return r
        own = self.layout.present()
        if isinstance(value, Tensor) and value.shape[:1] == (self.layout.size,):
            value = value[(slice(own.size),) * value.ndim]
        w = weight_values(value, name, own.size, in_state(own))
        if not w.any():
            raise ArgumentError("weights must not all be zero. Give at least one part a weight.")
        return nn.functional.pad(w, (0, self.layout.size - own.size) * w.ndim)

    def check(self) -> None:
        for name in ("weights", "input_weights"):  # they may have been changed in place
            self._checked(name, getattr(self, name))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        for name in ("weights", "input_weights"):
            if (saved := state_dict.get(prefix + name)) is not None and saved.ndim != getattr(
                self, name
            ).ndim:
                setattr(self, name, saved)
        super()._load_from_state_dict(state_dict, prefix, *others)

    @property
    def target(self) -> Tensor:
        """Shape (n,)."""
        return self._target

    @target.setter
    def target(self, target: Named) -> None:
        self._target = named_state(self.layout, {} if target is None else target, "target").to(self._target)

    def weighs(self, name: str) -> bool:
        """Whether any of this part or component has a weight."""
        return bool(self.weights[in_state(self.layout)(name)].any())

    def Q(self, size: int | None = None) -> Tensor:
        """The state's weight as a matrix, padded with zeros to the `size` of a state that begins with x."""
        return nn.functional.pad(
            _scaled(self.weights, self.log_gain), (0, (size or len(self.weights)) - len(self.weights)) * 2
        )

    def R(self) -> Tensor:
        """The input's weight as a matrix."""
        return _scaled(self.input_weights, self.log_input_gain)

    def aligned(self, x: Tensor) -> Tensor:
        """The target (..., n), with each rotation and angle as near as it can be to the states x (..., n)."""
        target = self.target[: x.shape[-1]].to(x)
        target = target * self.layout.signs(target, x)
        if angles := self.layout.indices([part.name for part in self.layout.of_kind("angle")]):
            target[..., angles] += math.tau * ((x.detach() - target)[..., angles] / math.tau).round()
        return target

    def cost(self, x: Tensor, u: Tensor) -> Tensor:
        """The cost (...) of states (..., T + 1, n), from the second on, and inputs (..., T, m)."""
        errors = x[..., 1:, :] - self.aligned(x[..., 1:, :])
        on_states, on_inputs = errors @ self.Q(x.shape[-1]).to(x) * errors, u @ self.R().to(u) * u
        return on_states.sum((-2, -1)) + on_inputs.sum((-2, -1))


def weight_values(value: Named, name: str, size: int, find: Callable[[str], list[int]]) -> Tensor:
    """Checked weights: a diagonal (size,), or a symmetric matrix if one was given."""
    if isinstance(value, Mapping) or (given := as_tensor(value, name)).shape != (size, size):
        diagonal = fill(value, name, size, find, 0.0)
        if not (diagonal.isfinite().all() and (diagonal >= 0).all()):
            raise ArgumentError(f"{name} must be finite, and none negative; got {diagonal.tolist()}.")
        return diagonal
    check_finite(given, name)
    matrix = given.detach().to("cpu", torch.float64)
    return check_semidefinite((matrix + matrix.T) / 2, name)


def as_matrix(weights: Tensor) -> Tensor:
    """A diagonal or a matrix, as a matrix."""
    return weights.diag() if weights.ndim == 1 else weights


def _scaled(weights: Tensor, log_gain: Tensor) -> Tensor:
    root = (log_gain / 2).exp()
    return root[:, None] * as_matrix(weights) * root
