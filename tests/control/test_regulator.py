import copy

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation

import koopnet
from koopnet import KoopnetWarning
from koopnet.control import LQRController, closed_loop
from koopnet.errors import ArgumentError, SolverError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import KoopmanModel, LTIModel, PlantModel
from koopnet.observables import Polynomial

SIGNATURE = Signature(StateLayout.plain(["height", "speed"]), ["force"], 0.1)
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
X = np.array([0.4, -0.3])


def scipy_gain(A, B, Q, R):
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def hanging_cart():
    model = LTIModel(SIGNATURE)
    model.K.data[:2] = torch.tensor(np.c_[A, -9.8 * B, B])
    return model


def lifted(bilinear=False):
    """A random stable model whose z is (height, speed, height², height speed, speed²)."""
    model = KoopmanModel(SIGNATURE, Polynomial(SIGNATURE.layout, 2, min_degree=2), bilinear)
    model.K.data = 0.3 * torch.randn_like(model.K)
    return model, np.array([*X, X[0] ** 2, X[0] * X[1], X[1] ** 2]), np.diag([1.0, 1, 0, 0, 0])


@pytest.mark.parametrize("discount", [1, 0.9])
def test_the_input_holds_the_target_and_adds_scipys_gain(discount):
    controller = LQRController(hanging_cart(), [3, 1], 0.5, {"height": 2}, discount=discount)
    K = scipy_gain(discount**0.5 * A, discount**0.5 * B, np.diag([3, 1]), np.array([[0.5]]))
    assert controller(X) == pytest.approx(9.8 - K @ (X - [2, 0]))


def test_the_gain_acts_on_the_lifted_state():
    model, z, Q = lifted()
    K = scipy_gain(model.A.detach().numpy(), model.B.detach().numpy(), Q, np.eye(1))
    assert LQRController(model)(X) == pytest.approx(-K @ z)
    assert LQRController(model, horizon=300)(X) == pytest.approx(-K @ z)
    assert LQRController(model, input_limits=1e-4)(X) == pytest.approx(-1e-4 * np.sign(K @ z))


def test_a_state_dependent_gain_freezes_the_inputs_effect_at_the_state():
    model, z, Q = lifted(bilinear=True)
    frozen = model.B.detach().numpy() + (model.N.detach().numpy() @ z).T
    K = scipy_gain(model.A.detach().numpy(), frozen, Q, np.eye(1))
    inputs = LQRController(model, state_dependent=True)(np.stack([X, 0 * X]))
    assert inputs[:, 0] == pytest.approx([(-K @ z).item(), 0], abs=1e-9)


def test_a_model_without_matrices_is_linearised_and_turns_the_short_way(satellite):
    goal = Rotation.from_rotvec([2.0, -1, 1.5])
    target = {"attitude": goal.as_quat(scalar_first=True)}
    controller = LQRController(PlantModel(satellite, 0.1), 1, 1e3, target)
    x0 = np.r_[(goal * Rotation.from_rotvec([0.1, -0.1, 0.2])).as_quat(scalar_first=True), 0, 0, 0]
    assert controller(x0) == pytest.approx(controller(x0 * [-1, -1, -1, -1, 1, 1, 1]))
    x = closed_loop(satellite, controller, x0, 200, method="midpoint").x
    angles = (goal.inv() * Rotation.from_quat(x[:, :4], scalar_first=True)).magnitude()
    assert angles.argmax() == 0
    assert angles[-1] < 1e-4


def test_a_new_target_or_model_gives_a_new_gain_and_is_saved(tmp_path):
    controller = LQRController(hanging_cart())
    before = controller(X)
    controller.target = X * [1, 0] + [1, 0]
    with torch.no_grad():
        controller.model.B.mul_(2)
    expected = 4.9 - scipy_gain(A, 2 * B, np.eye(2), np.eye(1)) @ [-1, X[1]]
    koopnet.save(controller, tmp_path / "lqr.safetensors")
    for each in (controller, copy.deepcopy(controller), koopnet.load(tmp_path / "lqr.safetensors")):
        assert each(X) == pytest.approx(expected) != before


def test_gradients_reach_the_model_and_weights_at_every_call():
    controller, x = LQRController(lifted()[0], steady_input=0).requires_grad_(), torch.tensor(X)
    for parameter in controller.parameters():
        direction, ends = torch.randn_like(parameter), []
        slope = (torch.autograd.grad(controller(x).sum(), parameter)[0] * direction).sum()
        for step in (1e-6, -2e-6, 1e-6):
            with torch.no_grad():
                parameter.add_(step * direction)
                ends.append(controller(x).item())
        assert slope.item() == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


def test_a_mode_that_no_input_reaches_is_named_and_the_remedy_works():
    model = hanging_cart()
    model.K.data[0] = torch.tensor([1.0, 0, 0, 0])
    with pytest.raises(SolverError, match=r'"height".*discount below 1'):
        LQRController(model)(X)
    assert LQRController(model, discount=0.99)(X) > 9.8


def test_a_start_outside_the_training_data_brings_a_warning():
    controller = LQRController(koopnet.load("attitude-detumble").model, {"rate": 1}, discount=0.9)
    with pytest.warns(KoopnetWarning, match="Outside the training data"):
        controller([1, 0, 0, 0, 5, 0, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state_dependent": True}, "bilinear"),
        ({"discount": 0}, "discount must"),
        ({"horizon": 0}, "horizon"),
        ({"steady_input": [1, 2]}, "steady_input must be one number"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ArgumentError, match=message):
        LQRController(hanging_cart(), **options)
