"""`kind: pose`."""

import copy
from typing import Any

from pydantic import PositiveFloat, PositiveInt

from koopnet._settings import Settings
from koopnet.control import ClosedLoop, Controller, DualQuaternionPD, LQRController, NonlinearMPC
from koopnet.control.objectives.named import named_state
from koopnet.errors import ArgumentError, ConfigError
from koopnet.experiments.components import Component, build
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import Models, check_models, learn_all
from koopnet.experiments.pose.gains import GainSettings
from koopnet.experiments.pose.optimum import optimum
from koopnet.experiments.pose.problem import PoseCost, PoseProblem
from koopnet.experiments.pose.table import TableSettings
from koopnet.experiments.seeds import seeded
from koopnet.experiments.simulation import SimulationSettings, Spread
from koopnet.experiments.trials import TrialSettings, compare_controllers
from koopnet.models import KoopmanModel, Model
from koopnet.observables import Observables
from koopnet.report import poses, score
from koopnet.systems import RigidBody


class PDSettings(Settings):
    """The gains of `DualQuaternionPD`, the baseline."""

    kp: PositiveFloat
    kd: PositiveFloat


class LQRSettings(GainSettings):
    """One trained gain, on these `observables`."""

    observables: Component


class MPCSettings(Settings):
    """`NonlinearMPC` on a bilinear model of these `observables`. The other keys are its arguments."""

    observables: Component
    horizon: PositiveInt = 20
    iterations: PositiveInt = 1


