import numpy as np
import pytest

from koopnet import KoopnetError
from koopnet.data import Trajectories, random_inputs
from koopnet.geometry import Signature, StateLayout

SIGNATURE = Signature(StateLayout.plain(["x"]), ["u"], 0.1)


def counting(*lengths):
    states = [100.0 * e + np.arange(n)[:, None] for e, n in enumerate(lengths)]
    return Trajectories(SIGNATURE, states, [-x[:-1] for x in states])


def test_no_window_or_history_spans_two_episodes():
    data = counting(3, 4, 5, 50)
    x, u, history = data.windows(1, delays=3)
    assert (data.too_short(4), len(x)) == (2, 2 + 3 + 4 + 49)
    expected = x[:, :1] + np.arange(-3, 2)[:, None]
    expected[:, :3][(x[:, :1] % 100).numpy() + np.arange(-3, 0)[:, None] < 0] = np.nan
    np.testing.assert_array_equal(np.concatenate([history.x, x], 1), expected)
    assert (u == -x[:, :-1]).all()
    np.testing.assert_array_equal(history.u, -history.x)


def test_stride_restarts_in_each_episode():
    assert counting(8, 2, 6).windows(2, stride=3).x[:, 0, 0].tolist() == [0, 3, 200, 203]


def test_random_inputs_are_held_and_bounded():
    u = random_inputs(50, 7, 2, [1.0, 10.0], hold=3)
    assert (u[:, 0] == u[:, 2]).all()
    assert (u[:, 2] != u[:, 3]).all()
    np.testing.assert_allclose(u.abs().amax((0, 1)), [0.95, 9.5], rtol=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: counting(3, 4).windows(5), "the longest has 4"),
        (lambda: Trajectories(SIGNATURE, np.zeros((5, 1)), np.zeros((5, 1))), "single episode in a list"),
        (lambda: Trajectories(SIGNATURE, [np.zeros((5, 1))], [np.zeros((5, 1))]), "one row fewer"),
        (
            lambda: Trajectories(SIGNATURE, [np.full((2, 1), np.nan)], [np.zeros((1, 1))]),
            "episode 0 holds nan",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(KoopnetError, match=message):
        call()
