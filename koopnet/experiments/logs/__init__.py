"""Models from logs: fitting them, scoring them on other logs, and forecasting."""

from koopnet.experiments.logs.fitting import LogFit

__all__ = ["LogFit"]
