"""Trajectories: simulated or read from logs, split, and cut into windows."""

from koopnet.data.sampling import random_inputs, random_states
from koopnet.data.trajectories import History, Trajectories, Windows

__all__ = ["History", "Trajectories", "Windows", "random_inputs", "random_states"]
