"""Tuning and checking controllers on the plants that a log leaves plausible."""
