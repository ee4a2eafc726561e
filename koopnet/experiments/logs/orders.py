"""Choosing the form of a sparse model, such as its delays, by the likelihood of its one-step errors."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, DataError, KoopnetWarning
from koopnet.models import HoldModel, SparseModel
from koopnet.models.diagnostics.noise import one_step_errors

_WORTH = 0.03  # the least fall in the logarithm of the errors, per root of the number of components
_DECISIVE = 0.22  # a fall that no caution outweighs
_RESOLUTION = 1e-3  # of a typical step: smaller errors are not worth a larger state
_STATE_DELAYS = 3
_STATE_CAUTION = 4.0  # earlier states also average out sensor noise, which is an estimator's job
_INPUT_DELAYS = (1, 2, 3, 4, 6, 8)


class Order(NamedTuple):
    """The arguments of a `SparseModel` that set its size."""

    state_delays: int = 0
    input_delays: int = 0
    actuator_lag: bool = False
    symmetric: bool = True
    midpoint: bool = False


class OrderSearch:
    """Grows a model one kind of memory at a time, while that makes the data clearly likelier.

    One-step errors use no later input, so feedback cannot flatter them as it does a forecast.
    """

    def __init__(self, train: Trajectories, degree: int, most_delays: int) -> None:
        self.train, self.degree = train, degree
        self.most_delays = min(most_delays, len(train.x) // len(train) // 8)
        self._floor = _RESOLUTION * one_step_errors(HoldModel(train.signature), train).numpy() + 1e-300
        self._costs: dict[Order, float] = {}

    def best(self) -> dict[str, Any] | None:
        """A section of `models`, or None if the data is too little for any sparse model."""
        order, signature = Order(), self.train.signature
        if self._cost(order) == math.inf:
            return None
        driven = bool(signature.inputs and self.most_delays)
        if driven:
            order = self._larger(order, order._replace(actuator_lag=True))
        for count in range(1, 1 + min(_STATE_DELAYS, self.most_delays)):
            order = self._larger(
                order, order._replace(state_delays=count, input_delays=count * driven), _STATE_CAUTION
            )
            if order.state_delays < count:
                break
        if driven:
            order = self._larger(order, order._replace(actuator_lag=True))
            order = self._input_delays(order)
        if order.actuator_lag:  # a very short one is a step of dead time in disguise
            for count in range(order.input_delays, 1 + min(order.input_delays + 1, _INPUT_DELAYS[-1])):
                order = self._smaller(order, order._replace(actuator_lag=False, input_delays=count))
                if not order.actuator_lag:
                    break
        while order.state_delays > 0:
            fewer = order._replace(state_delays=order.state_delays - 1)
            if (order := self._smaller(order, fewer, _STATE_CAUTION)) is not fewer:
                break
        if signature.layout.of_kind("position", "quaternion"):
            order = self._larger(order, order._replace(symmetric=False), _STATE_CAUTION)
        if not order.state_delays:  # which would supply the same terms
            order = self._larger(order, order._replace(midpoint=True))
        return {"type": "sparse", "degree": self.degree, **order._asdict()}

    def _input_delays(self, order: Order) -> Order:
        """The fewest that do as well as the most, since a dead time shows only once it is reached."""
        counts = [0, *(count for count in _INPUT_DELAYS if count <= self.most_delays)]
        longest = self._larger(order, order._replace(input_delays=counts[-1]))
        choices = (order._replace(input_delays=count) for count in counts if count < longest.input_delays)
        return next((each for each in choices if self._smaller(longest, each) is each), longest)

    def _larger(self, order: Order, larger: Order, caution: float = 1.0) -> Order:
        return larger if self._cost(larger) < self._cost(order) - self._worth(caution) else order

    def _smaller(self, order: Order, smaller: Order, caution: float = 1.0) -> Order:
        return smaller if self._cost(smaller) < self._cost(order) + self._worth(caution) else order

    def _worth(self, caution: float) -> float:
        """The fall in cost that a larger model must bring: one that matters, and more than chance gives."""
        least = max(_WORTH, 2 / math.sqrt(len(self.train.x)))
        return max(least, min(caution * least, _DECISIVE)) * math.sqrt(len(self._floor))

    def _cost(self, order: Order) -> float:
        """The negative log-likelihood of a step, less a constant."""
        if order not in self._costs:
            try:
                model = SparseModel(self.train.signature, self.degree, *order)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", KoopnetWarning)  # the chosen one is fitted again, aloud
                    model.fit(self.train)
            except (ArgumentError, DataError):  # the state has nothing to delay, or the data is too little
                return self._costs.setdefault(order, math.inf)
            self._costs[order] = float(
                np.log(np.maximum(model.info["fit"]["innovations"], self._floor)).sum()
            )
        return self._costs[order]
