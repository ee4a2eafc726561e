"""Linear algebra written once for NumPy, which has the lower cost per call, and torch, which runs anywhere.

The first axis is a batch, and may have length 1 for a value that the batch shares.
"""

from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from koopnet._arrays import Array

SINGULAR = (np.linalg.LinAlgError, torch.linalg.LinAlgError)


def namespace(like: Array) -> Any:
    """The module, torch or numpy, that `like` belongs to."""
    return torch if isinstance(like, Tensor) else np


def as_array(value: Array) -> Array:
    """A tensor as a NumPy array, without its gradient; anything else as it is."""
    return value.numpy(force=True) if isinstance(value, Tensor) else value


def zeros(like: Array, *shape: int) -> Array:
    return like.new_zeros(shape) if isinstance(like, Tensor) else np.zeros(shape)


def series(like: Array, batch: int, steps: int, size: int) -> Array:
    """Zeros (batch, steps, size), stored step by step: recursions and slices in time then copy nothing."""
    return zeros(like, steps, batch, size).swapaxes(0, 1)


def identity(like: Array, size: int) -> Array:
    return torch.eye(size).to(like) if isinstance(like, Tensor) else np.eye(size)


def join(blocks: list[Array], axis: int) -> Array:
    """Blocks side by side along a later axis. Those that the batch shares are repeated."""
    xp, batch = namespace(blocks[0]), max(map(len, blocks))
    if len(blocks) == 1:
        return blocks[0]
    whole = [
        part if len(part) == batch else xp.broadcast_to(part, (batch, *part.shape[1:])) for part in blocks
    ]
    return xp.concatenate(whole, axis)


def widen(value: Array, rows: int | None, columns: int) -> Array:
    """`value`, padded with zeros to this many columns and, unless None, rows."""
    shape = (*value.shape[:-2], rows or value.shape[-2], columns)
    if shape == value.shape:
        return value
    wide = zeros(value, *shape)
    wide[..., : value.shape[-2], : value.shape[-1]] = value
    return wide


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def symmetric(matrix: Array) -> Array:
    return (matrix + transpose(matrix)) / 2


def times(vectors: Array, matrix: Array) -> Array:
    """Rows (b, i) times matrices (b, i, j). A shared matrix makes it one matrix product."""
    return vectors @ matrix[0] if len(matrix) == 1 else (vectors[:, None] @ matrix)[:, 0]


def apply(matrices: Array, vectors: Array) -> Array:
    """Matrices (b, t, i, j) times vectors (b, t, j), step by step. t may be 1 as well."""
    if matrices.shape[:2] == (1, 1):
        batch, steps, size = vectors.shape
        flat = vectors.swapaxes(0, 1).reshape(-1, size) @ matrices[0, 0].T
        return flat.reshape(steps, batch, -1).swapaxes(0, 1)
    return (matrices @ vectors[..., None])[..., 0]


def sum_to(value: Array, shape: tuple[int, ...]) -> Array:
    """`value`, summed over the axes that have length 1 in `shape`."""
    shared = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return value.sum(shared, keepdims=True) if shared else value


def stages(value: Array, steps: int) -> list[Array]:
    """A value (b, t, ...) at each step."""
    return [value[:, 0]] * steps if value.shape[1] == 1 else list(value.swapaxes(0, 1))


def solve(matrices: Array, right: Array) -> Array:
    """M⁻¹ right. For a singular M, arrays raise LinAlgError and tensors are not finite."""
    if not isinstance(matrices, Tensor):
        return np.linalg.solve(matrices, right)
    # torch's `solve` has wrong second derivatives in forward mode, and `lu_solve` wrong ones under jacrev.
    inverse = torch.linalg.inv_ex(matrices).inverse
    rough = inverse @ right
    return rough + inverse @ (right - matrices @ rough)


def cholesky(matrices: Array) -> Array:
    """The lower factors of matrices (b, i, i). Raises LinAlgError unless they are positive definite."""
    if isinstance(matrices, Tensor) or len(matrices) > 1:
        return namespace(matrices).linalg.cholesky(matrices)
    factor, failed = lapack.dpotrf(matrices[0].T, lower=True)
    if failed:
        raise np.linalg.LinAlgError
    return factor[None]


def inverse_of_lower(factors: Array) -> Array:
    """The inverses of lower-triangular matrices (b, i, i)."""
    if isinstance(factors, Tensor):
        return torch.linalg.solve_triangular(factors, identity(factors, factors.shape[-1]), upper=False)
    if len(factors) == 1:
        return lapack.dtrtri(factors[0], lower=True)[0][None]
    return np.array([lapack.dtrtri(factor, lower=True)[0] for factor in factors])
