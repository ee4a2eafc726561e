"""Dictionaries and learned encoders. `a + b` lists both; `a * b` holds every pairwise product."""

from koopnet.observables.attitude import Attitude41, RotationMatrix
from koopnet.observables.base import Concat, Observables, Product
from koopnet.observables.elementary import Constant, Polynomial, State, Trigonometric
from koopnet.observables.encoder import Encoder
from koopnet.observables.fourier import RandomFourier
from koopnet.observables.harmonics import Harmonics
from koopnet.observables.orbital import InverseDistance, OrbitalElements
from koopnet.observables.pose import BodyPosition, PosePowers
from koopnet.observables.radial import RadialBasis

__all__ = [
    "Attitude41",
    "BodyPosition",
    "Concat",
    "Constant",
    "Encoder",
    "Harmonics",
    "InverseDistance",
    "Observables",
    "OrbitalElements",
    "Polynomial",
    "PosePowers",
    "Product",
    "RadialBasis",
    "RandomFourier",
    "RotationMatrix",
    "State",
    "Trigonometric",
]
