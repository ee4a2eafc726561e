import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import koopnet
from koopnet import KoopnetError
from koopnet.control import LinearMPC, LQRController, NonlinearMPC
from koopnet.data import Trajectories
from koopnet.geometry import Signature, StateLayout
from koopnet.models import DelayModel, LTIModel, StructuredModel, bound_radius, spectrum, with_delays

pytestmark = pytest.mark.filterwarnings("ignore:Outside the training data")
SIGNATURE = Signature(StateLayout.plain(["y"]), ["u"], 0.1)
POLES, ZEROS = [1, -1.6, 0.8], [0, 0.1, 0.05]  # y⁺ = 1.6 y - 0.8 y⁻ + 0.1 u + 0.05 u⁻


def episodes(*lengths, seed=0):
    inputs = [np.random.default_rng([seed, i]).normal(size=(n + 20, 1)) for i, n in enumerate(lengths)]
    return Trajectories(
        SIGNATURE, [lfilter(ZEROS, POLES, u, 0)[20:] for u in inputs], [u[20:-1] for u in inputs]
    )


def fitted(delays, kind=LTIModel, **options):
    return DelayModel(kind(with_delays(SIGNATURE, delays), **options)).fit(episodes(300, 300))


@pytest.mark.parametrize("make", [lambda: fitted(1), lambda: fitted(3, StructuredModel)])
def test_a_history_makes_a_hidden_state_predictable(make):
    model, (x, u) = make(), episodes(60, seed=1)[0]
    assert (model.predict(x[10], u[10:], history=(x[:10], u[:10])) - x[10:]).abs().max() < 1e-6
    blind = (model.predict(x[10], u[10:]) - x[10:]).abs()
    assert blind[-10:].max() < 0.05 * blind.max()


def test_without_a_history_the_first_step_is_as_good_as_the_best_model_without_delays():
    windows = episodes(3000, seed=1).windows(1)
    delayed, plain = (
        koopnet.report.score(model, windows).relative
        for model in (fitted(2), LTIModel(SIGNATURE).fit(episodes(300, 300)))
    )
    assert delayed == pytest.approx(plain, rel=0.02)


def test_short_episodes_are_skipped_and_counted_and_no_pair_spans_two():
    model = DelayModel(LTIModel(with_delays(SIGNATURE, 3))).fit(episodes(3, 4, 5, 50))
    assert (model.info["fit"]["episodes_too_short"], model.info["fit"]["transitions"]) == (2, 1 + 46)
    x, u = episodes(20, seed=1)[0]
    assert (model.predict(x[3], u[3:], history=(x[:3], u[:3])) - x[3:]).abs().max() < 1e-6
    with pytest.raises(KoopnetError, match="5 samples that a lag of 3 needs"):
        model.fit(episodes(3, 4))


def test_each_tap_lags_a_ramp_by_its_age():
    lags, ramp = [1, 2, 4, 8], np.arange(200.0)[:, None]
    model = DelayModel(LTIModel(with_delays(SIGNATURE, lags)))
    x, _ = model.line.over(Trajectories(SIGNATURE, [ramp], [2 * ramp[:-1]]))[0]
    np.testing.assert_allclose(x[-1, 1:], np.outer(199 - np.array(lags), [1, 2]).ravel())


def test_a_short_history_gives_the_same_in_predict_and_in_scoring():
    model, data = fitted([1, 2, 4]), episodes(30, seed=1)
    (x, u), scored = data[0], model.forecast(data.windows(5, delays=model.delays))
    for start in (0, 3, 12):
        alone = model.predict(x[start], u[start : start + 5], history=(x[:start], u[:start]))
        torch.testing.assert_close(alone, scored[start])


def test_the_spectrum_holds_the_plants_poles_and_can_be_bounded():
    model = fitted(1)
    found = spectrum(model, episodes(100, seed=1))
    for pole in np.roots(POLES):
        nearest = (found.eigenvalues - pole).abs().argmin()
        assert abs(found.eigenvalues[nearest] - pole) + found.residuals[nearest] < 1e-6
    assert torch.linalg.eigvals(bound_radius(model, episodes(300), 0.8).model.A).abs().max() <= 0.8


def regulated(controller, y=(1.0, 0.0), u=0.0, steps=80):
    """Outputs of the true recursion, from the present and previous output and the previous input."""
    (now, before), outputs = y, []
    for _ in range(steps):
        held = controller(np.array([now]))[0]
        now, before, u = 1.6 * now - 0.8 * before + 0.1 * held + 0.05 * u, now, held
        outputs.append(now)
    return np.array(outputs)


@pytest.mark.parametrize("kind", [LQRController, LinearMPC, NonlinearMPC])
def test_controllers_keep_the_history_and_act_as_state_feedback_does(kind, tmp_path):
    import control

    koopnet.save(kind(fitted(1), input_weights=0.1), tmp_path / "c.safetensors")
    controller = koopnet.load(tmp_path / "c.safetensors")
    A, B = np.array([[1.6, -0.8, 0.05], [1, 0, 0], [0, 0, 0]]), np.array([[0.1], [0], [1]])
    closed = A - B @ control.dlqr(A, B, np.diag([1.0, 0, 0]), 0.1)[0]
    optimal = [(np.linalg.matrix_power(closed, k) @ [1, 0.2, -0.5])[0] for k in range(1, 81)]
    controller.reset()
    controller.remember([[0.2]], [[-0.5]])
    np.testing.assert_allclose(regulated(controller, (1.0, 0.2), -0.5), optimal, atol=1e-5)
    controller.target = [0.5]
    controller.reset()
    assert regulated(controller)[-1] == pytest.approx(0.5, abs=1e-5)
    assert controller.target.tolist() == [0.5]
    with pytest.raises(KoopnetError, match="x"):
        controller(np.zeros(3))


@pytest.mark.parametrize("delays", [0, [], [2, 1], 1.5, 10**6])
def test_wrong_delays_are_refused(delays):
    with pytest.raises(KoopnetError, match="delays"):
        with_delays(SIGNATURE, delays)


@pytest.mark.parametrize("kind", [LinearMPC, NonlinearMPC, LQRController])
def test_a_controller_with_delays_finds_a_large_holding_input(kind):
    u = 1e5 + 5e3 * np.random.default_rng(0).normal(size=(400, 1))
    x = np.zeros((401, 1))
    for k in range(1, 400):
        x[k + 1] = 0.9 * x[k] + 1e-6 * (u[k - 1] - 1e5)
    plant = Signature(StateLayout.plain(["climb"]), ["rpm"], 0.1)
    model = DelayModel(LTIModel(with_delays(plant, 1))).fit(Trajectories(plant, [x[1:]], [u[1:]]))
    controller = kind(model, target=[0.01])
    assert controller(np.array([0.01]))[0] == pytest.approx(1.01e5, rel=1e-4)
