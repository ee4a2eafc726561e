"""Dual-quaternion algebra on stacks of shape (links, components, batch).

Each product is a table, read off `geometry.dual_quaternion`, times every product of two components. With the
batch last, torch vectorises those. A twist is (rate, velocity). A wrench or a momentum is kept swapped, as
(torque, force), so that power is a plain inner product and a dual inertia is symmetric.
"""

import torch
from torch import Tensor

from koopnet.geometry import dual_quaternion, so3


def swap(a: Tensor) -> Tensor:
    """Dual vectors with their halves exchanged, along the last axis."""
    return a.roll(3, -1)


def _sandwich(middles: Tensor, conjugates: Tensor) -> Tensor:
    """The table (M, 6, 32) of the vector part of a m a° over `squares(a)`, given each unit's a°."""
    left = dual_quaternion.multiply(torch.eye(8).double()[:, None, None], middles)
    table = dual_quaternion.vector_part(dual_quaternion.multiply(left, conjugates[:, None]))
    table[:4, 4:] += table[4:, :4].transpose(0, 1)  # ε² = 0, so every term has a real factor
    return table[:4].flatten(0, 1).movedim(0, -1).contiguous()


def _frame_table() -> Tensor:
    """A point p moves as a (1 + ε p) a°, where a° is the conjugate with its dual part negated."""
    points = _UNITS[[5, 6, 7, 0]]
    flipped = dual_quaternion.conjugate(_UNITS) * torch.tensor([1, -1]).repeat_interleave(4)
    table = torch.zeros(4, 4, 32, dtype=torch.float64)
    table[:3] = _sandwich(points, flipped)[:, 3:].transpose(0, 1)
    table[3, 3] = _UNITS[:4].flatten()
    return table.flatten(0, 1)


def _inertia_table() -> Tensor:
    """A unit mass at p has the dual inertia G'G, where G = [-p×, 1] gives its velocity from a twist."""
    eye = torch.eye(4, 3, dtype=torch.float64)
    velocity = torch.cat([-so3.hat(eye), (1 - eye.sum(-1))[:, None, None] * eye[:3]], -1)
    return torch.einsum("aki,bkj->ijab", velocity, velocity).reshape(36, 16)


_UNITS, _AXES = torch.eye(8).double(), dual_quaternion.pure(torch.eye(6).double())
_PRODUCT = dual_quaternion.multiply(_UNITS[:, None], _UNITS).flatten(0, 1).T.contiguous()
_CROSSED = dual_quaternion.vector_part(dual_quaternion.cross(_AXES[:, None], _AXES))
_CROSS = _CROSSED.flatten(0, 1).T.contiguous()
_CROSS_SWAPPED = swap(_CROSSED.roll(3, 1)).flatten(0, 1).T.contiguous()
_TRANSFORM = _sandwich(_AXES, dual_quaternion.conjugate(_UNITS))
_FRAME, _INERTIA = _frame_table(), _inertia_table()


def _times(table: Tensor, terms: Tensor) -> Tensor:
    return table.to(terms).expand(len(terms), -1, -1).bmm(terms)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return (a.unsqueeze(2) * b.unsqueeze(1)).flatten(1, 2)


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """The product of dual quaternions (K, 8, B)."""
    return _times(_PRODUCT, _outer(a, b))


def cross(a: Tensor, b: Tensor) -> Tensor:
    """The dual cross product of twists (K, 6, B)."""
    return _times(_CROSS, _outer(a, b))


def cross_momentum(twist: Tensor, momentum: Tensor) -> Tensor:
    """The dual cross product of a twist and a swapped momentum: a swapped wrench (K, 6, B)."""
    return _times(_CROSS_SWAPPED, _outer(twist, momentum))


def apply(matrix: Tensor, a: Tensor) -> Tensor:
    """Matrices (K, i, j, B) times vectors (K, j, B)."""
    return (matrix * a.unsqueeze(1)).sum(2)


def squares(pose: Tensor) -> Tensor:
    """The products (K, 32, B) of a pose's components, in which all that it does to others is linear."""
    return _outer(pose[:, :4], pose)


def transform_table(twists: Tensor) -> Tensor:
    """For constant twists (K, 6): the matrices (K, 6, 32) from `squares(pose)` to the moved twist."""
    return torch.tensordot(twists, _TRANSFORM, 1)


def second_moments(mass: Tensor, centre: Tensor, inertia: Tensor) -> Tensor:
    """∫ p p' dm over each link, for p = (x, y, z, 1) in its frame: shape (L, 4, 4)."""
    point = torch.nn.functional.pad(centre, (0, 1), value=1.0)
    half_trace = inertia.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) / 2
    spread = torch.nn.functional.pad(half_trace.expand(-1, 3).diag_embed() - inertia, (0, 1, 0, 1))
    return spread.addcmul((mass.unsqueeze(1) * point).unsqueeze(2), point.unsqueeze(1))


def move_moments(squared_poses: Tensor, moments: Tensor) -> Tensor:
    """`second_moments` in the frame in which the links' poses are given, shape (L, 16, B)."""
    frames = _times(_FRAME, squared_poses).unflatten(1, (4, 4))
    weighted = moments.unsqueeze(1) @ frames
    return (weighted.unsqueeze(2) * frames.unsqueeze(1)).sum(3).flatten(1, 2)


def dual_inertia(moments: Tensor) -> Tensor:
    """The matrices (K, 6, 6, B) from twist to swapped momentum, of second moments (K, 16, B)."""
    return _times(_INERTIA, moments).unflatten(1, (6, 6))
