"""The requirements of a transfer, and the outcome of a flight."""

from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from koopnet._settings import Settings
from koopnet.systems.three_body import ThreeBody


class Outcome(NamedTuple):
    """Arrays of one entry a flight.

    Attributes:
        delta_v: The integral of |u|, in m/s.
        distance: The furthest from the target during the stay. Infinite after a crash or an escape.
        altitude: The lowest above either body, between samples too, in km.
        thrust: The largest |u|.
    """

    delta_v: np.ndarray
    distance: np.ndarray
    altitude: np.ndarray
    thrust: np.ndarray


class Task(Settings):
    """Be near a target throughout a stretch of time. Times and distances are in normalised units.

    Attributes:
        start: The state at t = 0.
        dt: The controller's step.
        target: "moon" is the smaller body.
        radius: How near.
        stay: From when to when.
        thrust: The limit on |u|.
        altitude: The lowest allowed, in km.
        budget: The most Δv that counts as a success, in m/s.
    """

    start: tuple[float, float, float, float]
    dt: PositiveFloat = 0.01
    target: Literal["moon", "L4", "L5"]
    radius: PositiveFloat
    stay: tuple[NonNegativeFloat, PositiveFloat]
    thrust: PositiveFloat
    altitude: NonNegativeFloat = 100.0
    budget: PositiveFloat

    @model_validator(mode="after")
    def _stay_lasts(self) -> Self:
        if self.first_step >= self.steps:
            raise ValueError(f"stay must end at least a step after it begins; got {list(self.stay)}.")
        return self

    @property
    def first_step(self) -> int:
        return round(self.stay[0] / self.dt)

    @property
    def steps(self) -> int:
        return round(self.stay[1] / self.dt)

    def position(self, system: ThreeBody) -> np.ndarray:
        """Where the target is."""
        return system.centres()[1] if self.target == "moon" else np.split(self.equilibrium(system), 2)[0]

    def equilibrium(self, system: ThreeBody) -> np.ndarray:
        """The state at rest nearest the target, which for the Moon is L1."""
        return system.lagrange_points()[{"moon": 0, "L4": 3, "L5": 4}[self.target]]

    def arrived(self, outcome: Outcome) -> np.ndarray:
        """Whether each flight did all that is asked, at any Δv."""
        safe = (outcome.altitude >= self.altitude) & (outcome.thrust <= self.thrust)
        return safe & (outcome.distance <= self.radius)

    def met(self, outcome: Outcome) -> np.ndarray:
        """Whether each flight did so within the budget."""
        return self.arrived(outcome) & (outcome.delta_v <= self.budget)

    def perturbed(self, size: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Starts (count, 4), with a Gaussian error of this standard deviation in each component."""
        return np.array(self.start) + size * rng.standard_normal((count, 4))
