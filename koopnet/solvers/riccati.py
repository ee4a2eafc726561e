"""The discrete algebraic Riccati equation: solved by doubling, and differentiated implicitly."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.solvers.algebra import as_array, identity, solve, symmetric, transpose
from koopnet.solvers.transforms import Batched

_MOST_DOUBLINGS = 42  # 4e12 steps: a mode that has not decayed by then is on the unit circle
_DECAYED = 1e-10
_ROUNDING, _ACCURATE, _ACCEPTABLE = 1e-14, 1e-13, 1e-9
_MARGIN = 1e-7  # rounding moves a double eigenvalue on the unit circle by about the root of its own size


def riccati_step(A: Array, B: Array, Q: Array, R: Array, P: Array, N: Array = None) -> tuple[Array, Array]:
    """The gain K of u = K x, and the weight on x, one step before a state that is weighted by P.

    The step costs x'Qx + u'Ru + 2 x'Nu.
    """
    reach = transpose(B) @ P
    K = -solve(R + reach @ B, reach @ A if N is None else reach @ A + transpose(N))
    closed = A + B @ K
    weight = Q + transpose(K) @ R @ K + transpose(closed) @ P @ closed
    return K, symmetric(weight if N is None else weight + 2 * N @ K)


class Riccati(Batched):
    """P (..., n, n) of A, B, Q and R with one batch shape, and whether it is the stabilising solution (...).

    P = Q + K'RK + (A + BK)'P (A + BK) is stationary in K, so dP solves a Lyapunov equation.
    """

    @staticmethod
    def forward(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> tuple[Tensor, Tensor]:
        *problem, scale = balanced(*(value.reshape(-1, *value.shape[-2:]) for value in (A, B, Q, R)))
        P, solved = _solve(*problem)
        return (P / (scale * scale.mT)).reshape(A.shape), solved.reshape(A.shape[:-2])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs, output[0])
        ctx.mark_non_differentiable(output[1])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        A, B, Q, R, P = ctx.saved_tensors
        K, _ = riccati_step(A, B, Q, R, P)
        closed = A + B @ K
        W = _Lyapunov.apply(closed, symmetric(gradients[0]))
        pull = 2 * P @ closed @ W
        return pull, pull @ K.mT, W, K @ W @ K.mT


class _Lyapunov(Batched):
    """The W of W = G + F W F', for a stable F and a symmetric G."""

    @staticmethod
    def forward(F: Tensor, G: Tensor) -> Tensor:
        return _lyapunov(F, G, _DECAYED)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        F, W = ctx.saved_tensors
        on_G = _Lyapunov.apply(F.mT, symmetric(gradients[0]))
        return 2 * on_G @ F @ W, on_G