class Pose(Experiment):
    """`kind: pose`. Models and costs are in the modified input, and saved controllers return the wrench.

    Attributes:
        system: A rigid body.
        data: How to simulate it.
        weights: The cost of the state's error, as for `Objective`; `input_weights` of the modified input.
        manoeuvre: A start, whole or by name, from which each controller is set against the optimum.
        pd: The baseline.
        table: The paper's comparison of dictionaries, if wanted.
        lqr: A trained constant gain, if wanted.
        mpc: MPC, if wanted.
        baselines: Other models, such as a network. Each gets the same data and the same MPC, as mpc-NAME.
        trial: The length of a flight, and the random starts to score on. Gains train on others like them.
    """

    system: Component
    data: SimulationSettings
    weights: float | list[float] | Spread = 1.0
    input_weights: float | list[float] = 1.0
    manoeuvre: list[float] | Spread
    pd: PDSettings
    table: TableSettings | None = None
    lqr: LQRSettings | None = None
    mpc: MPCSettings | None = None
    baselines: Models = {}  # noqa: RUF012
    trial: TrialSettings

    def check(self) -> None:
        problem = self._problem()
        self.data.draw(problem.body, count=1, steps=1)
        self.trial.draw(problem.body.layout, self.seed)
        for gain in filter(None, (self.lqr, self.table.gain if self.table else None)):
            self.data.model_copy(update={"start": gain.near}).draw(problem.body, count=1, steps=1)
        if self.lqr:
            self._observables(problem, self.lqr, "lqr")
        if self.mpc:
            self._bilinear(problem, self.mpc)
        if any(self.baselines.values()):
            if not self.mpc:
                raise ConfigError(
                    "baselines are flown by the controller of the mpc section. Add that section."
                )
            check_models(self.baselines, problem.signature, self.data.steps)

    def run(self, folder: RunFolder) -> dict[str, Any]:
        problem, metrics = self._problem(), {}
        controllers: dict[str, Controller] = {
            "pd": DualQuaternionPD(problem.signature, self.pd.kp, self.pd.kd)
        }
        data = problem.simulate(self.seed)
        if self.lqr:
            with seeded(self.seed, "lqr"):
                observables = self._observables(problem, self.lqr, "lqr")
                observables.calibrate(data.train.x)
            trained = self.lqr.untrained(problem, self.lqr.local_model(problem, self.seed), observables)
            controllers |= {"lqr-untrained": copy.deepcopy(trained), "lqr": trained}
            self.lqr.train(problem, trained, "lqr", folder)
        if self.mpc:
            with seeded(self.seed, "mpc"), folder.progress("Fitting the bilinear model"):
                models: dict[str, Model] = {"mpc": self._bilinear(problem, self.mpc).fit(*data[:2])}
            learned = learn_all(self.baselines, data.train, data.validation, folder)
            for name, model in (models | {f"mpc-{name}": model for name, model in learned.items()}).items():
                controllers[name] = NonlinearMPC(
                    model, *problem.weights, horizon=self.mpc.horizon, iterations=self.mpc.iterations
                )
        windows = data.test.windows(self.data.steps)
        metrics["models"] = {
            name: score(controller.model, windows).summary()
            for name, controller in controllers.items()
            if isinstance(controller, LQRController | NonlinearMPC)
        }
        metrics["manoeuvre"] = _manoeuvre(problem, controllers, folder)
        if self.table:
            least, starts = (
                metrics["manoeuvre"]["optimum"]["cost"],
                self.trial.draw(problem.body.layout, self.seed),
            )
            metrics["table"] = self.table.run(problem, folder, least, starts)
        physical = {name: problem.physical(controller) for name, controller in controllers.items()}
        metrics["controllers"] = compare_controllers(
            physical, problem.body, self.trial, folder, problem.objective
        )
        return metrics

    def _problem(self) -> PoseProblem:
        body = build(self.system, RigidBody, "system")
        if body.input_limit is not None:
            raise ConfigError(
                "The pose experiment compares controllers without limits. Remove system.wrench_limit."
            )
        try:
            objective = PoseCost(body, self.data.dt, self.weights, self.input_weights)
            start = named_state(body.layout, self.manoeuvre, "manoeuvre")
        except ArgumentError as failure:
            raise ConfigError(str(failure)) from None
        if not self.trial.start:
            raise ConfigError("trial.start is missing. Give the half-widths of the random starts, by part.")
        return PoseProblem(
            body, self.data, objective, start * body.layout.signs(start), self.trial.start, self.trial.steps
        )

    @staticmethod
    def _observables(problem: PoseProblem, settings: LQRSettings | MPCSettings, key: str) -> Observables:
        return build(settings.observables, Observables, f"{key}.observables", layout=problem.body.layout)

    def _bilinear(self, problem: PoseProblem, settings: MPCSettings) -> KoopmanModel:
        """The MPC's model, not yet fitted."""
        return KoopmanModel(problem.signature, self._observables(problem, settings, "mpc"), bilinear=True)


def _manoeuvre(problem: PoseProblem, controllers: dict[str, Controller], folder: RunFolder) -> dict[str, Any]:
    """Fly each controller and the optimum from the manoeuvre's start, and report them side by side."""
    flights: dict[str, ClosedLoop] = {}
    with folder.progress("Flying the manoeuvre, and finding its optimum"):
        for name, controller in controllers.items():
            controller.reset()
            flights[name] = problem.fly(lambda _, x, controller=controller: controller(x))  # type: ignore[misc]
        flights["optimum"] = optimum(
            problem, min(flights.values(), key=lambda flight: problem.outcome(flight)[0].item())
        )
    outcomes = {name: problem.outcome(flight) for name, flight in flights.items()}
    metrics = {}
    for name, (cost, errors) in outcomes.items():
        ratio = (cost / outcomes["optimum"][0]).item()
        metrics[name] = {"cost": cost.item(), "over_optimum": ratio, "final_error": errors[0, -1].item()}
        folder.board(name).curve("manoeuvre/error", errors[0].tolist())
        folder.board(name).scalar("manoeuvre/cost", cost.item())
    curves = {name: errors[0] for name, (_, errors) in outcomes.items()}
    folder.figure("manoeuvre", poses.errors(curves, problem.data.dt, "The manoeuvre"))
    folder.console.print(poses.manoeuvre_table(metrics))
    return metrics
