"""Choosing a controller's settings: weights on the linearised loop, and the rest by nonlinear trials."""

import inspect
import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from koopnet.control.base import Controller
from koopnet.control.laws.model_based import ModelController
from koopnet.control.tuning.assessment import STARTS, Assessment, assess, flight_faults, trial
from koopnet.control.tuning.task import Task
from koopnet.control.tuning.trials import Flights, longest, window
from koopnet.control.tuning.weights import Options, WeightSearch, rounded
from koopnet.errors import KoopnetWarning, SolverError

_SEARCH_STARTS = 12
_MOST_TRIALS, _MOST_OPERATIONS = 18, 1.5e11  # the operations take about a minute
_LIMITS = (math.inf, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # error limits, over the log's spread
_HORIZONS, _SHORTEST = (20, 40, 80), 10
_MOST_DESIGNS, _GENTLER = 5, 2.5  # the ratio of each design's gain to that of the next
_SWINGS = 16
_USUAL_EXCURSION = 1.25
_WORTH = 0.15  # the gain in score for which a longer horizon is taken
_WORTH_OF_TIME = 0.5  # the loss in score for which a shorter, timely one is taken
_FAILED = 1000.0


class Candidate(NamedTuple):
    """Options, their trial, and its score: the lower the better, and above `_FAILED` if it has faults."""

    options: Options
    flights: Flights
    score: float


class Tuned(NamedTuple):
    """The best options that were found, their assessment, and the reasons why they must not fly, if any."""

    options: Options
    assessment: Assessment
    faults: list[str]


@dataclass
class Tuner:
    """Its budget counts trials and operations, so only a step that is too slow makes the machine matter.

    Attributes:
        build: From options to a controller.
        accelerate: From a controller to one that does the same more quickly, or to itself.
        given: The options that the user chose.
        say: Gets a line about each trial.
    """

    task: Task
    build: Callable[[Options], ModelController]
    accelerate: Callable[[Controller], Controller]
    given: Mapping[str, Any]
    say: Callable[[str], None]
    tried: dict[str, Candidate] = field(default_factory=dict)
    operations: float = 0.0

    @property
    def _exhausted(self) -> bool:
        return len(self.tried) >= _MOST_TRIALS or self.operations > _MOST_OPERATIONS

    def run(self) -> Tuned:
        """Go from the best design to ones of lower gain, until one passes.

        A new design that fails only the full check is followed by one of its kind, and any other by one of
        the other kind: balanced after free, or free after balanced.
        """
        search = WeightSearch(self.task, self.build, self.given)
        results: list[Candidate] = []
        plans = self._plans(inspect.signature(type(search.controller)).parameters, 2**search.doublings)
        stiffest, balanced = math.inf, False
        for _ in range(_MOST_DESIGNS):
            near = search.run(stiffest, balanced)
            best = self._best_plan(near, plans)
            if best.score < _FAILED and all(best is not earlier for earlier in results):
                if not (confirmed := self._confirmed(best.options)).faults:
                    return confirmed
                self.say(f"  The best of these fails the full check. {' '.join(confirmed.faults)}")
            else:
                balanced = not balanced
            results.append(best)
            stiffest = search.stiffness(near) / _GENTLER
            if self._exhausted or not stiffest > 0:
                break
        best = min(results, key=lambda candidate: candidate.score)
        if faults := flight_faults(best.flights):  # more flights would only take time
            return Tuned(best.options, Assessment(best.flights, None), faults)
        return self._confirmed(best.options)

    def _plans(self, accepted: Mapping[str, Any], steps: int) -> list[Options]:
        """How far to look ahead, cheapest first. An angle may have to swing up, which needs a search."""
        if "terminal_steps" not in accepted:
            return [{"horizon": steps}]
        plans: list[Options] = [{"horizon": horizon, "terminal_steps": steps} for horizon in _HORIZONS]
        if "starts" in accepted and any(group.kind == "angle" for group in self.task.judged):
            return [plans[0], *(plan | {"line_search": True, "starts": _SWINGS} for plan in plans[1:])]
        return plans[:2]

    def _best_plan(self, near: Options, plans: list[Options]) -> Candidate:
        """The first plan that passes, unless the next is clearly better or a step takes too long."""
        best = self._best_limits(plans[0] | near)
        if best.score < _FAILED and len(plans) > 1 and not self._is_timely(best.options):
            shorter = self._try(best.options | {"horizon": _SHORTEST} | near, best)
            return shorter if shorter.score < best.score + _WORTH_OF_TIME else best
        for plan in plans[1:]:
            options, passed = best.options | plan | near, best.score < _FAILED
            if self._exhausted or (passed and not self._is_timely(options)):
                break
            other = self._try(options, best)
            best = other if other.score < best.score - _WORTH else best
            if passed:
                break
        return best

    def _best_limits(self, options: Options) -> Candidate:
        """Go along the error limits while the score improves."""
        spread = self.task.evidence.spread
        found: dict[int, Candidate] = {}

        def at(index: int) -> float:
            if 0 <= index < len(_LIMITS) and index not in found and (not found or not self._exhausted):
                limits = {g.name: rounded(_LIMITS[index] * float(g.norm(spread))) for g in self.task.held}
                incumbent = min(found.values(), key=lambda candidate: candidate.score, default=None)
                found[index] = self._try({"error_limits": limits, **options} if index else options, incumbent)
            return found[index].score if index in found else math.inf

        best = min((0, 3), key=at)
        if best:
            for step in (-1, 1):
                while at(best + step) < at(best):
                    best += step
        return found[best]

    def _try(self, options: Options, incumbent: Candidate | None = None) -> Candidate:
        """A trial, which is cut short once it cannot beat the incumbent."""
        if (key := repr(sorted(options.items()))) not in self.tried:
            most = longest(self.task)
            if incumbent is not None and incumbent.score < _FAILED:
                most = min(most, int(1.5 * incumbent.flights.settling.max()) + 2 * window(self.task))
            controller = self._ready(options)
            flights = trial(controller, self.task, _SEARCH_STARTS, most=most)
            self.operations += flights.errors.shape[:2].numel() * _operations(controller, options)
            self.tried[key] = Candidate(options, flights, _score(flights))
            self.say(_progress(len(self.tried), options, flights))
        return self.tried[key]

    def _ready(self, options: Options) -> Controller:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KoopnetWarning)  # the chosen controller warns for itself
            return self.accelerate(self.build(options))

    def _is_timely(self, options: Options) -> bool:
        """Whether a step in Python leaves half of the period to spare."""
        return step_time(self.build(options), self.task) < self.task.evidence.model.dt / 2

    def _confirmed(self, options: Options) -> Tuned:
        controller = self._ready(options)
        assessment = assess(controller, self.task, STARTS)
        faults, seconds = assessment.faults, step_time(controller, self.task)
        if seconds > controller.dt:
            faults.append(
                f"A step takes {1e3 * seconds:.3g} ms, and the period is {1e3 * controller.dt:.3g} ms."
            )
        return Tuned(options, assessment, faults)


