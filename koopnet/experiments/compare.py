"""The main experiment: simulate a plant, learn several models, compare them, and control with them."""

from typing import Any

from pydantic import NonNegativeInt, PositiveInt

from koopnet.errors import ConfigError
from koopnet.experiments.comparison import compare_models
from koopnet.experiments.components import Component, build
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import BEST, Models, check_models, learn_all, save_best
from koopnet.experiments.simulation import SimulationSettings
from koopnet.experiments.trials import (
    Controllers,
    TrialSettings,
    build_controllers,
    check_controllers,
    compare_controllers,
    train_controllers,
)
from koopnet.models.fitting.scoring import scoring_windows
from koopnet.systems import System


class Compare(Experiment):
    """`kind: compare`.

    Attributes:
        system: The plant.
        data: How to simulate it.
        models: What to learn.
        horizon: Steps ahead to score. The default is a whole trajectory.
        examples: Print the best model's error per channel on this many test trajectories.
        controllers: What to build on the models, if anything.
        trial: How to score those in closed loop. Its starts default to those of `data`.
    """

    system: Component
    data: SimulationSettings
    models: Models
    horizon: PositiveInt | None = None
    examples: NonNegativeInt = 0
    controllers: Controllers = {}  # noqa: RUF012
    trial: TrialSettings = TrialSettings()

    def check(self) -> None:
        system = build(self.system, System, "system")
        self.data.draw(system, count=1, steps=1)
        if self.horizon is not None and self.horizon > self.data.steps:
            raise ConfigError(f"horizon exceeds the {self.data.steps} steps of a trajectory. Lower it.")
        check_models(self.models, system.signature(self.data.dt), self.data.steps)
        check_controllers(self.controllers, self.models, system, self.data.dt)
        self._trial().draw(system.layout, self.seed)

    def run(self, folder: RunFolder) -> dict[str, Any]:
        system = build(self.system, System, "system")
        with folder.progress("Simulating"):
            data = self.data.simulate(system, self.seed)
        horizon = self.horizon or self.data.steps
        models = learn_all(self.models, data.train, data.validation, folder, horizon)
        best = save_best(models, data.validation, folder, horizon)
        delays = max(model.delays for model in models.values())
        windows = scoring_windows(data.test, horizon, delays, most=10_000)
        metrics = compare_models(models, best, windows, folder, examples=self.examples)
        named = models if best is None else {**models, BEST: models[best]}
        if controllers := build_controllers(self.controllers, named, system):
            controllers = train_controllers(
                self.controllers, controllers, system, self._trial().start, folder
            )
            metrics["controllers"] = compare_controllers(controllers, system, self._trial(), folder)
        return metrics

    def _trial(self) -> TrialSettings:
        return self.trial.model_copy(update={"start": self.trial.start or self.data.start})
