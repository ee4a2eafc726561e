"""Observables of an attitude."""

from torch import Tensor

from koopnet._registry import register
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout, quaternion
from koopnet.observables.base import Concat, Observables
from koopnet.observables.elementary import Polynomial, State, Trigonometric


@register("rotation-matrix")
class RotationMatrix(Observables):
    """The nine entries, row by row, of a quaternion or pose part's matrix. The default part is the first."""

    def __init__(self, layout: StateLayout, part: str | None = None) -> None:
        self.part = layout.first("quaternion", "dual_quaternion", name=part)
        super().__init__(layout, [f"R{i}{j}" for i in "123" for j in "123"])

    def forward(self, x: Tensor) -> Tensor:
        return quaternion.to_matrix(self.layout.attitude(x, self.part)).flatten(-2)


@register("attitude-41")
class Attitude41(Concat):
    """Zhang's 41 observables: q, ω, the rotation matrix, q², ω², q ⊗ ω, sin ω and cos ω.

    They hold no ω_i ω_j, so they model the rates of a satellite with equal moments of inertia only.
    """

    def __init__(self, layout: StateLayout) -> None:
        if not (layout.rotations and layout.of_kind("rate")):
            raise ArgumentError("The 41 attitude observables need a state with a quaternion and a body rate.")
        q, rate = list(layout.rotations[0].labels[:4]), list(layout.first("rate").labels)
        super().__init__(
            [
                State(layout, q + rate),
                RotationMatrix(layout),
                Polynomial(layout, 2, q + rate, min_degree=2, cross=False),
                State(layout, q) * State(layout, rate),
                Trigonometric(layout, rate),
            ]
        )
