"""Plants: continuous-time dynamics, integrated by torchdiffeq with held inputs."""

from koopnet.systems.attitude import Attitude
from koopnet.systems.base import System

__all__ = ["Attitude", "System"]
