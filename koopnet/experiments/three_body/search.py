"""The search for the schedule of least Δv that is robust to errors in the initial state."""

from collections.abc import Callable
from itertools import islice

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from koopnet._settings import Settings
from koopnet.control.laws.schedule import Schedule
from koopnet.experiments.three_body.evolution import evolve
from koopnet.experiments.three_body.family import Arrival, Burn, ScheduleFamily
from koopnet.experiments.three_body.propagator import COARSE, FINE, Propagator

_STRIDE = 10
_BATCH = 8192
_FINAL_STARTS = 48
_FAILURE = 3.0  # in budgets
_MARGIN = 0.9


class SearchSettings(Settings):
    """Random search, then an evolution strategy, then a comparison of the best schedules at full accuracy.

    Attributes:
        burns: The burns, in order.
        arrival: The arrival at L4 or L5.
        survey: Random schedules, flown once each.
        generations: Rounds of evolution after that.
        children: New schedules in each.
        parents: Those kept from each.
        pairs: In a round, each schedule flies from this many pairs of opposite perturbed starts.
        perturbation: The standard deviation of those.
        finalists: The schedules in that last comparison, where each flies from 48 new starts.
    """

    burns: list[Burn] = Field(min_length=1)
    arrival: Arrival | None = None
    survey: PositiveInt = 40_000
    generations: NonNegativeInt = 15
    children: PositiveInt = 1000
    parents: PositiveInt = 60
    pairs: PositiveInt = 1
    perturbation: PositiveFloat = 1.5e-4
    finalists: PositiveInt = 24


def _cost(propagator: Propagator) -> np.ndarray:
    """Δv in m/s, plus a penalty that grows with how far a flight missed, or how nearly it did."""
    task, outcome = propagator.task, propagator.outcome()
    miss = np.log10((outcome.distance / (_MARGIN * task.radius)).clip(1, 100)) / 2
    penalty = np.where(miss > 0, 0.3 + 0.7 * miss, 0.0)
    penalty[outcome.altitude < 2 * task.altitude] = 1
    return np.minimum(outcome.delta_v, _FAILURE * task.budget) + _FAILURE * task.budget * penalty


@torch.no_grad()
def search(
    family: ScheduleFamily,
    settings: SearchSettings,
    rng: np.random.Generator,
    observe: Callable[[int, float], None],
) -> Schedule:
    """The best schedule found. `observe` receives each generation's number and least cost."""
    system, task, start = family.system, family.task, np.array(family.task.start)

    def cost(genes: np.ndarray, starts: np.ndarray, stride: int = _STRIDE) -> np.ndarray:
        accuracy = COARSE if stride > 1 else FINE
        propagator = Propagator(
            system, task, np.tile(starts, (len(genes), 1)), accuracy, _FAILURE * task.budget
        )
        family.fly(propagator, genes.repeat(len(starts), 0), stride)
        return _cost(propagator).reshape(len(genes), -1).mean(1)

    def opposite(pairs: int) -> np.ndarray:
        starts = task.perturbed(settings.perturbation, pairs, rng)
        return np.concatenate([starts, 2 * start - starts])

    def surveyed(genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if family.arrival is None:
            return genes, cost(genes, start[None])
        return family.estimate_arrival(
            Propagator(system, task, np.tile(start, (len(genes), 1)), COARSE), genes, _STRIDE
        )

    batches = np.array_split(rng.random((settings.survey, len(family.groups))), -(-settings.survey // _BATCH))
    genes, costs = (np.concatenate(pieces) for pieces in zip(*map(surveyed, batches), strict=True))
    generations = evolve(
        genes[np.argsort(costs, kind="stable")[: 2 * settings.children]],
        lambda genes: cost(genes, opposite(settings.pairs)),
        family.niche,
        family.groups,
        settings.parents,
        settings.children,
        rng,
    )
    for generation, (genes, costs) in enumerate(islice(generations, settings.generations + 1)):  # noqa: B007
        observe(generation, float(costs[0]))
    finalists = genes[: settings.finalists]
    return family.schedule(finalists[cost(finalists, opposite(_FINAL_STARTS // 2), stride=1).argmin()])
