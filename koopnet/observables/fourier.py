"""Random Fourier features."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet._arrays import check_positive
from koopnet._networks import Standardise
from koopnet._registry import register
from koopnet.geometry import StateLayout
from koopnet.observables.base import Observables, PeriodicSelection, check_size


@register("fourier")
class RandomFourier(Observables):
    """√(2 / count) cos(w · x + b), whose inner products approach a Gaussian kernel (Rahimi and Recht).

    Args:
        layout: The parts of the state.
        count: The number of features. Their w and b are drawn from torch's generator.
        of: The parts or components to read. Each is standardised on the training data.
        width: The kernel is exp(-r² / 2), for the RMS difference r of the components in units of this.
    """

    frequencies: Tensor
    phases: Tensor

    def __init__(
        self, layout: StateLayout, count: int, of: Sequence[str] | None = None, width: float = 1.0
    ) -> None:
        check_size(count)
        check_positive(width, "width")
        super().__init__(layout, [f"fourier{i}" for i in range(count)])
        self.select = PeriodicSelection(layout, of)
        size = len(self.select)
        self.standardise = Standardise(size)
        self.register_buffer(
            "frequencies", torch.randn(size, count, dtype=torch.float64) / (width * size**0.5)
        )
        self.register_buffer("phases", 2 * math.pi * torch.rand(count, dtype=torch.float64))

    def calibrate(self, x: Tensor) -> None:
        self.standardise.calibrate(self.select(x))

    def forward(self, x: Tensor) -> Tensor:
        angles = self.standardise(self.select(x)) @ self.frequencies.to(x) + self.phases.to(x)
        return angles.cos() * (2 / len(self.phases)) ** 0.5
