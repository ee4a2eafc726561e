"""A rigid satellite's attitude under body torques."""

import torch
from torch import Tensor

from koopnet._arrays import Array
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

    def __init__(self, inertia: Array, torque_limit: Array = None) -> None:
        layout = StateLayout([Part("attitude", "quaternion"), Part("rate", "rate")])
        super().__init__(layout, ("tx", "ty", "tz"), torque_limit)
        self.register_buffer("inertia", inertia_matrix(inertia))

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        q, rate = x.split((4, 3), -1)
        inertia = self.inertia.to(x)
        torque = torch.linalg.cross(rate @ inertia, rate) + u
        return torch.cat([quaternion.multiply(q, quaternion.pure(rate)) / 2, torque @ inertia.inverse()], -1)
