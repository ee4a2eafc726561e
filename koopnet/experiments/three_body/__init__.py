"""Transfers in the three-body problem, by control of discovered eigenfunctions."""

from koopnet.experiments.three_body.experiment import ThreeBodyExperiment

__all__ = ["ThreeBodyExperiment"]
