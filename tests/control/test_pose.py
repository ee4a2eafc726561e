import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import koopnet
from koopnet.cli import main
from koopnet.control import DualQuaternionPD, PoseController, closed_loop
from koopnet.data import random_states
from koopnet.errors import ArgumentError
from koopnet.experiments.control import design_controller
from koopnet.geometry import dual_quaternion
from koopnet.systems import RigidBody

INERTIA = np.array([[1, 0.1, 0.15], [0.1, 0.63, 0.05], [0.15, 0.05, 0.85]])
BODY, OPTIMUM, TUNED_PD = RigidBody(1.0, INERTIA), 992.5, 1002.3
PD = DualQuaternionPD(BODY.modified_signature(0.05), 2.2, 2.5)
OTHER_SIGN = np.r_[-np.ones(8), np.ones(6)]


def state(q, position, twist=(0,) * 6):
    q, position = torch.tensor(q / np.linalg.norm(q)), torch.tensor(position, dtype=torch.float64)
    return np.r_[dual_quaternion.from_pose(q, position).numpy(), twist]


START = state(np.array([0.3320, 0.4618, 0.1917, 0.7999]), [2, 2, 1], [-0.1, 0.2, 0.3, 0.1, -0.2, 0.3])


def gyroscopic(x):
    rate, velocity = x[..., 8:11], x[..., 11:]
    return np.concatenate([np.cross(rate, velocity), np.cross(rate, rate @ INERTIA)], -1)


def cost(x, u):
    return 5 * np.square(x[:-1] - np.eye(14)[0]).sum() + np.square(u - gyroscopic(x[:-1])).sum()


def test_the_pd_pulls_along_the_body_position_and_the_axis():
    position = Rotation.from_quat(START[:4], scalar_first=True).inv().apply([2, 2, 1])
    modified = -2.2 * np.r_[position / 2, START[1:4]] - 2.5 * np.r_[START[11:], START[8:11]]
    controller = PoseController(PD, 1.0, INERTIA)
    for x in (START, START * OTHER_SIGN):
        assert controller(x) == pytest.approx(modified + gyroscopic(START))


def test_a_new_target_is_saved_and_reached(tmp_path):
    controller, q = koopnet.load("pose-lqr"), np.array([0, 0.6, 0, -0.8])
    controller.target = {"pose_attitude": q, "pose_position": [100, -50, 3]}
    koopnet.save(controller, tmp_path / "moved.safetensors")
    x0 = state(np.array([1.0, 0, 0, 1]), [101, -51, 2])
    end = closed_loop(BODY, koopnet.load(tmp_path / "moved.safetensors"), x0, 400, method="midpoint").x[-1]
    assert end * OTHER_SIGN ** (end[1] < 0) == pytest.approx(state(q, [100, -50, 3]), abs=1e-2)


@pytest.mark.parametrize(("name", "starts"), [("pose-lqr", 100), ("pose-mpc", 1)])
def test_the_shipped_controllers_beat_the_pd_and_converge(name, starts):
    controller = koopnet.load(name)
    assert controller.dt == 0.05
    drawn = random_states(BODY.layout, starts, {"pose_position": 2, "rate": 0.3, "velocity": 0.3}).numpy()
    x, u = closed_loop(BODY, controller, np.r_[[START], drawn], 380, method="midpoint")
    assert OPTIMUM < cost(x[0], u[0]) < TUNED_PD
    assert (
        max(e.max() for e in BODY.layout.errors(torch.tensor(x[:, -1]), BODY.layout.origin()).values()) < 1e-3
    )
    controller.reset()
    assert controller(START * OTHER_SIGN) == pytest.approx(u[0, 0], abs=1e-5)


def test_a_controller_built_on_a_pose_checkpoint_still_returns_the_wrench(tmp_path):
    out = tmp_path / "lqr.safetensors"
    flags = ["--type", "lqr", "--input-limits", "0", "--target", "pose_position=1,0,0", "--out", str(out)]
    assert main(["control", "pose-mpc", *flags]) == 0
    assert koopnet.load(out)(START) == pytest.approx(gyroscopic(START))
    assert koopnet.load(out).target[5] == 0.5


def test_building_on_a_model_that_was_trained_for_another_controller_brings_a_warning():
    with pytest.warns(koopnet.KoopnetWarning, match="may no longer predict"):
        design_controller("pose-lqr", "lqr", {"discount": 0.9}, print)


def test_mistakes_are_named():
    with pytest.raises(ArgumentError, match="modified_signature"):
        PoseController(DualQuaternionPD(BODY.signature(0.05), 1, 1), 1.0, INERTIA)
    with pytest.raises(ArgumentError, match="at rest"):
        PoseController(PD, 1.0, INERTIA, {"vx": 1})
    with pytest.raises(ArgumentError, match="kd"):
        DualQuaternionPD(BODY.signature(0.05), 1, 0)
