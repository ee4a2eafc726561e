"""Experiments on a spacecraft with arms."""

from koopnet.experiments.multibody.manoeuvre import MultibodyExperiment
from koopnet.experiments.multibody.pulses import PulseExperiment

__all__ = ["MultibodyExperiment", "PulseExperiment"]
