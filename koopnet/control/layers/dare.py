"""The discrete algebraic Riccati equation as a differentiable function."""

from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from koopnet._arrays import Array, Kind, as_tensor, broadcast_batch, check_finite
from koopnet.control.layers._checks import check_semidefinite
from koopnet.errors import ArgumentError, SolverError
from koopnet.solvers.algebra import symmetric
from koopnet.solvers.modes import explain
from koopnet.solvers.riccati import Riccati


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
    kind = Kind.of(A, B, Q, R)
    with kind.gradients():
        A, B, Q, R = checked(kind, A=A, B=B, Q=Q, R=R)
        return kind.restore(stabilising(A, B, Q, R, discount, names))


def check_discount(discount: float) -> None:
    """Require a number above 0 and at most 1."""
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 < float(discount) <= 1:
        raise ArgumentError(f"discount must be above 0 and at most 1; got {discount!r}.")


def checked(kind: Kind, **given: Array) -> list[Tensor]:
    """A, B, Q, R and any other state weights, in float64 and with one batch shape. Weights come symmetric."""
    values = {name: as_tensor(value, name).to(kind.device, torch.float64) for name, value in given.items()}
    values = {name: value.reshape(1, 1) if value.ndim == 0 else value for name, value in values.items()}
    if values["B"].ndim < 2 or 0 in values["B"].shape[-2:]:
        raise ArgumentError(
            f"B must have shape (..., n, m), with n and m above 0; got {tuple(values['B'].shape)}."
        )
    n, m = values["B"].shape[-2:]
    for name, value in values.items():
        shape = {"B": (n, m), "R": (m, m)}.get(name, (n, n))
        if value.shape[-2:] != shape:
            raise ArgumentError(
                f"{name} must have shape (..., {shape[0]}, {shape[1]}), since B has {n} states and {m} "
                f"inputs; got {tuple(value.shape)}."
            )
        check_finite(value, name)
        if name not in ("A", "B"):
            values[name] = symmetric(value)
            check_semidefinite(values[name].detach(), name)
    if torch.linalg.cholesky_ex(values["R"].detach()).info.any():
        raise ArgumentError("R must be positive definite. Give every input a weight above zero.")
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
    flat = [value.reshape(-1, *value.shape[-2:]) for value in (discount**0.5 * A, discount**0.5 * B, Q, R)]
    P, solved = Riccati.apply(*flat)
    if not solved.all():
        index = tuple((~solved).reshape(A.shape[:-2]).nonzero()[0].tolist())
        where = f"In problem {', '.join(map(str, index))} of the batch: " if index else ""
        A, B, Q = (value[index].detach() for value in (A, B, Q))
        raise SolverError(where + explain(A, B, Q, discount, names))
    return P.reshape(A.shape)
