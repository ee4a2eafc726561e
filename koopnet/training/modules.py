"""Lightning modules. They also run under a trainer of your own."""

import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.utils import parametrize

from koopnet._distributed import team
from koopnet.data import Trajectories, Windows
from koopnet.errors import ArgumentError, TrainingError
from koopnet.models import KoopmanModel, Model
from koopnet.models.fitting.scoring import RolloutLoss, scoring_windows
from koopnet.training.settings import OptimiserSettings, TrainingSettings


class BestKeeper(LightningModule):
    """Minimises a positive loss of `subject`, and remembers the weights that validated best.

    A subclass defines `loss`. The initial weights are candidates too, so the validation loss never rises.

    Attributes:
        history: (training loss, validation loss) per epoch. Entry 0, before training, has only the second.
    """

    def __init__(self, subject: nn.Module, settings: OptimiserSettings) -> None:
        super().__init__()
        self.subject, self.settings = subject, settings
        self.history: list[tuple[float | None, float]] = []
        self.best_weights: dict[str, Tensor] = {}
        self._losses: dict[str, list[float]] = {"train": [], "validation": []}

    def loss(self, batch: Any) -> Tensor:
        """The mean loss of a batch."""
        raise NotImplementedError

    def validation_loss(self, batch: Any) -> Tensor:
        """The loss that selects the best weights. By default, the one that trains them."""
        return self.loss(batch)

    def trained_parameters(self) -> list[nn.Parameter]:
        """What the optimiser moves."""
        return [parameter for parameter in self.subject.parameters() if parameter.requires_grad]

    @property
    def best_epoch(self) -> int:
        return min(range(len(self.history)), key=lambda epoch: self.history[epoch][1])

    def restore_best(self) -> None:
        """Put the best weights so far back into `subject`."""
        if self.best_weights:
            self.subject.load_state_dict(self.best_weights)

    def training_step(self, batch: Any, _index: int) -> Tensor:
        with parametrize.cached():
            loss = self.loss(batch)
        mean = torch.as_tensor(self.trainer.strategy.reduce(loss.detach().clone()))
        if not mean.isfinite():
            self._stop(f"The training loss became {mean.item()}: a rollout diverged")
        self._losses["train"].append(mean.item())
        return loss / mean.clamp(min=torch.finfo(mean.dtype).tiny)  # the gradient of log(loss): free of scale

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        if not nn.utils.clip_grad_norm_(parameters, 10.0).isfinite():
            self._stop("A gradient stopped being finite")

    def _stop(self, cause: str) -> None:
        raise TrainingError(
            f"{cause} in epoch {self.current_epoch + 1}. The weights that validated best are kept. "
            "Lower learning_rate or shorten the horizon."
        )

    def validation_step(self, batch: Any, _index: int) -> None:
        with parametrize.cached():
            self._losses["validation"].append(self.validation_loss(batch).item())

    def on_validation_epoch_end(self) -> None:
        means = {stage: sum(losses) / len(losses) for stage, losses in self._losses.items() if losses}
        self._losses = {"train": [], "validation": []}
        if "train" not in means and self.history:
            return
        validation = math.inf if math.isnan(means["validation"]) else means["validation"]
        validation = self.trainer.strategy.broadcast(validation)  # so that all processes stop together
        self.history.append((means.get("train"), validation))
        if self.best_epoch == len(self.history) - 1:
            self.best_weights = {name: value.clone() for name, value in self.subject.state_dict().items()}
        if not self.trainer.sanity_checking:
            self.log_dict({f"loss/{stage}": mean for stage, mean in means.items()}, batch_size=1)
        if len(self.history) - 1 - self.best_epoch >= self.settings.patience:
            self.trainer.should_stop = True

    def on_fit_end(self) -> None:
        self.restore_best()

    def configure_optimizers(self) -> Any:
        parameters = self.trained_parameters()
        if not parameters:
            raise ArgumentError(f"{type(self.subject).__name__} has nothing to train with these settings.")
        optimiser = torch.optim.Adam(parameters, self.settings.learning_rate, betas=(0.9, 0.99))
        total = self.settings.epochs * self.settings.batches

        def warm_cosine(step: int) -> float:
            return min(1, (step + 1) / (0.05 * total)) * (1 + math.cos(math.pi * min(1, step / total))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, warm_cosine)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["koopnet"] = {"history": self.history, "best_weights": self.best_weights}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["koopnet"]["history"]
        self.best_weights = checkpoint["koopnet"]["best_weights"]


