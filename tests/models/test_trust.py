import warnings

import numpy as np
import pytest
import torch

from koopnet import KoopnetWarning
from koopnet.data import Trajectories, random_inputs, random_states
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import KoopmanModel, LTIModel, calibrate, spectrum
from koopnet.observables import Attitude41, Polynomial
from koopnet.report import score
from koopnet.report.metrics import interval_coverage


def test_residuals_tell_true_eigenpairs_from_spurious_ones():
    signature = Signature(StateLayout.plain(["a", "b"]), [], 0.5)
    x = torch.rand(400, 2, dtype=torch.float64) * 2 - 1
    pairs = torch.stack([x, torch.stack([0.9 * x[:, 0], 0.5 * x[:, 1] + x[:, 0] ** 2], -1)], 1)
    model = KoopmanModel(signature, Polynomial(signature.layout, 2)).fit(Trajectories(signature, pairs[:200]))
    found = spectrum(model, Trajectories(signature, pairs[200:]))
    np.testing.assert_allclose(np.sort(found.eigenvalues[:4].real), [0.5, 0.81, 0.9, 1], atol=1e-8)
    assert found.residuals[3] < 1e-8 < 0.01 < found.residuals[4]  # a b and b² leave the dictionary
    now, following = found.eigenfunctions(pairs[0].numpy())
    np.testing.assert_allclose(following[:4], (found.eigenvalues.numpy() * now)[:4], atol=1e-8)
    np.testing.assert_allclose(found.modes.numpy() @ now, pairs[0, 0], atol=1e-8)
    np.testing.assert_allclose(found.exponents[:4].real.min(), np.log(0.5) / 0.5)


def test_inputs_are_no_part_of_a_residual(oscillator):
    found = spectrum(LTIModel(oscillator.signature).fit(oscillator.data(5)), oscillator.data(5))
    assert found.residuals.max() < 1e-9


def test_intervals_have_the_width_of_a_known_disturbance(oscillator):
    model = LTIModel(oscillator.signature).fit(oscillator.data(100, disturbance=0.1))
    calibrate(model, oscillator.data(3000, steps=5, disturbance=0.1))
    width = model.predict_interval([0.1, 0.1], steps=5).half_width["state"]
    deviation = 0.1 * np.sqrt(np.cumsum(0.97 ** (2 * np.arange(5))))
    np.testing.assert_allclose(width[1:], 1.645 * np.c_[deviation, deviation], rtol=0.06)


def test_90_percent_intervals_cover_85_to_95_on_fresh_tumbles(satellite):
    x0, u = random_states(satellite.layout, 900, {"rate": 0.1}), random_inputs(900, 20, 3, 0.001)
    x = satellite.simulate(x0, u, 0.1, method="rk4")
    train, validation, test = (
        Trajectories(satellite.signature(0.1), *p) for p in zip(x.split(300), u.split(300), strict=True)
    )
    model = KoopmanModel(train.signature, Attitude41(satellite.layout)).fit(train, validation)
    assert all(
        0.85 < share < 0.95 for share in interval_coverage(model, score(model, test.windows(20))).values()
    )


def test_intervals_are_refused_where_the_data_cannot_vouch_for_them(oscillator):
    model = LTIModel(oscillator.signature).fit(oscillator.data(9))
    with pytest.raises(ArgumentError, match="no calibrated intervals"):
        model.predict_interval([0.0, 0.0], steps=3)
    calibrate(model, oscillator.data(12, steps=5))
    for options, message in [({"steps": 6}, "reach 5 steps"), ({"steps": 2, "level": 0.99}, "needs 99")]:
        with pytest.raises(ArgumentError, match=message):
            model.predict_interval([0.0, 0.0], **options)


def test_a_start_or_input_outside_the_training_data_is_named(tumbles):
    model, (x, u) = LTIModel(tumbles[0].signature).fit(tumbles[0]), tumbles[2][0]
    with warnings.catch_warnings(action="error"):
        model.predict(x[0], u)
    with pytest.warns(KoopnetWarning, match=r"wy is 3 \(trained on .*; t. is"):
        model.predict([1, 0, 0, 0, 0, 3.0, 0], 5 * u)


def test_adaptive_intervals_widen_away_from_the_training_data():
    signature, rng = Signature(StateLayout.plain(["y"]), ["u"], 1.0), np.random.default_rng(0)

    def data(size):
        u, y = size * rng.normal(size=(600, 5, 1)), size * rng.normal(size=(600, 6, 1))
        for k in range(5):
            y[:, k + 1] = 0.8 * y[:, k] + u[:, k] + 0.1 * y[:, k] * u[:, k]
        return Trajectories(signature, y, u)

    train, held_out, usual, wilder = data(1), data(1), data(1).windows(5), data(1.6).windows(5)
    model, covered = LTIModel(signature).fit(train), []
    for known in (None, train):
        calibrate(model, held_out, train=known)
        covered.append([interval_coverage(model, score(model, own))["state"] for own in (usual, wilder)])
    assert all(0.87 < share < 0.93 for share, _ in covered)
    assert covered[1][1] > covered[0][1] + 0.05
    near, far = model.predict_interval([[0.0], [4.5]], np.full((5, 1), -0.1)).half_width["state"]
    assert far[1, 0] > near[1, 0]
