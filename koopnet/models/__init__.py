"""Koopman models and their baselines, behind one interface."""

from koopnet.models.base import Model
from koopnet.models.baselines import HoldModel, LTIModel, NeuralModel
from koopnet.models.koopman import KoopmanModel

__all__ = ["HoldModel", "KoopmanModel", "LTIModel", "Model", "NeuralModel"]
