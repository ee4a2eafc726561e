import numpy as np
import pytest
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, lfilter, savgol_filter
from scipy.spatial.transform import Rotation

from koopnet.errors import ArgumentError, DataError
from koopnet.estimation import rates_from_attitude, simulate_attitude

T = np.arange(2000) * 0.01
NOISES = {
    "faint": lambda e: 1e-5 * e,
    "white": lambda e: 3e-3 * e,
    "gauss-markov": lambda e: lfilter([1e-3], [1, -0.9], e, axis=0),
    "filtered": lambda e: gaussian_filter1d(3e-3 * e, 2, axis=0),
}


def about_z(angle):
    return Rotation.from_rotvec(np.outer(angle, [0, 0, 1])).as_quat(scalar_first=True)


@pytest.mark.parametrize("noise", NOISES)
def test_the_default_beats_the_best_savitzky_golay_window(motion, rng, noise):
    q = motion.attitude(T, NOISES[noise](rng.normal(size=(len(T), 3))))
    rotations = Rotation.from_quat(q, scalar_first=True)
    angle = np.vstack([np.zeros(3), (rotations[:-1].inv() * rotations[1:]).as_rotvec().cumsum(0)])
    best = min(motion.error(savgol_filter(angle, n, 3, 1, 0.01, axis=0), T) for n in range(5, 160, 8))
    rates = rates_from_attitude(T, q)
    assert motion.error(rates.omega, T) < best
    assert 0.8 < np.mean(np.abs(rates.omega - motion.rate(T)) < 2 * rates.std) < 0.998


@pytest.mark.parametrize("speed", [0.1, 0.5, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_bursts_of_filtered_noise_are_smoothed_whatever_the_speed(speed, seed):
    rng, t = np.random.default_rng(seed), np.arange(6000) / 250
    moving = gaussian_filter1d(1.0 * (t > 6), 50)
    rate = speed * moving * gaussian_filter1d(rng.normal(size=len(t)), 10) * 6
    lost_markers = lfilter(
        [1], [1, -0.9], 4e-3 * rng.normal(size=len(t)) * (rng.random(len(t)) < 0.03 * moving)
    )
    noise = lfilter(*butter(2, 0.27), 7e-4 * rng.normal(size=len(t)) + lost_markers)
    angle = cumulative_trapezoid(rate, t, initial=0) + noise
    filtered = (savgol_filter(angle, n, 3, 1, t[1]) for n in range(5, 100, 4))
    ours = rates_from_attitude(t, about_z(angle)).omega[:, 2]
    assert np.std(ours - rate) < 1.15 * min(np.std(each - rate) for each in filtered)


def test_exact_samples_converge_faster_than_differences(motion):
    def error(count):
        t = np.linspace(0, 20, count)
        return np.median(np.abs(rates_from_attitude(t, motion.attitude(t)).omega - motion.rate(t)))

    assert error(400) < min(error(200) / 8, 1e-5)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 9, 30, 500])
@pytest.mark.parametrize("speed", [0, 1e-6, 0.5, 25])
def test_a_constant_rate_is_exact(count, speed):
    t = 0.1 * np.arange(count)
    rates = rates_from_attitude(t, about_z(speed * t))
    assert np.allclose(rates.omega, [0, 0, speed], rtol=1e-9, atol=1e-12)
    assert np.isfinite(rates.std).all()


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_penalty_has_its_stated_gain(order):
    t, frequency, alpha = np.linspace(0, 40, 4001), np.pi, 0.2
    omega = rates_from_attitude(t, about_z(np.sin(frequency * t) / frequency), alpha, order=order).omega
    gain = 1 / (1 + (alpha * frequency**2) ** order)
    assert np.allclose(omega[1500:2500, 2], gain * np.cos(frequency * t[1500:2500]), atol=1e-4)


def test_a_higher_order_leaves_a_parabola_untouched_to_its_ends():
    t = np.linspace(0, 2, 200)
    omega = rates_from_attitude(t, about_z(t**3 / 3 - t**2), alpha=1.0, order=3).omega
    assert np.allclose(omega[:, 2], t**2 - 2 * t, atol=1e-4)


