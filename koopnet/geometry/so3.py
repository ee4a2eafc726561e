"""Rotation matrices, body to reference, shape (..., 3, 3)."""

import torch
from torch import Tensor

from koopnet.geometry import quaternion

__all__ = ["exp", "hat", "log", "vee"]


def hat(v: Tensor) -> Tensor:
    """The skew matrices with hat(v) w = v × w, for v of shape (..., 3)."""
    x, y, z = v.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))


def vee(matrix: Tensor) -> Tensor:
    """The vector of a matrix's skew part, shape (..., 3): the inverse of `hat`."""
    skew = (matrix - matrix.mT) / 2
    return torch.stack([skew[..., 2, 1], skew[..., 0, 2], skew[..., 1, 0]], -1)


def exp(v: Tensor) -> Tensor:
    """The rotation by |v| radians about v, for v of shape (..., 3)."""
    return quaternion.to_matrix(quaternion.from_rotation_vector(v))


def log(matrix: Tensor) -> Tensor:
    """The rotation vector, shape (..., 3), of length at most π. Its sign is arbitrary at a half turn."""
    return quaternion.to_rotation_vector(quaternion.from_matrix(matrix))
