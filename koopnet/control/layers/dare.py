"""The discrete algebraic Riccati equation as a differentiable function."""

from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, as_tensor, broadcast_batch, check_finite
from koopnet.control.layers._checks import check_semidefinite, model_sizes
from koopnet.errors import ArgumentError, SolverError
from koopnet.solvers.algebra import symmetric
from koopnet.solvers.modes import explain
from koopnet.solvers.riccati import Riccati, balanced
from koopnet.solvers.transforms import check_entries


def solve_dare(
    A: Array, B: Array, Q: Array, R: Array, *, discount: float = 1.0, names: Sequence[str] | None = None
) -> Array:
    """The stabilising solution P (..., n, n) of P = Q + A'PA - A'PB (R + B'PB)⁻¹ B'PA.

    x'Px is the least Σ x_k'Q x_k + u_k'R u_k among the inputs that bring x⁺ = A x + B u from x to rest. Each
    matrix is shared by the batch or has its leading shape. Tensors get exact derivatives.

    Args:
        A: Shape (..., n, n).
        B: Shape (..., n, m).
        Q: Positive semidefinite, shape (..., n, n). Only its symmetric part counts.
        R: Positive definite, shape (..., m, m). Likewise.
        discount: The factor on each later step's cost, at most 1. It scales A and B by its root, so the
            closed loop's eigenvalues are only sure to lie within 1 / √discount.
        names: What an error calls the n components of x.

    Raises:
        SolverError: There is no stabilising solution. The message names the mode at fault.
    """
    kind = ArrayKind.of(A, B, Q, R)
    with kind.gradients():
        A, B, Q, R = checked(kind, A=A, B=B, Q=Q, R=R)
        return kind.restore(stabilising(A, B, Q, R, discount, names))


def check_discount(discount: float) -> None:
    """Require a number above 0 and at most 1."""
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 < float(discount) <= 1:
        raise ArgumentError(f"discount must be above 0 and at most 1; got {discount!r}.")


def checked(kind: ArrayKind, **given: Array) -> list[Tensor]:
    """A, B, Q, R and any other state weights, in float64 and with one batch shape. Weights come symmetric."""
    values = {name: as_tensor(value, name).to(kind.device, torch.float64) for name, value in given.items()}
    values = {name: value.reshape(1, 1) if value.ndim == 0 else value for name, value in values.items()}
    n, m = model_sizes(values["B"])
    for name, value in values.items():
        shape = {"B": (n, m), "R": (m, m)}.get(name, (n, n))
        if value.shape[-2:] != shape:
            raise ArgumentError(
                f"{name} must have shape (..., {shape[0]}, {shape[1]}), since B has {n} states and {m} "
                f"inputs; got {tuple(value.shape)}."
            )
    values = {name: value if name in "AB" else symmetric(value) for name, value in values.items()}

    def check(*matrices: Tensor) -> None:
        for name, value in zip(values, matrices, strict=True):
            check_finite(value, name)
            if name not in "AB":
                check_semidefinite(value, name)
            if name == "R" and torch.linalg.cholesky_ex(value).info.any():
                raise ArgumentError("R must be positive definite. Give every input a weight above zero.")

    check_entries(check, *values.values())
    batch = broadcast_batch(**{name: value.shape[:-2] for name, value in values.items()})
    return [value.expand(*batch, -1, -1) for value in values.values()]


def stabilising(
    A: Tensor, B: Tensor, Q: Tensor, R: Tensor, discount: float, names: Sequence[str] | None
) -> Tensor:
    """`solve_dare` for `checked` matrices."""
    check_discount(discount)
    if names is not None and len(names) != A.shape[-1]:
        raise ArgumentError(f"names must have {A.shape[-1]} entries, one for each state; got {len(names)}.")
    if A.numel() == 0:
        return Q
    P, solved = Riccati.apply(discount**0.5 * A, discount**0.5 * B, Q, R)

    def check(solved: Tensor, *problem: Tensor) -> None:
        if not solved.all():
            index = tuple((~solved).nonzero()[0].tolist())
            where = f"In problem {', '.join(map(str, index))} of the batch: " if index else ""
            A, B, Q, *_ = (value[0] for value in balanced(*(value[index][None] for value in problem)))
            raise SolverError(where + explain(A, B, Q, discount, names))

    check_entries(check, solved, A, B, Q, R)
    return P
