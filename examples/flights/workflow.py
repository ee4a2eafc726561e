"""What the examples share: record logs, run `koopnet fit` and `koopnet control --tune`, and fly the result.

koopnet sees the logs and nothing else. The simulators serve only to write them, and to score the flights.
"""

import argparse
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import koopnet
from koopnet.cli import main as koopnet_command

Policy = Callable[[np.ndarray, int], np.ndarray]
"""From a measurement and the number of the step to an input."""


class Task(NamedTuple):
    """Something to fly, and how it is scored.

    Attributes:
        name: What tables call it.
        seconds: The length of a flight.
        scored: The last seconds, over which the RMS error is taken.
        flags: For `koopnet control`, beside the plant's limits.
        sensors: The columns of a measurement that the controller gets.
        path: Positions (k, 3) at times (k,), to follow from rest in place of holding the target.
    """

    name: str
    seconds: float
    scored: float
    flags: str = ""
    sensors: slice | list[int] = slice(None)
    path: Callable[[np.ndarray], np.ndarray] | None = None


class Plant:
    """A simulator with noisy sensors, and a simple pilot. An instance is one flight from a random start."""

    name: str
    dt: float
    roles: str  # the flags of `koopnet fit`, in the order of a measurement and then the inputs
    limits: tuple[float, float]
    tasks: tuple[Task, ...]
    unit: str
    lost: float  # the error at which a flight is given up
    flights, rows = 4, 1000  # of the log
    dither, dither_hold = 0.0, 4

    def __init__(self, random: np.random.Generator, task: Task | None) -> None:
        """Draw a start for this task, or with None for a flight of the log."""
        self.random, self.task = random, task

    def measure(self) -> np.ndarray:
        raise NotImplementedError

    def apply(self, u: np.ndarray) -> None:
        """Hold an input for one step."""
        raise NotImplementedError

    def pilot(self, y: np.ndarray, step: int) -> np.ndarray:
        """The simple controller. It flies the task, or with no task a course that explores the plant."""
        raise NotImplementedError

    def error(self, step: int) -> float:
        """The true distance from what the task asks, in `unit`."""
        raise NotImplementedError


def record(kind: type[Plant], folder: Path, share: float = 1.0) -> None:
    """Write the pilot's flights as CSV files, with a random dither added to its inputs."""
    folder.mkdir(parents=True, exist_ok=True)
    columns = kind.roles.split()[1::2]
    header = ",".join(["t", *columns])
    flights = max(1, round(share * kind.flights))
    rows = round(share * kind.flights * kind.rows / flights)
    for flight in range(flights):
        plant, table = kind(np.random.default_rng(flight), None), []
        size = (rows // kind.dither_hold + 1, len(columns[-1].split(",")))
        dither = plant.random.uniform(-kind.dither, kind.dither, size).repeat(kind.dither_hold, 0)
        for step in range(rows):
            y = plant.measure()
            u = np.clip(plant.pilot(y, step) + dither[step], *kind.limits)
            table.append([step * kind.dt, *y, *u])
            plant.apply(u)
        np.savetxt(folder / f"flight-{flight}.csv", table, "%.9g", ",", header=header, comments="")


def command(*words: object) -> int:
    """Show a `koopnet` command, run it, and return its exit status."""
    line = [str(word) for word in words]
    print("\n$ koopnet", *line, flush=True)
    begun, status = time.monotonic(), koopnet_command(line)
    print(f"That took {time.monotonic() - begun:.0f} s.")
    return status


def fit(kind: type[Plant], out: Path, *options: str, share: float = 1.0) -> None:
    """Record the logs and fit models to them, unless `out` holds those already."""
    if not (out / "fit" / "metrics.json").exists():
        record(kind, out / "logs", share)
        if command("fit", out / "logs", *kind.roles.split(), "--out", out / "fit", "--overwrite", *options):
            sys.exit(2)


def tune(kind: type[Plant], task: Task, out: Path, model: str = "koopman") -> Path | None:
    """The tuned controller's file, or None if `--tune` refuses. Tasks with the same flags share one."""
    first = next(other for other in kind.tasks if other.flags == task.flags)
    file = out / f"{model}-{first.name.replace(' ', '-')}.safetensors"
    flags = ["--input-limits", "{}:{}".format(*kind.limits), *task.flags.split(), "--out", file]
    if not file.exists():
        command("control", out / "fit" / f"{model}.safetensors", "--tune", *flags)
    return file if file.exists() else None


def fly(kind: type[Plant], task: Task, file: Path | None, starts: int) -> np.ndarray:
    """Errors (starts, steps) under a saved controller, or with None the pilot. NaN follows a lost flight."""
    errors = np.full((starts, round(task.seconds / kind.dt)), np.nan)
    controller = None if file is None else koopnet.load(file)
    if controller is not None and shutil.which("cc"):
        controller = koopnet.native(controller)
    for start, row in enumerate(errors):
        plant = kind(np.random.default_rng(1000 + start), task)
        policy = plant.pilot if controller is None else _policy(controller, task)
        for step in range(len(row)):
            if (error := plant.error(step)) > kind.lost:
                break
            row[step] = error
            plant.apply(np.clip(policy(plant.measure(), step), *kind.limits))
    return errors


def _policy(controller: koopnet.control.Controller, task: Task) -> Policy:
    controller.reset()
    if task.path is None:
        return lambda y, _step: controller(y[task.sensors])
    ahead = np.arange(1, 201)
    return lambda y, step: controller(
        y[task.sensors], reference={"position": task.path((step + ahead) * controller.dt)}
    )


def score(kind: type[Plant], task: Task, errors: np.ndarray) -> str:
    """The worst flight's RMS error, or how many were lost."""
    rms = np.sqrt(np.mean(errors[:, -round(task.scored / kind.dt) :] ** 2, 1))
    lost = int(np.isnan(rms).sum())
    return f"{lost} of {len(rms)} lost" if lost else f"{rms.max():.3g} {kind.unit}"


def main(kind: type[Plant]) -> None:
    """Run one plant's example, from its logs to a plot of its flights."""
    parser = argparse.ArgumentParser(description=sys.modules[kind.__module__].__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs") / kind.name, help="the folder for results")
    parser.add_argument("--starts", type=int, default=20, help="the number of flights for each task")
    parser.add_argument("--share", type=float, default=1.0, help="record this share of the usual logs")
    arguments, options = parser.parse_known_args()
    fit(kind, arguments.out, *options, share=arguments.share)
    figure = Figure(figsize=(max(6, 4.5 * len(kind.tasks)), 3.6), layout="constrained")
    for task, panel in zip(kind.tasks, figure.subplots(1, len(kind.tasks), squeeze=False)[0], strict=True):
        if (file := tune(kind, task, arguments.out)) is None:
            sys.exit(2)
        for label, source, colour in (("simple pilot", None, "0.65"), ("koopnet", file, "C0")):
            errors = fly(kind, task, source, arguments.starts)
            print(f"{task.name}, {label}: {score(kind, task, errors)}")
            lines = panel.semilogy(kind.dt * np.arange(errors.shape[1]), errors.T, color=colour, lw=0.6)
            lines[0].set_label(f"{label}: {score(kind, task, errors)}")
        panel.set(title=f"{kind.name}: {task.name}", xlabel="time (s)", ylabel=f"error ({kind.unit})")
        panel.legend(loc="upper right")
    figure.savefig(arguments.out / "flights.png", dpi=100)
    print(f"The flights are plotted in {arguments.out / 'flights.png'}.")
