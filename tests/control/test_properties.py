"""What holds for every controller on every family of model."""

import copy
import pickle
import threading
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import torch

import koopnet
from koopnet import KoopnetWarning, models
from koopnet.control import Controller, LinearMPC, LQRController, NonlinearMPC, Phase, Schedule
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.observables import Constant, Polynomial

pytestmark = pytest.mark.filterwarnings("ignore:Outside the training data", "ignore:The model cannot hold")
A, B = np.array([[0.9, 0.1], [-0.1, 0.8]]), np.array([[0.02, 0.05], [0.1, -0.02]])
SIGNATURE = Signature(StateLayout.plain(["a", "b"]), ["u", "v"], 0.1)
DELAYED = models.with_delays(SIGNATURE, 1)
LINEAR = {
    "lti": lambda: models.LTIModel(SIGNATURE),
    "koopman": lambda: models.KoopmanModel(SIGNATURE, Polynomial(SIGNATURE.layout, 2)),
    "delayed": lambda: models.DelayModel(models.LTIModel(DELAYED)),
}
FAMILIES = LINEAR | {
    "bilinear": lambda: models.KoopmanModel(SIGNATURE, Constant(SIGNATURE.layout), bilinear=True),
    "structured": lambda: models.DelayModel(models.StructuredModel(DELAYED, 2)),
    "nn": lambda: models.NeuralModel(SIGNATURE, [4]),
}
KINDS = (LinearMPC, NonlinearMPC, LQRController)
each_pair = pytest.mark.parametrize(
    ("kind", "family"), [(k, f) for k in KINDS for f in (LINEAR if k is LinearMPC else FAMILIES)]
)
each_kind = pytest.mark.parametrize("kind", KINDS)
X = np.array([0.3, -0.2])


@cache
def fitted(family, states=(1, 1), inputs=(1, 1)):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (40, 9, 2)), rng.uniform(-1, 1, (40, 8, 2))
    for k in range(8):
        x[:, k + 1] = x[:, k] @ A.T + u[:, k] @ B.T
    return FAMILIES[family]().fit(Trajectories(SIGNATURE, x * states, u * inputs))


@each_pair
def test_rescaling_the_units_changes_nothing(kind, family, kit):
    def flight(s, r):
        limits = {"min": -r * [1, 0.1], "max": r * [1, 0.1]}
        model = fitted(family, tuple(s), tuple(r))
        controller = kind(
            model,
            {"a": 5 / s[0] ** 2},
            1 / r**2,
            {"a": 0.25 * s[0]},
            input_limits=limits,
            disturbance_gain=0.2,
        )
        x, u = kit.fly(controller, lambda x, u: s * (A @ (x / s) + B @ (u / r) + [0.003, 0]), X * s, 80)
        return np.c_[x[1:] / s, u / r]

    rng = np.random.default_rng([len(kind.__name__), len(family)])
    usual = flight(np.ones(2), np.ones(2))
    assert usual[-1, 0] == pytest.approx(0.25, abs=1e-4)
    assert flight(*10.0 ** rng.integers(-9, 10, (2, 2))) == pytest.approx(usual, abs=1e-4)


@each_kind
@pytest.mark.parametrize("seed", range(4))
def test_the_steady_state_is_on_target_in_any_units_with_no_training_range_to_scale_by(kind, seed, kit):
    s, r = 10.0 ** np.random.default_rng(seed).integers([[-9], [-3]], [[10], [4]], (2, 2))
    model = kit.linear(s[:, None] * A / s, s[:, None] * B / r)
    x, u = kind(model, 1 / s**2, 1, np.array([0.3, -0.1]) * s).steady()
    assert u.numpy() / r == pytest.approx(np.linalg.solve(B, (np.eye(2) - A) @ [0.3, -0.1]), rel=1e-6)
    x, u = kind(model, {"x0": 1 / s[0] ** 2}, 1, {"x0": 0.3 * s[0]}, input_limits={"u1": 0}).steady()
    assert np.linalg.solve(np.eye(2) - A, B @ (u.numpy() / r)) == pytest.approx(
        [0.3, x[1].item() / s[1]], rel=1e-6
    )


@each_pair
def test_a_controller_in_use_equals_itself_saved_copied_and_scheduled(kind, family, tmp_path):
    model, rng = copy.deepcopy(fitted(family)), np.random.default_rng(1)
    controller = kind(model)
    controller(X)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.data.mul_(0.99)
    controller.objective.weights, controller.input_weights = torch.tensor([2.0, 0]), np.diag([0.5, 3])
    controller.objective.log_gain.data += 0.3
    controller.objective.target, controller.input_limits = {"a": 0.1}, {"u": 0.02}
    controller.disturbance_gain, controller.sensor_noise, controller.horizon = 0.1, 0.01, 7
    koopnet.save(controller, tmp_path / "c")
    blank = kind(copy.deepcopy(fitted(family)))
    blank.load_state_dict(controller.state_dict())
    others = [
        koopnet.load(tmp_path / "c"),
        blank,
        copy.deepcopy(controller),
        pickle.loads(pickle.dumps(controller)),
    ]
    states, found = rng.uniform(-0.5, 0.5, (3, 2)), []
    for each in (controller, *others, Schedule([Phase(copy.deepcopy(controller))])):
        each.reset()
        found.append([each(x) for x in states])
    assert np.ptp(found, axis=0).max() < 1e-10
    assert np.abs(found)[..., 0].max() == pytest.approx(0.02)


