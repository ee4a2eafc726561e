"""Windows of trajectories, as a Lightning data module."""

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader

from koopnet._distributed import team
from koopnet.data import History, Trajectories, Windows
from koopnet.errors import ArgumentError
from koopnet.models.fitting.scoring import scoring_windows
from koopnet.training.settings import TrainingSettings

_WITHOUT_HISTORY = 0.25  # of the training windows, so that a model with delays also learns to do without


class WindowData(LightningDataModule):
    """Random training windows, and fixed validation windows.

    A batch depends on the seed and the epoch alone, so a resumed run sees what an unbroken one would.
    Within `distributed()`, the processes divide each batch among them.
    """

    def __init__(
        self,
        train: Trajectories,
        validation: Trajectories,
        settings: TrainingSettings,
        seed: int = 0,
        delays: int = 0,
    ) -> None:
        super().__init__()
        self.train, self.settings, self.seed, self.delays = train, settings, seed, delays
        self.team = team()
        if settings.batch_size < self.team.size:
            raise ArgumentError(f"batch_size must be at least the number of processes, {self.team.size}.")
        self.starts = train.starts(settings.horizon)
        self.spread = settings.input_offset * torch.from_numpy(train.u[self.starts].numpy().std(0))
        self.validation = scoring_windows(validation, settings.validation_horizon, delays)

    def _batch(self, index: int) -> Windows:
        epoch = 0 if self.trainer is None else self.trainer.current_epoch
        random, size = np.random.default_rng([self.seed, epoch, index]), self.settings.batch_size
        own = slice(self.team.rank, None, self.team.size)
        picks = torch.from_numpy(random.integers(len(self.starts), size=size)[own])
        windows = self.train.cut(self.starts[picks], self.settings.horizon, self.delays)
        forgotten = torch.from_numpy(random.random(size)[own] < _WITHOUT_HISTORY)
        for past in windows.history:
            past[forgotten] = torch.nan
        offsets = torch.from_numpy(random.normal(size=(size, 1, len(self.spread)))[own]) * self.spread
        return Windows(
            windows.x, windows.u + offsets, History(windows.history.x, windows.history.u + offsets)
        )

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self.settings.batches), batch_size=None, collate_fn=self._batch)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader:
        return DataLoader([self.validation], batch_size=None)  # type: ignore[arg-type]
