"""The penalty αᵖ ∫ |dᵖω/dtᵖ|² dt, and its choice when every axis is observed.

It halves the mode at 1/√α rad/s whatever the order p, and for p = 1 it is the paper's.
"""

import math
from dataclasses import dataclass

import numpy as np

from koopnet._arrays import check_count, check_positive
from koopnet.estimation._noise import Noise, Spectrum

_ORDERS = (1, 2, 3, 4)
_CAUTION = 1.1  # inflates the noise, since the unbiased risk estimate tends to undersmooth
_NEGLIGIBLE = 1e-3  # the gain of a mode that is not worth keeping


@dataclass(frozen=True)
class PenaltyOptions:
    """The caller's settings. None is chosen from the data."""

    alpha: float | None
    modes: int | None
    order: int | None

    def __post_init__(self) -> None:
        if self.alpha is not None:
            check_positive(self.alpha, "alpha")
        if self.modes is not None:
            check_count(self.modes, "modes")
        if self.order is not None:
            check_count(self.order, "order", most=max(_ORDERS))

    @property
    def orders(self) -> tuple[int, ...]:
        return (self.order,) if self.order else _ORDERS if self.alpha is None else (1,)

    def band(self, duration: float, default: float) -> float:
        """The frequency that divides the modes asked for, on a segment this long, from the others."""
        return default if self.modes is None else (self.modes - 0.5) * math.pi / duration

    def penalty(self, alpha: float, order: int, duration: float) -> "Penalty":
        """With the modes asked for, or all that it lets through."""
        return Penalty(alpha, order, self.band(duration, _NEGLIGIBLE ** (-0.5 / order) / math.sqrt(alpha)))


@dataclass(frozen=True)
class Penalty:
    """A strength α in s², an order, and the frequency in rad/s below which modes are used."""

    alpha: float
    order: int
    band: float

    def weights(self, frequencies: np.ndarray) -> np.ndarray:
        return np.minimum(self.alpha * frequencies**2, 1e30) ** self.order

    def losses(self, frequencies: np.ndarray) -> np.ndarray:
        """The attenuation, one minus the gain, of each mode for uniformly weighted data."""
        weights = self.weights(frequencies)
        return np.where(frequencies < self.band, weights / (1 + weights), 1.0)


def strengths(lowest: float, highest: float) -> np.ndarray:
    """Candidates for α, strongest first, whose half-gain frequencies span these."""
    return np.exp(-2 * np.arange(math.log(lowest), math.log(highest), 0.08))


def risk(penalty: Penalty, spectrum: Spectrum, noise: Noise) -> float:
    """Mallows's estimate of the squared error under coloured noise, up to a constant."""
    lost = penalty.losses(spectrum.frequency)
    return float(
        spectrum.count @ (lost**2 * spectrum.density - 2 * _CAUTION * lost * noise.at(spectrum.frequency))
    )


def least_risk(request: PenaltyOptions, spectrum: Spectrum, noise: Noise, duration: float) -> Penalty:
    """The best penalty that the request allows. A tie goes to the weakest, of the highest order."""
    alphas = [request.alpha] if request.alpha else strengths(0.5 / duration, 8 / spectrum.step)[::-1]
    candidates = (
        request.penalty(float(alpha), order, duration) for order in request.orders[::-1] for alpha in alphas
    )
    return min(candidates, key=lambda penalty: risk(penalty, spectrum, noise))
