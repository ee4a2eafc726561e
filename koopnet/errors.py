"""The library's exceptions and its warning category."""

import warnings

__all__ = [
    "ArgumentError",
    "CheckpointError",
    "CompilerError",
    "ConfigError",
    "DataError",
    "DivergenceError",
    "KoopnetError",
    "KoopnetWarning",
    "OutputError",
    "SimulationError",
    "SolverError",
    "TrainingError",
]


class KoopnetError(Exception):
    """Base of every exception that koopnet raises on purpose."""


class ArgumentError(KoopnetError, ValueError):
    """An argument has the wrong shape, type or value."""


class ConfigError(KoopnetError, ValueError):
    """A config or a command-line override cannot be used."""


class DataError(KoopnetError, ValueError):
    """A log, a robot description or a set of trajectories cannot be used."""


class CheckpointError(KoopnetError):
    """A checkpoint cannot be written or read."""


class OutputError(KoopnetError):
    """Results cannot be written where they were asked for."""


class CompilerError(KoopnetError):
    """There is no C compiler, or it failed."""


class SolverError(KoopnetError):
    """A problem has no solution, or its solver did not converge."""


class TrainingError(KoopnetError):
    """Training cannot go on."""


class SimulationError(KoopnetError):
    """A simulation ended early, at `time` after its start."""

    def __init__(self, message: str, time: float = 0.0) -> None:
        super().__init__(message)
        self.time = time


class DivergenceError(KoopnetError):
    """A model's prediction stopped being finite at `step`."""

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message)
        self.step = step


class KoopnetWarning(UserWarning):
    """A result was returned, and there is a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `KoopnetWarning` on behalf of the caller's caller."""
    warnings.warn(message, KoopnetWarning, stacklevel=3)
