"""Rotations, poses, and the layout that says which parts of a state are which."""

from koopnet.geometry import dual_quaternion, euler, quaternion, so3
from koopnet.geometry.layout import Part, Signature, StateLayout

__all__ = ["Part", "Signature", "StateLayout", "dual_quaternion", "euler", "quaternion", "so3"]
