import copy

import numpy as np
import pytest
import scipy.linalg
import torch

from koopnet.control import LinearMPC, LQRController, Objective, closed_loop
from koopnet.data import Trajectories, random_inputs, random_states
from koopnet.errors import ArgumentError, TrainingError
from koopnet.geometry import StateLayout
from koopnet.models import KoopmanModel, LTIModel
from koopnet.observables import Encoder
from koopnet.systems import System
from koopnet.training import ClosedLoopSettings, train_controller


class Cart(System):
    def __init__(self, spring=0.0):
        super().__init__(StateLayout.plain(["position", "speed"]), ["force"])
        self.spring = spring

    def vector_field(self, x, u):
        return torch.stack([x[..., 1], u[..., 0] + self.spring * x[..., 0] ** 3], -1)


SIGNATURE = Cart().signature(0.25)
OBJECTIVE = Objective(SIGNATURE)


def starts(count):
    return random_states(SIGNATURE.layout, count, {"state": 1.0})


def fitted(model, plant):
    u = random_inputs(100, 3, 1, 1.0)
    return model.fit(
        Trajectories(SIGNATURE, plant.simulate(starts(100), u, 0.25, method="rk4"), u), ridge=1e-3
    )


def settings(**changes):
    values = {"horizon": 20, "epochs": 2, "batches": 20, "batch_size": 32, "method": "midpoint"}
    return ClosedLoopSettings(**values | changes)


@torch.no_grad()
def cost(controller, plant, x0):
    return OBJECTIVE.cost(*closed_loop(plant, controller, x0, 40, method="midpoint")).mean().item()


def test_wrong_weights_are_trained_to_the_cost_of_scipys_lqr():
    plant, unseen = Cart(), starts(50)
    controller = LQRController(fitted(LTIModel(SIGNATURE), plant).requires_grad_(False), input_weights=30.0)
    controller.objective.requires_grad_()
    A, B = np.array([[1, 0.25], [0, 1]]), np.array([[0.25**2 / 2], [0.25]])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1)) - np.eye(2)
    least = ((unseen.numpy() @ P) * unseen.numpy()).sum(-1).mean()
    assert cost(controller, plant, unseen) > 1.5 * least
    train_controller(
        controller, plant, OBJECTIVE, starts(500), starts(50), settings(learning_rate=0.4, horizon=16)
    )
    assert cost(controller, plant, unseen) == pytest.approx(least, rel=0.01)


def test_model_encoder_and_weights_learn_through_mpc_with_active_limits():
    plant, unseen = Cart(spring=-2.0), starts(50)
    model = fitted(KoopmanModel(SIGNATURE, Encoder(SIGNATURE.layout, size=2, hidden=[8])), plant)
    controller = LinearMPC(model, horizon=2, terminal_steps=0, input_limits=0.3).requires_grad_()
    before = copy.deepcopy(controller)
    options = settings(horizon=10, batches=6, batch_size=8, learning_rate=0.05, tail=5)
    train_controller(controller, plant, OBJECTIVE, starts(200), starts(20), options)
    assert cost(controller, plant, unseen) < 0.9 * cost(before, plant, unseen)
    assert abs(controller(unseen.numpy())).max() == pytest.approx(0.3)
    moved = [
        name for name, value in controller.named_parameters() if not value.equal(before.get_parameter(name))
    ]
    assert all(any(part in name for name in moved) for part in ("model.K", "observables", "objective"))


@pytest.mark.filterwarnings("ignore:Outside the training data")
def test_a_rollout_that_blows_up_stops_training_and_keeps_the_best_weights():
    plant = Cart(spring=0.3)
    controller = LQRController(fitted(LTIModel(SIGNATURE), plant), 10.0)
    before = controller([0.5, 0.5])
    with pytest.raises(TrainingError, match="rollout"):
        train_controller(controller, plant, OBJECTIVE, 100 * starts(10), starts(10), settings())
    assert controller([0.5, 0.5]) == pytest.approx(before)


def test_mistakes_are_named():
    controller = LQRController(fitted(LTIModel(SIGNATURE), Cart()))
    with pytest.raises(ArgumentError, match="controller's own"):
        train_controller(controller, Cart(), controller.objective, starts(5), starts(5))
    with pytest.raises(ArgumentError, match="a row a start"):
        train_controller(controller, Cart(), OBJECTIVE, starts(5)[0], starts(5))
