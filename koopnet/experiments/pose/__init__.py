"""Pose control on dual quaternions: the comparison of Zinage and Bakolas, and controllers that ship."""

from koopnet.experiments.pose.experiment import Pose

__all__ = ["Pose"]
