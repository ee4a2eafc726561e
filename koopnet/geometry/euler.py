"""Euler angles (roll, pitch, yaw) in radians, shape (..., 3): R = Rz(yaw) Ry(pitch) Rx(roll)."""

import math

import torch
from torch import Tensor

from koopnet.geometry import quaternion

__all__ = ["NAMES", "from_quaternion", "to_quaternion", "wrap"]

NAMES = ("roll", "pitch", "yaw")


def wrap(angle: Tensor) -> Tensor:
    """The same angles within ±π. Apply it to every difference of angles."""
    return angle - 2 * math.pi * torch.round(angle / (2 * math.pi))


def to_quaternion(angles: Tensor) -> Tensor:
    """Unit quaternions, shape (..., 4)."""
    about_x, about_y, about_z = quaternion.from_rotation_vector(torch.diag_embed(angles)).unbind(-2)
    return quaternion.multiply(about_z, quaternion.multiply(about_y, about_x))


def from_quaternion(q: Tensor) -> Tensor:
    """The angles of quaternions (..., 4).

    At a pitch of ±π/2 only yaw ∓ roll is determined. The angles returned there still give the rotation.
    """
    w, x, y, z = (q * quaternion.hemisphere(q)).unbind(-1)
    half_sum, half_difference = torch.atan2(z + x, w - y), torch.atan2(z - x, w + y)
    pitch = 2 * torch.atan2(torch.hypot(w + y, z - x), torch.hypot(w - y, z + x)) - math.pi / 2
    return torch.stack([wrap(half_sum - half_difference), pitch, wrap(half_sum + half_difference)], -1)
