import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from koopnet.data import random_states
from koopnet.errors import ArgumentError
from koopnet.geometry import dual_quaternion
from koopnet.systems import RigidBody

MASS, INERTIA = 2.5, np.array([[1, 0.1, 0.15], [0.1, 0.63, 0.05], [0.15, 0.05, 0.85]])
BODY = RigidBody(MASS, INERTIA)
WRENCH = np.array([0.5, -1, 0.2, 0.3, 0.1, -0.4])


@pytest.fixture
def start():
    return random_states(BODY.layout, 1, {"pose_position": 2, "rate": 1, "velocity": 1})[0].numpy()


def in_the_reference_frame(x):
    """The rotation matrix, position, linear momentum and angular momentum."""
    R = Rotation.from_quat(x[:4], scalar_first=True).as_matrix()
    position = dual_quaternion.position(torch.tensor(x[:8])).numpy()
    return np.r_[R.ravel(), position, MASS * R @ x[11:], R @ INERTIA @ x[8:11]]


def test_motion_follows_newton_and_euler_in_the_reference_frame(start):
    def rates(_, y):
        R = y[:9].reshape(3, 3)
        rate = np.linalg.solve(INERTIA, R.T @ y[15:])
        return np.r_[np.cross(R, rate).ravel(), y[12:15] / MASS, R @ WRENCH[:3], R @ WRENCH[3:]]

    expected = solve_ivp(rates, (0, 2), in_the_reference_frame(start), rtol=1e-11, atol=1e-12).y[:, -1]
    found = BODY.simulate(start, WRENCH[None], 2.0)[-1]
    assert in_the_reference_frame(found) == pytest.approx(expected, abs=1e-8)


def test_the_modified_input_is_inertia_times_acceleration(start):
    acceleration, modified = BODY.dynamics(start, WRENCH)[8:], BODY.modified_input(start, WRENCH)
    assert modified == pytest.approx(np.r_[MASS * acceleration[3:], INERTIA @ acceleration[:3]])
    assert BODY.wrench(start, modified) == pytest.approx(WRENCH)


@pytest.mark.parametrize("mass", [0, np.inf, [1, 2]])
def test_an_impossible_mass_is_refused(mass):
    with pytest.raises(ArgumentError, match="mass"):
        RigidBody(mass, INERTIA)
