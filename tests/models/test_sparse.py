import copy

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.signal import lfilter

import koopnet
from koopnet.data import Trajectories
from koopnet.errors import DataError
from koopnet.experiments.logs.orders import OrderSearch
from koopnet.geometry import Signature, StateLayout
from koopnet.models import LTIModel, SparseModel
from koopnet.models.fitting.prediction_error import robust_weights

SIGNATURE = Signature(StateLayout.plain(["p", "v"]), ["u"], 0.1)
STEP = expm(0.1 * np.array([[0, 1, 0], [-4, -0.4, 1], [0, 0, 0]]))


def flight(gain=(0, 0), noise=(0, 0), retention=0.0, steps=3000):
    """An oscillator behind a lagging actuator, flown by feedback on noisy measurements."""
    rng, x, acting, rows = np.random.default_rng(0), np.zeros(2), 0.0, []
    for _ in range(steps):
        y = x + noise * rng.normal(size=2)
        u = rng.normal() - np.dot(gain, y)
        acting = retention * acting + (1 - retention) * u
        rows.append([*y, u])
        x = STEP[:2] @ [*x, acting]
    return Trajectories(SIGNATURE, [np.array(rows)[:, :2]], [np.array(rows)[:-1, 2:]])


def response_error(model):
    true = np.array([np.linalg.matrix_power(STEP, k)[:2, 2] for k in range(21)]) * 0.3
    pushed, still = (model.predict([0.0, 0.0], np.full(20, u)) for u in (0.3, 0.0))
    return np.linalg.norm(pushed - still - true) / np.linalg.norm(true)


@pytest.mark.parametrize(("gain", "noise"), [((0, 0), (0.035, 0.07)), ((3, 3), (0.01, 0.03))])
def test_sensor_noise_is_measured_and_does_not_bias_the_response(gain, noise):
    data = flight(gain, np.array(noise))
    model = SparseModel(SIGNATURE).fit(data)
    assert response_error(model) < 0.05 < 0.2 < response_error(LTIModel(SIGNATURE).fit(data))
    np.testing.assert_allclose(model.info["noise"]["sensor"]["state"], noise, rtol=0.1)
    assert not [term for row in model.equations().values() for term in row if "*" in term or "^" in term]


def test_the_search_finds_an_actuator_lag_and_its_time_constant(tmp_path):
    data = flight((1, 1), np.array([1e-3, 1e-3]), retention=np.exp(-1 / 5), steps=1500)
    order = OrderSearch(data, 2, 32).best()
    assert (order["actuator_lag"], order["state_delays"], order["input_delays"]) == (True, 0, 0)
    model = SparseModel(SIGNATURE, 2, actuator_lag=True).fit(data)
    assert model.info["fit"]["time_constants"] == pytest.approx([0.5], rel=0.15)
    again = copy.deepcopy(model).fit(data, keep_terms=True)
    assert torch.equal(again.K != 0, model.K != 0)
    koopnet.save(model, tmp_path / "m.safetensors")
    windows = data.windows(10, 300, model.delays)
    assert torch.equal(koopnet.load(tmp_path / "m.safetensors").forecast(windows), model.forecast(windows))


def test_the_search_finds_a_dead_time():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1200, 1))
    y = lfilter([0, 0, 0, 0, 1], [1, -0.9], u, axis=0) + 0.05 * rng.normal(size=u.shape)
    data = Trajectories(Signature(StateLayout.plain(["y"]), ["u"], 1.0), [y], [u[:-1]])
    order = OrderSearch(data, 1, 32).best()
    assert (order["actuator_lag"], order["state_delays"], order["input_delays"]) == (False, 0, 3)


def test_a_short_log_of_positions_gets_the_delay_that_supplies_the_velocity():
    whole = flight((1, 1), np.array([1e-2, 1e-2]), steps=150)
    data = Trajectories(Signature(StateLayout.plain(["p"]), ["u"], 0.1), [whole.x[:, :1]], [whole.u[:-1]])
    assert OrderSearch(data, 1, 32).best()["state_delays"] == 1


def test_the_midpoint_rule_is_chosen_for_a_state_that_turns_quickly(tmp_path):
    rng, x, states = np.random.default_rng(0), np.array([1.0, 0, 1]), []
    u = rng.normal(size=(800, 2))
    for push in u:  # (a, b) turns at the rate c, by about 0.15 rad a step
        states.append(x + 1e-4 * rng.normal(size=3))
        x = solve_ivp(
            lambda _, x, push=push: [push[0] - x[2] * x[1], x[2] * x[0], push[1] + 1.5 - x[2]], (0, 0.1), x
        ).y[:, -1]
    data = Trajectories(Signature(StateLayout.plain([*"abc"]), ["f", "g"], 0.1), [np.array(states)], [u[:-1]])
    assert OrderSearch(data, 2, 0).best()["midpoint"]
    models = [SparseModel(data.signature, 2, midpoint=rule).fit(data) for rule in (False, True)]
    euler, midpoint = (abs(m.predict(states[100], u[100:130]) - states[100:131]).max() for m in models)
    assert midpoint < euler / 2
    koopnet.save(models[1], tmp_path / "m.safetensors")
    assert koopnet.load(tmp_path / "m.safetensors").midpoint


def test_a_column_of_zeros_gets_no_weight():
    columns = np.random.default_rng(0).normal(size=(200, 4)) * [1, 0, 1, 1]
    weights = robust_weights(columns, columns @ [1.0, 0.0, 2.0, 3.0])
    np.testing.assert_allclose(weights, [1, 0, 2, 3])


def test_too_little_data_is_refused():
    with pytest.raises(DataError, match="too few for 3 signals"):
        SparseModel(SIGNATURE).fit(flight(steps=8))


def test_an_input_that_never_moves_is_named_and_gets_no_weight():
    x = flight(steps=300).x
    with pytest.warns(koopnet.KoopnetWarning, match='input "u" never changed'):
        model = SparseModel(SIGNATURE, 2, actuator_lag=True).fit(
            Trajectories(SIGNATURE, [x], [np.full((299, 1), 0.7)])
        )
    assert not [term for row in model.equations().values() for term in row if "u" in term]
