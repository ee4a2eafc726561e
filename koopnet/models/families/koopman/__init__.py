"""Models that are linear or bilinear in a lifted state, and corrections to their fit."""
