"""The true plant behind a model's interface: the reference for controllers on learned models."""

from typing import Self

from torch import Tensor

from koopnet._arrays import check_count
from koopnet._registry import register
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.models.base import Model
from koopnet.systems import System


@register("plant")
class PlantModel(Model):
    """`substeps` classical Runge-Kutta steps of the plant's own equations.

    Inputs do not saturate, since a controller needs their effect at the limit too.
    """

    def __init__(self, system: System, dt: float, substeps: int = 1) -> None:
        if not isinstance(system, System):
            raise ArgumentError(f"PlantModel wraps a System; got a {type(system).__name__}.")
        check_count(substeps, "substeps", most=1000)
        super().__init__(system.signature(dt))
        self.system, self.substeps = system, substeps

    def form(self, mode: str | None = None) -> str:  # noqa: ARG002
        return "the plant's equations"

    def fit(self, train: Trajectories, validation: Trajectories | None = None) -> Self:
        self.check_data(train, validation)
        return self

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        field, h = self.system.vector_field, self.dt / self.substeps
        for _ in range(self.substeps):
            k1 = field(x, u)
            k2 = field(x + h / 2 * k1, u)
            k3 = field(x + h / 2 * k2, u)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + field(x + h * k3, u))
        return x
