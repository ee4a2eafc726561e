"""From a config to a folder of results."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rich.console import Console

from koopnet._files import PathLike
from koopnet.experiments.config import Experiment, load_config
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.processes import launched
from koopnet.experiments.seeds import seeded


def run(
    config: Experiment | PathLike | Mapping[str, Any],
    out: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Run an experiment, and return what it wrote to `metrics.json`.

    Args:
        config: What `load_config` takes or returns.
        out: The folder for the results. Of several machines, only the first writes to it.
        overwrite: Move an earlier run in `out` aside, to OUT.old-N.
        resume: Go on with an interrupted run in `out`.
        quiet: Print nothing.
    """
    config = config if isinstance(config, Experiment) else load_config(config)
    check(config)
    console, leads = Console(quiet=quiet), config.distributed.first_rank() == 0
    folder = RunFolder(out, config, console, overwrite, resume) if leads else None
    with (
        TemporaryDirectory(prefix="koopnet-") as scratch,
        launched(config.distributed, config.model_dump(mode="json"), Path(scratch)),
    ):
        metrics = _execute(config, folder) if folder else follow(config, Path(scratch) / "process")
    if folder:
        folder.say(f"Results are in {folder.path}. To compare them: tensorboard --logdir {folder.path}")
    else:
        console.print("This machine's share is done. The results are on machine 0.", highlight=False)
    return metrics


def check(config: Experiment) -> None:
    """Find a config's mistakes, before any work is done."""
    with seeded(config.seed, "check"):
        config.check()


def follow(config: Experiment, scratch: Path) -> dict[str, Any]:
    """Take part in a run whose results another process keeps."""
    return _execute(config, _UnkeptFolder(scratch, config, Console(quiet=True)))


class _UnkeptFolder(RunFolder):
    def figure(self, *_: Any, **__: Any) -> None:
        """Nobody would see it, and rendering is slow."""


def _execute(config: Experiment, folder: RunFolder) -> dict[str, Any]:
    try:
        with seeded(config.seed, "run"):
            metrics = config.run(folder)
        folder.write_json("metrics.json", metrics)
    finally:
        folder.close()
    return metrics
