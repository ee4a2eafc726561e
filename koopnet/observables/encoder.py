"""Learned observables."""

from collections.abc import Sequence

from torch import Tensor

from koopnet._networks import Standardise, feed_forward
from koopnet._registry import register
from koopnet.geometry import StateLayout
from koopnet.observables.base import Observables, PeriodicSelection, check_size


@register("encoder")
class Encoder(Observables):
    """`size` outputs of a feed-forward network on the standardised components that `of` names."""

    def __init__(
        self,
        layout: StateLayout,
        size: int,
        hidden: Sequence[int] = (64, 64),
        of: Sequence[str] | None = None,
        activation: str = "tanh",
    ) -> None:
        check_size(size)
        super().__init__(layout, [f"learned{i}" for i in range(size)])
        self.select = PeriodicSelection(layout, of)
        self.standardise = Standardise(len(self.select))
        self.network = feed_forward(len(self.select), hidden, size, activation)

    def calibrate(self, x: Tensor) -> None:
        self.standardise.calibrate(self.select(x))

    def forward(self, x: Tensor) -> Tensor:
        features = self.standardise(self.select(x)).to(next(self.network.parameters()))
        return self.network(features).to(x)
