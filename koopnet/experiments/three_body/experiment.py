"""The experiment: discover the Jacobi integral, design a schedule on it, and verify the transfer."""

from typing import Any, Self

import numpy as np
from pydantic import PositiveFloat, model_validator

from koopnet._settings import Settings
from koopnet.control.laws.eigenfunction import EigenfunctionLQR
from koopnet.control.laws.schedule import Phase, Schedule
from koopnet.errors import ArgumentError, ConfigError, warn
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.seeds import derive, seeded
from koopnet.experiments.three_body.baselines import baselines
from koopnet.experiments.three_body.family import ScheduleFamily
from koopnet.experiments.three_body.identify import DiscoverySettings, librations
from koopnet.experiments.three_body.search import SearchSettings, search
from koopnet.experiments.three_body.task import Outcome, Task
from koopnet.experiments.three_body.verify import (
    Flight,
    RobustnessSettings,
    evaluate,
    fly_with_library,
    fly_with_scipy,
)
from koopnet.models.families.eigenfunctions.model import Eigenfunctions
from koopnet.report import orbits
from koopnet.report.tables import table
from koopnet.systems.three_body import ThreeBody
from koopnet.training import TrainingSettings

_NAME = "controller"


class Stage(Settings):
    """One phase of a fixed schedule.

    Attributes:
        duration: How long it lasts.
        level: The value at which to hold the discovered integral. None coasts.
        weight: Q, on the integral's error. The gain is about √(Q/R).
        input_weight: R, on the thrust.
        cross_weights: N, between that error and the thrust along x and along y.
    """

    duration: PositiveFloat
    level: float | None = None
    weight: PositiveFloat = 1.0
    input_weight: PositiveFloat = 1.0
    cross_weights: tuple[float, float] = (0.0, 0.0)

    @model_validator(mode="after")
    def _cost_is_positive(self) -> Self:
        if np.square(self.cross_weights).sum() >= self.weight * self.input_weight:
            raise ValueError("cross_weights must be shorter than √(weight × input_weight). Lower them.")
        return self


