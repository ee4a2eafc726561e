"""`koopnet fit --free-run`, with its defaults, on the benchmarks of nonlinearbenchmark.org.

Usage: python scripts/benchmarks/identification.py FOLDER [BENCHMARK...], with KOOPNET_DATA set.
Each benchmark is fitted with three seeds. Runs go in FOLDER, and those that are finished are kept.
"""

import json
import os
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

import koopnet
from koopnet.errors import DivergenceError
from koopnet.experiments import load_config, run

SEEDS = (0, 1, 2)


class Benchmark(NamedTuple):
    """Its training files, its groups of test files, the samples that a model sees, and the error's unit."""

    train: str
    tests: dict[str, str]
    seen: int
    unit: str
    scale: float


BENCHMARKS = {
    "silverbox": Benchmark(
        "train.csv", {"multisine": "test.csv", "arrow": "test_arrow_full.csv"}, 50, "mV", 1e3
    ),
    "wiener_hammerstein": Benchmark("train.csv", {"": "test.csv"}, 50, "mV", 1e3),
    "cascaded_tanks": Benchmark("train.csv", {"": "test.csv"}, 50, "V", 1.0),
    "emps": Benchmark("train.csv", {"": "test.csv"}, 20, "mm", 1e3),
    "mirror": Benchmark(
        "train", {f"{mV} mV": f"test/{mV}mV_*.csv" for mV in (100, 200, 300)}, 100, "µm", 1.0
    ),
}


def columns(file: Path, letter: str) -> list[str]:
    with file.open() as text:
        return [name for name in text.readline().strip().split(",") if name.startswith(letter)]


def fitted(source: Path, benchmark: Benchmark, seed: int, folder: Path) -> float:
    """Run the fit unless it is done, and return its processor time. The test files are only scored on."""
    if not (timing := folder / "seconds.json").exists():
        tests = sorted(source.glob(next(iter(benchmark.tests.values()))))
        read = {"time": "time", "state": columns(tests[0], "y"), "input": columns(tests[0], "u")}
        logs = {"logs": [str(source / benchmark.train)], "test": [str(file) for file in tests]}
        start = time.process_time()
        run(
            load_config({"kind": "log", "free_run": True, "read": read, "seed": seed, **logs}),
            folder,
            overwrite=True,
        )
        timing.write_text(json.dumps(time.process_time() - start))
    return json.loads(timing.read_text())


def error(model: koopnet.models.Model, files: list[Path], seen: int) -> float:
    """The mean over records and outputs of the RMS error of one free run, on the files as they are."""
    errors = []
    for file in files:
        rows = np.genfromtxt(file, delimiter=",", names=True)
        y, u = (np.column_stack([rows[name] for name in columns(file, letter)]) for letter in "yu")
        try:
            simulated = model.simulate(u[seen:], history=(y[:seen], u[:seen]))
        except DivergenceError:
            return np.inf
        errors.append(np.sqrt(np.mean((simulated - y[seen:]) ** 2, 0)))
    return float(np.mean(errors))


def table_rows(name: str, folder: Path) -> list[str]:
    benchmark, source = BENCHMARKS[name], Path(os.environ["KOOPNET_DATA"]) / "sysid" / name
    runs = [folder / f"{name}-{seed}" for seed in SEEDS]
    seconds = max(fitted(source, benchmark, seed, own) for seed, own in zip(SEEDS, runs, strict=True))
    metrics, rows = [json.loads((own / "metrics.json").read_text()) for own in runs], []
    for test, pattern in benchmark.tests.items():
        cells = [f"{name} {test} ({benchmark.unit})"]
        for file, key in (("koopman", "best"), ("lifted", "best_lifted_once")):
            models = (koopnet.load(own / f"{file}.safetensors") for own in runs)
            errors = [
                benchmark.scale * error(m, sorted(source.glob(pattern)), benchmark.seen) for m in models
            ]
            families = ", ".join(dict.fromkeys(own[key] for own in metrics))
            cells += [f"{median(errors):.3g} ({min(errors):.3g} to {max(errors):.3g})", families]
        rows.append(f"| {' | '.join(cells)} | {seconds:.0f} |")
    return rows


if __name__ == "__main__":
    if len(sys.argv) < 2 or "KOOPNET_DATA" not in os.environ or not set(sys.argv[2:]) <= set(BENCHMARKS):
        sys.exit(f"{__doc__}The benchmarks are {', '.join(BENCHMARKS)}.")
    lines = [row for name in sys.argv[2:] or BENCHMARKS for row in table_rows(name, Path(sys.argv[1]))]
    print("\n| Benchmark | Winner: median (range) | Family | Best lifted once | Family | Longest fit (s) |")
    print("|---|---|---|---|---|---|", *lines, sep="\n")
