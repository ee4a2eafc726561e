"""One TensorBoard run per model. Tags never hold the model's name, so runs line up."""

import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from koopnet.report.metrics import Score


class Board:
    """The TensorBoard run in one folder. Opening it drops what an interrupted attempt wrote there."""

    def __init__(self, folder: Path) -> None:
        for stale in folder.glob("events.out.tfevents.*"):
            stale.unlink()
        self._writer = SummaryWriter(str(folder), flush_secs=5)

    def scalar(self, tag: str, value: float | None, step: int = 0) -> None:
        """Log a value, unless it is missing or infinite."""
        if value is not None and math.isfinite(value):
            self._writer.add_scalar(tag, value, step)

    def curve(self, tag: str, values: Iterable[float], first_step: int = 0) -> None:
        """Log values at successive steps."""
        for step, value in enumerate(values, first_step):
            self.scalar(tag, float(value), step)

    def image(self, tag: str, png: bytes) -> None:
        """Log a rendered figure."""
        self._writer.add_image(tag, imread(io.BytesIO(png))[..., :3], 0, dataformats="HWC")

    def hyperparameters(self, values: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """Fill this run's row of the HParams table, and log the metrics beside it."""
        flat = {key: v if isinstance(v, bool | int | float | str) else str(v) for key, v in values.items()}
        for summary in hparams(flat, dict(metrics)):  # add_hparams would open a second run
            self._writer._get_file_writer().add_summary(summary)
        for tag, value in metrics.items():
            self.scalar(tag, value)

    def score(self, score: Score, values: Mapping[str, Any]) -> None:
        """Log a model's test errors, their growth with the horizon, and its hyperparameters."""
        for part, error in score.errors.items():
            self.curve(f"error_against_horizon/{part}", error[:, 1:].square().mean(0).sqrt().tolist(), 1)
        metrics = {f"test/{part}_rms": value for part, value in score.rms.items()}
        self.hyperparameters(values, {**metrics, "test/relative": score.relative})

    def close(self) -> None:
        self._writer.close()
