"""A free rigid body in six degrees of freedom, with its pose as a dual quaternion."""

import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, as_tensor, broadcast_batch, check_last_axis
from koopnet._batches import outer
from koopnet._registry import register
from koopnet.errors import ArgumentError
from koopnet.geometry import Part, Signature, StateLayout, dual_quaternion
from koopnet.systems._inertia import inertia_matrix
from koopnet.systems.base import System
from koopnet.systems.multibody.naming import WRENCH

_POSES, _TWISTS = torch.eye(8, dtype=torch.float64)[:, None], torch.eye(6, dtype=torch.float64)
_KINEMATICS = dual_quaternion.multiply(_POSES, dual_quaternion.pure(_TWISTS)).flatten(0, 1) / 2


@register("rigid-body")
class RigidBody(System):
    """dq̂/dt = q̂ ω̂ / 2, m dv/dt = f - ω × m v and J dω/dt = τ - ω × Jω, for the twist ω̂ = ω + ε v.

    The state is (q̂, ω, v) and the input (f, τ). Vectors are in the body frame, at the centre of mass.

    Args:
        mass: m in kg.
        inertia: J in kg m²: three principal moments or a 3 × 3 matrix. Tensors keep their gradients.
        wrench_limit: The input saturates at ± this: one number, or three forces and three torques.
    """

    mass: Tensor
    inertia: Tensor

    def __init__(self, mass: Array, inertia: Array, wrench_limit: Array = None) -> None:
        parts = (
            Part("pose", "dual_quaternion"),
            Part("rate", "rate"),
            Part("velocity", "velocity", frame="body"),
        )
        super().__init__(StateLayout(parts), WRENCH, wrench_limit)
        mass = as_tensor(mass, "mass").double()
        if mass.shape != () or not 0 < mass < torch.inf:
            raise ArgumentError(f"mass must be one finite number above zero; got {mass.tolist()!r:.80}.")
        self.register_buffer("mass", mass.clone())
        self.register_buffer("inertia", inertia_matrix(inertia))

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        force, torque = (u - self._gyroscopic(x)).split(3, -1)
        moving = outer(x[..., :8], x[..., 8:]) @ _KINEMATICS.to(x)
        return torch.cat([moving, torque @ self.inertia.to(x).inverse(), force / self.mass.to(x)], -1)

    def modified_signature(self, dt: float) -> Signature:
        """The signature of data, models and controllers whose input is `modified_input`."""
        return Signature(self.layout, [f"{name}_modified" for name in self.inputs], dt)

    def modified_input(self, x: Array, wrench: Array) -> Array:
        """û = (m dv/dt, J dω/dt), shape (..., 6): the wrench less its gyroscopic part (ω × m v, ω × Jω)."""
        return self._with_gyroscopic(x, wrench, "wrench", -1)

    def wrench(self, x: Array, modified: Array) -> Array:
        """The inverse of `modified_input`."""
        return self._with_gyroscopic(x, modified, "modified", 1)

    def _with_gyroscopic(self, x: Array, u: Array, name: str, sign: int) -> Array:
        kind = ArrayKind.of(x, u)
        x, u = kind.tensor(x, "x"), kind.tensor(u, name)
        check_last_axis(x, "x", self.layout.labels)
        check_last_axis(u, name, self.inputs)
        broadcast_batch(**{"x": x.shape[:-1], name: u.shape[:-1]})
        return kind.restore(u + sign * self._gyroscopic(x))

    def _gyroscopic(self, x: Tensor) -> Tensor:
        rate, velocity = x[..., 8:11], x[..., 11:]
        momenta = self.mass.to(x) * velocity, rate @ self.inertia.to(x)
        return torch.cat([torch.linalg.cross(rate, momentum) for momentum in momenta], -1)
