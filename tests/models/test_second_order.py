import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import koopnet
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.models import SecondOrderModel
from koopnet.observables import Constant, Encoder, Harmonics, Polynomial
from koopnet.report import score
from koopnet.training import TrainingSettings, train

LAYOUT = StateLayout([Part("angle", "vector", ["a"]), Part("speed", "vector", ["w"])])
WAVES, ONE = Harmonics(LAYOUT, 3, ["angle"]), Constant(LAYOUT)


def swings(dt, count=60, seed=0):
    """A pendulum on a shaken pivot, w' = -2 sin a + u cos a, for 10 steps by SciPy."""
    rng = np.random.default_rng(seed)
    states, u = [rng.uniform(-2, 2, (2, count))], rng.uniform(-3, 3, (count, 10, 1))

    def field(_, state, held):
        a, w = state.reshape(2, -1)
        return np.r_[w, -2 * np.sin(a) + held * np.cos(a)]

    for held in u[..., 0].T:
        end = solve_ivp(field, (0, dt), states[-1].ravel(), args=(held,), rtol=1e-11, atol=1e-12).y[:, -1]
        states.append(end.reshape(2, -1))
    return Trajectories(Signature(LAYOUT, ["u"], dt), np.transpose(states, (2, 0, 1)), u)


def test_the_fit_finds_the_pendulums_equation():
    data = swings(0.01)
    model = SecondOrderModel(data.signature, ["speed"], WAVES, WAVES).fit(data)
    assert WAVES.names == ("1", "sin(1*a)", "cos(1*a)")
    assert (model.K[0] / 0.01).tolist() == pytest.approx([0, -2, 0, 0, 0, 1], abs=1e-3)


def test_the_error_of_one_step_is_of_third_order():
    errors = []
    for dt in (0.04, 0.02):
        data = swings(dt)
        model = SecondOrderModel(data.signature, ["speed"], WAVES, WAVES).fit(data)
        errors.append(list(score(model, swings(dt, seed=1).windows(1)).rms.values()))
    assert np.log2(np.divide(*errors)) == pytest.approx([3, 3], abs=0.3)


def test_training_learns_the_gain_that_the_fixed_observables_lack(tmp_path):
    data, validation, test = (swings(0.05, seed=seed) for seed in range(3))
    gains = ONE + Encoder(LAYOUT, 4, [16], ["angle"])
    model = SecondOrderModel(data.signature, ["speed"], WAVES, gains).fit(data, ridge=0)
    plain = SecondOrderModel(data.signature, ["speed"], WAVES, ONE).fit(data, ridge=0)
    assert model.K[0].tolist() == pytest.approx([*plain.K[0].tolist(), 0, 0, 0, 0], abs=1e-12)

    train(model, data, validation, TrainingSettings(horizon=1, epochs=2, batches=100, learning_rate=0.05))
    koopnet.save(model, tmp_path / "model.safetensors")
    errors = [
        score(m, test.windows(10)).relative
        for m in (model, koopnet.load(tmp_path / "model.safetensors"), plain)
    ]
    assert errors[0] == errors[1] < 0.1 * errors[2]


def test_a_satellite_rests_exactly_and_its_attitude_does_not_matter(satellite, tumbles):
    layout, (data, validation, test) = satellite.layout, tumbles
    drift = Polynomial(layout, 2, ["rate"], min_degree=2)
    model = SecondOrderModel(data.signature, ["rate"], drift, Constant(layout)).fit(data, validation)
    inertia = np.array([0.010, 0.014, 0.018])
    assert model.K[:, -3:].detach().numpy() == pytest.approx(np.diag(0.1 / inertia), abs=5e-3)
    assert score(model, test.windows(20)).relative < 5e-3  # the drift reads the rate at the step's start
    assert model.invariant_to == ("attitude",)
    rest = torch.tensor([-0.5, 0.5, 0.5, 0.5, 0, 0, 0], dtype=torch.float64)
    assert torch.equal(model.predict(rest, steps=5)[-1], rest)


def test_wrong_arguments_are_named(satellite):
    data = swings(0.1, count=5)
    learned = Encoder(LAYOUT, 2, [2])
    with pytest.raises(ArgumentError, match="Add a constant"):
        SecondOrderModel(data.signature, ["speed"], learned, learned).fit(data)
    with pytest.raises(ArgumentError, match="signature's state layout"):
        SecondOrderModel(data.signature, ["speed"], WAVES, Constant(satellite.layout))
    with pytest.raises(ArgumentError, match="must list some of angle, speed"):
        SecondOrderModel(data.signature, ["rate"], WAVES, WAVES)


def test_training_moves_the_drift_though_every_episode_starts_at_rest():
    x = torch.rand(2000, 3, 2, dtype=torch.float64)
    x[:, 0, 1] = 0
    data = Trajectories(Signature(LAYOUT, ["u"], 0.1), x, torch.rand(2000, 2, 1, dtype=torch.float64))
    model = SecondOrderModel(data.signature, ["speed"], Polynomial(LAYOUT, 1, ["speed"], 1), ONE).fit(data)
    with model.conditioned(data):
        (gradient,) = torch.autograd.grad(model.K.sum(), list(model.parameters()))
    assert (gradient > 0).all()
