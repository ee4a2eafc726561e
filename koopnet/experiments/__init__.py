"""Typed configs, and what runs them."""

from koopnet.experiments.config import load_config
from koopnet.experiments.repeats import run_seeds
from koopnet.experiments.runner import run

__all__ = ["load_config", "run", "run_seeds"]
