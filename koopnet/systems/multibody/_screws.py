"""Dual-quaternion products on dual vectors, as tables: two calls of torch each.

A twist is (rate, velocity) and a wrench or a momentum is (force, torque). Both move between frames alike.
"""

import torch
from torch import Tensor

from koopnet.geometry import dual_quaternion, so3
from koopnet.geometry._outer import outer


def _tables() -> tuple[Tensor, Tensor]:
    poses, vectors = torch.eye(8).double(), dual_quaternion.pure(torch.eye(6).double())
    left = dual_quaternion.multiply(poses[:, None, None], vectors)
    moved = dual_quaternion.multiply(left, dual_quaternion.conjugate(poses)[:, None])
    sandwich = dual_quaternion.vector_part(moved).mT
    sandwich[:4, 4:] += sandwich[4:, :4].transpose(0, 1)  # ε² = 0, so every term has a real factor
    crossed = dual_quaternion.vector_part(dual_quaternion.cross(vectors[:, None], vectors))
    return sandwich[:4].reshape(32, 36), crossed.reshape(36, 6)


_SANDWICH, _CROSS = _tables()


def adjoint(pose: Tensor) -> Tensor:
    """The matrices (..., 6, 6) of `dual_quaternion.transform` by poses (..., 8)."""
    return (outer(dual_quaternion.real(pose), pose) @ _SANDWICH.to(pose)).unflatten(-1, (6, 6))


def cross(a: Tensor, b: Tensor) -> Tensor:
    """`dual_quaternion.cross` of dual vectors (..., 6)."""
    return outer(a, b) @ _CROSS.to(a)


def swap(a: Tensor) -> Tensor:
    """The halves of dual vectors (..., 6) exchanged. The power of a wrench is swap(twist) · wrench."""
    return a.roll(3, -1)


def apply(matrix: Tensor, a: Tensor) -> Tensor:
    """Matrices (..., i, j) times vectors (..., j)."""
    return (matrix @ a.unsqueeze(-1)).squeeze(-1)


def dual_inertia(mass: Tensor, centre: Tensor, inertia: Tensor) -> Tensor:
    """The symmetric matrices (L, 6, 6) that take swap(twist) to momentum, about each link's origin."""
    mass, arm = mass[:, None, None], so3.hat(centre)
    moment = mass * arm
    linear = torch.cat([mass * torch.eye(3).to(mass), -moment], -1)
    return torch.cat([linear, torch.cat([moment, inertia - moment @ arm], -1)], -2)
