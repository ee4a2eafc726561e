import numpy as np
import pytest
import torch

from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, DataError
from koopnet.estimation import CausalRates
from koopnet.geometry import Part, Signature, StateLayout

T = np.arange(1000) * 0.01
SIGNATURE = Signature(
    StateLayout([Part("attitude", "quaternion"), Part("state", "vector", ["wx"])]), ["u"], 0.01
)


def episodes(*attitudes):
    states = [np.c_[q, np.arange(len(q))] for q in attitudes]
    return Trajectories(SIGNATURE, states, [x[:-1, 4:] for x in states])


@pytest.fixture
def noisy(motion, rng):
    return lambda t: motion.attitude(t, 1e-3 * rng.normal(size=(len(t), 3)))


@pytest.mark.parametrize("start", [1, 5, 300])
def test_no_later_sample_and_no_other_episode_changes_a_state(noisy, start):
    rates, q = CausalRates.fit(episodes(noisy(T + 10))), noisy(T)
    changed = np.vstack([q[: start + 1], noisy(T + 3)[start + 1 :]])
    (x, _), (y, _) = (rates.add_to(episodes(noisy(T[:50]), each))[1] for each in (q, changed))
    assert torch.equal(x[:start], y[:start])
    assert not torch.allclose(x[start, 4:7], y[start, 4:7])


def test_the_fitted_filter_is_far_better_than_a_backward_difference_on_other_data(motion, noisy):
    fitted, test = CausalRates.fit(episodes(noisy(T[:500] + 10), noisy(T[:500] + 15))), episodes(noisy(T))
    ours, plain = (motion.error(f.add_to(test).x[:, 4:7].numpy(), T[1:]) for f in (fitted, CausalRates(1, 1)))
    assert ours < plain / 6


def test_a_quadratic_follows_a_steady_acceleration_without_lag():
    half = T[:50, None] ** 2 / 2
    data = CausalRates(8, 2).add_to(episodes(np.hstack([np.cos(half), 0 * half, 0 * half, np.sin(half)])))
    assert np.allclose(data.x[7:, 6], 2 * T[8:50])


def test_each_episode_loses_its_first_step_and_gains_a_named_part(noisy):
    data = CausalRates(4, 2).add_to(episodes(noisy(T[:10]), noisy(T[:2])))
    assert data.signature.layout.labels[4:] == ("rate_wx", "rate_wy", "rate_wz", "wx")
    assert data.lengths.tolist() == [9, 1]
    assert data[0][0][:-1, 7].tolist() == data[0][1][:, 0].tolist() == list(range(1, 9))
    assert CausalRates.without(data.signature) == SIGNATURE
    with pytest.raises(ArgumentError, match="no rate"):
        CausalRates(4, 2).add_to(data)


def test_a_single_state_and_a_forged_size_are_refused(noisy):
    with pytest.raises(DataError, match="single state"):
        CausalRates(4, 2).add_to(episodes(noisy(T[:1])))
    with pytest.raises(ArgumentError, match="window"):
        CausalRates(10**9, 2)
