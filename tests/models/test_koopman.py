import numpy as np
import pytest
import torch
from torch.testing import assert_close

from koopnet import KoopnetWarning
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, DataError, DivergenceError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import HoldModel, KoopmanModel, LTIModel, NeuralModel
from koopnet.observables import Attitude41, Observables, Polynomial, State
from koopnet.report import score


class Redundant(Observables):
    def __init__(self, layout):
        super().__init__(layout, ["zero", "a again"])

    def forward(self, x):
        return torch.stack([0 * x[..., 0], x[..., 0]], -1)


@pytest.fixture
def linear(oscillator):
    return KoopmanModel(oscillator.signature, State(oscillator.signature.layout)).fit(oscillator.data(20))


def test_a_linear_system_is_recovered(oscillator, linear):
    np.testing.assert_allclose(linear.A.detach(), oscillator.A, atol=1e-10)
    np.testing.assert_allclose(linear.B.detach(), oscillator.B, atol=1e-10)


def test_a_bilinear_system_is_recovered(oscillator):
    coupling = np.array([[0.0, 0.2], [-0.1, 0.05]])
    x, u = np.random.default_rng(0).normal(size=(50, 2)), np.random.default_rng(1).normal(size=(50, 1))
    following = x @ oscillator.A.T + u @ oscillator.B.T + u * (x @ coupling.T)
    data = Trajectories(oscillator.signature, np.stack([x, following], 1), u[:, None])
    model = KoopmanModel(data.signature, State(data.signature.layout), bilinear=True).fit(data)
    np.testing.assert_allclose(model.N[0].detach(), coupling, atol=1e-10)


@pytest.mark.parametrize("ridge", [0.0, None])
def test_zero_and_repeated_columns_give_one_finite_model_and_its_rank(oscillator, ridge):
    data, (x, u) = oscillator.data(5), oscillator.arrays(1)
    models = [
        KoopmanModel(data.signature, Redundant(data.signature.layout)).fit(data, ridge=ridge)
        for _ in range(100)
    ]
    assert all(torch.equal(model.K, models[0].K) for model in models)
    assert (models[0].info["fit"]["rank"], models[0].info["fit"]["regressors"]) == (3, 5)
    np.testing.assert_allclose(models[0].predict(x[0, 0] / 4, u / 4, mode="once"), x / 4, atol=1e-8)


def test_what_never_moved_is_named(oscillator):
    x, u = oscillator.arrays(3)
    with pytest.warns(KoopnetWarning, match='input "push" never changed'):
        LTIModel(oscillator.signature).fit(Trajectories(oscillator.signature, x, 0 * u + 2))
    with pytest.warns(KoopnetWarning, match='state "a", state "b"'):
        model = LTIModel(oscillator.signature).fit(Trajectories(oscillator.signature, 0 * x + 1, u))
    np.testing.assert_allclose(model.predict([1.0, 1.0], u[0]), 1, atol=1e-12)


def test_lifting_once_is_a_matrix_power_and_not_repeated_prediction(tumbles):
    train, _, test = tumbles
    model = KoopmanModel(train.signature, Attitude41(train.signature.layout)).fit(train, ridge=1e-6)
    x0 = test.x[0] * test.signature.layout.signs(test.x[0])
    expected = model.layout.project(model.C @ torch.linalg.matrix_power(model.A, 60) @ model.lift(x0))
    assert_close(model.predict(x0, steps=60, mode="once")[-1], expected, atol=1e-10, rtol=0)
    assert (model.predict(x0, steps=60, mode="relift")[-1] - expected).abs().max() > 1e-4


def test_a_closed_dictionary_predicts_exactly_when_lifted_once():
    signature = Signature(StateLayout.plain(["a", "b"]), [], 1.0)
    x = [np.random.default_rng(0).uniform(-1, 1, (30, 2))]
    for _ in range(20):
        x.append(np.c_[0.9 * x[-1][:, 0], 0.5 * x[-1][:, 1] + 0.3 * x[-1][:, 0] ** 2])
    x = np.stack(x, 1)
    model = KoopmanModel(signature, Polynomial(signature.layout, 2, ["a"])).fit(Trajectories(signature, x))
    np.testing.assert_allclose(model.predict(x[:, 0], steps=20, mode="once"), x, atol=1e-9)


