import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from koopnet import KoopnetWarning
from koopnet.estimation import rates_from_attitude, rates_from_direction

T = np.arange(1000) * 0.02


def about_z(angle):
    return Rotation.from_rotvec(np.outer(angle, [0, 0, 1])).as_quat(scalar_first=True)


def counted(rates):
    return {key: count for key, count in rates.counts.items() if count}


@pytest.fixture
def q(motion, rng):
    return motion.attitude(T, 1e-4 * rng.normal(size=(len(T), 3)))


@pytest.mark.parametrize("cause", ["gaps", "jumps"])
def test_nothing_is_smoothed_across_a_split(cause):
    late = np.arange(200) >= 100
    t = np.arange(200) * 0.1 + (cause == "gaps") * 5 * late
    rates = rates_from_attitude(t, about_z(np.where(late, 2 - 0.1 * t, 0.3 * t)), alpha=100.0)
    assert np.allclose(rates.omega[:, 2], np.where(late, -0.1, 0.3))
    assert counted(rates) == {cause: 1}
    assert np.array_equal(rates.segment, late)


def test_missing_rows_stay_empty_and_only_a_long_run_of_them_splits(motion, q):
    q[100], q[300:340], q[500, 2], q[-1] = 0, np.nan, np.inf, np.nan
    rates = rates_from_attitude(T, q)
    known = rates.segment >= 0
    assert np.array_equal(np.flatnonzero(np.isnan(rates.omega).any(-1)), [100, *range(300, 340), 500, 999])
    assert counted(rates) == {"missing": 43, "gaps": 1, "unknown": 43}
    assert motion.error(rates.omega[known], T[known]) < 0.002
    assert rates_from_attitude(T, q, max_gap=1.0).segment.max() == 0


def test_a_repeated_time_gets_the_same_rate(q):
    rows = np.sort(np.r_[:1000, 0, 400, 400, 999])
    rates = rates_from_attitude(T[rows], q[rows])
    assert np.allclose(rates.omega, rates_from_attitude(T, q).omega[rows])
    assert counted(rates) == {"repeated": 4}


@pytest.mark.parametrize("frozen", [slice(1, 60), slice(400, 460), slice(941, 1000)])
def test_a_frozen_sensor_is_not_a_body_at_rest(motion, q, frozen):
    q[frozen] = q[frozen.start - 1]
    with pytest.warns(KoopnetWarning, match="stale"):
        rates = rates_from_attitude(T, q)
    known = rates.segment >= 0
    assert np.isnan(rates.omega[frozen]).all()
    assert known.sum() >= 939
    assert motion.error(rates.omega[known], T[known]) < 0.002


@pytest.mark.filterwarnings("ignore:No rate is known")
@pytest.mark.parametrize("repeats", [2, 5])
def test_a_logger_faster_than_its_sensor_gives_the_sensor_s_rate(motion, q, repeats):
    rates = rates_from_attitude(T, q[::repeats].repeat(repeats, 0))
    assert motion.error(rates.omega[:-repeats], T[:-repeats]) < 0.004


@pytest.mark.parametrize("digits", [4, 15])
def test_a_slew_between_two_rests_has_a_rate_throughout(digits):
    phase = np.clip((T - 5) / 10, 0, 1) * 2 * np.pi
    rates = rates_from_attitude(T, about_z((phase - np.sin(phase)) / 4).round(digits))
    assert np.abs(rates.omega[:, 2] - np.pi / 20 * (1 - np.cos(phase))).max() < 0.004


def test_an_abrupt_stop_that_nothing_catches_up_on_is_a_rest():
    rates = rates_from_attitude(T, about_z(np.minimum(T, 5) + np.maximum(T - 10, 0)))
    assert counted(rates) == {}
    assert np.abs(rates.omega[300:450]).max() < 1e-6


def test_a_jump_between_two_rests_is_no_motion():
    rates = rates_from_attitude(T, about_z(T > 7))
    assert counted(rates) == {"jumps": 1}
    assert np.abs(rates.omega).max() < 1e-12


def test_the_repeats_of_a_rounded_attitude_are_kept(motion):
    t = np.arange(2000) * 0.01
    rates = rates_from_attitude(t, motion.attitude(t).round(2))
    assert counted(rates) == {}
    assert motion.error(rates.omega, t) < 0.03


def test_a_wild_sample_is_left_out(motion, q):
    q[500] = [0, 1, 0, 0]
    with pytest.warns(KoopnetWarning, match="stand alone"):
        rates = rates_from_attitude(T, q)
    assert counted(rates) == {"jumps": 2, "alone": 1, "unknown": 1}
    assert motion.error(np.delete(rates.omega, 500, 0), np.delete(T, 500)) < 0.002


def test_a_sudden_change_of_rate_and_heavy_noise_are_no_jumps(motion, rng):
    assert counted(rates_from_attitude(T, about_z(np.abs(3 * (T - 10.005))))) == {}
    assert counted(rates_from_attitude(T, motion.attitude(T, 0.05 * rng.normal(size=(1000, 3))))) == {}


def test_a_slip_of_an_uneven_clock_is_not_a_burst_of_speed(rng):
    true = np.cumsum(rng.choice([2.0, 2.0, 4.0], 100))
    rates = rates_from_attitude(true - (np.arange(100) >= 50), about_z(0.1 * true))
    assert counted(rates) == {"mistimed": 1}
    assert np.allclose(rates.omega[:, 2], 0.1)


def test_one_late_stamp_on_an_uneven_clock_is_no_wobble(rng):
    true = np.cumsum(rng.choice([2.0, 2.0, 3.0], 100))
    rates = rates_from_attitude(true + (np.arange(100) == 50), about_z(0.1 * true))
    assert counted(rates) == {"mistimed": 2}
    assert np.allclose(rates.omega[:, 2], 0.1)


def test_a_noisy_segment_does_not_blur_a_quiet_one(motion, rng):
    t = np.delete(T, slice(480, 520))
    q = motion.attitude(t, np.where(t < 10, 1e-5, 3e-2)[:, None] * rng.normal(size=(960, 3)))
    assert np.allclose(
        rates_from_attitude(t, q).omega[:480], rates_from_attitude(t[:480], q[:480]).omega, atol=1e-4
    )


def test_directions_are_split_too(motion):
    y = np.stack([motion.seen(T, [1, 0, 0]), motion.seen(T, [0, 1, 0])], 1)
    y[600:], y[200:230, 1] = np.stack([motion.seen(T, [0, 0, 1]), motion.seen(T, [1, 0, 0])], 1)[600:], np.nan
    rates = rates_from_direction(T, y)
    assert counted(rates) == {"missing": 30, "gaps": 1, "jumps": 1, "unknown": 30}
    assert motion.error(rates.omega[rates.segment >= 0], T[rates.segment >= 0]) < 0.01
