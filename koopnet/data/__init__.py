"""Trajectories: simulated or read from logs, split, and cut into windows."""

from koopnet.data.logs import Log, Origin, read_logs
from koopnet.data.samples import Samples, read_samples
from koopnet.data.sampling import random_inputs, random_states
from koopnet.data.settings import LogSettings
from koopnet.data.trajectories import History, Trajectories, Windows
from koopnet.data.writing import write_csv

__all__ = [
    "History",
    "Log",
    "LogSettings",
    "Origin",
    "Samples",
    "Trajectories",
    "Windows",
    "random_inputs",
    "random_states",
    "read_logs",
    "read_samples",
    "write_csv",
]
