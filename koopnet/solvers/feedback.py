"""The optimal feedback of an MPC problem without its limits, by the Riccati recursion."""

from typing import NamedTuple

from koopnet._arrays import Array
from koopnet.solvers.algebra import identity, join, namespace, stages, transpose, widen, zeros
from koopnet.solvers.problem import Problem, Rows
from koopnet.solvers.riccati import riccati_step

_SETTLED, _CHECK_EVERY = 1e-14, 16


class Feedback(NamedTuple):
    """With u = K s + v, the cost's Hessian in v is block diagonal, and s⁺ = closed s + B v is stable.

    s is the state, followed by the last input if changes of input have a cost or a limit.

    Attributes:
        K: Shape (b, T, m, size).
        closed: Shape (b, T, size, size).
        B: Shape (b, t, size, m).
        curvature: The blocks of the Hessian, shape (b, T, m, m).
    """

    K: Array
    closed: Array
    B: Array
    curvature: Array


def optimal_feedback(p: Problem, rows: Rows) -> Feedback:
    """Run the recursion backwards through the horizon. It may raise LinAlgError if the cost is singular."""
    (n, m), xp, steps = p.B.shape[-2:], namespace(p.A), rows.steps
    size = n + m * (p.S is not None or "du" in rows.limited)
    A, B, Q, R = widen(p.A, size, size), widen(p.B, size, m), widen(p.Q, size, size), p.R
    N = None if p.N is None else widen(p.N, size, m)
    P = Q[:, -1] if p.terminal is None else widen(p.terminal[:, 0], size, size)
    Q = xp.concatenate([Q[:, :1], Q[:, :-1]], 1)  # now that of x_k; the weight on x_0 changes no gain
    if size > n:
        B[..., n:, :] = identity(B, m)
    if p.S is not None:
        last = zeros(B, m, size)  # picks the last input out of s
        last[:, n:] = identity(B, m)
        Q, R, N = Q + last.T @ p.S @ last, R + p.S, (0 if N is None else N) - last.T @ p.S
    given = [value for value in (A, B, Q, R, N) if value is not None]
    constant, P = all(value.shape[1] == 1 for value in given), P + zeros(P, max(map(len, given)), 1, 1)
    As, Bs, Qs, Rs, Ns = ([None] * steps if v is None else stages(v, steps) for v in (A, B, Q, R, N))
    gains, weights = [], [P]
    for k in range(steps - 1, 0, -1):
        K, P = riccati_step(As[k], Bs[k], Qs[k], Rs[k], P, Ns[k])
        gains.append(K)
        weights.append(P)
        if constant and k % _CHECK_EVERY == 0 and _settled(P, weights[-2]):
            gains, weights = gains + [K] * (k - 1), weights + [P] * (k - 1)
            break
    if p.S is not None and p.u_previous is None:  # the first change is free
        R = join([p.R[:, :1], (R + zeros(R, steps, 1, 1))[:, 1:]], 1)
        Rs[0], Ns[0] = R[:, 0], Ns[0] + (last.T @ p.S)[:, 0]
    K = xp.stack([riccati_step(As[0], Bs[0], Qs[0], Rs[0], P, Ns[0])[0], *gains[::-1]], 1)
    return Feedback(K, A + B @ K, B, R + transpose(B) @ xp.stack(weights[::-1], 1) @ B)


def _settled(P: Array, earlier: Array) -> bool:
    root = abs(P.diagonal(0, -2, -1)) ** 0.5
    return bool((abs(P - earlier) <= _SETTLED * root[..., None] * root[..., None, :]).all())
