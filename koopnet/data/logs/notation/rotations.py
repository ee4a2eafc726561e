"""Rotations as logs hold them: Euler angles about any sequence of axes, and matrices."""

import numpy as np
import torch
from torch import Tensor

from koopnet.geometry import quaternion


def _axes(axes: str, like: Tensor) -> Tensor:
    return torch.eye(3, dtype=like.dtype)[["xyz".index(axis) for axis in axes.lower()]]


def from_euler(angles: Tensor, axes: str) -> Tensor:
    """Quaternions (N, 4) of angles (N, 3) about moving axes such as "ZYX", or fixed ones such as "xyz"."""
    turns = quaternion.from_rotation_vector(angles[..., None] * _axes(axes, angles)).unbind(-2)
    first, second, third = turns if axes.isupper() else reversed(turns)
    return quaternion.multiply(first, quaternion.multiply(second, third))


def rate_from_euler(angles: Tensor, derivatives: Tensor, axes: str) -> Tensor:
    """The body rates (N, 3) of angles about moving axes, from their time derivatives."""
    rate = torch.zeros_like(angles)
    for axis, angle, derivative in zip(_axes(axes, angles), angles.T, derivatives.T, strict=True):
        back = quaternion.from_rotation_vector(-angle[:, None] * axis)
        rate = quaternion.rotate(back, rate) + derivative[:, None] * axis
    return rate


def are_rotations(matrices: np.ndarray) -> np.ndarray:
    """Marks the matrices (N, 3, 3) that are rotations, to within coarse rounding."""
    with np.errstate(all="ignore"):
        error = np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(3)).max((1, 2))
        return (error < 0.05) & (np.linalg.det(matrices) > 0)


def from_matrices(matrices: np.ndarray) -> np.ndarray:
    """Quaternions (N, 4) of matrices (N, 3, 3), with NaN where those are no rotations."""
    from scipy.spatial.transform import Rotation

    q, good = np.full((len(matrices), 4), np.nan), are_rotations(matrices)
    if good.any():
        q[good] = Rotation.from_matrix(matrices[good]).as_quat(scalar_first=True)
    return q
