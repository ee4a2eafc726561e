"""The plants that a log leaves plausible, simulated side by side or linearised."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet.control.dynamics import Dynamics
from koopnet.control.tuning.evidence import REFITS, Evidence
from koopnet.control.tuning.excitation import WEAK

OFFSET = 0.01
"""The standard deviation of a constant error in each input, over half of its range in the log."""

_LEAST_GAIN_ERROR, _MOST_GAIN_ERROR = 0.1, 0.3


class LinearPlants(NamedTuple):
    """δs⁺ = A δs + B δu + c, in tangent coordinates, and whether each plant's input arrives a step late."""

    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    late: np.ndarray


@dataclass(frozen=True)
class Plants:
    """A batch of plants. Each is the log's best model, plus a refit's correction, behind imperfect actuators.

    Attributes:
        corrections: As in `Evidence`, flattened to (B, k × r).
        gains: The matrices (B, m, m) that multiply the input's distance from the one that holds the target.
        delays: The steps (B,) by which each plant's input is late.
        same_noise: Whether all meet the same noise, drift and offset, so that chance favours none.
    """

    evidence: Evidence
    corrections: np.ndarray
    gains: np.ndarray
    delays: np.ndarray
    same_noise: bool = False

    @classmethod
    def plausible(cls, evidence: Evidence, count: int, delay: int) -> "Plants":
        """Every other one has the steps of delay. Gains err by 10%, or up to 30% if little excited."""
        m, generator = Dynamics.of(evidence.model).m, np.random.default_rng(0)
        directions, errors = np.eye(m), np.full(m, _LEAST_GAIN_ERROR)
        if (excitation := evidence.excitation) is not None:
            directions = excitation.directions
            errors = (WEAK / 2 / excitation.shares.clip(1e-9)).clip(_LEAST_GAIN_ERROR, _MOST_GAIN_ERROR)
        signs = generator.choice([-1.0, 1.0], (count, m))
        signs[:4] = np.array([[1], [1], [-1], [-1]])[:count]
        scale = half_range(evidence).numpy()
        changes = np.einsum("dj,bd,dk->bjk", directions * scale, signs * errors, directions / scale)
        rows = np.arange(count)
        refits = evidence.corrections[(rows + rows // REFITS) % len(evidence.corrections)]
        return cls(evidence, refits.flatten(1).numpy(), np.eye(m) + changes, rows % 2 * delay)

    @classmethod
    def nominal(cls, evidence: Evidence, gains: list[float], delays: list[int]) -> "Plants":
        """The best model itself, with these factors on all of its inputs and these delays."""
        factors = np.multiply.outer(gains, np.eye(Dynamics.of(evidence.model).m))
        corrections = np.zeros((len(gains), evidence.corrections[0].numel()))
        return cls(evidence, corrections, factors, np.array(delays), same_noise=True)

    def __len__(self) -> int:
        return len(self.delays)

    def linearised(self, s: np.ndarray, u: np.ndarray, trim: np.ndarray) -> LinearPlants:
        """At a state (N,) and an input (m,), by central differences."""
        dynamics, spread = Dynamics.of(self.evidence.model), self.evidence.spread.numpy()
        size, hidden = dynamics.tangent.size, dynamics.N - dynamics.n
        widths = 1e-5 * np.r_[spread, np.full(hidden, spread.min()), half_range(self.evidence)]
        changes = np.vstack([np.diag(widths), -np.diag(widths), 0 * widths])[:, None]
        points, inputs = dynamics.moved(s, changes[..., :size]), self.acting(u + changes[..., size:], trim)
        following = self.evidence.step(points, inputs, self.corrections, 0 * spread)
        up, down, rest = np.split(dynamics.difference(following, s), [len(widths), -1])
        both = ((up - down) / (2 * widths[:, None, None])).transpose(1, 2, 0)
        return LinearPlants(both[..., :size], both[..., size:], rest[0], self.delays > 0)

    def acting(self, u: np.ndarray, trim: np.ndarray) -> np.ndarray:
        """What the actuators make of inputs (..., B, m)."""
        return trim + (self.gains @ (u - trim)[..., None])[..., 0]


def half_range(evidence: Evidence) -> Tensor:
    """Half the range (m,) of each chosen input in the log, or 1 for one that never moved."""
    half = ((evidence.inputs[2] - evidence.inputs[0]) / 2)[: Dynamics.of(evidence.model).m]
    return torch.where(half > 0, half, 1.0)


def persistence(timescale: float) -> float:
    """The share of the drift that lasts from one step to the next."""
    return math.exp(-1 / max(timescale, 1.0))
