"""Pose control on dual quaternions: the study of Zinage and Bakolas, and the shipped controllers."""

from koopnet.experiments.pose.experiment import Pose

__all__ = ["Pose"]
