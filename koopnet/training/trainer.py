"""Lightning's trainer, set up to be quiet, to resume exactly, and to keep the best weights."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningDataModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from koopnet._distributed import team
from koopnet._files import PathLike, write_atomically
from koopnet.data import Trajectories
from koopnet.errors import CheckpointError
from koopnet.models import KoopmanModel, Model
from koopnet.models.fitting.scoring import choose_mode
from koopnet.training._strategy import KeepSigterm, placement
from koopnet.training.modules import BestKeeper, ModelTraining
from koopnet.training.settings import TrainingSettings
from koopnet.training.windows import WindowData

Observer = Callable[[int, float | None, float], None]
"""Receives (epoch, training loss, validation loss) once for each entry of a module's `history`."""


def train(
    model: Model,
    training: Trajectories,
    validation: Trajectories,
    settings: TrainingSettings | None = None,
    *,
    seed: int = 0,
    resume_file: PathLike | None = None,
    observer: Observer | None = None,
) -> Model:
    """Train a model, after its `fit`, on multi-step error. It ends with the weights that validated best.

    Args:
        model: Changed in place, and returned.
        training: The data to train on.
        validation: The data that stops training, and chooses the weights and the default mode.
        settings: The horizon and the budget. Unless they give `refit`, it is on for a Koopman model with
            learned observables, if a batch has enough steps to fit its matrices.
        seed: Fixes the batches.
        resume_file: A `.ckpt` file, rewritten after each epoch. If it exists, training goes on from it.
        observer: Called after each epoch.

    Raises:
        TrainingError: The loss stopped being finite. The model keeps its best weights.
    """
    settings = settings or TrainingSettings()
    if "refit" not in settings.model_fields_set and _suits_refit(model, settings):
        settings = settings.model_copy(update={"refit": True})
    model.check_data(training, validation)
    data = WindowData(training, validation, settings, seed, model.delays)
    with nullcontext() if settings.refit else model.conditioned(training):
        module = ModelTraining(model, training, settings)
        optimise(module, data, resume_file=resume_file, observer=observer)
    model.info["training"] = {"epochs": len(module.history) - 1, "best_epoch": module.best_epoch}
    choose_mode(model, data.validation)
    return model


def _suits_refit(model: Model, settings: TrainingSettings) -> bool:
    return (
        isinstance(model, KoopmanModel)
        and any(parameter.requires_grad for parameter in model.observables.parameters())
        and settings.batch_size * settings.horizon >= 8 * model.K.shape[1]
    )


def optimise(
    module: BestKeeper,
    data: LightningDataModule,
    *,
    resume_file: PathLike | None = None,
    observer: Observer | None = None,
) -> None:
    """Run a module's training. However it ends, the module's subject is left with its best weights."""
    path = None if resume_file is None else Path(resume_file)
    progress = team().agree(path.read_bytes() if path and path.exists() else None)  # only the first has it
    with _quiet():
        trainer = Trainer(
            **placement(team(), module.settings.accelerator, [_SafeCheckpointIO(progress)]),
            max_epochs=module.settings.epochs,
            num_sanity_val_steps=-1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,
            callbacks=[KeepSigterm(), _AfterEpoch(path, observer)],
        )
        try:
            trainer.fit(module, data, ckpt_path=None if progress is None else path, weights_only=True)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit, which callers cannot tell apart
                raise KeyboardInterrupt from None
            raise
        finally:
            module.restore_best()


class _AfterEpoch(Callback):
    def __init__(self, path: Path | None, observer: Observer | None) -> None:
        self.path, self.observer, self.reported = path, observer, 0

    def _report(self, module: BestKeeper) -> None:
        if self.observer is not None:
            for epoch in range(self.reported, len(module.history)):
                self.observer(epoch, *module.history[epoch])
        self.reported = len(module.history)

    def on_fit_end(self, _trainer: Trainer, pl_module: Any) -> None:
        self._report(pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.path is not None and not trainer.should_stop:
            trainer.save_checkpoint(self.path, weights_only=False)
        self._report(pl_module)


class _SafeCheckpointIO(TorchCheckpointIO):
    def __init__(self, progress: bytes | None) -> None:
        super().__init__()
        self.progress = progress

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:  # noqa: ARG002
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_atomically(path, buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            return torch.load(io.BytesIO(self.progress or b""), map_location="cpu", weights_only=True)
        except Exception as failure:
            raise CheckpointError(
                f"Cannot resume from {path}: it is damaged. Delete it to train afresh."
            ) from failure


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
