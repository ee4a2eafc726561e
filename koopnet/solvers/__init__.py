"""Riccati equations, quadratic programs and their adjoints: arrays in, arrays out, and no models."""

__all__: list[str] = []
