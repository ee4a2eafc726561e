"""Angular velocity from samples of an attitude or of directions, and the diffusion that models them."""

from koopnet.estimation._samples import Rates
from koopnet.estimation.attitude import rates_from_attitude
from koopnet.estimation.causal import CausalRates
from koopnet.estimation.diffusion import simulate_attitude, simulate_direction
from koopnet.estimation.direction import rates_from_direction

__all__ = [
    "CausalRates",
    "Rates",
    "rates_from_attitude",
    "rates_from_direction",
    "simulate_attitude",
    "simulate_direction",
]
