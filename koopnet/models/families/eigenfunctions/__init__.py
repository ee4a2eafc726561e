"""Koopman eigenfunctions, and their discovery from data."""
