"""Euler angles about any sequence of axes, as logs hold them."""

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
