import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from torch import nn

from koopnet.control import LQR, solve_dare, solve_mpc
from koopnet.errors import ArgumentError, SolverError


def problem(n, m, seed=0, batch=(), radius=1.2):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=(*batch, *shape)) for shape in ((n, n), (n, m), (n, n), (m, m)))
    return radius * A / n**0.5, B, C @ C.swapaxes(-1, -2), D @ D.swapaxes(-1, -2) + np.eye(m)


def relative(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 1), (8, 3), (40, 6), (4, 7)])
def test_a_batch_matches_scipy(n, m):
    A, B, Q, R = problem(n, m, batch=(2, 3))
    P = solve_dare(A, B, Q[0, 0], R)
    for index in np.ndindex(2, 3):
        assert relative(P[index], solve_discrete_are(A[index], B[index], Q[0, 0], R[index])) < 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_unstable_modes_without_weight_are_stabilised_in_any_coordinates(seed):
    rng = np.random.default_rng(seed)
    T = rng.normal(size=(4, 4))
    A, B = np.linalg.solve(T, np.diag([1.5, -1.1, 0.9, 0.3]) @ T), rng.normal(size=(4, 2))
    Q = T[2:].T @ T[2:]
    assert relative(solve_dare(A, B, Q, np.eye(2)), solve_discrete_are(A, B, Q, np.eye(2))) < 1e-7


@pytest.mark.parametrize(("q", "r", "dt"), [(1e-8, 1.0, 0.1), (1e8, 1e-6, 0.1), (1.0, 1e4, 1e-3)])
def test_extreme_weights_and_slow_loops_match_scipy(q, r, dt):
    args = np.array([[1, dt], [0, 1]]), np.array([[dt * dt / 2], [dt]]), q * np.eye(2), np.array([[r]])
    assert relative(solve_dare(*args), solve_discrete_are(*args)) < 1e-7


def test_closed_forms():
    assert solve_dare([[2.0]], [[1.0]], [[0.0]], [[1.0]]) == pytest.approx(3, abs=1e-13)
    assert solve_dare(0.5, 1.0, 0.0, 1.0) == 0
    P = solve_dare([[0, 1], [0, 0]], [[0], [1]], np.eye(2), [[1]])
    np.testing.assert_allclose(P, np.diag([1, 2]), atol=1e-14)
    mixed = solve_dare(np.array([2.0, 0.0]).reshape(2, 1, 1), 1.0, np.array([0, 5.0]).reshape(2, 1, 1), 1.0)
    np.testing.assert_allclose(mixed.ravel(), [3, 5])


def test_an_unreachable_mode_is_named_and_the_remedy_works():
    A, B = np.diag([1, 0.9]), np.array([[0], [1.0]])
    with pytest.raises(SolverError, match=r'mode at 1\.000, mostly the observable "1".*discount below 1,'):
        solve_dare(A, B, np.eye(2), 1.0, names=["1", "x"])
    assert solve_dare(A, B, np.eye(2), 1.0, discount=0.99)[0, 0] == pytest.approx(100)
    with pytest.raises(SolverError, match=r"problem 1 .* mode at 2\.000, mostly state 0.*below 0\.25"):
        solve_dare(np.stack([A / 2, np.diag([2, 0.9])]), B, np.eye(2), 1.0)


def test_an_unweighted_mode_on_the_unit_circle_has_no_stabilising_solution():
    with pytest.raises(SolverError, match="weight in Q"):
        solve_dare(1.0, 1.0, 0.0, 1.0)
    with pytest.raises(SolverError, match=r"0\.600 ± 0\.800i.*weight in Q"):
        solve_dare([[0.6, 0.8], [-0.8, 0.6]], np.eye(2), np.zeros((2, 2)), np.eye(2))


def test_weights_may_be_off_by_rounding_but_not_indefinite():
    A, B, _, R = problem(2, 1)
    with pytest.raises(ArgumentError, match="Q must be positive semidefinite"):
        solve_dare(A, B, np.diag([1, -1]), R)
    assert relative(solve_dare(A, B, [[1, 4e-16], [0, 1]], R), solve_discrete_are(A, B, np.eye(2), R)) < 1e-12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"R": [[0.0]]}, "R must be positive definite"),
        ({"B": [0.0, 1.0]}, r"B must have shape \(\.\.\., n, m\)"),
        ({"Q": np.eye(3)}, r"Q must have shape \(\.\.\., 2, 2\)"),
        ({"A": np.full((2, 2), np.nan)}, "A holds nan"),
        ({"discount": 1.1}, "discount"),
        ({"names": ["x"]}, "names must have 2"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ArgumentError, match=message):
        solve_dare(**dict(zip("ABQR", problem(2, 1), strict=True)) | change)


