"""The default of `koopnet fit` on held-out episodes of public logs, beside tuned pykoop and pykoopman.

Usage: python scripts/benchmarks/logs.py FOLDER [soft_robot] [qube], with KOOPNET_DATA set. Runs go in FOLDER.
"""

import os
import sys
from pathlib import Path

import numpy as np
import peer_models
import torch
from harness import in_pykoopman

import koopnet
from koopnet.data import History, Trajectories, Windows, read_logs
from koopnet.experiments import load_config, run
from koopnet.experiments.logs.records import held_out_windows
from koopnet.report import Score, score

HISTORY = max(peer_models.DELAYS)


def cases(data: Path) -> dict[str, tuple[dict, list[Path], dict]]:
    """The config of each fit, and the test logs with the settings that differ for them."""
    first, second = sorted((data / "qube").glob("*.csv"))
    arm = {"logs": [str(data / "soft_robot")], "read": {"state": "y", "input": "u", "part": "train[0:10]"}}
    pendulum = {"logs": [str(first)], "read": {"state": "theta,alpha", "input": "plant_input"}}
    return {
        "soft_robot": (arm, [data / "soft_robot"], {"part": "train[10:13]"}),
        "qube": (pendulum, [second], {}),
    }


def rows(data: Trajectories) -> np.ndarray:
    gap = np.full((1, data.x.shape[1] + data.u.shape[1]), np.nan)
    return np.vstack([piece for x, u in data for piece in (np.c_[x[:-1], u], gap)])


def with_history(windows: Windows) -> Windows:
    """The peers need a whole history, so every model is scored where there is one."""
    whole = windows.history.x.isfinite().all(-1).all(-1)
    return Windows(windows.x[whole], windows.u[whole], History(*(past[whole] for past in windows.history)))


def stretches(windows: Windows) -> np.ndarray:
    u = torch.cat([windows.history.u, windows.u, windows.u[:, -1:]], 1)
    return torch.cat([torch.cat([windows.history.x, windows.x], 1), u], -1).numpy()


def compare(name: str, folder: Path) -> None:
    values, logs, changes = cases(Path(os.environ["KOOPNET_DATA"]))[name]
    config = load_config({"kind": "log", **values})
    if not (folder / "metrics.json").exists():
        run(config, folder, resume=folder.exists())
    sets, own = config.read_sets()
    signature = sets["train"].trajectories.signature
    tests = with_history(
        held_out_windows(read_logs(logs, own.read.updated(changes), signature), own.horizon, HISTORY)
    )
    data = {
        "train": rows(sets["train"].trajectories),
        "validation": rows(sets["validation"].trajectories),
        "checks": stretches(
            with_history(sets["validation"].trajectories.windows(own.horizon, 10, HISTORY, 200))
        ),
        "tests": stretches(tests),
        "sizes": np.array([signature.layout.size, own.horizon]),
    }
    scores = {
        f"koopnet {model}": score(koopnet.load(folder / f"{model}.safetensors"), tests)
        for model in ("koopman", "lifted", "lifted-inputs", "edmd", "nn", "lti")
        if (folder / f"{model}.safetensors").exists()
    }
    for peer, found in (
        ("pykoop", peer_models.pykoop_side(**data)),
        ("pykoopman", in_pykoopman(peer_models.__file__, "pykoopman_side", **data)),
    ):
        predicted = torch.cat([tests.x[:, :1], torch.from_numpy(found["x"])], 1)
        scores[f"{peer} ({found['choice']})"] = Score(signature, predicted, tests.x)
    scores["hold"] = score(koopnet.models.HoldModel(signature), tests)
    print(f"\n{name}: {len(tests.x)} windows of {own.horizon} steps\n")
    print("| Model | RMS | Mean at the end | vs hold |\n|---|---|---|---|")
    for model, result in scores.items():
        print(
            f"| {model} | {result.rms['state']:.3g} | {result.final['state']:.3g} | {result.relative:.3g} |"
        )


if __name__ == "__main__":
    if len(sys.argv) < 2 or "KOOPNET_DATA" not in os.environ:
        sys.exit(__doc__)
    for case in sys.argv[2:] or ("soft_robot", "qube"):
        compare(case, Path(sys.argv[1]) / case)