@each_kind
@pytest.mark.parametrize("way", ["fused", "data", "rebound", "numpy", "functional", "model"])
def test_however_the_model_changes_the_input_is_scipys_for_the_new_one(kind, way, kit):
    controller, new = kind(kit.linear(A, B)), kit.linear(A, 3 * B)
    controller(X)
    K = controller.model.K
    if way == "fused":
        K.grad = (K - new.K).detach()
        torch.optim.SGD([K], lr=1.0, fused=True).step()
    elif way == "data":
        K.data.copy_(new.K)
    elif way == "rebound":
        K.data = new.K.data
    elif way == "numpy":
        K.detach().numpy()[:] = new.K.detach().numpy()
    elif way == "model":
        controller.model = new
    u = torch.func.functional_call(controller, {"model.K": new.K} if way == "functional" else {}, (X,))
    P = scipy.linalg.solve_discrete_are(A, 3 * B, np.eye(2), np.eye(2))
    assert u == pytest.approx(-np.linalg.solve(np.eye(2) + 9 * B.T @ P @ B, 3 * B.T @ P @ A) @ X)


def test_an_assignment_takes_effect_or_raises_and_changes_nothing(kit):
    controller, pose = LinearMPC(kit.linear(A, B), input_limits={"u0": 1}), koopnet.load("pose-lqr")
    before = controller(X)
    with pytest.raises(ArgumentError, match="allows nothing"):
        controller.input_limits = -1
    with pytest.raises(ArgumentError, match="in place"):
        controller.input_limits["u0"] = 0
    with pytest.raises(ArgumentError, match="bilinear"):
        controller.model = fitted("bilinear")
    with pytest.raises(AttributeError, match="Build another"):
        pose.mass = 2.0
    assert controller(X) == pytest.approx(before)
    controller.input_limits = 1e-3
    assert np.abs(controller(X)).max() == 1e-3


@each_kind
def test_a_model_that_was_never_fitted_says_so(kind):
    with pytest.raises(ArgumentError, match="never fitted"):
        kind(FAMILIES["delayed"]())(X)


@each_kind
def test_a_heater_and_a_cooler_hold_the_target_whichever_is_needed(kind, kit):
    room = kit.linear([[0.95]], [[0.1, -0.1]])
    controller = kind(room, target=[1.0], input_limits={"min": 0, "max": 1}, disturbance_gain=0.2)
    assert controller.steady()[1].tolist() == pytest.approx([0.5, 0], abs=1e-9)
    x, u = kit.fly(controller, lambda x, u: 0.95 * x + 0.1 * (u[0] - u[1]) + 0.14, [0], 200)
    assert (x[-1, 0], u[-1, 0] - u[-1, 1]) == pytest.approx((1, -0.9), abs=1e-5)
    controller.target = [2.1]
    with pytest.warns(KoopnetWarning, match="cannot hold this target.*u0, u1 at a limit"):
        controller.reset()


def test_a_second_thread_is_refused_while_the_first_is_stepping():
    inside, done = threading.Event(), threading.Event()

    class Slow(Controller):
        def act(self, x):
            inside.set()
            done.wait(10)
            return x

    controller = Slow(SIGNATURE)
    (first := threading.Thread(target=controller, args=(X,))).start()
    inside.wait(10)
    with pytest.raises(ArgumentError, match="Another thread"):
        controller(X)
    done.set()
    first.join()
    assert controller(X) == pytest.approx(X)


def test_a_subclass_keeps_attributes_that_are_named_like_the_shells():
    class Counting(Controller):
        def reset(self):
            self.failures, self.plan, self.design = 0, [], 2.0

        def act(self, x):
            self.failures += 1
            return self.design * x

    controller = Counting(SIGNATURE)
    controller.reset()
    assert (controller(X), controller.failures, controller.plan) == (pytest.approx(2 * X), 1, [])


def test_a_subclass_may_wrap_the_built_in_step(kit):
    class Halved(LinearMPC):
        def act(self, x):
            return super().act(x) / 2

    expected = LinearMPC(kit.linear(A, B))(X) / 2
    assert Halved(kit.linear(A, B))(X) == pytest.approx(expected)
    assert Schedule([Phase(Halved(kit.linear(A, B)))])(X) == pytest.approx(expected)
