import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm
from scipy.spatial.transform import Rotation, Slerp
from torch.autograd import gradcheck
from torch.testing import assert_close

from koopnet.geometry import dual_quaternion as dq
from koopnet.geometry import euler, quaternion, so3


def scipy_rotation(q):
    return Rotation.from_quat(q.reshape(-1, 4).numpy(), scalar_first=True)


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def homogeneous(pose):
    matrix = np.eye(4)
    matrix[:3, :3] = scipy_rotation(dq.real(pose)).as_matrix()[0]
    matrix[:3, 3] = dq.position(pose)
    return matrix


@pytest.mark.parametrize("batch", [(), (3,), (2, 4)])
@pytest.mark.parametrize("scale", [1e-9, 1e-3, 0.05, 2.0])
def test_conversions_match_scipy(batch, scale):
    v, w = scale * randn(*batch, 3), randn(*batch, 3)
    expected = Rotation.from_rotvec(v.reshape(-1, 3).numpy())
    q, other = quaternion.from_rotation_vector(v), quaternion.random(*batch)
    for ours, theirs in [
        (quaternion.to_matrix(q), expected.as_matrix()),
        (so3.exp(v), expected.as_matrix()),
        (so3.log(so3.exp(v)), expected.as_rotvec()),
        (quaternion.to_rotation_vector(-q), expected.as_rotvec()),
        (quaternion.rotate(q, w), expected.apply(w.reshape(-1, 3).numpy())),
        (euler.from_quaternion(q), expected.as_euler("xyz")),
        (quaternion.to_matrix(euler.to_quaternion(euler.from_quaternion(q))), expected.as_matrix()),
        (quaternion.to_matrix(quaternion.multiply(q, other)), (expected * scipy_rotation(other)).as_matrix()),
        (quaternion.angle_between(q, other), (expected.inv() * scipy_rotation(other)).magnitude()),
        (so3.hat(v) @ w[..., None], np.cross(v.numpy(), w.numpy())),
        (so3.vee(so3.hat(v)), v.numpy()),
    ]:
        np.testing.assert_allclose(ours.flatten(), theirs.flatten(), atol=1e-13)


def test_slerp_matches_scipy():
    ends, fraction = quaternion.random(2), torch.linspace(0, 1, 7, dtype=torch.float64)
    expected = Slerp([0, 1], scipy_rotation(ends))(fraction.numpy()).as_matrix()
    np.testing.assert_allclose(quaternion.to_matrix(quaternion.slerp(*ends, fraction)), expected, atol=1e-13)


@pytest.mark.parametrize("axis", [(1, 1, 0), (1, -1, 0), (0, 0, 1), (-1, 1, 1)])
def test_half_turns_survive_the_round_trip(axis):
    matrix = torch.tensor(Rotation.from_rotvec(math.pi * np.array(axis) / np.linalg.norm(axis)).as_matrix())
    assert_close(quaternion.to_matrix(quaternion.from_matrix(matrix)), matrix, atol=1e-14, rtol=0)


@pytest.mark.parametrize("pitch", [math.pi / 2, -math.pi / 2])
def test_euler_angles_give_the_rotation_at_gimbal_lock(pitch):
    q = euler.to_quaternion(torch.tensor([0.3, pitch, -1.1], dtype=torch.float64))
    assert quaternion.angle_between(q, euler.to_quaternion(euler.from_quaternion(q))) < 1e-12


@pytest.mark.parametrize("angle", [0.0, 1e-8, 0.002, 0.0894, math.pi])
def test_gradients_of_exp_and_log_are_correct_at_zero_and_a_half_turn(angle):
    v = torch.tensor([0.6, 0.0, 0.8], dtype=torch.float64) * angle / 2
    twist = torch.cat([v, randn(3)])
    for function, point in [
        (quaternion.exp, v),
        (quaternion.log, quaternion.exp(v)),
        (so3.exp, 2 * v),
        (dq.exp, twist),
        (dq.log, dq.exp(twist)),
    ]:
        assert gradcheck(function, point.clone().requires_grad_())
    matrix = so3.exp(2 * v).requires_grad_()
    assert torch.autograd.grad(so3.log(matrix).sum(), matrix)[0].isfinite().all()


@pytest.mark.parametrize("scale", [0.0, 1e-5, 0.02, 1.0])
def test_dual_exponential_is_the_matrix_exponential(scale):
    twist = torch.cat([scale * randn(3), randn(3)])
    generator = np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = so3.hat(twist[:3]), twist[3:]
    pose = dq.exp(twist / 2)
    np.testing.assert_allclose(homogeneous(pose), expm(generator), atol=1e-13)
    assert_close(dq.log(pose), twist / 2, atol=1e-13, rtol=0)


def test_poses_compose_and_act_like_homogeneous_matrices():
    a, b = dq.from_pose(quaternion.random(2), randn(2, 3))
    point, twist = randn(3), randn(6)
    rotation, offset = homogeneous(a)[:3, :3], homogeneous(a)[:3, 3]
    rate = rotation @ twist[:3].numpy()
    np.testing.assert_allclose(homogeneous(dq.multiply(a, b)), homogeneous(a) @ homogeneous(b), atol=1e-13)
    np.testing.assert_allclose(homogeneous(dq.conjugate(a)), np.linalg.inv(homogeneous(a)), atol=1e-13)
    np.testing.assert_allclose(dq.transform_point(a, point), rotation @ point.numpy() + offset)
    moved = np.r_[rate, rotation @ twist[3:].numpy() + np.cross(offset, rate)]
    np.testing.assert_allclose(dq.transform(a, twist), moved)


def test_dual_products_meet_their_definitions():
    a, b = randn(2, 5, 8)
    star_a, star_b = dq.conjugate(a), dq.conjugate(b)
    assert_close(dq.dot(a, b), (dq.multiply(star_a, b) + dq.multiply(star_b, a))[:, [0, 4]] / 2)
    assert_close(dq.cross(a, b), (dq.multiply(a, b) - dq.multiply(star_b, star_a)) / 2)
    assert_close(quaternion.cross(dq.real(a), dq.real(b)), dq.real(dq.cross(a, b)))
    assert_close(dq.squared_dual_norm(dq.normalise(a)), torch.tensor([1.0, 0.0]).double().expand(5, 2))
    assert_close(dq.squared_norm(a), a.norm(dim=-1) ** 2)
    assert_close(dq.apply_matrix(torch.eye(8).double().roll(4, 0), a), dq.swap(a))


def test_float32_stays_float32():
    v = torch.randn(5, 3) / 2
    assert_close(so3.log(so3.exp(v)), v)
