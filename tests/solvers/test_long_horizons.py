import numpy as np
import pytest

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
def test_a_batch_that_skips_distant_limits_gives_what_each_problem_gives_alone(distance, limits):
    x0 = np.random.default_rng(0).uniform(-1, 1, (64, 2)) * [distance, 0.5]
    together = solve_mpc(A, B, Q, R, x0, 300, **limits)
    for i in np.r_[0:4, np.abs(x0).argmax(0), x0.argmax(0)]:
        alone = solve_mpc(A, B, Q, R, x0[i], 300, **limits)
        assert together.status[i] == alone.status
        np.testing.assert_allclose(together.u[i], alone.u, atol=1e-7)
        np.testing.assert_allclose(together.multipliers[i], alone.multipliers, rtol=1e-5, atol=1e-5)
