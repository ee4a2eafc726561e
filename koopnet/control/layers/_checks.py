"""Checks that the layers share."""

from koopnet._arrays import Array
from koopnet.errors import ArgumentError
from koopnet.solvers.algebra import SINGULAR, cholesky, namespace, symmetric


def model_sizes(B: Array) -> tuple[int, int]:
    """The numbers of states and inputs."""
    if B.ndim < 2 or 0 in B.shape[-2:]:
        raise ArgumentError(f"B must have shape (..., n, m), with n and m above 0; got {tuple(B.shape)}.")
    return B.shape[-2], B.shape[-1]


def checked_weight(weight: Array, name: str) -> Array:
    """The symmetric part of a weight, which must be positive semidefinite."""
    xp, diagonal = namespace(weight), weight.diagonal(0, -2, -1).ravel()
    if xp.count_nonzero(weight) == xp.count_nonzero(diagonal) and diagonal[diagonal.argmin()] >= 0:
        return weight
    return check_semidefinite(symmetric(weight), name)


def check_semidefinite(weight: Array, name: str) -> Array:
    """`weight`, unless it has an eigenvalue more negative than rounding or a finite difference explains."""
    xp, size = namespace(weight), weight.shape[-1]
    shifted = 1 * weight.reshape(-1, size * size)
    shifted[:, :: size + 1] += 1e-5 * xp.amax(shifted[:, :: size + 1], -1)[:, None] + 1e-300
    try:
        cholesky(shifted.reshape(-1, size, size))
    except SINGULAR:
        raise ArgumentError(
            f"{name} must be positive semidefinite, but has the eigenvalue "
            f"{float(xp.linalg.eigvalsh(weight).min()):.3g}. To train a weight, write it as L L'."
        ) from None
    return weight
