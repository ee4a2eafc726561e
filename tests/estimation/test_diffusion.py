import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from koopnet.errors import ArgumentError
from koopnet.estimation import simulate_attitude, simulate_direction

RATE = np.array([2.0, -1.0, 0.5])


def test_a_direction_keeps_unit_length_over_a_long_noisy_path():
    y = simulate_direction(np.linspace(0, 10, 100_001), RATE, 2.0, [0, 0.6, 0.8], seed=0)
    assert np.abs(np.linalg.norm(y, axis=-1) - 1).max() < 1e-12


def test_the_mean_direction_turns_with_the_rate_and_decays_as_exp_of_minus_sigma_squared_t():
    t, y0 = np.linspace(0, 1, 51), np.array([0.0, 0.6, 0.8])
    y = simulate_direction(t, RATE, 0.9, y0, paths=8000, seed=0)
    exact = np.exp(-(0.9**2) * t)[:, None] * Rotation.from_rotvec(-np.outer(t, RATE)).apply(y0)
    assert np.abs(y.mean(0) - exact).max() < 0.02


def test_without_noise_the_scheme_is_of_the_second_order(motion):
    def error(count):
        t = np.linspace(0, 5, count + 1)
        return np.abs(simulate_attitude(t, motion.rate(t), 0.0, [0.5] * 4) - motion.attitude(t)).max()

    assert error(100) / error(200) == pytest.approx(4, rel=0.05)


def test_a_seed_fixes_the_paths_and_a_direction_is_the_attitude_s():
    t, before = np.linspace(0, 1, 30), torch.get_rng_state()
    q = simulate_attitude(t, RATE, 0.5, paths=2, seed=3)
    y = simulate_direction(t, RATE, 0.5, [1, 0, 0], paths=2, seed=3)
    assert np.allclose(Rotation.from_quat(q[1], scalar_first=True).inv().apply([1, 0, 0]), y[1])
    assert not np.allclose(q[0], q[1])
    assert not np.allclose(q, simulate_attitude(t, RATE, 0.5, paths=2, seed=4))
    assert torch.equal(before, torch.get_rng_state())


def test_batches_and_gradients_follow_the_rate():
    t, omega = np.linspace(0, 1, 6), torch.randn(2, 6, 3, dtype=torch.float64, requires_grad=True)
    assert simulate_attitude(t, omega, 0.1, paths=5).shape == (5, 2, 6, 4)
    assert torch.autograd.gradcheck(
        lambda w: simulate_direction(t, w, 0.1, [0, 0, 1], seed=0), omega, fast_mode=True
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [0, 0, 1]}, "increasing"),
        ({"omega": np.ones((2, 3))}, "a row for each"),
        ({"sigma": -1}, "sigma"),
        ({"y0": [0, 0, 0]}, "not zero"),
        ({"paths": 0}, "paths"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ArgumentError, match=message):
        simulate_direction(**{"t": [0, 1, 2], "omega": RATE, "sigma": 0.1, "y0": [0, 0, 1], **change})
