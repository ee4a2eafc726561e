"""Verification of a schedule with independent integrators, and from perturbed initial states."""

from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import PositiveFloat, PositiveInt
from scipy.integrate import solve_ivp

from koopnet._settings import Settings
from koopnet.control import closed_loop
from koopnet.control.laws.schedule import Schedule
from koopnet.control.loop import run_loop
from koopnet.errors import SimulationError
from koopnet.experiments.three_body.propagator import FINE, Propagator, advance
from koopnet.experiments.three_body.task import Outcome, Task
from koopnet.systems.three_body import ThreeBody

_PERIAPSIS_ACCURACY = 0.004  # samples a periapsis to within a few metres of altitude


class Flight(NamedTuple):
    """States (T + 1, 4), inputs (T, 2), and the phase (T,) that gave each. A crash ends it early."""

    x: np.ndarray
    u: np.ndarray
    phase: np.ndarray


def fly_with_scipy(system: ThreeBody, controller: Schedule, start: np.ndarray, steps: int) -> Flight:
    """The closed loop under SciPy's eighth-order method."""

    def field(_time: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.concatenate([x[2:], system.acceleration(*x.tolist()) + u])

    def decide(_step: int, x: np.ndarray) -> np.ndarray:
        u = controller(x)
        phases.append(int(controller.phase))  # type: ignore[arg-type]
        return u

    def advance_step(x: np.ndarray, u: np.ndarray) -> np.ndarray | None:
        path = solve_ivp(field, (0, dt), x, "DOP853", args=(u,), rtol=1e-12, atol=1e-13, first_step=dt).y.T
        under = (system.altitudes(path) <= 0).any(-1)
        return None if under[0] else path[under.argmax() if under.any() else -1]

    phases, dt = list[int](), controller.dt
    controller.reset()
    x, u = run_loop(decide, advance_step, start, steps)
    return Flight(x, u, np.array(phases[: len(u)]))


def evaluate(system: ThreeBody, task: Task, x: np.ndarray, u: np.ndarray) -> Outcome:
    """How one flight did. Each step is flown again, finely, for its lowest altitude."""
    x, u = x[: task.steps + 1], u[: task.steps]
    spans = np.append(np.full(len(u), task.dt), 0.0)
    lowest = advance(system, x.T.copy(), np.pad(u, ((0, 1), (0, 0))).T, spans, _PERIAPSIS_ACCURACY).min()
    thrust, distances = np.linalg.norm(u, axis=-1), np.linalg.norm(x[:, :2] - task.position(system), axis=-1)
    furthest = distances[task.first_step :].max() if len(u) == task.steps and lowest > 0 else np.inf
    delta_v = thrust.sum() * task.dt * system.speed
    return Outcome(*np.array([delta_v, furthest, lowest * system.distance / 1e3, thrust.max()]))


def fly_with_library(system: ThreeBody, task: Task, controller: Schedule) -> Outcome:
    """How the closed loop does under the plant's own adaptive integrator."""
    try:
        return evaluate(system, task, *closed_loop(system, controller, np.array(task.start), task.steps))
    except SimulationError:
        return Outcome(*np.array([np.inf, np.inf, 0.0, np.inf]))


class RobustnessSettings(Settings):
    """Flights from perturbed starts.

    Attributes:
        sizes: Standard deviations of the Gaussian error in each component of the start.
        starts: How many of each size.
    """

    sizes: list[PositiveFloat] = [1e-6, 1e-4]  # noqa: RUF012
    starts: PositiveInt = 100

    @torch.no_grad()
    def measure(
        self, system: ThreeBody, task: Task, controller: Schedule, rng: np.random.Generator
    ) -> dict[str, dict[str, Any]]:
        """By size: the shares that arrive and that do so within the budget, and the Δv of all that arrive."""
        if not self.sizes:
            return {}
        starts = np.concatenate([task.perturbed(size, self.starts, rng) for size in self.sizes])
        propagator = Propagator(system, task, starts, FINE)
        controller.reset()
        propagator.fly_synchronously(lambda x: controller.act(torch.from_numpy(x).T).T.numpy())
        results = {}
        for size, columns in zip(
            self.sizes, np.split(np.array(propagator.outcome()), len(self.sizes), 1), strict=True
        ):
            outcome = Outcome(*columns)
            spent = outcome.delta_v[task.arrived(outcome)]
            quantiles = np.quantile(spent, [0, 0.5, 1]).tolist() if len(spent) else [np.inf] * 3
            results[f"{size:g}"] = {
                "success": float(task.met(outcome).mean()),
                "arrived": float(task.arrived(outcome).mean()),
                "delta_v": dict(zip(("least", "median", "most"), quantiles, strict=True)),
            }
        return results