def balanced(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> tuple[Tensor, ...]:
    """The problem (b, ...) in units that do not depend on the given ones, and those of its states (b, n, 1).

    Each input costs about 1, and each state is about as strongly reached by the inputs as it is seen by the
    cost. The units are powers of two, so the change rounds nothing.
    """
    scale, inputs = (torch.from_numpy(value).to(A) for value in _units(*map(as_array, (A, B, Q, R))))
    return (
        A * (scale.mT / scale),
        B * (inputs / scale),
        Q * (scale * scale.mT),
        R * (inputs * inputs.mT),
        scale,
    )


@np.errstate(all="ignore")
def _units(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """The units of the states (b, n, 1) and of the inputs (b, 1, m)."""
    inputs, spread = R.diagonal(0, -2, -1)[:, None] ** -0.5, A * A
    reached, seen = (B * B) @ transpose(inputs * inputs), abs(Q.diagonal(0, -2, -1))[..., None]
    for _ in range(A.shape[-1] - 1):  # follow chains of states until a further link changes little
        further, wider = spread @ reached, transpose(spread) @ seen
        growing = ((further > 1e3 * reached) | (wider > 1e3 * seen)).any()
        reached, seen = reached + further, seen + wider
        if not growing:
            break
    exponent = np.log2(np.where(reached > 0, reached, 1 / seen) / np.where(seen > 0, seen, 1 / reached)) / 4
    return np.exp2(np.where(abs(exponent) < 200, exponent, 0).round()), np.exp2(np.log2(inputs).round())


def _lyapunov(power: Tensor, W: Tensor, decayed: float) -> Tensor:
    """Σ F^k W F'^k for F = `power`, until every entry of F^k is below `decayed`."""
    for doubling in range(1, _MOST_DOUBLINGS + 1):
        W, power = W + power @ W @ power.mT, power @ power
        # Until k reaches the number of states, an entry may be small through its units alone.
        if 2**doubling >= W.shape[-1] and not (_size(power) >= decayed).any():
            break
    return W


def _solve(A: Tensor, B: Tensor, Q: Tensor, R: Tensor) -> tuple[Tensor, Tensor]:
    """P (b, n, n), and whether it is the stabilising solution (b,).

    From zero, the recursion never weights an unstable mode that Q does not see. From a positive definite
    start it does, but rounds relative to that start, so it is then run again from its own result.
    """
    P = _limit(A, B, Q, R, torch.zeros_like(Q))
    error, closed, residual = _assess(A, B, Q, R, P)
    if (rough := error > _ROUNDING).any():  # a step of Newton's method removes what doubling rounded
        P[rough] += symmetric(_lyapunov(closed[rough].mT, residual[rough], 0.01))
        error = _assess(A, B, Q, R, P)[0]
    solved = error <= _ACCURATE
    if solved.all():
        return P, solved
    again = ~solved
    A, B, Q, R = A[again], B[again], Q[again], R[again]
    effort = _size(R) / _size(B).square().clamp(min=1e-100)
    scale = torch.where(_size(Q) > 0, _size(Q), effort)[:, None, None]
    found = _limit(A, B, Q, R, scale * identity(A, A.shape[-1]))
    lost = found.isnan()
    found = torch.where(lost, P[again], found)
    for _ in range(2):
        found = _limit(A, B, Q, R, found)
    error, closed, _ = _assess(A, B, Q, R, found)
    radius = torch.linalg.eigvals(closed.nan_to_num(0.0, 0.0, 0.0)).abs().amax(-1)
    P[again], solved[again] = found, (error <= _ACCEPTABLE) & (radius < 1 - _MARGIN)
    return P, solved


def _limit(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, start: Tensor) -> Tensor:
    """Where the Riccati recursion from `start` ends, or NaN if its closed loop does not decay.

    Each pass of the structure-preserving doubling algorithm doubles the number of steps taken.
    """
    A, G, H = _about(A, B, Q, R, start)
    limit, pending = torch.full_like(start, math.nan), torch.arange(len(A), device=A.device)
    eye = identity(A, A.shape[-1])
    for _ in range(_MOST_DOUBLINGS):
        X, Y = torch.linalg.solve_ex(torch.baddbmm(eye, G, H), torch.cat([A, G], -1)).result.chunk(2, -1)
        A, G, H = A @ X, symmetric(torch.baddbmm(G, A @ Y, A.mT)), symmetric(torch.baddbmm(H, A.mT, H @ X))
        size = _size(A)
        going = (size >= _DECAYED) & size.isfinite()
        if not going.all():
            limit[pending[size < _DECAYED]] = H[size < _DECAYED]
            A, G, H, pending = A[going], G[going], H[going], pending[going]
            if not len(pending):
                break
    return start + limit


def _about(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, P: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The equation X = H + A'X (I + GX)⁻¹A for what P lacks: its closed loop A, its G, and its residual H.

    A NaN in one problem stays there, where `riccati_step` would raise for the whole batch.
    """
    spread = torch.linalg.solve_ex(R + B.mT @ P @ B, B.mT).result
    K = spread @ P @ A
    closed = A - B @ K
    return closed, symmetric(B @ spread), symmetric(Q + K.mT @ R @ K + closed.mT @ P @ closed - P)


def _assess(A: Tensor, B: Tensor, Q: Tensor, R: Tensor, P: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The relative size (b,) of P's residual, its closed loop, and the residual."""
    closed, _, residual = _about(A, B, Q, R, P)
    return _size(residual) / _size(P).clamp(min=1e-300), closed, residual


def _size(matrices: Tensor) -> Tensor:
    return matrices.abs().amax((-2, -1))