class ThreeBodyExperiment(Experiment):
    """`kind: three-body`: a planar transfer between solid bodies, by a fixed `schedule` or by a `search`.

    Attributes:
        mu: The mass ratio.
        sizes: `distance`, `speed` and `radii`, as for `ThreeBody`. The Earth and the Moon need none.
        task: What the transfer must do.
        discovery: How the Jacobi integral is found.
        schedule: Fixed phases.
        onward: More fixed phases after those, which are flown and drawn but not judged.
        onward_input_weights: Fly those again with each of these values of R, to compare the arrival speeds.
        search: The family of schedules to search instead.
        robustness: The perturbed starts to report on.
        baselines: Whether to try LQR on LTI, EDMD and neural-network models too.
        network: How those networks are trained. Null leaves them out.
    """

    mu: PositiveFloat
    sizes: dict[str, float | list[float]] = {}  # noqa: RUF012
    task: Task
    discovery: DiscoverySettings = DiscoverySettings()
    schedule: list[Stage] = []  # noqa: RUF012
    onward: list[Stage] = []  # noqa: RUF012
    onward_input_weights: list[PositiveFloat] = []  # noqa: RUF012
    search: SearchSettings | None = None
    robustness: RobustnessSettings = RobustnessSettings()
    baselines: bool = True
    network: TrainingSettings | None = TrainingSettings(horizon=1, epochs=5, batches=150, learning_rate=0.01)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.search is None and all(stage.level is None for stage in self.schedule):
            raise ValueError("Give a search, or a schedule in which some stage has a level.")
        if self.search is not None and (self.schedule or self.onward):
            raise ValueError("A search makes its own schedule. Remove schedule and onward, or search.")
        if self.search is not None and (self.search.arrival is None) != (self.task.target == "moon"):
            raise ValueError("search.arrival is needed for L4 and L5, and cannot be used for the Moon.")
        if self.onward_input_weights and not self.onward:
            raise ValueError("onward_input_weights applies to the stages of onward. Add some.")
        phases = [*self.schedule, *self.onward] if self.search is None else self.search.burns
        if min(phase.duration for phase in phases) < self.task.dt:
            raise ValueError(f"Each stage or burn must last at least task.dt, {self.task.dt:g}.")
        return self

    def plant(self) -> ThreeBody:
        """The true plant."""
        try:
            return ThreeBody(self.mu, solid=True, **self.sizes)  # type: ignore[arg-type]
        except (ArgumentError, TypeError) as failure:
            raise ConfigError(f"mu and sizes: {failure}") from None

    def check(self) -> None:
        system = self.plant()
        self.discovery.library(system)
        if (system.altitudes(self.task.start) <= 0).any():
            raise ConfigError(f"task.start, {list(self.task.start)}, is inside a body. Move it.")

    def run(self, folder: RunFolder) -> dict[str, Any]:
        system, task = self.plant(), self.task
        with folder.progress("Discovering"), seeded(self.seed, "discovery"):
            jacobi, discovery = self.discovery.jacobi(system, task.thrust)
        folder.say(f"{jacobi}, from {discovery['library']} terms")
        folder.save("jacobi", jacobi)
        controller = self._controller(system, jacobi, folder)
        folder.save(_NAME, controller)
        with folder.progress("Verifying"):
            flight = fly_with_scipy(system, controller, np.array(task.start), task.steps)
            outcomes = {
                "eigenfunction": fly_with_library(system, task, controller),
                "eigenfunction-scipy": evaluate(system, task, flight.x, flight.u),
            }
            robustness = self.robustness.measure(system, task, controller, self._rng("robustness"))
        if not all(map(task.met, outcomes.values())):
            warn(
                "The controller does not meet the task. Change its schedule, or widen or lengthen the search."
            )
        flights = {name: self._figures(outcome) for name, outcome in outcomes.items()}
        if self.baselines:
            with folder.progress("Tuning the baselines"), seeded(self.seed, "baselines"):
                for name, (outcome, design) in baselines(system, task, self.discovery, self.network).items():
                    flights[name] = {**self._figures(outcome), "design": design}
        _report(folder, flights, robustness)
        folder.figure("zero-velocity", orbits.zero_velocity(system), _NAME)
        self._draw(folder, system, controller, flight, "")
        metrics = {"discovery": discovery, "flights": flights, "robustness": robustness}
        if self.onward:
            controller, flight, metrics["onward"] = self._fly_onward(system, jacobi, self.onward)
            self._draw(folder, system, controller, flight, "onward-")
            sweep = {"as given": metrics["onward"]}
            for weight in self.onward_input_weights:
                stages = [stage.model_copy(update={"input_weight": weight}) for stage in self.onward]
                sweep[f"{weight:g}"] = self._fly_onward(system, jacobi, stages)[2]
            _report_onward(folder, sweep)
            metrics["onward_by_input_weight"] = sweep
        return metrics

    def _rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng(derive(self.seed, purpose))

    def fixed(self, jacobi: Eigenfunctions, stages: list[Stage]) -> Schedule:
        """The controller of these stages."""

        def law(stage: Stage) -> EigenfunctionLQR | None:
            if stage.level is None:
                return None
            return EigenfunctionLQR(
                *(jacobi, stage.level, stage.weight, self.task.thrust),
                dt=self.task.dt,
                input_weights=stage.input_weight,
                cross_weights=[stage.cross_weights] if any(stage.cross_weights) else None,
            )

        return Schedule([Phase(law(stage), stage.duration) for stage in stages])

    def _controller(self, system: ThreeBody, jacobi: Eigenfunctions, folder: RunFolder) -> Schedule:
        if self.search is None:
            return self.fixed(jacobi, self.schedule)
        arrival = None
        if self.search.arrival is not None:
            with seeded(self.seed, "librations"):
                arrival = self.search.arrival, librations(system, self.task.equilibrium(system))
            folder.say(f"About {self.task.target}:\n{arrival[1]}")
        with folder.progress("Searching", self.search.generations + 1) as update:

            def observe(generation: int, cost: float) -> None:
                folder.board(_NAME).scalar("search/cost", cost, generation)
                update(generation, f"best cost {cost:.4g} m/s")

            family = ScheduleFamily(system, self.task, jacobi, self.search.burns, arrival)
            return search(family, self.search, self._rng("search"), observe)

    def _figures(self, outcome: Outcome) -> dict[str, Any]:
        verdicts = {"arrived": bool(self.task.arrived(outcome)), "met": bool(self.task.met(outcome))}
        return {name: float(value) for name, value in outcome._asdict().items()} | verdicts

    def _draw(
        self, folder: RunFolder, system: ThreeBody, controller: Schedule, flight: Flight, prefix: str
    ) -> None:
        names = [_describe(phase.controller) for phase in controller.phases] + ["coast"]
        stretches = [(names[index], flight.phase == index) for index in np.unique(flight.phase)]
        title = (
            "Onward, by energy alone"
            if prefix
            else f"Transfer to {self.task.target.replace('moon', 'the Moon')}"
        )
        folder.figure(f"{prefix}path", orbits.path(system, flight.x, stretches, title), _NAME)
        folder.figure(
            f"{prefix}history", orbits.history(system, flight.x, flight.u, self.task.dt, title), _NAME
        )

    def _fly_onward(
        self, system: ThreeBody, jacobi: Eigenfunctions, onward: list[Stage]
    ) -> tuple[Schedule, Flight, dict[str, Any]]:
        """The whole flight; and of its onward part, the peak thrust and the nearest passes of L4 and L5."""
        stages, first = self.schedule + onward, round(sum(s.duration for s in self.schedule) / self.task.dt)
        controller, steps = self.fixed(jacobi, stages), round(sum(s.duration for s in stages) / self.task.dt)
        flight = fly_with_scipy(system, controller, np.array(self.task.start), steps)
        peak = np.linalg.norm(flight.u[first:], axis=-1).max(initial=0.0)
        found: dict[str, Any] = {"peak_thrust": float(peak), "crashed": len(flight.u) < steps}
        for name, point in zip(("L4", "L5"), system.lagrange_points()[3:], strict=True):
            errors = np.linalg.norm(
                (flight.x[min(first, len(flight.u)) :] - point).reshape(-1, 2, 2), axis=-1
            )
            distance, speed = (errors[errors[:, 0].argmin()] * [1, system.speed]).tolist()
            found[name] = {"distance": distance, "speed": speed}
        return controller, flight, found


