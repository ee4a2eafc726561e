"""The paper's Table I: the manoeuvre's cost by dictionary, for the published method and two others."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, Any

import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from koopnet._settings import Settings
from koopnet.control import ClosedLoop, LQRController
from koopnet.data import Trajectories, random_inputs
from koopnet.errors import KoopnetWarning, SolverError
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.pose.gains import GainSettings
from koopnet.experiments.pose.problem import PoseProblem
from koopnet.experiments.pose.stacked import StackedLQR
from koopnet.experiments.seeds import derive, seeded
from koopnet.models import KoopmanModel
from koopnet.observables import Observables, PosePowers, RadialBasis
from koopnet.report import poses

Designs = dict[tuple[str, int], LQRController]
"""By dictionary and seed. One that has no gain is left out."""


class TableSettings(Settings):
    """The comparison of dictionaries.

    Attributes:
        seeds: How many times each entry is repeated, with new data and centres.
        orders: The values of N. Each is set against 8 N Gaussians, which is as many observables.
        scale: The velocity scale of the powers.
        width: That of the Gaussians, in standard deviations of the data.
        printed_steps: The length of the one trajectory that the paper's recipe fits.
        horizon: Riccati steps of the state-dependent gain.
        reached: The largest final error of a flight that counts as having reached the target.
        gain: The trained gain.
    """

    seeds: int = Field(5, ge=2, le=100)
    orders: list[Annotated[int, Field(ge=0, le=32)]] = Field([0, 3, 5], min_length=1)
    scale: PositiveFloat = 3.0
    width: PositiveFloat = 3.0
    printed_steps: PositiveInt = 500
    horizon: PositiveInt = 40
    reached: PositiveFloat = 0.01
    gain: GainSettings

    def run(self, problem: PoseProblem, folder: RunFolder, least: float, starts: Tensor) -> dict[str, Any]:
        """Fly every entry, and draw the paper's figures. `least` is the optimum.

        The trained gains also fly from `starts`, since their differences are too small for one start to show.
        """
        seeds = [derive(folder.config.seed, f"table {index}") for index in range(self.seeds)]
        recipes: dict[str, Callable[[PoseProblem, list[int]], Designs]] = {
            "printed": self._printed,
            "state-dependent": self._state_dependent,
            "trained": partial(self._trained, folder),
        }
        metrics: dict[str, dict[str, Any]] = {}
        shown, errors = {}, {}
        example = (f"powers-{max(self.orders)}", 0)
        for recipe, build in recipes.items():
            designs = build(problem, seeds)
            with folder.progress(f"Flying the {recipe} gains"):
                flights = _fly(problem, designs)
                metrics[recipe] = {}
                for name in dict.fromkeys(name for name, _, _ in self._dictionaries(problem, seeds)):
                    own = {key: design for key, design in designs.items() if key[0] == name}
                    entry = metrics[recipe][name] = self._entry(problem, [flights[key] for key in own])
                    if recipe == "trained":
                        means = torch.stack(
                            [problem.outcome(f)[0].mean() for f in _fly(problem, own, starts).values()]
                        )
                        entry["random_starts"] = {"mean": means.mean().item(), "std": means.std().item()}
            _log(folder, recipe, metrics[recipe])
            if example in flights:
                shown[recipe] = flights[example]
                errors[recipe] = problem.outcome(flights[example])[1][0]
                folder.save(recipe, problem.physical(designs[example]))
        folder.console.print(poses.cost_table(metrics, self.seeds, least))
        folder.console.print(poses.random_starts_table(metrics["trained"], len(starts)))
        folder.figure("table-1", poses.cost_against_order(metrics, least))
        title = f"N = {max(self.orders)}, first seed"
        folder.figure("recipes", poses.errors(errors, problem.data.dt, f"The three recipes: {title}"))
        x, u = (values[0] for values in shown["trained"])
        for name, figure in poses.paper_figures(problem.body.signature(problem.data.dt), x, u, title).items():
            folder.figure(name, figure)
        return metrics

    def _dictionaries(self, problem: PoseProblem, seeds: list[int]) -> Iterator[tuple[str, int, Observables]]:
        """Each entry's name, its seed's index, and its observables."""
        layout = problem.body.layout
        for order in sorted(set(self.orders)):
            powers = PosePowers(layout, order, self.scale)
            yield from ((f"powers-{order}", index, powers) for index in range(len(seeds)))
            for index in range(len(seeds)) if order else ():
                yield f"gaussians-{order}", index, RadialBasis(layout, 8 * order, width=self.width)

    def _printed(self, problem: PoseProblem, seeds: list[int]) -> Designs:
        """Least squares on one trajectory under random inputs within ±1, and then LQR."""
        with seeded(seeds[0], "printed"):
            u = random_inputs(len(seeds), self.printed_steps, len(problem.body.inputs), 1.0)
        x, designs = problem.fly(lambda step, _: u[:, step], len(seeds), self.printed_steps).x, {}
        for name, index, observables in self._dictionaries(problem, seeds):
            with seeded(seeds[index], name), warnings.catch_warnings():
                warnings.simplefilter("ignore", KoopnetWarning)  # that the target is outside the data
                model = KoopmanModel(problem.signature, observables)
                model.fit(Trajectories(problem.signature, x[index, None], u[index, None]), ridge=0.0)
                controller = LQRController(model.requires_grad_(False), *problem.weights, steady_input=0.0)
                try:
                    controller.reset()
                except SolverError:
                    continue
            designs[name, index] = controller
        return designs

    def _state_dependent(self, problem: PoseProblem, seeds: list[int]) -> Designs:
        data, designs = [problem.simulate(seed) for seed in seeds], {}
        for name, index, observables in self._dictionaries(problem, seeds):
            with seeded(seeds[index], name):
                model = KoopmanModel(problem.signature, observables, bilinear=True).fit(*data[index][:2])
            designs[name, index] = LQRController(
                model, *problem.weights, horizon=self.horizon, state_dependent=True, steady_input=0.0
            )
        return designs

    def _trained(self, folder: RunFolder, problem: PoseProblem, seeds: list[int]) -> Designs:
        local, designs = [self.gain.local_model(problem, seed) for seed in seeds], {}
        states = [problem.simulate(seed).train.x for seed in seeds]
        for name, index, observables in self._dictionaries(problem, seeds):
            with seeded(seeds[index], name):
                observables.calibrate(states[index])
            designs[name, index] = self.gain.untrained(problem, local[index], observables)
        self.gain.train(problem, StackedLQR(list(designs.values())), "trained", folder, len(designs))
        return designs

    def _entry(self, problem: PoseProblem, flights: list[ClosedLoop]) -> dict[str, Any]:
        """The figures of one entry over its seeds. The cost is that of the flights that stayed finite."""
        outcomes = [(cost.item(), errors[0, -1].item()) for cost, errors in map(problem.outcome, flights)]
        costs = torch.tensor([cost for cost, _ in outcomes if math.isfinite(cost)], dtype=torch.float64)
        return {
            "costs": [cost for cost, _ in outcomes],
            "mean": costs.mean().item(),
            "std": costs.std().item() if len(costs) > 1 else math.nan,
            "reached": sum(error <= self.reached for _, error in outcomes),
            "diverged": len(flights) - len(costs),
            "no_gain": self.seeds - len(flights),
        }


@torch.no_grad()
def _fly(
    problem: PoseProblem, designs: Designs, starts: Tensor | None = None
) -> dict[tuple[str, int], ClosedLoop]:
    if not designs:
        return {}
    stacked = StackedLQR(list(designs.values()))
    flights = problem.fly(lambda _, x: stacked.act(x), len(designs), starts=starts)
    x, u = (values.chunk(len(designs)) for values in flights)
    return dict(zip(designs, map(ClosedLoop, x, u), strict=True))


def _log(folder: RunFolder, recipe: str, entries: dict[str, dict[str, Any]]) -> None:
    for name, entry in entries.items():
        family, order = name.split("-")
        for key in ("mean", "reached"):
            folder.board(recipe).scalar(f"{key}_against_order/{family}", entry[key], int(order))
