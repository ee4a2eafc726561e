"""Products of a simulation's Jacobian with many vectors at once, by the adjoint recursion."""

from dataclasses import replace

import numpy as np

from koopnet.models.latent.segments import Segments
from koopnet.models.latent.system import LatentSystem


def parameters(system: LatentSystem) -> np.ndarray:
    """M, W and K as one vector."""
    return np.concatenate([system.M.ravel(), system.W.ravel(), system.K.ravel()])


def with_parameters(system: LatentSystem, values: np.ndarray) -> LatentSystem:
    """The system whose `parameters` are these."""
    M, W, K = np.split(values, [system.M.size, system.M.size + system.W.size])
    return replace(
        system, M=M.reshape(system.M.shape), W=W.reshape(system.W.shape), K=K.reshape(system.K.shape)
    )


def pulled_back(
    system: LatentSystem, segments: Segments, regressors: np.ndarray, errors: np.ndarray, seeds: np.ndarray
) -> np.ndarray:
    """The gradients (S, k, parameters) of Σ_t seeds_t · ŷ_t, for k seeds a segment, in the seeds' precision.

    Args:
        system: The system that was run.
        segments: What it was run on.
        regressors: Those of the run, shape (L, S, ·).
        errors: y - ŷ of the run, shape (L, S, p).
        seeds: Shape (L, S, k, p).
    """
    (steps, count, k, p), n, width = seeds.shape, system.order, system.W.shape[1]
    M, W, K, regressors, seen = (
        array.astype(seeds.dtype) for array in (system.M, system.W, system.K, regressors, segments.seen)
    )
    F, observed = M[:, width:], len(seen)
    if system.terms is None:
        slopes = 1 - np.square(regressors[..., width:])
        by_feature = (F.T[:, :, None] * W[:, None, :n]).reshape(len(W), (n + p) * n)
    else:
        slopes = F @ system.monomial_slopes(regressors[..., :width] @ W.T)

    # adjoint[t] is the derivative with respect to (z⁺, ŷ) of step t, the observer's use of ŷ included.
    adjoint = np.zeros((steps, count, k, n + p), seeds.dtype)
    passed = np.ones((steps, count, 1, 1), seeds.dtype)
    if system.limits is not None:
        raw = (regressors @ M[n:].T)[:, :, None]
        passed = passed * (system.limits[0] < raw) * (raw < system.limits[1])
    np.multiply(seeds, passed, out=adjoint[..., n:])
    fed_back = seen[:, :, None] * passed[:observed]
    jacobians = np.broadcast_to(M[:, :n].copy(), (steps, n + p, n))
    if system.features:
        if system.terms is None:
            curved = slopes.reshape(steps * count, -1) @ by_feature
        else:
            curved = slopes.reshape(-1, len(W)) @ W[:, :n]
        jacobians = curved.reshape(steps, count, n + p, n)
        jacobians += M[:, :n]
    for step in range(steps - 1, -1, -1):
        now = adjoint[step]
        if step < observed:
            now[..., n:] -= fed_back[step] * (now[..., :n] @ K)
        if step:
            np.matmul(now, jacobians[step], out=adjoint[step - 1, ..., :n])

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Σ_t left_t ⊗ right_t for each segment and seed."""
        rows = left.reshape(len(left), count, -1).transpose(1, 2, 0)
        return (rows @ right.transpose(1, 0, 2)).reshape(count, k, -1)

    if system.terms is None:
        projected = (adjoint.reshape(-1, n + p) @ F).reshape(steps, count, k, len(W))
        projected *= slopes[:, :, None]
    else:
        projected = adjoint @ slopes
    by_gain = summed(adjoint[:observed], seen * errors[:observed].astype(seeds.dtype))[..., : n * p]
    return np.concatenate(
        [summed(adjoint, regressors), summed(projected, regressors[..., :width]), by_gain], -1
    )
