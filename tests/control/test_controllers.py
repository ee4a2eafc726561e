import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation

import koopnet
from koopnet import KoopnetWarning
from koopnet.control import LinearMPC, NonlinearMPC, Status, closed_loop, solve_mpc
from koopnet.errors import ArgumentError
from koopnet.geometry import Part, Signature, StateLayout, dual_quaternion
from koopnet.models import KoopmanModel, LTIModel, NeuralModel, PlantModel
from koopnet.observables import Attitude41, Observables
from koopnet.systems import System

both = pytest.mark.parametrize("kind", [LinearMPC, NonlinearMPC])
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
TUMBLING = np.array([0.0, 0.6, 0, 0.8, 0.05, -0.1, 0.02])


def cart(weight=0.0):
    """A double integrator, pulled down by `weight`."""
    model = LTIModel(Signature(StateLayout.plain(["height", "speed"]), ["force"], 0.1))
    model.K.data[:2] = torch.tensor(np.c_[A, -weight * B, B])
    return model


def drive(controller, x, steps, push=0.0):
    controller.reset()
    x, u = [np.array(x, float)], []
    for _ in range(steps):
        u.append(controller(x[-1]))
        x.append(x[-1] @ A.T + (u[-1] + push) @ B.T)
    return np.array(x), np.array(u)


class Pendulum(System):
    def __init__(self):
        super().__init__(StateLayout.plain(["angle", "speed"]), ["torque"])

    def vector_field(self, x, u):
        return torch.stack([x[..., 1], 9.8 * x[..., 0].sin() + u[..., 0]], -1)


@both
def test_without_limits_the_input_is_that_of_scipys_lqr(kind):
    Q, R = np.diag([2.0, 0]), np.array([[0.3]])
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    controller = kind(cart(), {"height": 2}, 0.3, {"height": 1}, horizon=3, terminal_steps=300)
    expected = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) @ [2, -0.5]
    assert controller(np.array([3, -0.5])) == pytest.approx(expected, rel=1e-6)


def test_the_quick_path_solves_the_lifted_problem(tumbles):
    model = KoopmanModel(tumbles[0].signature, Attitude41(tumbles[0].signature.layout)).fit(*tumbles[:2])
    target = torch.tensor([0.8, 0, 0.6, 0, 0, 0, 0], dtype=torch.float64)
    controller = LinearMPC(
        model, {"attitude": 0.1, "rate": 1}, 1e3, target, input_limits=1e-3, terminal_steps=0
    )
    Q, R, held = controller.objective.Q(41), controller.objective.R(), controller.steady()[1]
    states = tumbles[2].x[::30]
    for x in states:
        x = x * x.new_tensor([x[0].sign()] * 4 + [1] * 3)
        goal = torch.cat([target * (x[:4] @ target[:4]).sign(), x.new_zeros(34)])
        u = solve_mpc(model.A, model.B, Q, R, model.lift(x), 20, -1e-3, 1e-3, target=goal, u_target=held).u[0]
        assert np.abs(controller(x.numpy()) - u.detach().numpy()).max() < 1e-11
    assert np.abs(controller(states.numpy()) - [controller(x) for x in states.numpy()]).max() < 1e-11
    assert np.abs(controller(states[0].numpy()) - controller.plan.u[0]).max() < 1e-11


def test_iterations_converge_to_the_nonlinear_optimum(satellite):
    model = PlantModel(satellite, 0.5)
    controller = NonlinearMPC(model, 1, 1e4, horizon=4, input_limits=1e-3, terminal_steps=0, iterations=30)
    x0 = torch.tensor([0.8, 0.6, 0, 0, 0.1, -0.2, 0.02], dtype=torch.float64)

    def cost(scaled):
        scaled = torch.tensor(scaled, requires_grad=True)
        u = 1e-3 * scaled.reshape(4, 3)
        total = controller.objective.cost(model(x0, u), u)
        return total.item(), torch.autograd.grad(total, scaled)[0].numpy()

    best = scipy.optimize.minimize(cost, np.zeros(12), jac=True, bounds=[(-1, 1)] * 12, tol=1e-14)
    assert controller(x0.numpy()) / 1e-3 == pytest.approx(best.x[:3], abs=1e-5)


@both
def test_every_limit_is_reached_and_held(kind):
    limits = {"input_limits": {"min": -1, "max": 0.5}, "input_rate_limits": 2, "state_limits": {"speed": 0.5}}
    x, u = drive(kind(cart(), 1, 0.1, [3, 0], **limits), [0, 0], 140)
    assert x[:, 1].max() == pytest.approx(0.5)
    assert u.max() == pytest.approx(0.5)
    assert np.abs(np.diff(u[:, 0], prepend=0)).max() == pytest.approx(0.2)
    assert x[-1] == pytest.approx([3, 0], abs=2e-3)


