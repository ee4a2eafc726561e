import inspect

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from torchdiffeq._impl import rk_common

from koopnet.errors import ArgumentError, SimulationError
from koopnet.geometry import StateLayout
from koopnet.systems import Attitude, System

INERTIA = np.array([[1, 0.1, 0.15], [0.1, 0.63, 0.05], [0.15, 0.05, 0.85]])
TUMBLING = np.array([0.5, 0.5, -0.5, 0.5, 0.3, -0.8, 0.5])


class Scalar(System):
    def __init__(self, field):
        super().__init__(StateLayout.plain(["x"]), ["u"])
        self.vector_field = field


@pytest.mark.parametrize("method", [None, "dopri8", "bosh3", "euler", "midpoint", "rk4"])
def test_each_input_is_held_over_its_own_step(method):
    states = Scalar(lambda _, u: u).simulate([0.0], [1.0, -1.0, 1.0], 0.1, method=method)
    np.testing.assert_allclose(states[:, 0], [0, 0.1, 0, 0.1], atol=1e-14)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_fixed_steps_converge_at_their_order(method, order):
    decay = Scalar(lambda x, _: -x)
    ends = [decay.simulate([1.0], [0.0], 1.0, method=method, substeps=n)[-1, 0] for n in (16, 32)]
    errors = np.abs(np.array(ends) - np.exp(-1))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_a_hard_trajectory_is_as_accurate_among_easy_ones_as_alone():
    growth, starts = Scalar(lambda x, _: x**2), np.r_[0.99, np.zeros(2000)][:, None]
    alone = growth.simulate(starts[0], [0.0], 1.0, tolerance=1e-6)[-1, 0]
    together = growth.simulate(starts, [0.0], 1.0, tolerance=1e-6)[0, -1, 0]
    assert abs(together - 99) <= 1.01 * abs(alone - 99)


def test_a_blow_up_is_reported_with_its_time():
    with pytest.raises(SimulationError, match="trajectory 1.*blows up") as caught:
        Scalar(lambda x, _: x**2).simulate([[0.0], [1.0]], np.zeros(5), 0.3, tolerance=1e-6)
    assert caught.value.time == pytest.approx(1.0, abs=1e-4)
    with pytest.raises(SimulationError, match="stopped being finite"):
        Scalar(lambda x, _: x**2).simulate([1.0], np.zeros(50), 0.3, method="rk4")


def test_free_tumble_conserves_momentum_and_energy_whatever_the_step():
    states = Attitude(INERTIA).simulate(TUMBLING, None, 5.0, steps=3)
    momentum = Rotation.from_quat(states[:, :4], scalar_first=True).apply(states[:, 4:] @ INERTIA)
    assert np.ptp(momentum, axis=0).max() < 1e-9
    assert np.ptp((states[:, 4:] @ INERTIA * states[:, 4:]).sum(-1)) < 1e-9


def test_forced_motion_matches_scipy_on_rotation_matrices():
    torque = np.array([0.2, -0.1, 0.3])

    def field(_, y):
        rate = y[9:]
        turning = np.cross(y[:9].reshape(3, 3), rate)
        return np.r_[turning.ravel(), np.linalg.solve(INERTIA, torque - np.cross(rate, INERTIA @ rate))]

    start = np.r_[Rotation.from_quat(TUMBLING[:4], scalar_first=True).as_matrix().ravel(), TUMBLING[4:]]
    expected = solve_ivp(field, (0, 2), start, method="DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    end = Attitude(INERTIA).simulate(TUMBLING, [torque, torque], 1.0)[-1]
    ours = np.r_[Rotation.from_quat(end[:4], scalar_first=True).as_matrix().ravel(), end[4:]]
    np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_torque_saturates(satellite):
    rate = satellite.dynamics([1, 0, 0, 0, 0, 0, 0], [5.0, 0, -0.0009])
    np.testing.assert_allclose(rate[4:], [0.1, 0, -0.05])


@pytest.mark.parametrize("method", [None, "rk4"])
def test_gradients_reach_the_start_the_inputs_and_the_inertia(method):
    def end(x0, u, moments):
        return Attitude(moments).simulate(x0, u, 0.05, method=method)[-1]

    arguments = [torch.tensor(a, requires_grad=True) for a in (TUMBLING, np.ones((2, 3)), np.diag(INERTIA))]
    assert torch.autograd.gradcheck(end, arguments, fast_mode=True)


def test_results_follow_the_kind_and_dtype_of_the_arguments(satellite):
    single = satellite.simulate(torch.tensor(TUMBLING).float(), torch.zeros(2, 4, 3), 0.1)
    double = satellite.simulate(TUMBLING, np.zeros((4, 3)), 0.1)
    assert (single.dtype, single.shape, double.dtype) == (torch.float32, (2, 5, 7), np.float64)
    np.testing.assert_allclose(single[0], double, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.simulate(TUMBLING[:6], np.zeros((2, 3)), 0.1), r"\(\.\.\., 7\).*got \(6,\)"),
        (lambda s: s.simulate(TUMBLING, np.zeros(3), 0.1), "a row a step"),
        (lambda s: s.simulate(TUMBLING, np.full((1, 3), np.nan), 0.1), "nan at index"),
        (lambda s: s.simulate(TUMBLING, np.zeros((1, 3)), -0.1), "dt must be"),
        (lambda s: s.simulate(TUMBLING, np.zeros((1, 3)), 0.1, substeps=4), "Set tolerance"),
        (lambda s: s.simulate([TUMBLING] * 2, np.zeros((3, 1, 3)), 0.1), "batch shape"),
        (lambda _: Attitude([1, -1, 1]), "positive definite"),
        (lambda _: Attitude(np.triu(INERTIA)), "symmetric"),
        (lambda _: Scalar(lambda x, _: x.sum()).simulate([1.0], [0.0], 0.1), "shaped like the state"),
    ],
)
def test_mistakes_are_named(satellite, call, message):
    with pytest.raises(ArgumentError, match=message):
        call(satellite)


def test_a_blow_up_is_reported_without_the_solvers_assertions(monkeypatch):
    optimised = {"__name__": rk_common.__name__, "__package__": rk_common.__package__}
    exec(
        compile(inspect.getsource(rk_common), rk_common.__file__, "exec", optimize=1), optimised
    )  # python -O
    for name in ("_advance", "_adaptive_step"):
        method = getattr(optimised["RKAdaptiveStepsizeODESolver"], name)
        monkeypatch.setattr(rk_common.RKAdaptiveStepsizeODESolver, name, method)
    with pytest.raises(SimulationError, match="could not get past t = 1,"):
        Scalar(lambda x, _: x**2).simulate([1.0], [0.0], 2.0, tolerance=1e-7)
