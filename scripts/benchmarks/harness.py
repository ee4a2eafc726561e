"""What a case is made of. pykoopman's environment imports this too, so it needs NumPy alone.

A case is a file in cases/ whose `rows()` yields `Row`s and `Growth`s. Files that start with _ are helpers.
"""

import ctypes
import gc
import os
import re
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

CLOCK_VARIABLE = "KOOPNET_BENCHMARK_CLOCK"
clock = time.process_time if os.environ.get(CLOCK_VARIABLE) == "cpu" else time.perf_counter
_PYKOOPMAN = Path(__file__).resolve().parents[2] / ".venv-pykoopman" / "bin" / "python"


@dataclass(frozen=True)
class Timing:
    """The seconds that each of several calls took, and the bytes that one needed if that was measured."""

    samples: np.ndarray
    memory: float | None = None

    @property
    def median(self) -> float:
        return float(np.median(self.samples))

    @property
    def p99(self) -> float:
        return float(np.quantile(self.samples, 0.99, method="higher"))

    @property
    def worst(self) -> float:
        return float(np.max(self.samples))


@dataclass(frozen=True)
class Row:
    """One job, done by koopnet and by its peers. The ratio is the best peer's figure over koopnet's.

    Attributes:
        work: The job, in a few words.
        ours: koopnet's timing.
        peers: Each peer's timing, by name.
        target: The ratio aimed for, if any.
        accuracy: The measured errors, in a few words.
        matched: Whether koopnet is as accurate as the peers. If not, the target is not met.
        statistic: Which figure is compared.
    """

    work: str
    ours: Timing
    peers: Mapping[str, Timing]
    target: float | None
    accuracy: str
    matched: bool
    statistic: Literal["median", "p99", "worst", "memory"] = "median"


@dataclass(frozen=True)
class Growth:
    """koopnet on one job, and on the same with ten times the `grown`."""

    work: str
    grown: str
    small: Timing
    large: Timing


def measure(
    call: Callable[[], Any], seconds: float = 1.0, least: int = 3, warmup: int = 1, memory: bool = False
) -> Timing:
    """Time `call` at least `least` times, and for about `seconds`. `memory` costs one more call."""
    for _ in range(warmup):
        call()
    samples, total = [], 0.0
    while len(samples) < least or total < seconds:
        start = clock()
        call()
        samples.append(clock() - start)
        total += samples[-1]
    return Timing(np.array(samples), peak_memory(call) if memory else None)


def measure_in_turn(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Time the calls in alternating short spells, so that a drift in the machine's speed meets them all."""
    spells = [
        {name: measure(call, 0.3, least=1, warmup=0) for name, call in calls.items()} for _ in range(rounds)
    ]
    return {name: Timing(np.concatenate([spell[name].samples for spell in spells])) for name in calls}


def measure_each(call: Callable[[Any], Any], arguments: Iterable[Any]) -> tuple[Timing, list[Any]]:
    """Time `call` once on each argument in turn, as for the states of a closed loop. Also its results."""
    samples, results = [], []
    for argument in arguments:
        start = clock()
        result = call(argument)
        samples.append(clock() - start)
        results.append(result)
    return Timing(np.array(samples)), results


def peak_memory(call: Callable[[], Any]) -> float:
    """The peak of resident memory during `call`, in bytes above its level at the start. Linux only."""

    def resident(field: str) -> float:
        return 1024 * float(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before = resident("VmRSS")
    call()
    return resident("VmHWM") - before


def in_pykoopman(file: Path | str, function: str, **arrays: Any) -> dict[str, np.ndarray]:
    """Call a function of `file` in pykoopman's environment. It takes arrays, and returns a dict of them."""
    if not _PYKOOPMAN.exists():
        raise ModuleNotFoundError("No module named 'pykoopman'", name="pykoopman")
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "arrays.npz"
        np.savez(exchange, **arrays)
        subprocess.run([_PYKOOPMAN, "-W", "ignore", __file__, file, function, exchange], check=True)
        return dict(np.load(exchange))


if __name__ == "__main__":
    _, script, name, path = sys.argv
    np.savez(path, **runpy.run_path(script)[name](**dict(np.load(path))))
