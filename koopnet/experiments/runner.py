"""From a config to a folder of results."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from koopnet._files import PathLike
from koopnet.experiments.config import Experiment, load_config
from koopnet.experiments.folder import RunFolder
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
        out: The folder for the results.
        overwrite: Move an earlier run in `out` aside, to OUT.old-N.
        resume: Go on with an interrupted run in `out`.
        quiet: Print nothing.
    """
    config = config if isinstance(config, Experiment) else load_config(config)
    with seeded(config.seed, "check"):
        config.check()
    folder = RunFolder(out, config, Console(quiet=quiet), overwrite, resume)
    try:
        with seeded(config.seed, "run"):
            metrics = config.run(folder)
        folder.write_json("metrics.json", metrics)
    finally:
        folder.close()
    folder.say(f"Results are in {folder.path}. To compare them: tensorboard --logdir {folder.path}")
    return metrics