def test_modes_cut_the_series_and_alpha_alone_means_the_first_order():
    t = np.linspace(0, np.pi, 500)
    rates = rates_from_attitude(t, about_z(np.sin(2 * t) / 2 + np.sin(3 * t) / 3), alpha=1e-9, modes=3)
    assert (rates.alpha, rates.order, rates.modes) == (1e-9, 1, 3)
    assert np.allclose(rates.omega[:, 2], np.cos(2 * t), atol=1e-5)


def test_sigma_is_free_of_the_drift():
    t = np.linspace(0, 20, 4001)
    assert rates_from_attitude(t, simulate_attitude(t, [7, 1, -5], 0.05, seed=0)).sigma == pytest.approx(
        0.05, rel=0.03
    )


def test_uneven_samples_cost_little(motion, rng):
    t, errors = T + rng.uniform(0, 0.0099, len(T)), 1e-3 * rng.normal(size=(len(T), 3))
    even, uneven = (motion.error(rates_from_attitude(s, motion.attitude(s, errors)).omega, s) for s in (T, t))
    assert uneven < 2 * even
    assert motion.error(rates_from_attitude(t, motion.attitude(t)).omega, t) < 1e-4


def test_signs_matrices_the_origin_and_the_unit_of_time_change_nothing(motion, rng):
    t = np.arange(600) / 64
    q = motion.attitude(t, 1e-3 * rng.normal(size=(600, 3)))
    omega = rates_from_attitude(t, q).omega
    assert np.allclose(rates_from_attitude(t, q * rng.choice([-1, 1], (600, 1))).omega, omega)
    assert np.allclose(
        rates_from_attitude(t, Rotation.from_quat(q, scalar_first=True).as_matrix()).omega, omega
    )
    assert np.allclose(rates_from_attitude(t + 1.7e9, q).omega, omega)
    assert np.allclose(1024 * rates_from_attitude(1024 * t, q).omega, omega)


def test_a_batch_is_its_members_and_keeps_their_kind(motion, rng):
    t = T[:200]
    q = np.stack([motion.attitude(t, size * rng.normal(size=(200, 3))) for size in (1e-4, 1e-2)])
    both, second = rates_from_attitude(t, q), rates_from_attitude(t, q[1])
    assert np.array_equal(both.omega[1], second.omega)
    assert both.alpha[0] < both.alpha[1] == second.alpha
    single = rates_from_attitude(t, torch.tensor(q[1], dtype=torch.float32))
    assert single.omega.dtype == single.sigma.dtype == torch.float32
    assert np.allclose(single.omega, second.omega, atol=1e-4)


@pytest.mark.parametrize("order", [1, 3])
def test_gradients_match_finite_differences_on_uneven_samples_with_a_missing_row(motion, rng, order):
    t = np.cumsum(rng.uniform(0.08, 0.12, 24))
    known, q = (
        np.arange(24) != 9,
        torch.tensor(motion.attitude(t, 1e-3 * rng.normal(size=(24, 3))), requires_grad=True),
    )

    def estimate(q):
        rates = rates_from_attitude(
            t, torch.where(torch.tensor(known)[:, None], q, torch.nan), 0.02, order=order
        )
        return rates.omega[known], rates.sigma

    assert torch.autograd.gradcheck(estimate, q, fast_mode=True)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"q": np.ones((5, 3))}, ArgumentError, r"shape \(..., 5, 4\)"),
        ({"q": np.ones((5, 4))}, ArgumentError, "far from a unit quaternion"),
        ({"q": -np.tile(np.eye(3), (5, 1, 1))}, ArgumentError, "rotation matrix"),
        ({"q": np.full((5, 4), np.nan)}, DataError, "5 are empty"),
        ({"t": [0, 1, 3, 2, 4]}, DataError, "goes back from 3.0 to 2.0 at row 3"),
        ({"t": np.zeros(5)}, DataError, "distinct times"),
        ({"t": [0], "q": [[1, 0, 0, 0]]}, DataError, "two samples"),
        ({"t": np.arange(5).astype("datetime64[ms]")}, ArgumentError, "in seconds"),
        ({"t": torch.arange(5.0, requires_grad=True)}, ArgumentError, "detach"),
        ({"alpha": -1.0}, ArgumentError, "alpha"),
        ({"modes": 0}, ArgumentError, "modes"),
        ({"order": 5}, ArgumentError, "order"),
        ({"max_gap": 0}, ArgumentError, "max_gap"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        rates_from_attitude(**{"t": np.arange(5), "q": about_z(np.arange(5) / 10), **change})
