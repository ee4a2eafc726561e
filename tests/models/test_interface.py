"""What holds for every family of model."""

import math
import warnings

import numpy as np
import pytest
import torch

from koopnet import KoopnetWarning
from koopnet.data import History, Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.models import (
    DelayModel,
    KoopmanModel,
    LTIModel,
    NeuralModel,
    SparseModel,
    StructuredModel,
    with_delays,
)
from koopnet.observables import Polynomial, RandomFourier

LAYOUT = StateLayout([Part("angle", "angle", ["a"]), Part("state", "vector", ["w"])])
SIGNATURE = Signature(LAYOUT, ["u"], 0.05)
DELAYED = with_delays(SIGNATURE, [1, 3])
FAMILIES = {
    "lti": lambda: LTIModel(SIGNATURE),
    "bilinear": lambda: KoopmanModel(SIGNATURE, Polynomial(LAYOUT, 2) + RandomFourier(LAYOUT, 3), True),
    "nn": lambda: NeuralModel(SIGNATURE, [4]),
    "structured": lambda: StructuredModel(SIGNATURE),
    "delayed lti": lambda: DelayModel(LTIModel(DELAYED)),
    "delayed structured": lambda: DelayModel(StructuredModel(DELAYED, 1)),
    "sparse": lambda: SparseModel(SIGNATURE, 2, state_delays=1, input_delays=1),
    "lagging sparse": lambda: SparseModel(SIGNATURE, 2, actuator_lag=True),
}
each_family = pytest.mark.parametrize("family", FAMILIES)


def swings(seed, rate_unit=1.0, input_unit=1.0):
    """A pendulum that goes over the top, logged with noise and within ±π."""
    rng = np.random.default_rng(seed)
    u, x = rng.uniform(-3, 3, (6, 100, 1)), rng.uniform([-3, -12], [3, 12], (6, 101, 2))
    for k in range(100):
        x[:, k + 1, 1] = 0.999 * x[:, k, 1] + 0.05 * (u[:, k, 0] - 10 * np.sin(x[:, k, 0]))
        x[:, k + 1, 0] = x[:, k, 0] + 0.05 * x[:, k + 1, 1]
    x += 1e-4 * rng.normal(size=x.shape)
    x[..., 0] = np.angle(np.exp(1j * x[..., 0]))
    return x * [1, rate_unit], u * input_unit


def fitted(family, *units):
    torch.manual_seed(0)
    return FAMILIES[family]().fit(*(Trajectories(SIGNATURE, *swings(seed, *units)) for seed in (0, 1)))


@pytest.fixture(scope="module")
def models():
    return {family: fitted(family) for family in FAMILIES}


@each_family
def test_a_wrapped_angle_is_predicted_through_full_turns(models, family):
    x, u = swings(2)
    with warnings.catch_warnings(action="ignore"):
        predicted = models[family].predict(x[:, 40], u[:, 40:60], history=(x[:, :40], u[:, :40]))
    assert np.abs(np.diff(x[:, 30:61, 0])).max() > 5
    assert np.abs(np.angle(np.exp(1j * (predicted - x[:, 40:61])[..., 0]))).max() < 0.02


@each_family
@torch.no_grad()
def test_stepping_the_interface_equals_predict_and_a_turn_changes_nothing(models, family):
    model, (x, u) = models[family], map(torch.from_numpy, swings(2))
    memory = model.first_memory(x[:, 0], u[:, 0])
    for k in range(model.delays):
        memory = model.next_memory(memory, x[:, k], u[:, k])
    k = model.delays
    torch.testing.assert_close(memory, model.first_memory(x[:, k], u[:, k], History(x[:, :k], u[:, :k])))
    s = model.state(x[:, k], memory)
    turn = math.tau * torch.eye(model.state_layout.size).double()[0]
    following = model.transition(s, u[:, k])
    torch.testing.assert_close(model.transition(s + turn, u[:, k]), following + turn)
    with warnings.catch_warnings(action="ignore"):
        predicted = model.predict(x[:, k], u[:, k : k + 1], history=(x[:, :k], u[:, :k]), mode="relift")
    torch.testing.assert_close(predicted[:, 1], following[:, :2])
    later = model.state(following[:, :2], model.next_memory(memory, x[:, k], u[:, k]))
    torch.testing.assert_close(later, following)


@each_family
@pytest.mark.parametrize("units", [(1e-9, 1e9), (1e9, 1e-9)])
def test_a_fit_does_not_depend_on_units(models, family, units):
    windows = Trajectories(SIGNATURE, *swings(2)).windows(10, 30, 40)
    scaled = Trajectories(SIGNATURE, *swings(2, *units)).windows(10, 30, 40)
    forecast = fitted(family, *units).forecast(scaled) / torch.tensor([1, units[0]], dtype=torch.float64)
    torch.testing.assert_close(forecast, models[family].forecast(windows), atol=1e-4, rtol=0)


@each_family
def test_a_state_dict_restores_everything_and_an_older_one_still_loads(models, family):
    saved, restored, (x, u) = models[family], FAMILIES[family](), swings(0)
    with pytest.raises(ArgumentError, match="never fitted"):
        restored.predict(x[0, 0], u[0])
    restored.load_state_dict({key: value for key, value in saved.state_dict().items() if "_facts" not in key})
    restored.require_fitted()
    saved.mode = saved.modes[-1]
    restored.load_state_dict(saved.state_dict())
    np.testing.assert_array_equal(restored.predict(x[0, 0], u[0, :9]), saved.predict(x[0, 0], u[0, :9]))
    saved.mode = restored.mode = saved.modes[0]
    if "intervals" in saved.info:
        torch.testing.assert_close(restored.half_widths(5, 0.5), saved.half_widths(5, 0.5))
    with pytest.warns(KoopnetWarning, match="Outside the training data: w is"):
        restored.predict([0.0, 90.0], u[0, :1])


def test_delay_rows_are_the_exact_shift_whatever_the_ridge():
    plain = Signature(StateLayout.plain(["w"]), ["u"], 0.05)
    x, u = swings(0)
    model = DelayModel(LTIModel(with_delays(plain, 2))).fit(Trajectories(plain, x[..., 1:], u), ridge=1.0)
    A, B, _, names = model.lifted()
    assert names == ("w", "w[-1]", "u[-1]", "w[-2]", "u[-2]", "1")
    shift = torch.eye(7).double()[[0, 6, 1, 2]]
    assert torch.equal(torch.cat([A, B], 1)[1:5], shift)


def test_an_angle_that_wraps_in_a_plain_state_is_named():
    plain = Signature(StateLayout.plain(["a", "w"]), ["u"], 0.05)
    with pytest.warns(KoopnetWarning, match='The state "a" jumps by a full turn'):
        LTIModel(plain).fit(Trajectories(plain, *swings(0)))


def test_disturbances_are_the_last_inputs():
    with pytest.raises(ArgumentError, match="must be the last"):
        Signature(LAYOUT, ["wind", "u"], 0.1, ["wind"])
