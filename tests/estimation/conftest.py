from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation


@pytest.fixture(scope="session")
def motion():
    """A tumble over 20 s, integrated by SciPy: its rate, and its attitude with optional errors."""

    def rate(t):
        return np.stack([np.sin(1.3 * t + 1), 0.7 * np.cos(2.1 * t), 0.3 + 0.5 * np.sin(0.6 * t)], -1)

    def slope(t, q):
        return np.r_[-q[1:] @ rate(t), q[0] * rate(t) + np.cross(q[1:], rate(t))] / 2

    path = solve_ivp(slope, (0, 20), [0.5] * 4, "DOP853", dense_output=True, rtol=1e-12, atol=1e-12).sol

    def attitude(t, errors=(0, 0, 0)):
        return (Rotation.from_quat(path(t).T, scalar_first=True) * Rotation.from_rotvec(errors)).as_quat(
            scalar_first=True
        )

    def seen(t, direction):
        return Rotation.from_quat(attitude(t), scalar_first=True).inv().apply(direction)

    def error(omega, t):
        return np.sqrt(np.mean(np.sum((omega - rate(t)) ** 2, -1)))

    return SimpleNamespace(rate=rate, attitude=attitude, seen=seen, error=error)


@pytest.fixture
def rng():
    return np.random.default_rng(0)
