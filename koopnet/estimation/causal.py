"""Causal estimates of the body rate, for the initial states of forecasts."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import check_count
from koopnet.data import Trajectories
from koopnet.data.segments import turns_of
from koopnet.errors import ArgumentError, DataError, KoopnetWarning
from koopnet.estimation.attitude import rates_from_attitude
from koopnet.geometry import Part, Signature, StateLayout

_WINDOWS = (1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128, 180, 256)
_MOST_DEGREE = 3
_MOST_ROWS = 50_000  # to choose on


@dataclass(frozen=True)
class CausalRates:
    """A one-sided estimate of the body rate: the slope, at its end, of a polynomial through recent turns.

    A smoother would put later samples into a forecast's start state, and so flatter its score.

    Attributes:
        window: The number of steps before a sample that its rate uses, where the episode has that many.
        degree: The degree of the polynomial. A window and a degree of 1 are a backward difference.
    """

    window: int
    degree: int

    def __post_init__(self) -> None:
        check_count(self.window, "window", most=max(_WINDOWS))
        check_count(self.degree, "degree", most=min(self.window, _MOST_DEGREE))

    @staticmethod
    def applies_to(signature: Signature) -> bool:
        """Whether the state has an attitude quaternion and no rate."""
        return bool(signature.layout.of_kind("quaternion")) and not signature.layout.of_kind("rate")

    @staticmethod
    def without(signature: Signature) -> Signature:
        """The signature of the data from which `add_to` makes data of this one."""
        parts = [part for part in signature.layout.parts if part.kind != "rate"]
        return replace(signature, layout=StateLayout(parts))

    @classmethod
    def fit(cls, train: Trajectories) -> "CausalRates":
        """The window and degree that come closest to the two-sided estimate, on training episodes."""
        episodes, rows = [], 0
        for q in _attitudes(train):
            if len(q) > 1 and rows < _MOST_ROWS:
                episodes.append(q[:_MOST_ROWS])
                rows += len(q)
        if not episodes:
            raise DataError("No episode has the two samples that a rate needs. Give longer ones.")
        dt, gap = train.signature.dt, torch.full((_MOST_DEGREE + 1, 4), torch.nan, dtype=torch.float64)
        joined = torch.cat([piece for q in episodes for piece in (q, gap)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", KoopnetWarning)  # rows without a rate just do not vote
            smooth = rates_from_attitude(dt * np.arange(len(joined)), joined, max_gap=3.5 * dt).omega
        pieces = smooth.split([len(q) + len(gap) for q in episodes])
        target = torch.cat([piece[1 : -len(gap)] for piece in pieces])
        turns = [turns_of(q) for q in episodes]
        candidates = [cls(w, d) for w in _WINDOWS for d in range(1, min(w, _MOST_DEGREE) + 1)]
        return min(candidates, key=lambda each: float((each._filter(turns) / dt - target).square().nansum()))

    def add_to(self, data: Trajectories) -> Trajectories:
        """The episodes with a part called "rate". Each loses its first step, as no rate is known there."""
        turns = [turns_of(q) for q in _attitudes(data)]
        if (short := int((data.lengths < 2).sum())) > 0:
            raise DataError(
                f"{short} episodes have a single state, and a rate needs the attitude before it too. Give at "
                f"least 2 rows in a row, and for the best estimate {self.window + 1}."
            )
        parts = list(data.signature.layout.parts)
        place = 1 + max(i for i, part in enumerate(parts) if part.kind in ("quaternion", "velocity"))
        column, rate = sum(part.size for part in parts[:place]), Part("rate", "rate")
        if set(rate.labels) & {*data.signature.layout.labels, *data.signature.inputs}:
            rate = replace(rate, labels=[f"rate_{label}" for label in rate.labels])
        signature = replace(data.signature, layout=StateLayout([*parts[:place], rate, *parts[place:]]))
        rates = (self._filter(turns) / signature.dt).split([len(each) for each in turns])
        episodes = [
            (torch.cat([x[1:, :column], omega, x[1:, column:]], -1), u[1:])
            for (x, u), omega in zip(data, rates, strict=True)
        ]
        return Trajectories.from_episodes(signature, episodes)

    def _filter(self, episodes: list[Tensor]) -> Tensor:
        """The turn per step at the end of each step, episode after episode."""
        turns = torch.cat(episodes)
        known = torch.cat([torch.arange(1, len(each) + 1) for each in episodes]).clamp(max=self.window)
        table = torch.from_numpy(np.stack([self._weights(steps) for steps in range(self.window + 1)]))
        result = torch.zeros_like(turns)
        for age in range(min(self.window, len(turns))):
            result[age:] += table[known[age:], age, None] * turns[: len(turns) - age]
        return result

    def _weights(self, steps: int) -> np.ndarray:
        """The weight of each turn, newest first, when only `steps` are known. Fewer get a lower degree."""
        weights = np.zeros(self.window)
        if steps:
            degree = max(1, min(steps, -(-self.degree * steps // self.window)))
            ages = np.arange(steps + 1) / steps
            slope = np.linalg.pinv(np.vander(-ages, degree + 1, increasing=True))[1] / steps
            weights[:steps] = slope.cumsum()[:-1]
        return weights


def _attitudes(data: Trajectories) -> list[Tensor]:
    layout = data.signature.layout
    if not CausalRates.applies_to(data.signature):
        raise ArgumentError(
            f"Rates are added to a state with a quaternion and no rate; got {data.signature}."
        )
    return [layout.attitude(x, layout.first("quaternion")) for x, _ in data]
