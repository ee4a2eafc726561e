"""Koopman models and their baselines, behind one interface."""

from koopnet.models.base import Model
from koopnet.models.delay_line import with_delays
from koopnet.models.diagnostics.spectra import spectrum
from koopnet.models.families.baselines import HoldModel, LTIModel, NeuralModel
from koopnet.models.families.delays import DelayModel
from koopnet.models.families.eigenfunctions.discovery import discover
from koopnet.models.families.eigenfunctions.model import Eigenfunctions
from koopnet.models.families.koopman.model import KoopmanModel
from koopnet.models.families.koopman.online import OnlineFit
from koopnet.models.families.koopman.refits import bound_radius, debias
from koopnet.models.families.plant import PlantModel
from koopnet.models.families.second_order import SecondOrderModel
from koopnet.models.families.sparse import SparseModel
from koopnet.models.families.structured import StructuredModel, StructuredNetwork
from koopnet.models.fitting.scoring import calibrate
from koopnet.models.latent.deep import DeepKoopmanModel
from koopnet.models.latent.identification import identify
from koopnet.models.latent.lifted_inputs import LiftedInputModel
from koopnet.models.latent.model import LatentModel

__all__ = [
    "DeepKoopmanModel",
    "DelayModel",
    "Eigenfunctions",
    "HoldModel",
    "KoopmanModel",
    "LTIModel",
    "LatentModel",
    "LiftedInputModel",
    "Model",
    "NeuralModel",
    "OnlineFit",
    "PlantModel",
    "SecondOrderModel",
    "SparseModel",
    "StructuredModel",
    "StructuredNetwork",
    "bound_radius",
    "calibrate",
    "debias",
    "discover",
    "identify",
    "spectrum",
    "with_delays",
]
