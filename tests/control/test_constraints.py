"""Costs and constraints beyond diagonals and boxes, and plans that need a search."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation

from koopnet.control import KeepOut, LinearConstraint, LinearMPC, LQRController, NonlinearMPC, closed_loop
from koopnet.errors import ArgumentError
from koopnet.models import PlantModel

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005, 0.02], [0.1, 0.03]])
Q, R, N = (
    np.array([[2, 0.5], [0.5, 1]]),
    np.array([[0.3, 0.1], [0.1, 0.2]]),
    np.array([[0.1, 0], [0.05, -0.1]]),
)


@pytest.mark.parametrize("kind", [LinearMPC, NonlinearMPC, LQRController])
def test_full_weights_and_a_cross_term_give_scipys_gain(kind, kit):
    P, x = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N), np.array([1, -0.4])
    controller = kind(
        kit.linear(A, B), Q, R, cross_weights=N, **({} if kind is LQRController else {"terminal_steps": 400})
    )
    assert controller(x) == pytest.approx(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T) @ x)


@pytest.mark.parametrize("kind", [LinearMPC, NonlinearMPC])
def test_linear_constraints_and_a_cost_on_changes_give_scipys_plan(kind, kit):
    x0, last = np.array([2.0, 0]), np.array([0.2, -0.1])
    rows = [
        LinearConstraint({"x1": 1, "u0": 0.5, "u1": 0.5}, min=-0.8),
        LinearConstraint({"state": [0.1, 1]}, min=-0.05),
        LinearConstraint({"u0": 1, "u1": -1}, max=-0.4, soft=3.0),
    ]
    controller = kind(
        kit.linear(A, B), Q, R, horizon=6, terminal_steps=0, constraints=rows, input_change_weights=[1, 2]
    )
    controller(x0, applied=last)

    def states(u):
        x = [x0]
        for held in u.reshape(6, 2):
            x.append(A @ x[-1] + B @ held)
        return np.array(x)

    def cost(flat):
        u, x = flat.reshape(6, 2), states(flat)[1:]
        soft = 3 * np.square((u @ [1, -1] + 0.4).clip(0)).sum()
        return (
            (x @ Q * x).sum()
            + (u @ R * u).sum()
            + (np.diff(np.r_[[last], u], axis=0) ** 2 @ [1, 2]).sum()
            + soft
        )

    def room(u):
        return np.r_[states(u)[:-1, 1] + u.reshape(6, 2).mean(1) + 0.8, states(u)[1:] @ [0.1, 1] + 0.05]

    best = scipy.optimize.minimize(cost, np.zeros(12), constraints={"type": "ineq", "fun": room}, tol=1e-14)
    assert room(best.x).min() < 1e-9
    assert controller.plan.u.ravel() == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize(("soft", "least"), [(None, 29.9), (1e3, 29)])
def test_a_slew_goes_round_a_cone_that_lies_on_its_short_way(satellite, soft, least):
    sun = Rotation.from_rotvec([0, 0.05, 1.0]).apply([1, 0, 0])
    cone = KeepOut([1, 0, 0], sun, np.radians(30), soft)
    controller = NonlinearMPC(
        PlantModel(satellite, 0.5), 1, 1e3, horizon=10, input_limits=1e-3, constraints=[cone]
    )
    x0 = np.r_[Rotation.from_rotvec([0, 0, 2.0]).as_quat(scalar_first=True), 0, 0, 0]
    turns = Rotation.from_quat(
        closed_loop(satellite, controller, x0, 80, method="rk4").x[:, :4], scalar_first=True
    )
    assert least < np.degrees(np.arccos(turns.apply([1, 0, 0]) @ sun)).min() < 30.1
    assert (turns[-1].magnitude(), controller.failures) == (pytest.approx(0, abs=1e-3), 0)


def test_gradients_pass_through_an_active_cone(satellite):
    cone = KeepOut([1, 0, 0], [np.cos(0.4), np.sin(0.4), 0.05], 0.39)
    controller = NonlinearMPC(
        PlantModel(satellite, 0.5), 1, 1e3, horizon=4, terminal_steps=3, constraints=[cone]
    )

    def first(rate):
        controller.reset()
        return 1e3 * controller(torch.cat([rate.new_tensor([np.cos(0.41), 0, 0, np.sin(0.41)]), rate]))

    rate = torch.tensor([0.01, 0, -0.02], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(first, rate, atol=1e-4)
    constrained, controller.constraints = first(rate), None
    assert (constrained - first(rate)).abs().max() > 0.1


def test_a_weak_pendulum_swings_up_from_every_start(kit):
    controller = NonlinearMPC(
        kit.swing, [1, 0.1], 0.01, horizon=30, input_limits=2, line_search=True, starts=16
    )
    step, wrapped = (
        kit.stepper(kit.swing),
        lambda _, x: np.c_[(x[:, 0] + np.pi) % (2 * np.pi) - np.pi, x[:, 1]],
    )
    x, _ = kit.fly(controller, step, [[np.pi, 0], [-2, 0], [1, 1], [3, -6]], 160, measure=wrapped)
    assert np.abs(wrapped(0, x[-1])).max() < 1e-3


@pytest.mark.parametrize("kind", [NonlinearMPC, LQRController])
def test_an_angle_goes_the_short_way_across_its_wrap(kind, kit):
    controller = kind(kit.swing, [10, 1], 0.1, {"angle": 3.0})
    x, _ = kit.fly(controller, kit.stepper(kit.swing), [-3.0, 0], 60)
    assert x[-1] == pytest.approx([3 - 2 * np.pi, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [LinearConstraint({"qw": 1}, max=1)]}, "use KeepOut"),
        ({"constraints": [LinearConstraint({"wx": 1})]}, "finite min or max"),
        ({"constraints": [LinearConstraint({}, max=1)]}, "not all zero"),
        ({"constraints": [KeepOut([1, 0, 0], [0, 1, 0], 30)]}, "radians"),
        ({"constraints": [KeepOut([0, 0, 0], [0, 1, 0], 0.5)]}, "axis"),
        ({"constraints": [{"term": 1}]}, "list of LinearConstraint"),
        ({"cross_weights": np.full((7, 3), 5)}, "positive semidefinite"),
        ({"weights": np.diag([1, 1, 1, 1, 1, 1, -1])}, "positive semidefinite"),
        ({"starts": 0}, "starts"),
    ],
)
def test_mistakes_are_named(satellite, options, message):
    with pytest.raises(ArgumentError, match=message):
        NonlinearMPC(PlantModel(satellite, 0.5), **options)
