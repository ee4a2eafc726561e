"""Regression, regularisation and scoring, for any family of model."""