def _describe(controller: Any) -> str:
    if isinstance(controller, EigenfunctionLQR):
        return f"steer to φ = {float(controller.level):.4f}"
    return "coast" if controller is None else "local LQR"


def _report_onward(folder: RunFolder, sweep: dict[str, Any]) -> None:
    rows = [
        [
            name + ", crashes" * found["crashed"],
            found["peak_thrust"],
            *found["L4"].values(),
            *found["L5"].values(),
        ]
        for name, found in sweep.items()
    ]
    header = ["R", "peak thrust", "from L4", "at (m/s)", "from L5", "at (m/s)"]
    folder.console.print(table("Onward: the nearest passes", header, rows))


def _report(folder: RunFolder, flights: dict[str, Any], robustness: dict[str, Any]) -> None:
    rows = []
    for name, flight in flights.items():
        verdict = "met" if flight["met"] else "over budget" if flight["arrived"] else "missed"
        rows.append(
            [name, f"{flight['delta_v']:.2f}", flight["distance"], f"{flight['altitude']:.0f}", verdict]
        )
        folder.board(name).scalar("transfer/delta_v", flight["delta_v"])
        folder.board(name).scalar("transfer/distance", flight["distance"])
    header = ["controller", "Δv (m/s)", "furthest", "lowest (km)", "task"]
    folder.console.print(table("From the nominal start", header, rows))
    rows = [
        [
            size,
            f"{found['success']:.0%}",
            f"{found['arrived']:.0%}",
            *(f"{v:.2f}" for v in found["delta_v"].values()),
        ]
        for size, found in robustness.items()
    ]
    header = ["error", "met", "arrived", "least Δv", "median Δv", "most Δv"]
    if rows:
        folder.console.print(table("From perturbed starts", header, rows))
