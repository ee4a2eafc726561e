"""Radial basis functions."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from koopnet._arrays import Array, as_tensor, check_choice, check_finite, check_positive
from koopnet._networks import Standardise
from koopnet._registry import register
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout
from koopnet.observables.base import Observables, PeriodicSelection, check_size


@register("rbf")
class RadialBasis(Observables):
    """exp(-r²/2) or the thin-plate r² log r, for the distance r to each centre in units of `width`.

    Args:
        layout: The parts of the state.
        count: The number of centres.
        kernel: "gaussian" or "thin-plate".
        of: The parts or components to read.
        centres: An array (count, size); or a number c, for centres uniform within ±c. By default they are
            training states, and distances are in standard deviations of the training data.
        width: The unit of distance.
        trainable: Whether training moves the centres.
    """

    def __init__(
        self,
        layout: StateLayout,
        count: int,
        kernel: str = "gaussian",
        of: Sequence[str] | None = None,
        centres: Array = None,
        width: float = 1.0,
        trainable: bool = False,
    ) -> None:
        check_size(count)
        check_choice(kernel, "kernel", ("gaussian", "thin-plate"))
        check_positive(width, "width")
        super().__init__(layout, [f"{kernel}{i}" for i in range(count)])
        self.select, self.kernel, self.width = PeriodicSelection(layout, of), kernel, width
        self.from_data = centres is None
        self.standardise = Standardise(len(self.select))
        shape = (count, len(self.select))
        points = as_tensor(1.0 if centres is None else centres, "centres").detach().double()
        check_finite(points, "centres")
        if points.ndim == 0:
            points = points * (2 * torch.rand(shape, dtype=torch.float64) - 1)
        if points.shape != shape:
            raise ArgumentError(
                f"centres must be one number or have shape {shape}; got {tuple(points.shape)}."
            )
        self.centres = nn.Parameter(points.clone(), requires_grad=trainable)

    def calibrate(self, x: Tensor) -> None:
        if self.from_data:
            self.standardise.calibrate(self.select(x))
            rows = torch.randperm(max(len(x), len(self.centres)))[: len(self.centres)] % len(x)
            with torch.no_grad():
                self.centres.copy_(self.standardise(self.select(x[rows])))

    def forward(self, x: Tensor) -> Tensor:
        points, centres = self.standardise(self.select(x)) / self.width, self.centres.to(x) / self.width
        squared = points.square().sum(-1, keepdim=True) - 2 * points @ centres.T + centres.square().sum(-1)
        if self.kernel == "gaussian":
            return torch.exp(-squared / 2)
        squared = squared.clamp(min=torch.finfo(x.dtype).tiny)
        return squared * squared.log() / 2
