"""Dual quaternions (real, dual), shape (..., 8).

A pose has real = q and dual = r q / 2, for the position r in the reference frame. A twist or a wrench is a
dual vector: two 3-vectors, shape (..., 6), which `pure` turns into a dual quaternion.
"""

import torch
from torch import Tensor

from koopnet.geometry import _series, quaternion

__all__ = [
    "apply_matrix",
    "circle",
    "conjugate",
    "cross",
    "dot",
    "dual",
    "exp",
    "from_pose",
    "join",
    "log",
    "multiply",
    "normalise",
    "position",
    "pure",
    "real",
    "squared_dual_norm",
    "squared_norm",
    "swap",
    "transform",
    "transform_point",
    "vector_part",
]


def real(a: Tensor) -> Tensor:
    """The real part, shape (..., 4). For a pose, its attitude."""
    return a[..., :4]


def dual(a: Tensor) -> Tensor:
    """The dual part, shape (..., 4)."""
    return a[..., 4:]


def join(real_part: Tensor, dual_part: Tensor) -> Tensor:
    """real + ε dual, from two quaternions."""
    return torch.cat(torch.broadcast_tensors(real_part, dual_part), -1)


def _halves(a: Tensor) -> Tensor:
    return a.unflatten(-1, (2, -1))


def pure(v: Tensor) -> Tensor:
    """(0, v[:3]) + ε (0, v[3:]) for dual vectors (..., 6)."""
    return quaternion.pure(_halves(v)).flatten(-2)


def vector_part(a: Tensor) -> Tensor:
    """The inverse of `pure`, shape (..., 6)."""
    return quaternion.vector_part(_halves(a)).flatten(-2)


def _multiplication_table() -> Tensor:
    basis = torch.eye(8, dtype=torch.float64)
    a, b = basis[:, None], basis[None]
    mixed = quaternion.multiply(real(a), dual(b)) + quaternion.multiply(dual(a), real(b))
    return join(quaternion.multiply(real(a), real(b)), mixed).reshape(64, 8)


_PRODUCT = _multiplication_table()


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """The product a b. For poses, b is given in a's frame."""
    terms = (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)
    return terms @ _PRODUCT.to(terms)


def conjugate(a: Tensor) -> Tensor:
    """real* + ε dual*, which for a pose is its inverse."""
    return quaternion.conjugate(_halves(a)).flatten(-2)


def swap(a: Tensor) -> Tensor:
    """dual + ε real."""
    return join(dual(a), real(a))


def dot(a: Tensor, b: Tensor) -> Tensor:
    """(a* b + b* a) / 2, a dual number, shape (..., 2)."""
    mixed = quaternion.dot(dual(a), real(b)) + quaternion.dot(real(a), dual(b))
    return torch.cat([quaternion.dot(real(a), real(b)), mixed], -1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """(a b - b* a*) / 2: the product without its scalar parts."""
    return pure(vector_part(multiply(a, b)))


def circle(a: Tensor, b: Tensor) -> Tensor:
    """The Euclidean inner product of all eight components, shape (...)."""
    return (a * b).sum(-1)


def squared_norm(a: Tensor) -> Tensor:
    """a ∘ a, shape (...)."""
    return circle(a, a)


def squared_dual_norm(a: Tensor) -> Tensor:
    """a a*, a dual number, shape (..., 2). It is (1, 0) for a pose."""
    return dot(a, a)


def apply_matrix(matrix: Tensor, a: Tensor) -> Tensor:
    """M ⋆ a for matrices (..., 8, 8), such as a dual inertia."""
    return (matrix @ a.unsqueeze(-1)).squeeze(-1)


def normalise(a: Tensor) -> Tensor:
    """a over its dual norm: a pose. Undefined where the real part is zero."""
    scaled = a / torch.linalg.vector_norm(real(a), dim=-1, keepdim=True)
    q, d = real(scaled), dual(scaled)
    return join(q, d - quaternion.dot(q, d) * q)


def from_pose(q: Tensor, r: Tensor) -> Tensor:
    """The pose with attitude q (..., 4) and reference-frame position r (..., 3)."""
    return join(q, quaternion.multiply(quaternion.pure(r), q) / 2)


def position(pose: Tensor) -> Tensor:
    """A pose's position in the reference frame, shape (..., 3)."""
    return 2 * quaternion.vector_part(quaternion.multiply(dual(pose), quaternion.conjugate(real(pose))))


def transform(pose: Tensor, v: Tensor) -> Tensor:
    """Move a twist (rate, velocity) or a wrench (force, torque), shape (..., 6), from body to reference."""
    return vector_part(multiply(multiply(pose, pure(v)), conjugate(pose)))


def transform_point(pose: Tensor, point: Tensor) -> Tensor:
    """Express body-frame points (..., 3) in the reference frame."""
    return quaternion.rotate(real(pose), point) + position(pose)


def exp(v: Tensor) -> Tensor:
    """The exponential of `pure(v)`: the pose reached in unit time at the body twist 2 v, shape (..., 6)."""
    a, b = _halves(v).unbind(-2)
    squared, along = quaternion.dot(a, a), quaternion.dot(a, b)
    sinc = _series.sinc(squared)
    dual_part = torch.cat([-sinc * along, sinc * b + _series.sinc_slope(squared) * along * a], -1)
    return join(quaternion.exp(a), dual_part)


def log(pose: Tensor) -> Tensor:
    """The inverse of `exp` on poses, shape (..., 6). Undefined where the real part is -1."""
    a = quaternion.log(real(pose))
    squared = quaternion.dot(a, a)
    sinc = _series.sinc(squared)
    scalar, vector = dual(pose)[..., :1], quaternion.vector_part(dual(pose))
    along = _series.cos(squared) * quaternion.dot(a, vector) - sinc * squared * scalar
    return torch.cat([a, (vector - _series.sinc_slope(squared) * along * a) / sinc], -1)