def test_the_result_is_of_the_callers_kind():
    args = problem(3, 2)
    single = solve_dare(*(torch.tensor(value, dtype=torch.float32) for value in args))
    assert single.dtype == torch.float32
    assert relative(single.numpy(), solve_dare(*args)) < 1e-5


def test_first_and_second_derivatives_match_finite_differences():
    A, B, Q, R = (torch.tensor(value) for value in problem(3, 2, batch=(2,)))
    args = [value.clone().requires_grad_() for value in (A, B[0], Q, R[0])]
    assert torch.autograd.gradcheck(lambda *a: solve_dare(*a, discount=0.9), args)
    assert torch.autograd.gradgradcheck(solve_dare, args, fast_mode=True)


def test_the_discounted_gain_achieves_its_cost_to_go():
    A, B, Q, R = problem(4, 2)
    K, P = LQR(Q, R, discount=0.9)(A, B)
    x = start = np.ones(4)
    cost = 0.0
    for step in range(300):
        u = -K @ x
        cost, x = cost + 0.9**step * (x @ Q @ x + u @ R @ u), A @ x + B @ u
    assert relative(P, solve_discrete_are(0.9**0.5 * A, 0.9**0.5 * B, Q, R)) < 1e-10
    assert cost == pytest.approx(start @ P @ start, rel=1e-10)


def test_finite_horizon_gains_replay_the_quadratic_programs_plan():
    A, B, Q, R = problem(4, 2)
    K, P = LQR(Q, R, horizon=6, terminal=3 * Q)(A, B)
    plan = solve_mpc(A, B, Q, R, np.ones(4), horizon=6, terminal=3 * Q)
    assert (K.shape, P.shape) == ((6, 2, 4), (7, 4, 4))
    np.testing.assert_allclose(-np.einsum("tij,tj->ti", K, plan.x[:-1]), plan.u, atol=1e-9)
    assert relative(LQR(Q, R, 200, 0.9)(A, B).K[0], LQR(Q, R, discount=0.9)(A, B).K) < 1e-9


@pytest.mark.parametrize("horizon", [None, 4])
def test_the_layers_gradients_reach_model_and_weights(horizon):
    args = [torch.tensor(value, requires_grad=True) for value in problem(3, 1)]
    assert torch.autograd.gradcheck(lambda A, B, Q, R: LQR(Q, R, horizon, 0.95)(A, B).K, args)
    assert list(dict(LQR(nn.Parameter(args[2]), args[3], horizon).named_parameters())) == ["Q"]


def test_a_finite_horizon_reports_overflow():
    with pytest.raises(SolverError, match="overflows after"):
        LQR(np.eye(2), 1.0, horizon=400)(np.diag([10, 0.5]), [[0], [1.0]])


@pytest.mark.parametrize("kind", ["dense", "one weight", "no weight", "chain", "constant"])
def test_the_solution_and_its_gradient_do_not_depend_on_units(kind):
    for seed in range(6):
        A, B, Q, R = problem(5, 2, seed)
        if kind == "chain":
            A, B = np.eye(5) + 0.1 * np.eye(5, k=1), 0.1 * np.eye(5, 2, -3)
        if kind == "constant":
            A[0], B[0] = 0.99 * np.eye(5)[0], 0
        if kind != "dense":
            Q = np.diag([kind != "no weight", 0, 0, 0, 0.0])
        x, u, cost = np.split(10 ** np.random.default_rng(seed).uniform(-9, 9, 8), [5, 7])

        def solve(x, u, cost, A=A, B=B, Q=Q, R=R):
            leaf = torch.tensor(B, requires_grad=True)
            layer = LQR(cost * Q / np.outer(x, x), cost * R / np.outer(u, u))
            K, P = layer(x[:, None] * A / x, leaf * torch.tensor(x[:, None] / u))
            K, P = K * torch.tensor(x / u[:, None]), P * torch.tensor(np.outer(x, x) / cost)
            return P.detach().numpy(), K.detach().numpy(), torch.autograd.grad(K.sum(), leaf)[0].numpy()

        expected = solve(np.ones(5), np.ones(2), 1.0)
        np.testing.assert_allclose(expected[0], solve_discrete_are(A, B, Q, R), rtol=1e-7, atol=1e-9)
        for found, right in zip(solve(x, u, cost), expected, strict=True):
            assert np.abs(found - right).max() < 1e-7 * (1 + np.abs(right).max())
