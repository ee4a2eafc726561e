"""A rigid satellite's attitude under body torques."""

import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet._batches import outer
from koopnet._registry import register
from koopnet.geometry import Part, StateLayout, quaternion
from koopnet.systems._inertia import inertia_matrix
from koopnet.systems.base import System


@register("attitude")
class Attitude(System):
    """dq/dt = q ω / 2 and J dω/dt = Jω × ω + τ. The state is (q, ω) and the input τ.

    Args:
        inertia: J in kg m²: three principal moments or a 3 × 3 matrix. A tensor keeps its gradient.
        torque_limit: Each torque saturates at ± this, in N m.
    """

    inertia: Tensor
    _known: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, inertia: Array, torque_limit: Array = None) -> None:
        layout = StateLayout([Part("attitude", "quaternion"), Part("rate", "rate")])
        super().__init__(layout, ("tx", "ty", "tz"), torque_limit)
        self.register_buffer("inertia", inertia_matrix(inertia))

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        quadratic, gain = self._tables(self.inertia.to(x))
        products = outer(x, x[..., 4:])
        if products.ndim == 2 and products.stride(0) == 1:  # a large batch is innermost, and stays there
            return torch.addmm(gain.T @ u.T, quadratic.T, products.T).T
        return products @ quadratic + u @ gain

    def _tables(self, inertia: Tensor) -> tuple[Tensor, Tensor]:
        """dx/dt per product x_i ω_j, and per torque. They are kept for as long as the inertia is the same."""
        if inertia.requires_grad or torch.compiler.is_compiling() or torch.is_inference_mode_enabled():
            return _tables(inertia)
        known = self._known
        if (
            known is None
            or (known[0].dtype, known[0].device) != (inertia.dtype, inertia.device)
            or not known[0].equal(inertia)
        ):
            known = self._known = (inertia.clone(), *_tables(inertia))
        return known[1:]


def _tables(inertia: Tensor) -> tuple[Tensor, Tensor]:
    q, rate = torch.eye(7, dtype=inertia.dtype, device=inertia.device)[:, None].split((4, 3), -1)
    axes, inverse = rate[4:].transpose(0, 1), inertia.inverse()
    turning = quaternion.multiply(q, quaternion.pure(axes)) / 2
    gyroscopic = torch.linalg.cross(rate @ inertia, axes) @ inverse
    return torch.cat([turning, gyroscopic], -1).flatten(0, 1), torch.nn.functional.pad(inverse, (4, 0))