class ModelTraining(BestKeeper):
    """Trains a fitted model on its multi-step error. Batches are `Windows`.

    With `settings.refit`, the matrices are not free parameters. Each batch solves for them by least squares,
    and the loss is differentiated through that solve (variable projection).
    """

    subject: Model
    settings: TrainingSettings

    def __init__(self, model: Model, train: Trajectories, settings: TrainingSettings) -> None:
        super().__init__(model, settings)
        if settings.refit and not isinstance(model, KoopmanModel):
            raise ArgumentError(f"refit is for Koopman models, not for {type(model).__name__}.")
        self.data, self.mode = train, model.resolve_mode(settings.mode)
        self.ridge = max(model.info.get("fit", {}).get("ridge", 0.0), 1e-10)
        self.criterion = RolloutLoss(
            model.layout, scoring_windows(train, settings.horizon).x, settings.robust
        )

    def trained_parameters(self) -> list[nn.Parameter]:
        parameters = super().trained_parameters()
        return [p for p in parameters if p is not self.subject.K] if self.settings.refit else parameters

    def loss(self, batch: Windows) -> Tensor:
        if self.settings.refit:
            arguments = (batch.x[:, 0], batch.u, self.mode)
            predicted = functional_call(self.subject, {"K": self._solve(batch)}, arguments)
        else:
            predicted = self.subject.forecast(batch, self.mode)
        # DDP averages over the processes, whose shares of a batch may differ by one window.
        share = 1 if team().size == 1 else len(batch.x) * team().size / self.settings.batch_size
        blind = batch.history.x[:, -1:].isnan().flatten(1).any(1)
        if blind.all() or not blind.any():
            return share * self.criterion(predicted, batch.x)
        # Windows without a history are down-weighted, so that their larger errors do not dominate.
        seeing, guessing = (self.criterion(predicted[rows], batch.x[rows]) for rows in (~blind, blind))
        weight = blind.double().mean() * (seeing / guessing).detach().nan_to_num(1.0).clamp(max=1) ** 2
        return share * ((1 - weight) * seeing + weight * guessing)

    def validation_loss(self, batch: Windows) -> Tensor:
        criterion = RolloutLoss(self.subject.layout, batch.x, self.settings.robust)
        return criterion(self.subject.forecast(batch, self.mode), batch.x)

    def _solve(self, batch: Windows) -> Tensor:
        model = self.subject
        assert isinstance(model, KoopmanModel)
        z = model.lift(batch.x * model.layout.signs(batch.x[:, :1]))
        regressors = model._fitted_regressors(z[:, :-1], batch.u).flatten(0, 1)
        gram, moment = regressors.T @ regressors, regressors.T @ z.diff(dim=1).flatten(0, 1)
        if team().size > 1:
            gram, moment = _SumOverProcesses.apply(gram), _SumOverProcesses.apply(moment)
        energy = gram.diagonal().detach()
        weights = torch.linalg.solve(
            gram + torch.diag(torch.where(energy > 0, self.ridge * energy, 1.0)), moment
        ).T
        return weights + torch.eye(*weights.shape).to(weights)

    def on_validation_epoch_start(self) -> None:
        if self.settings.refit and not self.trainer.sanity_checking:
            assert isinstance(self.subject, KoopmanModel)
            self.subject.set_increment(self.subject.least_squares(self.data).solve(self.ridge))


class _SumOverProcesses(torch.autograd.Function):
    """Every process's loss depends on the sum, so its gradient is a sum too."""

    @staticmethod
    def forward(_context: Any, value: Tensor) -> Tensor:
        total = value.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return _SumOverProcesses.forward(context, *gradients)
