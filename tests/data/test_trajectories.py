import numpy as np
import pytest

from koopnet import KoopnetError
from koopnet.data import Trajectories, random_inputs
from koopnet.geometry import Signature, StateLayout

SIGNATURE = Signature(StateLayout.plain(["x"]), ["u"], 0.1)


def counting(*lengths):
    states = [100.0 * e + np.arange(n)[:, None] for e, n in enumerate(lengths)]
    return Trajectories(SIGNATURE, states, [-x[:-1] for x in states])


def test_short_episodes_are_counted_and_no_window_spans_two():
    data = counting(3, 4, 5, 50)
    x, u, history = data.windows(1, delays=3)
    assert (data.too_short(1, delays=3), len(x)) == (2, 1 + 46)
    assert (np.diff(np.concatenate([history.x, x], 1), axis=1) == 1).all()
    assert (u == -x[:, :-1]).all()
    assert (history.u == -history.x).all()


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
