"""Trajectories: simulated or read from logs, split, and cut into windows."""

from koopnet.data.logs.parsing.samples import Samples
from koopnet.data.logs.reading import Log, Origin, read_logs, read_samples
from koopnet.data.logs.settings import LogSettings
from koopnet.data.sampling import random_inputs, random_states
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
