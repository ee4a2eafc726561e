import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

from koopnet.control import LinearMPC, LQRController, NonlinearMPC, closed_loop
from koopnet.errors import ArgumentError
from koopnet.models import PlantModel

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def test_lqr_with_the_filter_is_scipys_lqg(kit):
    C, W, V = np.array([[1.0, 0]]), np.diag([0.01, 0.05]) ** 2, np.array([[0.1**2]])
    P, S = (
        scipy.linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1)),
        scipy.linalg.solve_discrete_are(A.T, C.T, W, V),
    )
    K, L = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A), S @ C.T / (C @ S @ C.T + V)
    controller = LQRController(
        kit.linear(A, B), measured=["x0"], sensor_noise=0.1, process_noise=[0.01, 0.05]
    )
    estimate = np.zeros(2)
    for y in np.random.default_rng(0).normal(size=(150, 1)):
        estimate += L @ (y - C @ estimate)
        u, expected = controller(y), -K @ estimate
        estimate = A @ estimate + B @ u
    assert u == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", [LinearMPC, NonlinearMPC, LQRController])
def test_positions_with_dropouts_hold_the_target_against_a_load(kind, kit):
    controller = kind(
        kit.linear(A, B),
        10,
        target=[1, 0],
        measured=["x0"],
        process_noise=0.02,
        disturbance_gain=0.1,
        track=["x0"],
    )
    x, _ = kit.fly(
        *(controller, lambda x, u: A @ x + B @ (u - 0.5), [0, 0], 300),
        measure=lambda k, x: x[:1] * (np.nan if k % 5 == 0 or 60 < k < 66 else 1),
    )
    assert x[-1] == pytest.approx([1, 0], abs=1e-3)


def test_a_satellite_without_a_gyro_slews_from_a_tumble(satellite):
    controller = NonlinearMPC(
        PlantModel(satellite, 0.5), 1, 1e3, horizon=8, input_limits=1e-3, measured=["attitude"]
    )
    x0 = np.c_[Rotation.random(3, 0).as_quat(), np.random.default_rng(0).uniform(-0.1, 0.1, (3, 3))]
    x, _ = closed_loop(satellite, controller, x0, 90, method="rk4")
    assert Rotation.from_quat(x[:, -1, :4], scalar_first=True).magnitude().max() < 1e-4
    assert np.isfinite(controller(np.array([[np.nan, 0, 0, 1]] * 3))).all()


def test_mistakes_are_named(kit, satellite):
    with pytest.raises(ArgumentError, match='all of "attitude"'):
        LQRController(PlantModel(satellite, 0.5), measured=["qw"])
    with pytest.raises(ArgumentError, match="sensor_noise must be finite and above zero"):
        LQRController(kit.linear(A, B), sensor_noise=0)
    for y, message in (([0, 0], r"shape \(..., 1\), for x1"), ([np.inf], "finite")):
        with pytest.raises(ArgumentError, match=message):
            LQRController(kit.linear(A, B), measured=["x1"])(y)