@both
def test_the_input_that_holds_the_target_comes_from_the_model(kind):
    x, u = drive(kind(cart(weight=9.8), {"height": 10}, target={"height": 1}), [0, 0], 150, push=-9.8)
    assert (x[-1, 0], u[-1, 0]) == pytest.approx((1, 9.8), abs=1e-6)


def test_a_model_with_no_equilibrium_does_not_ask_for_a_wild_input():
    model = LTIModel(Signature(StateLayout.plain(["a", "b", "c"]), ["left", "right"], 0.1))
    model.K.data[:3, 3:] = torch.tensor([[-10, 1, 1], [1e-3, 1e-5, -1e-5], [1e-2, 0, 0]])
    model.note_range(torch.zeros(2, 3), torch.tensor([[3.0, 3], [8, 8]]))
    with pytest.warns(KoopnetWarning, match="cannot hold this target"):
        assert LinearMPC(model).steady()[1].tolist() == pytest.approx([5, 5], abs=1e-2)


def test_a_disturbance_estimate_removes_the_offset(satellite):
    def final_error(gain):
        model = PlantModel(satellite, 0.5)
        controller = NonlinearMPC(model, 1, 1e3, horizon=5, input_limits=1e-3, disturbance_gain=gain)
        x = torch.tensor([-0.96, 0.28, 0, 0, 0, 0, 0], dtype=torch.float64)
        for _ in range(130):
            x = model.step(x, torch.tensor(controller(x.numpy()) + np.array([3e-4, -2e-4, 1e-4])))
        return x[1:].norm()

    assert final_error(0.3) < 1e-7 < 1e-2 < final_error(0)


@both
def test_hard_limits_that_cannot_hold_give_a_warning_and_the_quickest_return(kind):
    controller = kind(cart(), input_limits=1, state_limits={"speed": 0.5})
    with pytest.warns(KoopnetWarning, match="safe input.*INFEASIBLE in 1 of 2"):
        u = controller(np.array([[-50, 3.0], [0.1, 0]]))
    assert controller.status.tolist() == [Status.INFEASIBLE, Status.SOLVED]
    assert (u[0, 0], controller.failures) == (pytest.approx(-1), 1)
    assert u[1] == pytest.approx(controller(np.array([0.1, 0])))
    soft = kind(cart(), input_limits=1, state_limits={"speed": 0.5}, soft=1e6)
    assert (soft(np.array([-50, 3.0])), soft.status) == (pytest.approx(-1), Status.SOLVED)


@pytest.mark.filterwarnings("ignore:Outside the training data")
@pytest.mark.parametrize("name", ["attitude-detumble", "attitude-slew"])
def test_an_overflow_gives_a_safe_input_and_spoils_nothing_else(name):
    controller = koopnet.load(name)
    good, absurd = controller(TUMBLING), TUMBLING * ([1] * 4 + [1e200] * 3)
    for x in (absurd, np.stack([absurd, TUMBLING])):
        controller.reset()
        with pytest.warns(KoopnetWarning, match="FAILED"):
            u = controller(x)
        assert np.abs(u).max() <= 1e-3
    assert controller.status.tolist() == [Status.FAILED, Status.SOLVED]
    assert u[1] == pytest.approx(good)
    assert controller(np.stack([TUMBLING, TUMBLING]))[0] == pytest.approx(good)


@pytest.mark.parametrize("name", ["attitude-detumble", "attitude-slew"])
def test_every_way_in_gives_one_input_for_q_and_minus_q(name):
    controller, x = koopnet.load(name), TUMBLING * ([1] * 4 + [0.05] * 3)
    flipped = x * ([-1] * 4 + [1] * 3)
    inputs = []
    for state in (
        x,
        flipped,
        list(x),
        flipped[None],
        torch.tensor(flipped),
        x.astype(np.float32),
        x * ([1.02] * 4 + [1] * 3),
    ):
        controller.reset()
        inputs.append(torch.as_tensor(controller(state)).detach().double().reshape(3))
    assert torch.equal(inputs[0], inputs[1])
    assert (torch.stack(inputs) - inputs[0]).abs().max() < 1e-9
    for wrong, message in ((x * 2, "length 2"), (x * np.nan, "finite"), (x[:6], "shape")):
        with pytest.raises(ArgumentError, match=message):
            controller(wrong)