def step_time(controller: Controller, task: Task) -> float:
    """The median processor time of a step, in seconds, on measurements that stay near the target."""
    layout, times = task.evidence.model.layout, []
    where = [layout.labels.index(label) for label in controller.measured_layout.labels]
    rest, start = task.setpoint.x[0, 0, where], task.starts(1)[0].numpy()[where]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KoopnetWarning)
        controller.reset()
        for share in np.linspace(1e-3, 2e-3, 15):
            begun = time.thread_time()
            try:
                controller(rest + share * (start - rest))
            except SolverError:
                break
            times.append(time.thread_time() - begun)
        controller.reset()
    return float(np.median(times or [0.0]))


def _operations(controller: Any, options: Options) -> float:
    """Roughly those of one step: at each stage, the model's Jacobian and its share of the QP."""
    size = controller.model.state_layout.size + len(controller.signature.inputs)
    weights = sum(int(parameter.count_nonzero()) for parameter in controller.model.parameters())
    return (options["horizon"] if "terminal_steps" in options else 1) * size * (50 * size + weights)


def _score(flights: Flights) -> float:
    """A pass scores by its settling times, its steady error, and how far it exceeds the log or a limit."""
    if flight_faults(flights):
        return (
            _FAILED
            + 1
            + float((~flights.arrived).sum() + flights.lost.sum() + flights.violation.max().log1p())
        )
    task = flights.task
    held = flights.steady[:, [task.judged.index(group) for group in task.held]]
    settling = float(flights.settling.mean() + flights.settling.max()) + window(task) / 4
    excursion = max(1.0, float(flights.excursion.max()) / _USUAL_EXCURSION)
    return (
        math.log(settling * excursion**2)
        + float(flights.violation.max())
        + float((held.square().mean(0) + 1e-300).log().mean()) / 4
    )


def _progress(number: int, options: Options, flights: Flights) -> str:
    limits = options.get("error_limits")
    limits = ", ".join(f"{k}={v}" for k, v in limits.items()) if isinstance(limits, Mapping) else limits
    outcome = f"{int(flights.arrived.sum())} of {len(flights.arrived)} arrive"
    steps = min(float(flights.settling.max()), flights.errors.shape[1])
    outcome += f" within {steps * flights.task.evidence.model.dt:.3g} s"
    if (flights.violation > 1).any():
        outcome += ", but cross a constraint"
    return f"  trial {number}, horizon {options['horizon']}, error limits {limits or 'none'}: {outcome}"
