"""Hamilton quaternions: scalar first, body to reference, shape (..., 4)."""

import torch
from torch import Tensor

from koopnet._batches import outer
from koopnet.geometry import _series

__all__ = [
    "angle_between",
    "conjugate",
    "cross",
    "dot",
    "exp",
    "from_matrix",
    "from_rotation_vector",
    "hemisphere",
    "log",
    "multiply",
    "normalise",
    "pure",
    "random",
    "rotate",
    "slerp",
    "to_matrix",
    "to_rotation_vector",
    "vector_part",
]


def _multiplication_table() -> Tensor:
    table = torch.zeros(4, 4, 4, dtype=torch.float64)
    for i in range(4):
        table[i, i, 0] = -1
        table[0, i, i] = table[i, 0, i] = 1
    for i, j, k in ((1, 2, 3), (2, 3, 1), (3, 1, 2)):
        table[i, j, k], table[j, i, k] = 1, -1
    return table


# Products are one outer product and one matmul: torch's cost on small arrays is per call, not per flop.
_TABLE = _multiplication_table()
_PRODUCT = _TABLE.reshape(16, 4)
_CONJUGATE = torch.tensor([1.0, -1.0, -1.0, -1.0], dtype=torch.float64)
_SANDWICH = torch.einsum("ajk,kbi,b->abij", _TABLE, _TABLE, _CONJUGATE)[..., 1:, 1:].reshape(16, 9)
_WIDE_SANDWICH = torch.nn.functional.pad(_SANDWICH, (0, 3))  # BLAS is 3 times as quick with 12 columns
_PRECEDENCE = torch.tensor([8.0, 4.0, 2.0, 1.0], dtype=torch.float64)


def multiply(a: Tensor, b: Tensor) -> Tensor:
    """The Hamilton product a b."""
    terms = outer(a, b)
    return terms @ _PRODUCT.to(terms)


def conjugate(q: Tensor) -> Tensor:
    """q*, which for a unit quaternion is the inverse rotation."""
    return q * _CONJUGATE.to(q)


def pure(v: Tensor) -> Tensor:
    """The quaternions (0, v) of vectors (..., 3)."""
    return torch.nn.functional.pad(v, (1, 0))


def vector_part(q: Tensor) -> Tensor:
    """The last three components, shape (..., 3)."""
    return q[..., 1:]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The Euclidean inner product, shape (..., 1)."""
    return (a * b).sum(-1, keepdim=True)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """(a b - b* a*) / 2: the product without its scalar part."""
    return pure(vector_part(multiply(a, b)))


def normalise(q: Tensor) -> Tensor:
    """The nearest unit quaternion. Undefined at zero."""
    return q / torch.linalg.vector_norm(q, dim=-1, keepdim=True)


def hemisphere(q: Tensor) -> Tensor:
    """The sign of the first non-zero component, shape (..., 1). Times it, q and -q become equal."""
    vote = q.detach().sign() @ _PRECEDENCE.to(q)
    return (1 - 2 * (vote < 0).to(q.dtype)).unsqueeze(-1)


def rotate(q: Tensor, v: Tensor) -> Tensor:
    """Express body-frame vectors (..., 3) in the reference frame. q is not normalised here."""
    return vector_part(multiply(multiply(q, pure(v)), conjugate(q)))


def exp(v: Tensor) -> Tensor:
    """The exponential of (0, v), for v of shape (..., 3): a rotation by 2|v| about v."""
    squared = dot(v, v)
    return torch.cat([_series.cos(squared), _series.sinc(squared) * v], -1)


def log(q: Tensor) -> Tensor:
    """The inverse of `exp` on unit quaternions, shape (..., 3). Undefined at q = -1."""
    w, v = q[..., :1], vector_part(q)
    squared = dot(v, v)
    small = (squared < 1e-6) & (w > 0)
    norm = torch.where(small, 1.0, squared).sqrt()
    safe_w = torch.where(small, w, 1.0)
    tangent = squared / safe_w**2
    series = (1 - tangent / 3 + tangent**2 / 5) / safe_w
    return torch.where(small, series, torch.atan2(norm, w) / norm) * v


def from_rotation_vector(v: Tensor) -> Tensor:
    """The rotation by |v| radians about v, for v of shape (..., 3)."""
    return exp(v / 2)


def to_rotation_vector(q: Tensor) -> Tensor:
    """Axis times angle, the short way round: shape (..., 3), length at most π, equal for q and -q."""
    return 2 * log(q * hemisphere(q))


def angle_between(a: Tensor, b: Tensor) -> Tensor:
    """The angle in [0, π] of the rotation from a to b, shape (...)."""
    return torch.linalg.vector_norm(to_rotation_vector(multiply(conjugate(a), b)), dim=-1)


def slerp(a: Tensor, b: Tensor, fraction: Tensor) -> Tensor:
    """Turn from a towards b at a constant rate, the short way. `fraction` has shape (...)."""
    turn = to_rotation_vector(multiply(conjugate(a), b))
    return multiply(a, from_rotation_vector(fraction.unsqueeze(-1) * turn))


def to_matrix(q: Tensor) -> Tensor:
    """The body-to-reference rotation matrices of unit quaternions, shape (..., 3, 3)."""
    return (outer(q, q) @ _WIDE_SANDWICH.to(q))[..., :9].unflatten(-1, (3, 3))


def from_matrix(matrix: Tensor) -> Tensor:
    """Unit quaternions, with a non-negative scalar, of rotation matrices (..., 3, 3)."""
    # 4 q q' is affine in the matrix. Its row with the largest diagonal is the best-conditioned multiple of q.
    entries = (matrix.flatten(-2) @ _SANDWICH.to(matrix).T).unflatten(-1, (4, 4))
    square = (entries + entries.mT) / 2 + torch.eye(4, dtype=matrix.dtype, device=matrix.device)
    best = square.diagonal(dim1=-2, dim2=-1).argmax(-1)
    q = normalise(torch.take_along_dim(square, best[..., None, None], dim=-2).squeeze(-2))
    return q * hemisphere(q)


def random(*batch: int, generator: torch.Generator | None = None) -> Tensor:
    """Float64 unit quaternions, uniform on the sphere, shape (*batch, 4)."""
    return normalise(torch.randn(*batch, 4, dtype=torch.float64, generator=generator))