def test_a_batch_changes_no_input_and_kept_jacobians_next_to_none(monkeypatch):
    controller = NonlinearMPC(PlantModel(Pendulum(), 0.1), 1, 0.1, {"angle": 0.2}, 8, input_limits=6)
    x0 = np.array([[0.5, 0], [0.2001, 0]])
    together = closed_loop(Pendulum(), controller, x0, 40, method="euler").u
    for start, u in zip(x0, together, strict=True):
        assert np.abs(closed_loop(Pendulum(), controller, start, 40, method="euler").u - u).max() < 1e-6
    monkeypatch.setattr("koopnet.control.laws.nonlinear_mpc._STILL", 0)
    assert 0 < np.abs(closed_loop(Pendulum(), controller, x0, 40, method="euler").u - together).max() < 1e-5


def test_an_unstable_plant_is_balanced_over_a_long_horizon():
    controller = NonlinearMPC(PlantModel(Pendulum(), 0.1), 1, 0.1, {"angle": 0.2}, 60, input_limits=6)
    x, u = closed_loop(Pendulum(), controller, np.array([0.5, 0]), 80, method="rk4")
    assert (x[-1, 0], u[-1, 0], u.min()) == pytest.approx((0.2, -9.8 * np.sin(0.2), -6), abs=1e-5)


def test_a_pose_reaches_a_target_given_by_name():
    class Steered(System):
        def vector_field(self, x, u):
            return torch.cat(
                [dual_quaternion.multiply(x[..., :8], dual_quaternion.pure(x[..., 8:])) / 2, u], -1
            )

    body = Steered(
        StateLayout([Part("pose", "dual_quaternion"), Part("rate", "rate"), Part("v", "velocity")]), "abcdef"
    )
    target = {"pose_position": [1, -0.5, 0], "pose_attitude": [-0.6, 0.8, 0, 0]}
    controller = NonlinearMPC(PlantModel(body, 0.4), 5, 1, target, horizon=6, input_limits=0.5)
    x, _ = closed_loop(body, controller, body.layout.origin().numpy(), 60, method="rk4")
    assert dual_quaternion.position(torch.tensor(x[-1, :8])).tolist() == pytest.approx([1, -0.5, 0], abs=1e-3)
    assert x[-1, :4] == pytest.approx([0.6, -0.8, 0, 0], abs=1e-3)


@both
def test_observables_that_cannot_be_traced_still_work(kind):
    class Branching(Observables):
        def forward(self, x):
            return torch.ones_like(x[..., :1]) if x.isfinite().all() else x[..., :1]

    model = KoopmanModel(cart().signature, Branching(cart().layout, ["1"]))
    model.K.data = cart().K.data
    assert drive(kind(model), [1, 0], 3)[1] == pytest.approx(drive(kind(cart()), [1, 0], 3)[1])


def test_a_float32_network_is_controlled(tumbles):
    model = NeuralModel(tumbles[0].signature, [8]).fit(tumbles[0])
    x = TUMBLING * ([1] * 4 + [0.02] * 3)
    single, double = (NonlinearMPC(m, {"rate": 1}, 1e3)(x) for m in (copy.deepcopy(model).float(), model))
    assert single == pytest.approx(double, rel=1e-2)


@both
def test_closed_loop_gradients_match_finite_differences(kind):
    model = cart() if kind is LinearMPC else PlantModel(Pendulum(), 0.1)
    options = {} if kind is LinearMPC else {"disturbance_gain": 0.5}
    controller = kind(
        model, 1, 0.1, horizon=4, input_limits=5, input_rate_limits=8, terminal_steps=5, **options
    )
    x0 = torch.tensor([0.1, 0.2], dtype=torch.float64, requires_grad=True)
    tensors = [x0, *controller.requires_grad_().parameters()]

    def cost():
        return closed_loop(Pendulum(), controller, x0, 5, method="euler").x.square().sum()

    for tensor, gradient in zip(tensors, torch.autograd.grad(cost(), tensors), strict=True):
        direction, values = 1e-3 * torch.randn_like(tensor), []
        if tensor.ndim == 2:
            direction[2] = 0  # the constant observable stays constant
        with torch.no_grad():
            for step in (1, -2, 1):
                tensor += step * direction
                values.append(cost())
        assert (gradient * direction).sum().item() == pytest.approx(
            (values[0] - values[1]).item() / 2, rel=2e-3
        )


