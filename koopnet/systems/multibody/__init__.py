"""A free-floating tree of rigid bodies, in dual quaternions."""

from koopnet.systems.multibody.end_effector import inverse_kinematics
from koopnet.systems.multibody.newton_euler import Solution
from koopnet.systems.multibody.plant import Multibody

__all__ = ["Multibody", "Solution", "inverse_kinematics"]
