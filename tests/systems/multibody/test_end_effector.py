import numpy as np
import pytest
import torch

from koopnet.errors import ArgumentError, SolverError
from koopnet.geometry import dual_quaternion
from koopnet.systems import Multibody, inverse_kinematics

TOOL = [0.3, 0.1, 0.0]


def tip(robot, link, x):
    poses = torch.tensor(robot.link_poses(x)[..., robot.link_names.index(link), :])
    return dual_quaternion.transform_point(poses, poses.new_tensor(TOOL)).numpy()


@pytest.mark.parametrize(("name", "link"), [("four-body", "forearm"), ("two-arm", "left_hand")])
def test_the_states_follow_the_path_with_a_still_base_and_constant_momentum(name, link, moving_states):
    robot, t = Multibody(name), 0.01 * np.arange(1, 41)[:, None]
    (x0,) = moving_states(robot, 1)
    x0[robot.layout.slices["rate"].start :] *= 0.05
    x0[8:11] = 0.2, 0.3, 1.2  # away from singular postures, where differences are inexact
    points = tip(robot, link, x0) + 0.1 * np.sin(t * [1, 2, -1])
    x = inverse_kinematics(robot, link, points, x0, 0.01, TOOL)
    assert tip(robot, link, x) == pytest.approx(points, abs=1e-7)
    assert x[:, :4] == pytest.approx(np.tile(x0[:4], (40, 1)))
    assert abs(robot.momentum(x)[1:-1, :3] - robot.momentum(x0)[:3]).max() < 1e-3
    moving = slice(robot.layout.slices["rate"].start)
    assert robot.dynamics(x)[1:-1, moving] == pytest.approx((x[2:] - x[:-2])[:, moving] / 0.02, abs=1e-4)


def test_a_point_out_of_reach_and_an_unknown_link_are_named():
    robot = Multibody("four-body")
    x0 = robot.layout.origin().numpy() + np.eye(20)[10]
    with pytest.raises(SolverError, match="from the point in row 1"):
        inverse_kinematics(robot, "forearm", [tip(robot, "forearm", x0), [9, 0, 0]], x0, 0.1, TOOL)
    with pytest.raises(ArgumentError, match='Did you mean "forearm"'):
        inverse_kinematics(robot, "forarm", [[1, 0, 2]], x0, 0.1)
