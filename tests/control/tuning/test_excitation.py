import numpy as np
import pytest
from scipy.signal import welch

from koopnet.control.tuning.excitation import Excitation, dither
from koopnet.data import Trajectories
from koopnet.geometry import Signature, StateLayout

SIGNATURE = Signature(StateLayout.plain(["a", "b"]), ["left", "right"], 0.1)
K = np.array([[0.5, 0.2], [-0.1, 0.6]])


def logged(extra, feedback=K):
    """A noisy plant under feedback, with `extra` (T, 2) added to the inputs."""
    random, x, u = np.random.default_rng(0), [np.zeros(2)], []
    for added in extra:
        u.append(added - feedback @ x[-1])
        x.append(0.9 * x[-1] + u[-1] + random.normal(size=2))
    return Trajectories(SIGNATURE, [np.array(x)], [np.array(u)])


def test_the_share_is_that_of_the_white_dither():
    data = logged(np.random.default_rng(1).normal(size=(4000, 2)) * [0.1, 0.3])
    excitation = Excitation.of(data)
    assert excitation.shares == pytest.approx([0.1, 0.3] / data.u.numpy().std(0), rel=0.05)
    assert not excitation.weak.any()


def test_a_direction_without_dither_is_named():
    excitation = Excitation.of(logged(np.random.default_rng(1).normal(size=(2000, 1)) * [0.3, 0]))
    assert excitation.weak.tolist() == [True, False]
    assert "excitation along right (" in excitation.complaint()


def test_inputs_that_move_together_lack_their_difference():
    excitation = Excitation.of(logged(np.random.default_rng(1).normal(size=(2000, 1)) * [1, 1], 0 * K))
    assert "along 0.7 left - 0.7 right (" in excitation.complaint()


def test_a_smooth_open_loop_input_is_not_weak():
    excitation = Excitation.of(logged(0.2 * np.sin(np.outer(np.arange(2000), [0.3, 0.7])), 0 * K))
    assert excitation.shares.max() < 1e-3
    assert not excitation.weak.any()


def test_the_dither_is_broad_independent_and_does_not_wind_up():
    signal = dither(np.array([1.0, 3.0]), 20_000)
    assert (abs(signal) == [1, 3]).all()
    assert abs(np.corrcoef(signal.T)[0, 1]) < 0.05
    assert abs(signal[:, 0].cumsum()).max() <= 35
    frequencies, power = welch(signal[:, 0])
    assert power[(frequencies > 0.01) & (frequencies < 0.15)].min() > 0.1 * power.max()
