"""Plants: continuous-time dynamics, integrated by torchdiffeq with held inputs."""

from koopnet.systems.attitude import Attitude
from koopnet.systems.base import System
from koopnet.systems.function import plant
from koopnet.systems.multibody import Multibody, inverse_kinematics
from koopnet.systems.rigid_body import RigidBody
from koopnet.systems.three_body import ThreeBody

__all__ = ["Attitude", "Multibody", "RigidBody", "System", "ThreeBody", "inverse_kinematics", "plant"]
