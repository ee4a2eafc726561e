"""Metrics, tables, figures and TensorBoard."""

from koopnet.report.metrics import Score, score

__all__ = ["Score", "score"]
