"""Coordinates for a least-squares matrix in which one learning rate suits every entry."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from koopnet.models.base import Model
from koopnet.models.fitting.least_squares import LeastSquares


@contextmanager
def whitened(
    model: Model, problem: LeastSquares, offset: Tensor | float = 0.0, free: Tensor | float = 1.0
) -> Iterator[None]:
    """Train a correction in place of the model's `K`, which is `offset` plus a solution of `problem`.

    Rows where `free` is 0 stay as they are.
    """
    start = model.get_parameter("K").detach().clone()
    residuals = problem.residuals(start - offset) * free
    whitening = problem.whitening(max(model.info.get("fit", {}).get("ridge", 0.0), 1e-8))
    correction = _Correction(start, residuals.to(start), whitening.to(start))
    parametrize.register_parametrization(model, "K", correction)
    try:
        yield
    finally:
        parametrize.remove_parametrizations(model, "K")


class _Correction(nn.Module):
    """K = start + diag(residuals) Θ whitening: a unit of Θ moves a prediction by about its one-step error."""

    start: Tensor
    residuals: Tensor
    whitening: Tensor

    def __init__(self, start: Tensor, residuals: Tensor, whitening: Tensor) -> None:
        super().__init__()
        for name, value in (("start", start), ("residuals", residuals), ("whitening", whitening)):
            self.register_buffer(name, value, persistent=False)

    def forward(self, theta: Tensor) -> Tensor:
        return self.start + (self.residuals[:, None] * theta[:, : len(self.whitening)]) @ self.whitening

    def right_inverse(self, start: Tensor) -> Tensor:
        return torch.zeros_like(start)
