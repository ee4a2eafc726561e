"""Koopman models and their baselines, behind one interface."""

from koopnet.models.base import Model
from koopnet.models.baselines import HoldModel, LTIModel, NeuralModel
from koopnet.models.delays import DelayModel
from koopnet.models.discovery import discover
from koopnet.models.eigenfunctions import Eigenfunctions
from koopnet.models.koopman import KoopmanModel
from koopnet.models.memory import with_delays
from koopnet.models.online import OnlineFit
from koopnet.models.plant import PlantModel
from koopnet.models.refits import bound_radius, debias
from koopnet.models.scoring import calibrate
from koopnet.models.second_order import SecondOrderModel
from koopnet.models.spectra import spectrum
from koopnet.models.structured import StructuredModel

__all__ = [
    "DelayModel",
    "Eigenfunctions",
    "HoldModel",
    "KoopmanModel",
    "LTIModel",
    "Model",
    "NeuralModel",
    "OnlineFit",
    "PlantModel",
    "SecondOrderModel",
    "StructuredModel",
    "bound_radius",
    "calibrate",
    "debias",
    "discover",
    "spectrum",
    "with_delays",
]
