"""Simulated data for an experiment."""

from typing import NamedTuple

from pydantic import PositiveFloat, PositiveInt

from koopnet._settings import Settings
from koopnet.data import Trajectories, random_inputs, random_states
from koopnet.errors import ConfigError
from koopnet.experiments.seeds import seeded
from koopnet.systems import System

MOST_NUMBERS = 10**9
Spread = dict[str, float | list[float]]


class Splits(NamedTuple):
    """Data to fit on, to choose by, and to score on."""

    train: Trajectories
    validation: Trajectories
    test: Trajectories


class SimulationSettings(Settings):
    """Trajectories from random starts under random inputs.

    Attributes:
        dt: The step.
        steps: Steps per trajectory.
        train: The number of training trajectories; `validation` and `test` likewise.
        start: The half-width of the starts, by part. Attitudes left out are uniform; other parts are zero.
        amplitude: The half-width of the inputs. The default is the plant's limit.
        hold: Steps between new inputs.
        method: The integrator, as for `System.simulate`; `substeps` likewise.
    """

    dt: PositiveFloat
    steps: PositiveInt = 100
    train: PositiveInt = 500
    validation: PositiveInt = 100
    test: PositiveInt = 100
    start: Spread = {}  # noqa: RUF012
    amplitude: float | list[float] | None = None
    hold: PositiveInt = 1
    method: str | None = None
    substeps: PositiveInt = 1

    def draw(self, system: System, count: int, steps: int | None = None) -> Trajectories:
        """`count` trajectories from torch's generator, of `steps` if not of the usual length."""
        if max(self.train, self.validation, self.test) * self.steps * system.layout.size > MOST_NUMBERS:
            raise ConfigError(
                f"data asks for more than the limit of {MOST_NUMBERS:,} numbers in one split. Ask for fewer "
                "trajectories or steps, or stream the data through KoopmanModel.fit."
            )
        amplitude = system.input_limit if self.amplitude is None else self.amplitude
        if amplitude is None and system.inputs:
            raise ConfigError("data.amplitude is missing, and the plant has no input limit to use instead.")
        x0 = random_states(system.layout, count, self.start)
        u = random_inputs(
            count, steps or self.steps, len(system.inputs), 0 if amplitude is None else amplitude, self.hold
        )
        x = system.simulate(x0, u, self.dt, method=self.method, substeps=self.substeps)
        return Trajectories(system.signature(self.dt), x, u)

    def simulate(self, system: System, seed: int) -> Splits:
        """The three splits, each from a random stream of its own."""
        splits = []
        for name in Splits._fields:
            with seeded(seed, f"data {name}"):
                splits.append(self.draw(system, getattr(self, name)))
        return Splits(*splits)
