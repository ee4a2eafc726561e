"""Checking an inertia matrix, or building it from principal moments."""

import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor, check_finite
from koopnet.errors import ArgumentError


def inertia_matrix(inertia: Array) -> Tensor:
    """A symmetric positive-definite 3 × 3 matrix, from itself or from its three principal moments."""
    matrix = as_tensor(inertia, "inertia").double()
    if matrix.shape == (3,):
        matrix = torch.diag(matrix)
    if matrix.shape != (3, 3):
        raise ArgumentError(f"inertia must be 3 moments or a 3 × 3 matrix; got shape {tuple(matrix.shape)}.")
    check_finite(matrix, "inertia")
    if (matrix - matrix.T).abs().max() > 1e-6 * matrix.abs().max():
        raise ArgumentError(f"inertia must be symmetric; got {matrix.tolist()}.")
    moments = torch.linalg.eigvalsh(matrix.detach())
    if moments[0] <= 0:
        raise ArgumentError(
            f"inertia must be positive definite; its principal moments are {moments.tolist()}."
        )
    return (matrix + matrix.T) / 2
