import pytest
import torch
from scipy.spatial.transform import Rotation

from koopnet.data import random_states
from koopnet.errors import ArgumentError
from koopnet.geometry import dual_quaternion
from koopnet.observables import BodyPosition, PosePowers
from koopnet.systems import RigidBody

BODY = RigidBody(1.0, [1, 2, 3])


@pytest.fixture
def x():
    return random_states(BODY.layout, 5, {"pose_position": 2, "rate": 1, "velocity": 1})


def test_even_powers_of_the_twist_are_dual_scalars(x):
    powers = PosePowers(BODY.layout, 6, scale=2.0)(x).unflatten(-1, (7, 8))
    rate, velocity, real, dual = x[:, 8:11] / 2, x[:, 11:] / 2, x[:, :4], x[:, 4:8]
    a, b = (rate * rate).sum(-1, keepdim=True), (rate * velocity).sum(-1, keepdim=True)
    for j in (1, 2, 3):
        expected = (-1) ** j * torch.cat([a**j * real, a**j * dual + 2 * j * a ** (j - 1) * b * real], -1)
        torch.testing.assert_close(powers[:, 2 * j], expected)


def test_at_a_constant_twist_each_power_is_the_integral_of_the_next(x):
    motion = BODY.dynamics(x, BODY.wrench(x, torch.zeros(6, dtype=torch.float64)))
    powers, slopes = torch.autograd.functional.jvp(PosePowers(BODY.layout, 5, scale=3.0), x, motion)
    torch.testing.assert_close(slopes[:, :-8], 3 / 2 * powers[:, 8:])


def test_the_body_position_is_the_position_turned_back(x):
    turn = Rotation.from_quat(x[:, :4].numpy(), scalar_first=True).inv()
    expected = turn.apply(dual_quaternion.position(x[:, :8]).numpy())
    assert BodyPosition(BODY.layout)(x).numpy() == pytest.approx(expected)


def test_a_state_without_a_pose_is_refused(satellite):
    with pytest.raises(ArgumentError, match="no dual_quaternion part"):
        PosePowers(satellite.layout, 3)
