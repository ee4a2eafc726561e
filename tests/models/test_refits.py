import copy

import numpy as np
import pytest
import torch

from koopnet.data import Trajectories, random_inputs, random_states
from koopnet.errors import ArgumentError
from koopnet.models import KoopmanModel, LTIModel, OnlineFit, bound_radius, debias
from koopnet.observables import Attitude41, Polynomial, State
from koopnet.systems import Attitude


def eigenvalues(matrix):
    return np.sort_complex(np.linalg.eigvals(torch.as_tensor(matrix).detach().numpy()))


def plain_model(data):
    return KoopmanModel(data.signature, State(data.signature.layout)).fit(data)


@pytest.mark.parametrize("noise", [0.1, 0.3])
def test_debiasing_at_least_halves_the_eigenvalue_error(oscillator, noise):
    data = oscillator.data(200, noise=noise)
    model = plain_model(data)
    before = np.abs(eigenvalues(model.A) - eigenvalues(oscillator.A)).max()
    after = np.abs(eigenvalues(debias(model, data).A) - eigenvalues(oscillator.A)).max()
    assert after < before / 5


def test_an_unstable_eigenvalue_lands_on_the_radius_and_a_stable_model_is_kept(oscillator):
    oscillator.A = np.array([[1.02, 0.3], [0.0, 0.6]])
    data = oscillator.data(20)
    np.testing.assert_allclose(
        eigenvalues(bound_radius(plain_model(data), data, 0.99).A), [0.6, 0.99], atol=5e-3
    )
    np.testing.assert_allclose(bound_radius(plain_model(data), data, 1.5).A.detach(), oscillator.A, atol=1e-9)


def test_a_redundant_dictionary_is_bounded_and_predicts_as_well(tumbles):
    train, _, test = tumbles
    model = KoopmanModel(train.signature, Attitude41(train.signature.layout)).fit(train, ridge=1e-8)
    x, u, _ = test.windows(20)
    before = (model.predict(x[:, 0], u, mode="once") - x).norm()
    assert np.abs(eigenvalues(model.A)).max() > 1
    assert np.abs(eigenvalues(bound_radius(model, train).A)).max() <= 1
    assert (model.predict(x[:, 0], u, mode="once") - x).norm() < 1.2 * before


def test_without_forgetting_updates_give_the_batch_fit(oscillator):
    first, second = oscillator.data(3, disturbance=0.1), oscillator.data(1, disturbance=0.1)
    model = plain_model(first)
    online, (x, u) = OnlineFit(model, first, forgetting=1.0), second[0]
    online.update(x[:10], u[:10], x[1:11])
    for k in range(10, 30):
        online.update(x[k].numpy(), u[k].numpy(), x[k + 1].numpy())
    both = plain_model(Trajectories.from_episodes(first.signature, [*first, *second]))
    torch.testing.assert_close(model.K, both.K, atol=1e-8, rtol=0)


def test_the_error_recovers_from_a_30_percent_change_of_inertia(satellite, tumbles):
    train, layout = tumbles[0], satellite.layout
    model = KoopmanModel(
        train.signature,
        Polynomial(layout, 2, ["rate"]) + Polynomial(layout, 1, ["attitude"]) * State(layout, ["rate"]),
    )
    frozen, online = copy.deepcopy(model.fit(train)), OnlineFit(model, train, forgetting=0.97)
    u = random_inputs(1, 900, 3, 0.001)[0]
    u[1::2] = -u[::2]  # keeps the rates near those of the training data
    before = satellite.simulate(random_states(layout, 1, {"rate": 0.1})[0], u[:300], 0.1, method="rk4")
    heavier = Attitude(1.3 * satellite.inertia)
    x = torch.cat([before, heavier.simulate(before[-1], u[300:], 0.1, method="rk4")[1:]])
    errors = []
    with torch.no_grad():
        for k in range(900):
            errors.append((model.step(x[k], u[k]) - x[k + 1]).norm())
            online.update(x[k], u[k], x[k + 1])
        stale = (frozen.step(x[-101:-1], u[-100:]) - x[-100:]).norm(dim=-1).mean()
    earlier, later = np.mean(errors[200:300]), np.mean(errors[-100:])
    assert later < 2 * earlier
    assert min(stale, np.mean(errors[300:310])) > 5 * earlier


def test_a_long_rest_does_not_wind_the_update_up(oscillator):
    data = oscillator.data(5)
    model = LTIModel(oscillator.signature).fit(data)
    online = OnlineFit(model, data, forgetting=0.9)
    for _ in range(3):
        online.update(np.zeros((5000, 2)), np.zeros((5000, 1)), np.zeros((5000, 2)))
    online.update([1e-9, 0.0], [0.0], [0.0, 1e-9])
    np.testing.assert_allclose(model.A[:2, :2].detach(), oscillator.A, atol=1e-6)


def test_a_bad_sample_leaves_the_model_as_it_was(oscillator):
    data = oscillator.data(5)
    model = plain_model(data)
    before = model.K.detach().clone()
    for x, message in [([np.nan, 0.0], "nan"), ([1e200, 1e200], "too far outside")]:
        with pytest.raises(ArgumentError, match=message):
            OnlineFit(model, data).update(x, [0.0], [0.0, 0.0])
    assert torch.equal(model.K, before)
