"""Plants: continuous-time dynamics, integrated by torchdiffeq with held inputs."""

from koopnet.systems.attitude import Attitude
from koopnet.systems.base import System
from koopnet.systems.function import plant

__all__ = ["Attitude", "System", "plant"]
