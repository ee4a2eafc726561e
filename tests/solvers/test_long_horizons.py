import numpy as np
import pytest
import torch

from koopnet.control import solve_mpc

A, B, Q, R = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.eye(2), np.array([[0.1]])


@pytest.mark.parametrize(
    ("distance", "limits"),
    [
        (1, {"u_min": -1.0, "u_max": 0.5}),
        (40, {"u_min": -1.0, "u_max": 0.5}),  # saturates for far longer than the plan without limits does
        (2, {"u_max": 0.5, "x_min": [-np.inf, -0.4], "soft": 50.0}),
        (2, {"u_min": -1.0, "u_max": 1.0, "x_max": [np.inf, 0.3]}),  # some starts are too fast
    ],
)
@pytest.mark.filterwarnings("ignore:MPC was not solved")
def test_a_batch_that_skips_distant_limits_agrees_with_the_stagewise_solver(distance, limits):
    x0 = np.random.default_rng(0).uniform(-1, 1, (64, 2)) * [distance, 0.5]
    together = solve_mpc(A, B, Q, R, x0, 300, **limits, backend="daqp")
    for i in np.r_[0:4, np.abs(x0).argmax(0), x0.argmax(0)]:
        alone = solve_mpc(A, B, Q, R, x0[i], 300, **limits, backend="piqp")
        assert together.status[i] == alone.status
        np.testing.assert_allclose(together.u[i], alone.u, atol=1e-7)
        np.testing.assert_allclose(together.multipliers[i], alone.multipliers, rtol=1e-5, atol=1e-5)


def test_a_horizon_too_long_for_a_dense_qp_has_the_plan_and_gradient_of_one_that_is_long_enough():
    def solve(horizon, **options):
        leaves = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (B, 0.4)]
        found = solve_mpc(A, leaves[0], Q, R, [-3, 0], horizon, -1, 1, x_max=leaves[1], S=[[0.5]], **options)
        assert found.x[:, 1].max().item() == pytest.approx(0.4)
        return found.u[:200], *torch.autograd.grad(found.x[:200].square().sum(), leaves)

    torch.testing.assert_close(solve(4100), solve(300, backend="daqp"), atol=1e-8, rtol=1e-8)


def test_limits_that_matter_only_late_in_the_horizon_are_kept():
    floor = np.full((500, 2), -np.inf)
    floor[:10, 1], floor[450:, 0] = 0.05, 2.0
    options = {"u_min": -1.0, "u_max": 1.0, "x_min": floor, "time_varying": "x_min"}
    dense, stagewise = (
        solve_mpc(A, B, Q, R, [0, 0], 500, **options, backend=name) for name in ("daqp", "piqp")
    )
    assert stagewise.x[451:, 0].min() == pytest.approx(2)
    np.testing.assert_allclose(stagewise.u, dense.u, atol=1e-8)
