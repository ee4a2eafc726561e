"""The linear-quadratic regulator as a layer."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopnet._arrays import Array, ArrayKind, all_finite, as_tensor, check_count
from koopnet.control.layers.dare import check_discount, checked, stabilising
from koopnet.errors import ArgumentError, SolverError
from koopnet.solvers.riccati import riccati_step
from koopnet.solvers.transforms import check_entries

MOST_STEPS = 100_000


class LQRSolution(NamedTuple):
    """The gain of u = -K x, and the weight of the cost to go x'Px.

    For an infinite horizon their shapes are (..., m, n) and (..., n, n). For T steps they are (..., T, m, n)
    and (..., T + 1, n, n), first step first.
    """

    K: Array
    P: Array


class LQR(nn.Module):
    """`layer(A, B)` minimises Σ discount^k (x_k'Q x_k + u_k'R u_k) for x⁺ = A x + B u.

    Shapes and derivatives are as for `solve_dare`. A weight that is an `nn.Parameter` is trained, and must
    stay positive semidefinite; any other is a buffer.

    Args:
        Q: The state weight.
        R: The input weight.
        horizon: The number of steps T, or None for no end.
        discount: The factor on each later step's cost, at most 1.
        terminal: The weight on x_T, in place of Q.
    """

    Q: Tensor
    R: Tensor
    terminal: Tensor | None

    def __init__(
        self, Q: Array, R: Array, horizon: int | None = None, discount: float = 1.0, terminal: Array = None
    ) -> None:
        super().__init__()
        check_discount(discount)
        if horizon is not None:
            check_count(horizon, "horizon", most=MOST_STEPS)
        elif terminal is not None:
            raise ArgumentError("An infinite horizon has no last state. Give a horizon, or no terminal.")
        self.horizon, self.discount = horizon, discount
        for name, value in (("Q", Q), ("R", R), ("terminal", terminal)):
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                absent = name == "terminal" and value is None
                self.register_buffer(name, None if absent else as_tensor(value, name))

    def forward(self, A: Array, B: Array, names: Sequence[str] | None = None) -> LQRSolution:
        """The solution, as NumPy if A and B are. `names` are what an error calls the components of x."""
        kind, root = ArrayKind.of(A, B), self.discount**0.5
        last = {} if self.terminal is None else {"terminal": self.terminal}
        with kind.gradients():
            A, B, Q, R, *terminal = checked(kind, A=A, B=B, Q=self.Q, R=self.R, **last)
            if self.horizon is None:
                P = stabilising(A, B, Q, R, self.discount, names)
                K, _ = riccati_step(root * A, root * B, Q, R, P)
            else:
                K, P = _recurse((root * A, root * B, Q, R), terminal[0] if terminal else Q, self.horizon)
            return LQRSolution(kind.restore(-K), kind.restore(P))


def _recurse(stage: tuple[Tensor, Tensor, Tensor, Tensor], last: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    gains, weights = [], [last]
    for _ in range(steps):
        K, P = riccati_step(*stage, weights[-1])
        gains.append(K)
        weights.append(P)
    K, P = torch.stack(gains[::-1], -3), torch.stack(weights[::-1], -3)
    check_entries(_check_overflow, P)
    return K, P


def _check_overflow(P: Tensor) -> None:
    if not all_finite(P):
        finite = P.isfinite().movedim(-3, 0).flatten(1).all(1)
        raise SolverError(
            f"The cost overflows after {int(finite.sum())} of {len(finite) - 1} steps: a mode grows that no "
            "input reaches. Shorten the horizon, or lower the discount."
        )
