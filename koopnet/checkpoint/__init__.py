"""Saving and loading models and controllers."""

from koopnet.checkpoint.store import FORMAT_VERSION, load, save

__all__ = ["FORMAT_VERSION", "load", "save"]