def test_the_bilinear_product_dictionary_beats_the_baselines_on_unseen_tumbles(tumbles):
    train, validation, test = tumbles
    layout = train.signature.layout
    dictionary = Polynomial(layout, 1, ["attitude"]) * Polynomial(layout, 2, ["rate"])
    models = [
        KoopmanModel(train.signature, dictionary, True),
        LTIModel(train.signature),
        HoldModel(train.signature),
    ]
    ours, *baselines = (score(m.fit(train, validation), test.windows(20)).rms["attitude"] for m in models)
    assert ours < 1e-4 < 1e-2 < min(baselines)
    assert models[0].mode == min(models[0].info["validation"], key=models[0].info["validation"].get)


@pytest.mark.parametrize("kind", [LTIModel, NeuralModel, lambda s: KoopmanModel(s, Attitude41(s.layout))])
def test_q_and_minus_q_get_the_same_prediction(tumbles, kind):
    model, (x, u) = kind(tumbles[0].signature).fit(tumbles[0]), tumbles[2][0]
    flip = torch.tensor([-1.0] * 4 + [1.0] * 3)
    for mode in model.modes:
        assert_close(model.predict(x[0] * flip, u, mode=mode), model.predict(x[0], u, mode=mode) * flip)


@pytest.mark.parametrize(
    ("x0", "u", "expected"),
    [
        ((2,), (5,), (6, 2)),
        ((2,), (5, 1), (6, 2)),
        ((1, 2), (5, 1), (1, 6, 2)),
        ((2, 2), (5,), (2, 6, 2)),
        ((2, 2), (2, 5, 1), (2, 6, 2)),
        ((2,), (3, 4, 5, 1), (3, 4, 6, 2)),
        ((2,), (0, 1), (1, 2)),
        ((0, 2), (5, 1), (0, 6, 2)),
    ],
)
@pytest.mark.parametrize("mode", ["once", "relift"])
def test_shapes(linear, x0, u, expected, mode):
    assert linear.predict(np.zeros(x0), np.zeros(u), mode=mode).shape == expected


@pytest.mark.parametrize(
    ("x0", "u"),
    [((3,), (5, 1)), ((2, 1), (5, 1)), ((2, 2), (2, 5)), ((3, 2), (2, 5, 1)), ((3, 1, 2), (3, 5, 1))],
)
def test_shapes_that_could_broadcast_silently_are_refused(linear, x0, u):
    with pytest.raises(ArgumentError, match="shape"):
        linear.predict(np.zeros(x0), np.zeros(u))


def test_no_inputs_for_20_steps_gives_21_states(linear):
    assert linear.predict([1.0, 0.0], steps=20).shape == (21, 2)


@pytest.mark.parametrize("mode", ["once", "relift"])
def test_divergence_is_reported_with_its_step(linear, mode):
    linear.K.data = 10 * torch.eye(2, 3, dtype=torch.float64)
    with pytest.raises(DivergenceError, match="step 309 of 400"):
        linear.predict([1.0, 1.0], steps=400, mode=mode)


@pytest.mark.parametrize("mode", ["once", "relift"])
def test_tensors_keep_their_dtype_and_carry_gradients(oscillator, linear, mode):
    x0 = torch.ones(2, requires_grad=True)
    end = linear.predict(x0, torch.zeros(3, 1), mode=mode)[-1]
    assert end.dtype == torch.float32
    np.testing.assert_allclose(
        torch.autograd.grad(end[0], x0)[0], np.linalg.matrix_power(oscillator.A, 3)[0], 1e-5
    )


def test_data_of_another_plant_is_refused(linear, tumbles):
    with pytest.raises(DataError, match=r"state \(a, b\).*state \(qw"):
        linear.fit(tumbles[0])
