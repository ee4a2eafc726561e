"""Training a controller, and the model inside it, on the cost of its closed loop."""

import numpy as np
import torch
from lightning import LightningDataModule
from pydantic import NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.utils.data import DataLoader

from koopnet._arrays import Array, as_tensor, check_finite, check_last_axis
from koopnet._distributed import team
from koopnet._files import PathLike
from koopnet.control import Controller, Objective, closed_loop
from koopnet.errors import ArgumentError, SimulationError, SolverError
from koopnet.models import Model
from koopnet.systems import System
from koopnet.training.modules import BestKeeper
from koopnet.training.settings import OptimiserSettings
from koopnet.training.trainer import Observer, optimise


class ClosedLoopSettings(OptimiserSettings):
    """Training a controller on its closed-loop cost.

    Attributes:
        horizon: Steps per rollout.
        tail: The last step's cost counts this many more times, in place of the steps that are not simulated.
        method: The integrator, as for `System.simulate`.
    """

    horizon: PositiveInt = 50
    tail: NonNegativeFloat = 0.0
    method: str | None = "rk4"


class ClosedLoopTraining(BestKeeper):
    """Minimises the mean cost of rollouts of the plant under a controller. Batches are starts (B, n).

    Gradients pass through the integrator and the controller's solver, to each parameter that requires one.
    """

    subject: Controller
    settings: ClosedLoopSettings

    def __init__(
        self, controller: Controller, system: System, objective: Objective, settings: ClosedLoopSettings
    ) -> None:
        super().__init__(controller, settings)
        if any(module is objective for module in controller.modules()):
            raise ArgumentError(
                "objective is the controller's own, so training could lower it by lowering its weights. "
                "Build another Objective to score by."
            )
        self.system, self.objective = system, objective

    def loss(self, batch: Tensor) -> Tensor:
        settings = self.settings
        try:
            x, u = closed_loop(self.system, self.subject, batch, settings.horizon, method=settings.method)
        except (SimulationError, SolverError) as failure:
            if not self.history:  # the controller fails as it was given, which is no fault of training
                raise
            self._stop(f"A rollout failed ({failure})")
        cost, last = self.objective.cost(x, u), self.objective.cost(x[..., -2:, :], u[..., -1:, :])
        return (cost + settings.tail * last).mean()

    def training_step(self, batch: Tensor, _index: int) -> Tensor:
        # DDP averages over the processes, whose shares of a batch may differ by one start.
        share = 1 if team().size == 1 else len(batch) * team().size / self.settings.batch_size
        return share * super().training_step(batch, _index)


class StartData(LightningDataModule):
    """Batches drawn from training starts, and fixed validation starts. A batch depends on seed and epoch."""

    def __init__(self, train: Tensor, validation: Tensor, settings: OptimiserSettings, seed: int) -> None:
        super().__init__()
        self.train, self.validation, self.settings, self.seed = train, validation, settings, seed
        self.team = team()
        if settings.batch_size < self.team.size:
            raise ArgumentError(f"batch_size must be at least the number of processes, {self.team.size}.")

    def _batch(self, index: int) -> Tensor:
        epoch = 0 if self.trainer is None else self.trainer.current_epoch
        generator = np.random.default_rng([self.seed, epoch, index])
        picks = generator.integers(len(self.train), size=self.settings.batch_size)
        return self.train[torch.from_numpy(picks[self.team.rank :: self.team.size])]

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self.settings.batches), batch_size=None, collate_fn=self._batch)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return DataLoader([self.validation], batch_size=None)  # type: ignore[arg-type]


def train_controller(
    controller: Controller,
    system: System,
    objective: Objective,
    starts: Array,
    validation: Array,
    settings: ClosedLoopSettings | None = None,
    *,
    seed: int = 0,
    resume_file: PathLike | None = None,
    observer: Observer | None = None,
) -> Controller:
    """Lower a controller's closed-loop cost on a plant. It ends with the weights that validated best.

    Every parameter that requires a gradient moves: by default its model's, any encoder included, and after
    `controller.requires_grad_()` its cost weights too. A model trained so may no longer predict well, and
    loses its prediction intervals; pass the controller a copy if the model is needed for that.

    Args:
        controller: An LQR or MPC controller, or any that is differentiable. Changed in place, and returned.
        system: The plant. Training differentiates its equations.
        objective: The cost to lower. It stays as it is.
        starts: The states (N, n) that rollouts start from.
        validation: Other starts, which stop training and choose the weights.
        settings: The horizon and the budget.
        seed: As for `train`; `resume_file` and `observer` likewise.

    Raises:
        TrainingError: A rollout failed. The controller keeps its best weights.
    """
    settings = settings or ClosedLoopSettings()
    if not isinstance(controller, Controller) or not isinstance(objective, Objective):
        raise ArgumentError("train_controller takes a Controller, a System and an Objective, in that order.")
    data = StartData(
        _starts(system, starts, "starts"), _starts(system, validation, "validation"), settings, seed
    )
    module = ClosedLoopTraining(controller, system, objective, settings)
    try:
        optimise(module, data, resume_file=resume_file, observer=observer)
    finally:
        if module.history and module.best_epoch:
            _forget_validation(controller)
    controller.info["training"] = {
        "epochs": len(module.history) - 1,
        "best_epoch": module.best_epoch,
        "validation_cost": {"before": module.history[0][1], "after": module.history[module.best_epoch][1]},
    }
    return controller


def _starts(system: System, value: Array, name: str) -> Tensor:
    x = as_tensor(value, name).detach()
    check_last_axis(x, name, system.layout.labels)
    check_finite(x, name)
    if x.ndim < 2 or not len(x):
        raise ArgumentError(
            f"{name} must have shape (N, {x.shape[-1]}), a row a start; got {tuple(x.shape)}."
        )
    return x


def _forget_validation(controller: nn.Module) -> None:
    """Drop the prediction errors that were measured for the models' earlier weights."""
    for model in controller.modules():
        if isinstance(model, Model) and any(parameter.requires_grad for parameter in model.parameters()):
            model.info = {key: v for key, v in model.info.items() if key not in ("intervals", "validation")}
