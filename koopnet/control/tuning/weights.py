"""Choosing the weights, the disturbance gain and the filter's noise on the linearised closed loop."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from koopnet.control.dynamics import Dynamics
from koopnet.control.laws.model_based import ModelController
from koopnet.control.objectives.objective import Objective
from koopnet.control.setpoint import drift_jacobian
from koopnet.control.tuning.linear import compensator, feedback, filter_gain, response
from koopnet.control.tuning.plants import LinearPlants, Plants
from koopnet.control.tuning.task import Group, Task, groups
from koopnet.errors import KoopnetWarning

Options = dict[str, Any]
Point = dict[tuple[str, str], float]
"""The common logarithm of each factor that is searched, by its option and the name of what it scales."""

_ACTIVITY = 0.15  # the input's RMS motion, over its authority, that costs as much as doubling the error
_GAIN_CHARGE = 0.1  # doubling the gain must lower the error by 7%
_WEIGHT_CHARGE = 0.015  # per decade, so that weights stop growing where the gain no longer does
_NEGLIGIBLE = 1e-4  # of the tolerance
_STRESS_SHARE, _UNHELD_SHARE = 0.1, 0.2
_STEPS = (1.0, 0.5, 0.25)
_MOST_SWEEPS, _MOST_GROUPS = 4, 8
_WORTH = 0.005
_BOUNDS = {
    "weights": (-4, 8),
    "input_weights": (-8, 4),
    "disturbance_gain": (-3, -0.5),
    "process_noise": (-2, 2),
}


class WeightSearch:
    """Minimises the RMS error at the target, and the inputs' motion there, over the plausible plants.

    Args:
        build: From options to a controller.
        given: The options that are not to be chosen.
    """

    def __init__(
        self, task: Task, build: Callable[[Options], ModelController], given: Mapping[str, Any]
    ) -> None:
        self.task, self.given, evidence = task, given, task.evidence
        self._authority = task.authority.numpy().clip(1e-150)
        self.doublings = min(13, max(7, math.ceil(math.log2(3 * task.timescale))))
        self.shares = np.r_[np.ones(4), np.full(2, _STRESS_SHARE)] / (4 + 2 * _STRESS_SHARE)
        self.weighted = self._concerned()
        self.point: Point = dict.fromkeys(self._knobs(), 0.0)
        if "disturbance_gain" not in given:
            self.point["disturbance_gain", ""] = -2.0
        self.controller = build(self.options(self.point))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KoopnetWarning)  # the chosen controller warns for itself
            self.goals = self.controller._common(np.zeros(0)).goals
        plant, point = Dynamics.of(evidence.model), self.goals.setpoint
        s, u = plant.steady(point.x[..., : plant.n], point.u, task.setpoint.d)[0, 0], point.u[0, 0]
        harsh = Plants.nominal(evidence, list(task.demands.design_gains), [0, task.demands.delay])
        found = [plants.linearised(s, u, task.trim.numpy()) for plants in (task.plants(4), harsh)]
        self.plants = LinearPlants(*map(np.concatenate, zip(*found, strict=True)))
        self._gains: dict[str, Any] = {}

    def _concerned(self) -> list[Group]:
        """The judged groups, and those that come back by themselves once the judged ones are controlled.

        A plain state must also be what moves a judged one, as its rate does. The rest, such as wheel speeds,
        are left alone, whatever a doubtful model says of their return.
        """
        task, point = self.task, self.task.setpoint
        size, weights = len(point.scales.x), np.zeros(len(point.scales.x))
        for group in task.judged:
            weights[group.where] = float(group.norm(task.evidence.spread)) ** -2
        K = feedback(point.jacobian[0], np.diag(weights), np.diag(point.scales.u**-2), self.doublings + 2)
        loop = point.jacobian[0] @ np.vstack([np.eye(size), -K])
        tie = point.scales.tie[:size, :size]
        left = abs((np.linalg.matrix_power(loop, 2**self.doublings) @ tie).diagonal())
        judged = {i for group in task.judged for i in group.where}
        others = [group for group in groups(task.evidence.model.layout) if not judged & set(group.where)]
        spread, rows = task.evidence.spread.numpy(), sorted(judged)
        pushes = (
            abs(drift_jacobian(point.jacobian[0]) @ np.vstack([tie, 0 * K]))[rows, : len(spread)] * spread
        )
        moves = (pushes >= pushes.max(1, keepdims=True) / 3).any(0)
        return task.judged + [
            group
            for group in others
            if left[group.where].min() < 0.1 and (group.kind != "vector" or moves[group.where].any())
        ]

    def _knob(self, group: Group) -> tuple[str, str]:
        """Each group has a factor of its own, unless there are too many to search."""
        shared = f"{group.kind} {group in self.task.held}"
        return "weights", group.name if len(self.weighted) <= _MOST_GROUPS else shared

    def _knobs(self) -> list[tuple[str, str]]:
        knobs = [self._knob(group) for group in self.weighted]
        if "weights" in self.given:
            knobs = [("input_weights", "")]
        knobs += [("process_noise", name) for name in self.task.evidence.model.layout.error_units]
        return [knob for knob in knobs if knob[0] not in self.given]

    def options(self, point: Point) -> Options:
        """The controller's arguments at a point of the search, with two digits each."""
        evidence = self.task.evidence
        found: Options = {"track": [group.name for group in self.task.held], "weights": {}}
        overall = 1.0 if "input_weights" not in self.given else self._input_cost()
        for group in self.weighted:
            factor = overall * 10 ** point.get(self._knob(group), 0)
            found["weights"][group.name] = rounded(factor / float(group.norm(evidence.spread)) ** 2)
        found["input_weights"] = rounded(10 ** point.get(("input_weights", ""), 0) / self._authority**2)
        found["disturbance_gain"] = rounded(10 ** point.get(("disturbance_gain", ""), 0))
        sensor = evidence.sensor.maximum(1e-6 * evidence.spread)
        process = (evidence.process**2 + (3 * evidence.drift) ** 2 + (0.03 * sensor) ** 2).sqrt()
        parts = Dynamics.of(evidence.model).tangent.parts
        found["sensor_noise"] = {name: rounded(sensor[where].numpy()) for name, where in parts.items()}
        found["process_noise"] = {
            name: rounded(10 ** point.get(("process_noise", name), 0) * process[where].numpy())
            for name, where in parts.items()
        }
        return found | {name: value for name, value in self.given.items() if name != "track"}

    def _input_cost(self) -> float:
        """What the given input weights charge for the full authority, which the state's weights follow."""
        signature = self.task.evidence.model.signature
        chosen = replace(signature, inputs=signature.inputs[: len(self.task.trim)], disturbances=())
        R = Objective(chosen, 1.0, self.given["input_weights"]).R()
        return float((R.diagonal() * self.task.authority**2).mean())

    def cost(self, point: Point, stiffest: float) -> float:
        """The mean logarithm of the judged errors, plus charges for busy inputs and for high gain.

        An error counts as no less than half the sensor's noise, below which nothing shows it to be right.
        """
        options, task = self.options(point), self.task
        try:
            K = self._feedback(options)
            law = compensator(self.goals, K, *self._filter(options), options["disturbance_gain"])
        except np.linalg.LinAlgError:
            return math.inf
        states, inputs = (self.shares @ rows for rows in response(task, self.plants, law, self.doublings))
        states = states + (task.evidence.sensor.numpy() / 2) ** 2
        errors = np.array([states[group.where].sum() for group in task.judged]) / task.tolerance.numpy() ** 2
        shares = [1.0 if group in task.held else _UNHELD_SHARE for group in task.judged]
        busy = (inputs / (_ACTIVITY * self._authority) ** 2).max()
        stiffness = self.stiffness(options)
        gain = _GAIN_CHARGE * math.log1p(stiffness) + 2 * math.log(max(1.0, stiffness / stiffest))
        gain += _WEIGHT_CHARGE * max([0.0, *(size for (name, _), size in point.items() if name == "weights")])
        return float(np.average(np.log(errors + _NEGLIGIBLE**2), weights=shares) / 2 + np.log1p(busy) + gain)

    def stiffness(self, options: Options) -> float:
        """The input, over its authority, that answers errors as large as the log's spread."""
        where = [i for group in self.weighted for i in group.where]
        K, tie = self._feedback(options), self.goals.setpoint.scales.tie
        demand = (K @ tie[: K.shape[1], where]) * self.task.evidence.spread.numpy()[where]
        return float((np.linalg.norm(demand, axis=1) / self._authority).max())

    def _feedback(self, options: Options) -> np.ndarray:
        if (key := repr((options["weights"], options["input_weights"]))) not in self._gains:
            objective, point = self.controller.objective, self.goals.setpoint
            objective.weights, objective.input_weights = options["weights"], options["input_weights"]
            Q = self.goals.dynamics.tangent.reduce_weight(point.x, objective.Q().detach().numpy()[None])[0]
            steps = self.given.get("horizon", 20) + self.given.get("terminal_steps", 2**self.doublings)
            R, doublings = objective.R().detach().numpy(), round(math.log2(steps))
            self._gains[key] = feedback(point.jacobian[0], Q, R, doublings)
        return self._gains[key]

    def _filter(self, options: Options) -> tuple[np.ndarray, list[int]]:
        if (key := repr(options["process_noise"])) not in self._gains:
            self.controller.process_noise = options["process_noise"]
            kalman: Any = self.controller._observer(np.zeros(0), self.goals.dynamics, self.goals.setpoint)
            gain = filter_gain(self.goals.setpoint.jacobian[0], kalman, self.doublings)
            self._gains[key] = gain, kalman.coordinates
        return self._gains[key]

    def run(self, stiffest: float = math.inf, balanced: bool = False) -> Options:
        """The best options with about this `stiffness` at most, by a pattern search from the last result.

        `balanced` keeps the weights in the ratios of the log's own motion (Bryson's rule). Such a design is
        less exact, but brakes earlier in a large manoeuvre.
        """
        known: dict[tuple[float, ...], float] = {}

        def cost(point: Point) -> float:
            if (key := tuple(point.values())) not in known:
                known[key] = self.cost(point, stiffest)
            return known[key]

        weights = [knob for knob in self.point if knob[0].endswith("weights")]
        noises = [knob for knob in self.point if knob[0] == "process_noise"]
        moves = [weights, noises, *([knob] for knob in self.point if not (balanced and knob in weights))]
        start = self.point | dict.fromkeys(weights if balanced else (), 0.0)
        scan = [_moved(start, weights, step) for step in range(-3, 6)]
        best = min([*scan, *(_moved(point, noises, 1) for point in scan)], key=cost)
        for size in _STEPS:
            for _ in range(_MOST_SWEEPS):
                before = best
                for move in moves:
                    for step in (size, -size):
                        while cost(tried := _moved(best, move, step)) < cost(best) - _WORTH:
                            best = tried
                if best is before:
                    break
        self.point = best
        return self.options(best)


def _moved(point: Point, knobs: list[tuple[str, str]], step: float) -> Point:
    return point | {knob: float(np.clip(point[knob] + step, *_BOUNDS[knob[0]])) for knob in knobs}


def rounded(values: Any) -> Any:
    """Two digits of each, and one number for several that are alike."""
    values = np.atleast_1d(values)
    if values.max() <= 1.5 * values.min():
        return float(f"{values.mean():.2g}")
    return [float(f"{value:.2g}") for value in values]
