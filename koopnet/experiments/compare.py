"""The main experiment: simulate a plant, learn several models, compare them, and control with them."""

from typing import Any

from pydantic import NonNegativeInt, PositiveInt

from koopnet.experiments.comparison import compare_models
from koopnet.experiments.components import Component, build
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import Models, check_models, learn_all, save_best
from koopnet.experiments.simulation import SimulationSettings
from koopnet.models.scoring import scoring_windows
from koopnet.systems import System


class Compare(Experiment):
    """`kind: compare`.

    Attributes:
        system: The plant.
        data: How to simulate it.
        models: What to learn.
        horizon: Steps ahead to score. The default is a whole trajectory.
        examples: Print the best model's error per channel on this many test trajectories.
    """

    system: Component
    data: SimulationSettings
    models: Models
    horizon: PositiveInt | None = None
    examples: NonNegativeInt = 0

    def check(self) -> None:
        system = build(self.system, System, "system")
        self.data.draw(system, count=1, steps=1)
        check_models(self.models, system.signature(self.data.dt))

    def run(self, folder: RunFolder) -> dict[str, Any]:
        system = build(self.system, System, "system")
        with folder.progress("Simulating"):
            data = self.data.simulate(system, self.seed)
        models = learn_all(self.models, data.train, data.validation, folder)
        delays = max(model.delays for model in models.values())
        horizon = self.horizon or self.data.steps - delays
        best = save_best(models, data.validation, folder, horizon)
        windows = scoring_windows(data.test, horizon, delays, most=10_000)
        return compare_models(models, best, windows, folder, examples=self.examples)
