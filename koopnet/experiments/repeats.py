"""One experiment under several seeds, with the mean and spread of its figures."""

import json
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rich.console import Console

from koopnet._files import PathLike, write_atomically
from koopnet.errors import ConfigError
from koopnet.experiments.config import Experiment, load_config
from koopnet.experiments.folder import check_output_folder
from koopnet.experiments.runner import run
from koopnet.report.tables import table

SUMMARY = "summary.json"


def run_seeds(
    config: Experiment,
    seeds: Sequence[int],
    out: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    quiet: bool = False,
) -> dict[str, dict[str, Any]]:
    """`run` a config into OUT/seed-N for each seed. Returns what it writes to OUT/summary.json.

    That maps each number in `metrics.json`, by its path, to its values, mean and sample standard deviation.
    The last two are null if a seed has no value, as when its model diverged.
    """
    if len(set(seeds)) != len(seeds) or len(seeds) < 2:
        raise ConfigError(f"Give two or more different seeds; got {list(seeds)}.")
    values = config.model_dump(mode="json")
    runs = {Path(out) / f"seed-{seed}": load_config(values, {"seed": seed}) for seed in seeds}
    if config.distributed.machines > 1:
        raise ConfigError("Several seeds run on one machine. Across machines, start each seed by itself.")
    for folder, seeded in runs.items():
        check_output_folder(folder, seeded, overwrite, resume)
    results = []
    for folder, seeded in runs.items():
        if not (resume and (folder / "metrics.json").exists()):
            run(seeded, folder, overwrite=overwrite, resume=resume, quiet=quiet)
        results.append(dict(_numbers(json.loads((folder / "metrics.json").read_text()), "")))
    summary = {}
    for key in dict.fromkeys(key for result in results for key in result):
        found = [result[key] for result in results if key in result]
        whole = len(found) == len(results)
        summary[key] = {
            "mean": statistics.fmean(found) if whole else None,
            "std": statistics.stdev(map(float, found)) if whole else None,
            "values": [result.get(key) for result in results],
        }
    write_atomically(Path(out) / SUMMARY, json.dumps({"seeds": list(seeds), "metrics": summary}, indent=2))
    shown = [key for key in summary if "/rms/" in key or key.startswith("controllers/")] or list(summary)
    rows = [
        [key, *("missing" if summary[key][s] is None else summary[key][s] for s in ("mean", "std"))]
        for key in shown
    ]
    Console(quiet=quiet).print(
        table(f"Over {len(seeds)} seeds; more in {Path(out) / SUMMARY}", ["", "mean", "std"], rows)
    )
    return summary


def _numbers(node: Any, path: str) -> Iterator[tuple[str, float]]:
    if isinstance(node, dict):
        for key, item in node.items():
            yield from _numbers(item, f"{path}/{key}" if path else key)
    elif isinstance(node, int | float):
        yield path, node
