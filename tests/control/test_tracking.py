"""References, applied inputs, disturbances and plans."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from koopnet import KoopnetWarning
from koopnet.control import LinearMPC, LQRController, NonlinearMPC, closed_loop
from koopnet.errors import ArgumentError
from koopnet.models import PlantModel

every = pytest.mark.parametrize("kind", [LinearMPC, NonlinearMPC, LQRController])
predictive = pytest.mark.parametrize("kind", [LinearMPC, NonlinearMPC])
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
HOVER = {"weights": {"position": 100, "attitude": 40, "velocity": 4, "rate": 0.1}, "input_weights": 1e-2}


def cart(x, u):
    return A @ x + B @ u


@every
def test_positions_alone_are_followed_with_the_acceleration_as_feed_forward(kind, kit):
    t = 0.1 * np.arange(200)
    x, u = kit.fly(
        kind(kit.linear(A, B)), cart, [0, 0.5], 60, reference=lambda k: {"x0": np.sin(0.5 * t[k + 1 :])}
    )
    assert np.abs(x[:, 0] - np.sin(0.5 * t[:61])).max() < 5e-4
    assert u[:, 0] == pytest.approx(-0.25 * np.sin(0.5 * (t[:60] + 0.05)), abs=2e-3)


@every
def test_one_row_is_a_target_whole_or_by_part(kind, kit):
    expected = kit.fly(kind(kit.linear(A, B), target=[2, 0]), cart, [0, 0], 10)[1]
    for reference in ([[2.0, 0]], [2.0, 0], {"x0": 2}, {"state": [[2, 0]] * 3}):
        found = kit.fly(kind(kit.linear(A, B)), cart, [0, 0], 10, reference=reference)[1]
        assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", [NonlinearMPC, LQRController])
def test_a_drone_follows_a_circle_while_it_turns_right_round(kind, kit):
    t = 0.02 * np.arange(300)
    path = np.c_[np.cos(t), np.sin(t), 0.1 * t]
    tilt = Rotation.from_rotvec([0, -np.arctan(1 / 9.81), 0])
    attitude = (Rotation.from_rotvec(np.outer(t, [0, 0, 1])) * tilt).as_quat(
        scalar_first=True, canonical=True
    )
    x0 = np.r_[path[0], attitude[0], 0, 1, 0.1, tilt.inv().apply([0, 0, 1])]
    controller = kind(kit.drone, **HOVER)
    for parts, steps in (({"position": path}, 100), ({"position": path, "attitude": attitude}, 230)):
        x, _ = closed_loop(
            kit.drone.system,
            controller,
            x0,
            steps,
            method="rk4",
            reference={k: v[1:] for k, v in parts.items()},
        )
        assert np.linalg.norm(x[:, :3] - path[: steps + 1], axis=1).max() < 3e-3


def test_a_spinning_attitude_is_followed_through_half_turns(satellite):
    spin = Rotation.from_rotvec(np.outer(0.5 * np.arange(140), [0.06, 0, 0.08]))
    controller = NonlinearMPC(PlantModel(satellite, 0.5), 1, 1e3, horizon=8, input_limits=1e-3)
    rows = spin.as_quat(scalar_first=True, canonical=True)
    x, _ = closed_loop(
        satellite,
        controller,
        satellite.layout.origin().numpy(),
        90,
        method="rk4",
        reference={"attitude": rows[1:]},
    )
    assert (Rotation.from_quat(x[:, :4], scalar_first=True).inv() * spin[:91]).magnitude()[40:].max() < 1e-4


def test_error_limits_let_high_gains_fly_a_long_way(kit):
    x0 = kit.drone.layout.origin().numpy() + 8 * np.eye(13)[0]
    controller = LQRController(kit.drone, **HOVER, error_limits={"position": 1})
    x, _ = kit.fly(controller, kit.stepper(kit.drone), x0, 450)
    assert np.abs(x[:, 7]).max() < 2.5
    assert np.abs(x[-1, :3]).max() < 1e-3


@pytest.mark.parametrize("kind", [NonlinearMPC, LQRController])
def test_untracked_parts_give_way_to_a_side_wind(kind, kit):
    step, wind = kit.stepper(kit.drone), 0.02 * np.eye(13)[7]
    controller = kind(kit.drone, **HOVER, track=["position"], disturbance_gain=0.2)
    x, _ = kit.fly(controller, lambda x, u: step(x, u) + wind, kit.drone.layout.origin().numpy(), 200)
    assert np.abs(x[-1, :3]).max() < 1e-4
    assert Rotation.from_quat(x[-1, 3:7], scalar_first=True).magnitude() == pytest.approx(
        np.arctan(1 / 9.81), rel=1e-2
    )


@predictive
def test_rate_limits_hold_from_the_input_that_was_applied(kind, kit):
    controller = kind(kit.linear([[0.95]], [[0.1]]), target=[1.0], input_rate_limits=0.1)
    assert controller(np.zeros(1), applied=-2.0) == pytest.approx(-1.99)
    assert controller(np.zeros(1)) == pytest.approx(-1.98)
    controller.reset()
    controller.remember([[0.0]], [[0.1]])
    assert controller(np.zeros(1)) == pytest.approx(0.11)


@every
def test_a_saturated_actuator_is_not_mistaken_for_a_disturbance(kind, kit):
    told, plain = (kind(kit.linear(A, B), disturbance_gain=gain) for gain in (0.5, 0))
    x, applied = np.array([3.0, 0]), None
    for _ in range(8):
        u = told(x, applied=applied)
        assert u == pytest.approx(plain(x), abs=1e-6)
        x = cart(x, applied := u.clip(-0.1, 0.1))


@every
def test_a_measured_disturbance_is_cancelled(kind, kit):
    controller = kind(kit.linear(A, np.c_[B, 2 * B], ["force", "wind"], ["wind"]))
    assert controller.signature.inputs == ("force",)
    for disturbance in (0.3, [0.3], [[0.3]] * 4):
        assert controller(np.zeros(2), disturbance=disturbance) == pytest.approx(-0.6)
    controller.reset()
    with pytest.warns(KoopnetWarning, match="No disturbance= was given"):
        controller(np.zeros(2))


@predictive
def test_a_forecast_lets_a_limited_input_act_early_and_the_plan_follows_the_model(kind, kit):
    controller = kind(kit.linear(A, np.c_[B, B], ["force", "wind"], ["wind"]), input_limits=1)
    assert controller.plan is None
    gust = np.r_[np.zeros(5), np.full(3, 3.0), np.zeros(12)]
    u = controller(np.zeros(2), disturbance=gust)
    x, inputs = controller.plan
    assert u == inputs[0] < -0.1
    assert x[1:] == pytest.approx(x[:-1] @ A.T + (inputs + gust[:, None]) @ B.T)


@every
def test_gradients_reach_a_reference(kind, kit):
    controller = kind(kit.linear(A, B)).requires_grad_(False)

    def first(rows):
        controller.reset()
        return controller(torch.zeros(2).double(), {"x0": rows})

    assert torch.autograd.gradcheck(first, torch.linspace(0, 1, 4).double().requires_grad_())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"reference": np.zeros((5, 3))}, "shape"),
        ({"reference": {"positon": np.zeros((5, 3))}}, 'nothing called "positon"'),
        ({"reference": {"position": np.full((5, 3), np.nan)}}, "finite"),
        ({"reference": {"position": np.zeros((0, 3))}}, "no rows"),
        ({"reference": {"position": np.zeros((2, 5, 3))}}, "batch shape"),
        ({"reference": {"attitude": np.ones((5, 4))}}, "length 2"),
        ({"reference": {"qw": 1}}, 'all of "attitude"'),
        ({"reference": {}}, "empty"),
        ({"applied": [1, 2]}, "shape"),
        ({"disturbance": [1.0]}, "no disturbances"),
    ],
)
def test_mistakes_are_named(given, message, kit):
    with pytest.raises(ArgumentError, match=message):
        LQRController(kit.drone)(kit.drone.layout.origin().numpy(), **given)


def test_a_drone_whose_rotors_stood_still_in_the_log_keeps_its_heading(kit):
    class Rotors(type(kit.drone.system)):
        def vector_field(self, x, u):
            mixer = x.new_tensor([[1, 1, 1, 1], [1, -1, 1, -1], [1, -1, -1, 1], [1, 1, -1, -1]])
            change = super().vector_field(x, u**2 @ mixer)
            change[..., 7:10] += x.new_tensor([0.02, 0.01, 0]) + x[..., 4:7].roll(1, -1)  # as a fit errs
            return change

    model, level = PlantModel(Rotors(), 0.02), kit.drone.layout.origin()
    states = torch.stack([level, *model.layout.project(torch.stack([level - 0.5, level + 0.5]))])
    model.note_range(states, torch.tensor([[0.0] * 4, [3.0] * 4]))
    controller = NonlinearMPC(model, **HOVER, track=["position"], input_limits={"min": 0, "max": 3})
    controller(level.numpy())
    assert controller.plan.u[-1] == pytest.approx([9.81**0.5 / 2] * 4, abs=0.02)
    assert np.abs(controller.plan.x[:, 4:7]).max() < 0.01
