"""From the `controllers` and `trial` sections of a config to saved controllers, compared in closed loop."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from pydantic import ConfigDict, PositiveFloat, PositiveInt
from torch import Tensor

from koopnet._arrays import check_choice
from koopnet._settings import Settings
from koopnet.control import Controller, Objective, closed_loop
from koopnet.control.objectives.named import named_state
from koopnet.data import random_states
from koopnet.errors import ArgumentError, ConfigError, KoopnetWarning, SimulationError, SolverError, warn
from koopnet.experiments.components import build
from koopnet.experiments.folder import RunFolder, check_name
from koopnet.experiments.learning import BEST, Models
from koopnet.experiments.seeds import derive, seeded
from koopnet.experiments.simulation import Spread
from koopnet.geometry import StateLayout
from koopnet.models import LTIModel, Model, PlantModel
from koopnet.report import figures
from koopnet.report.closed_loops import Runs, closed_loop_table, error_against_time
from koopnet.systems import System
from koopnet.systems._integrate import ADAPTIVE, FIXED
from koopnet.training import ClosedLoopSettings, train_controller

PLANT = "plant"
_VALIDATION_BATCHES = 2


class ControllerSettings(Settings):
    """One controller. Keys other than these are the arguments of the class that `type` names.

    Attributes:
        type: linear-mpc, mpc, lqr, or another registered controller.
        model: The name of one of `models`; "koopman" for the one that validated best; or "plant" for the true
            plant, as a reference. A list builds the same controller on each, and names them NAME-MODEL.
        training: Then train a copy of the model through the controller, on the closed-loop cost of random
            starts like the trial's. The controller as it was is kept as NAME-untrained.
    """

    model_config = ConfigDict(extra="allow")

    type: str
    model: str | list[str]
    training: ClosedLoopSettings | None = None


Controllers = dict[str, ControllerSettings | None]
"""Controllers by name. Null leaves one out, and so does leaving out its model."""


class TrialSettings(Settings):
    """The closed-loop runs on the true plant that controllers are scored by.

    Attributes:
        steps: The length of a run.
        starts: The number of random starts.
        start: Their half-width, by part. Attitudes left out are uniform; other parts are zero.
        states: Further starts, each a whole state or a dict by name. The first start is the one drawn.
        tolerance: By part, the errors within which a run has settled.
        method: The integrator, as for `System.simulate`.
    """

    steps: PositiveInt = 100
    starts: PositiveInt = 20
    start: Spread = {}  # noqa: RUF012
    states: list[list[float] | Spread] = []  # noqa: RUF012
    tolerance: dict[str, PositiveFloat] = {}  # noqa: RUF012
    method: str | None = None

    def draw(self, layout: StateLayout, seed: int) -> Tensor:
        """The starts (S, n), from a random stream that no data or training uses."""
        try:
            if unknown := [name for name in self.tolerance if name not in layout.error_units]:
                raise ArgumentError(
                    f'tolerance has "{unknown[0]}", but the parts are {", ".join(layout.error_units)}.'
                )
            if self.method is not None:
                check_choice(self.method, "method", ADAPTIVE + FIXED)
            with seeded(seed, "trial"):
                drawn = random_states(layout, self.starts, self.start)
            return torch.stack([*(named_state(layout, x, "states") for x in self.states), *drawn])
        except ArgumentError as failure:
            raise ConfigError(f"trial: {failure}") from None


def check_controllers(controllers: Controllers, models: Models, system: System, dt: float) -> None:
    """Build each controller once on its unfitted model, to find mistakes before any work is done."""
    unfitted = {
        name: settings.build(name, system.signature(dt)) for name, settings in models.items() if settings
    }
    taken, known = {*models, BEST, "hold", "comparison"}, [*models, BEST, PLANT]
    if PLANT in models and any(controllers.values()):
        raise ConfigError(f'To controllers, "{PLANT}" means the true plant. Rename models.{PLANT}.')
    for name, key, model, _ in _each(controllers):
        check_name(name)
        if model not in known:
            raise ConfigError(f'controllers.{key}.model is "{model}", which is none of {", ".join(known)}.')
        trained = getattr(controllers[key], "training", None)
        if trained and model == PLANT:
            raise ConfigError(f"controllers.{key}.training needs a learned model, and not the true plant.")
        own = {name, f"{name}-untrained"} if trained else {name}
        if own & taken:
            raise ConfigError(
                f'The name "{name}" is taken by a model or controller. Rename controllers.{key}.'
            )
        taken |= own
    linear = LTIModel(system.signature(dt))  # stands in for the best model, which is not yet known
    build_controllers(controllers, {BEST: linear, **unfitted}, system)


def build_controllers(
    controllers: Controllers, models: Mapping[str, Model], system: System
) -> dict[str, Controller]:
    """The controllers whose models are among `models`, or are the plant."""
    models = {PLANT: PlantModel(system, next(iter(models.values())).dt), **models}
    return {
        name: build(spec, Controller, f"controllers.{key}", model=models[model])
        for name, key, model, spec in _each(controllers)
        if model in models
    }


def train_controllers(
    controllers: Controllers,
    built: Mapping[str, Controller],
    system: System,
    spread: Spread,
    folder: RunFolder,
) -> dict[str, Controller]:
    """`built`, with each controller that has a `training` section both before and after it."""
    result, keys = {}, {name: key for name, key, *_ in _each(controllers)}
    for name, controller in built.items():
        if settings := getattr(controllers[keys[name]], "training", None):
            result[f"{name}-untrained"], controller = controller, copy.deepcopy(controller)
            objective = copy.deepcopy(_objective(controller))
            train_from_random_starts(name, controller, system, objective, spread, settings, folder)
        result[name] = controller
    return result


def train_from_random_starts(
    name: str,
    controller: Controller,
    system: System,
    objective: Objective,
    spread: Spread,
    settings: ClosedLoopSettings,
    folder: RunFolder,
) -> None:
    """`train_controller`, with starts from a random stream that the trial does not share."""
    seed = folder.config.seed
    with seeded(seed, f"starts {name}"):
        starts, validation = (
            random_states(system.layout, batches * settings.batch_size, spread)
            for batches in (settings.epochs * settings.batches, _VALIDATION_BATCHES)
        )
    with folder.training(name, settings.epochs) as observer:
        train_controller(
            *(controller, system, objective, starts, validation, settings),
            seed=derive(seed, name),
            resume_file=folder.resume_file(name),
            observer=observer,
        )


def _each(controllers: Controllers) -> Iterator[tuple[str, str, str, dict[str, Any]]]:
    """Each controller's name, its key in the config, its model's name, and its type and arguments."""
    for key, settings in controllers.items():
        if settings is not None:
            spec = {"type": settings.type, **(settings.model_extra or {})}
            if isinstance(settings.model, str):
                yield key, key, settings.model, spec
            else:
                yield from ((f"{key}-{model}", key, model, spec) for model in settings.model)


def compare_controllers(
    controllers: Mapping[str, Controller],
    system: System,
    trial: TrialSettings,
    folder: RunFolder,
    objective: Objective | None = None,
) -> dict[str, Any]:
    """Save each controller, run all from the same starts, and report them side by side.

    All are scored by one `objective`, by default the first controller's. The first controller whose model is
    the true plant is the reference for costs. Returns the metrics by name.
    """
    objective = objective or _objective(next(iter(controllers.values())))
    starts = trial.draw(system.layout, folder.config.seed)
    runs: dict[str, Runs] = {}
    metrics: dict[str, Any] = {}
    for name, controller in controllers.items():
        folder.save(name, controller)
        try:
            with folder.progress(f"Running {name} in closed loop"):
                runs[name] = _run(name, controller, system, starts, trial, objective)
        except (SimulationError, SolverError) as failure:
            warn(f"The closed loop of {name} ended early. {failure}")
            metrics[name] = {"error": str(failure)}
    on_plant = (name for name in runs if isinstance(getattr(controllers[name], "model", None), PlantModel))
    reference = runs.get(next(on_plant, ""))
    for name, run in runs.items():
        metrics[name] = run.summary(reference)
        board = folder.board(name)
        for part, error in run.errors.items():
            board.curve(f"closed_loop_worst_error/{part}", error.amax(0).tolist())
        for key in ("cost", "cost_ratio", "worst_settling_time", "failed_solves"):
            board.scalar(f"closed_loop/{key}", metrics[name].get(key))
        if before := runs.get(f"{name}-untrained"):
            board.curve(
                "closed_loop/cost_before_and_after", [each.cost.mean().item() for each in (before, run)]
            )
        figure = figures.closed_loop(
            controllers[name].signature, run.x[0], run.u[0], f"{name} in closed loop"
        )
        folder.figure(f"closed-loop-{name}", figure, name, "closed-loop")
    if runs:
        folder.figure("closed-loop-errors", error_against_time(runs))
        folder.console.print(closed_loop_table(runs, reference))
    return metrics


def _objective(controller: Controller) -> Objective:
    found = (module for module in controller.modules() if isinstance(module, Objective))
    return next(found, None) or Objective(controller.signature)


@torch.no_grad()
def _run(
    name: str,
    controller: Controller,
    system: System,
    starts: Tensor,
    trial: TrialSettings,
    objective: Objective,
) -> Runs:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KoopnetWarning)
        x, u = closed_loop(system, controller, starts, trial.steps, method=trial.method)
    if caught:
        warn(
            f"{name}: {caught[0].message}"
            + f" ({len(caught) - 1} more warnings followed.)" * (len(caught) > 1)
        )
    return Runs(x, u, controller.dt, objective, trial.tolerance, getattr(controller, "failures", 0))