@both
def test_each_call_can_be_differentiated_in_turn(kind):
    controller, x = kind(cart()), torch.tensor([1.0, 0], requires_grad=True)
    first, second = (torch.autograd.grad(controller(x).sum(), x)[0] for _ in range(2))
    assert first[0] < 0
    assert torch.allclose(first, second)


@both
def test_a_new_target_is_used_saved_and_copied(kind, tmp_path):
    controller, x = kind(cart(), input_limits={"force": {"max": 9}}), np.zeros(2)
    assert controller(x) == pytest.approx(0)
    controller.target = {"height": 2}
    expected = kind(cart(), target=[2, 0])(x)
    assert controller(x) == pytest.approx(expected)
    koopnet.save(controller, tmp_path / "c")
    for other in (
        koopnet.load(tmp_path / "c"),
        copy.deepcopy(controller),
        pickle.loads(pickle.dumps(controller)),
    ):
        assert other(x) == pytest.approx(expected)
    with pytest.raises(ValueError, match="read-only"):
        controller.target[0] = 1


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {"sped": 1}}, 'nothing called "sped"'),
        ({"weights": -1}, "none negative"),
        ({"weights": [1, 2, 3]}, "one number or 2"),
        ({"input_weights": 0}, "above zero for each of force"),
        ({"input_limits": {"thrust": 1}}, 'No input is called "thrust"'),
        ({"input_limits": -1}, "allows nothing"),
        ({"state_limits": {"speed": {"low": 1}}}, "min and max"),
        ({"input_rate_limits": {"min": 1}}, "Include 0"),
        ({"soft": 1}, "no limit to soften"),
        ({"target": [np.inf, 0]}, "finite"),
        ({"horizon": 10**9}, "horizon"),
    ],
)
def test_mistakes_are_named(kind, options, message):
    with pytest.raises(ArgumentError, match=message):
        kind(cart(), **options)


def test_what_a_controller_cannot_do_is_refused_with_the_remedy():
    model = koopnet.load("attitude-slew").model
    with pytest.raises(ArgumentError, match="bilinear. Use NonlinearMPC"):
        LinearMPC(model)
    with pytest.raises(ArgumentError, match='cannot bound "attitude"'):
        NonlinearMPC(model, state_limits=0.2)
    with pytest.raises(ArgumentError, match="state_limits"):
        LinearMPC(cart(), state_limits=1).condensed()


def test_a_start_outside_the_training_data_brings_a_warning():
    with pytest.warns(KoopnetWarning, match="Outside the training data: wx"):
        koopnet.load("attitude-detumble")(np.array([1, 0, 0, 0, 2.0, 0, 0]))


def test_the_shipped_controller_stops_any_tumble(satellite):
    corners = 0.1 * np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, 8).T
    x0 = np.c_[Rotation.random(64, 1).as_quat(), np.tile(corners, (8, 1))]
    x, u = closed_loop(satellite, koopnet.load("attitude-detumble"), x0, 100, method="rk4")
    assert np.linalg.norm(x[:, 30:, 4:], axis=-1).max() < 1e-3
    assert np.abs(u).max() <= 1e-3


def test_the_shipped_controller_slews_the_short_way_as_well_as_on_the_true_plant(satellite):
    controller, plant = koopnet.load("attitude-slew"), PlantModel(satellite, 0.1)
    goal = Rotation.from_rotvec([2.0, -1, 1.5])
    reference = NonlinearMPC(plant, 1, 1e3, input_limits=1e-3, state_limits={"rate": 0.2})
    controller.target = reference.target = {"attitude": goal.as_quat(scalar_first=True)}
    starts = goal * Rotation.from_rotvec([[0, 0, np.pi], [-1.5, 1.5, 2]])
    x0 = np.c_[starts.as_quat(scalar_first=True) * [[1], [-1]], np.zeros((2, 3))]
    x, u = closed_loop(satellite, controller, x0, 360, method="midpoint")
    angles = (
        (goal.inv() * Rotation.from_quat(x[..., :4].reshape(-1, 4), scalar_first=True))
        .magnitude()
        .reshape(2, -1)
    )
    assert np.degrees(angles[:, -1]).max() < 0.01
    assert np.diff(angles).max() < 1e-6
    assert np.abs(u).max() <= 1e-3
    assert np.abs(x[..., 4:]).max() == pytest.approx(0.2, rel=1e-4)
    best = closed_loop(satellite, reference, x0[1], 150, method="midpoint")
    ours, theirs = (
        controller.objective.cost(*map(torch.tensor, run)) for run in ((x[1, :151], u[1, :150]), best)
    )
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-3)
