"""Functions of a squared angle that stay finite, with their gradients, at zero."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def near_zero(squared: Tensor, exact: Callable[[Tensor], Tensor], series: Sequence[float]) -> Tensor:
    """`exact(angle)`, or for a small angle the polynomial in angle² with these five coefficients."""
    small = squared < (2e-3 if squared.dtype == torch.float64 else 5e-2)
    bounded = torch.where(small, squared, 0.0)
    polynomial = torch.zeros_like(squared)
    for coefficient in reversed(series):
        polynomial = polynomial * bounded + coefficient
    return torch.where(small, polynomial, exact(torch.where(small, 1.0, squared).sqrt()))


def cos(squared: Tensor) -> Tensor:
    """cos a."""
    return near_zero(squared, torch.cos, (1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320))


def sinc(squared: Tensor) -> Tensor:
    """sin a / a."""
    return near_zero(squared, lambda a: a.sin() / a, (1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880))


def sinc_slope(squared: Tensor) -> Tensor:
    """(cos a - sin a / a) / a², the derivative of sinc divided by a."""
    series = (-1 / 3, 1 / 30, -1 / 840, 1 / 45360, -1 / 3991680)
    return near_zero(squared, lambda a: (a.cos() - a.sin() / a) / a**2, series)
