import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from torch import nn

from koopnet import KoopnetWarning
from koopnet.control import MPC, Status, solve_mpc
from koopnet.errors import ArgumentError, SolverError

backends = pytest.mark.parametrize("backend", ["daqp", "torch", "piqp"])
A2, B2, Q2, R2 = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.eye(2), np.array([[0.1]])
VARYING = ["A", "B", "c", "C", "g_max"]


def random_problem(seed, n=4, m=2, steps=6):
    """Every feature at once, time-varying. The limits are met by a known input, so it is feasible."""
    rng = np.random.default_rng(seed)
    roots = [rng.normal(size=(size, size)) for size in (n, m, n)]
    Q, R, terminal = (root @ root.T + 0.1 * np.eye(len(root)) for root in roots)
    p = {
        "A": rng.normal(size=(steps, n, n)) / n**0.5,
        "B": rng.normal(size=(steps, n, m)),
        "c": 0.1 * rng.normal(size=(steps, n)),
        **{"Q": Q, "R": R, "terminal": terminal, "x0": rng.normal(size=n)},
        "reference": 2 * rng.normal(size=(steps, n)),
        "u_target": 0.1 * rng.normal(size=m),
        "u_previous": rng.uniform(-0.1, 0.1, m),
        **{"u_min": -rng.uniform(0.3, 0.5, m), "u_max": rng.uniform(0.3, 0.5, m)},
        **{"du_min": -rng.uniform(0.3, 0.5, m), "du_max": rng.uniform(0.3, 0.5, m)},
        **{"C": rng.normal(size=(steps, 2, n)), "D": rng.normal(size=(2, m)), "S": np.eye(m) + 0.3},
        **{"N": 0.02 * rng.uniform(-1, 1, (n, m)), "reference0": rng.normal(size=n)},
    }
    x = states(p, np.zeros((steps, m)))
    g = (p["C"] @ x[:-1, :, None])[..., 0]
    return p | {
        "x_min": x[1:].min(0) - 0.1,
        "x_max": x[1:].max(0) + 0.1,
        "g_min": g.min(0) - 0.1,
        "g_max": g + 0.4,
    }


def states(p, u):
    x = [p["x0"]]
    for A, B, c, held in zip(p["A"], p["B"], p["c"], u, strict=True):
        x.append(A @ x[-1] + B @ held + c)
    return np.array(x)


def by_least_distance(p, soft):
    """Lawson and Hanson's reduction of a QP to SciPy's non-negative least squares, with explicit slacks."""
    steps, n, m = p["B"].shape
    sizes = {"u": m, "du": m, "x": n, "g": 2}

    def evaluate(w):
        u, rest = w[: steps * m].reshape(steps, m), w[steps * m :]
        x, du = states(p, u), np.diff(u, axis=0, prepend=[p["u_previous"]])
        errors = x - np.vstack([p["reference0"], p["reference"]])
        stage = np.block([[p["Q"], p["N"]], [p["N"].T, p["R"]]])
        residuals = [
            np.hstack([errors[:-1], u - p["u_target"]]) @ np.linalg.cholesky(stage),
            errors[-1] @ np.linalg.cholesky(p["terminal"]),
            du @ np.linalg.cholesky(p["S"]),
        ]
        g = (p["C"] @ x[:-1, :, None])[..., 0] + u @ p["D"].T
        margins = []
        for name, value in {"u": u, "du": du, "x": x[1:], "g": g}.items():
            if name in soft:
                slack, rest = rest[: value.size].reshape(value.shape), rest[value.size :]
                residuals.append(soft[name] ** 0.5 * slack)
                value = value - slack
            margins += [value - p[f"{name}_min"], p[f"{name}_max"] - value]
        return [np.concatenate([part.ravel() for part in parts]) for parts in (residuals, margins)]

    size = steps * (m + sum(sizes[name] for name in soft))
    r0, g0 = evaluate(np.zeros(size))
    columns = [evaluate(w) for w in np.eye(size)]
    J, G = (np.array([column[i] for column in columns]).T - base[:, None] for i, base in enumerate((r0, g0)))
    free, inverse = np.linalg.lstsq(J, -r0)[0], np.linalg.inv(np.linalg.qr(J, mode="r"))
    E, last = np.vstack([(G @ inverse).T, -(G @ free + g0)]), np.eye(size + 1)[-1]
    residual = E @ scipy.optimize.nnls(E, last, maxiter=10_000)[0] - last
    return (free - inverse @ residual[:-1] / residual[-1])[: steps * m].reshape(steps, m)


@backends
@pytest.mark.parametrize("soft", [{}, {"x": 30.0}, {"u": 5.0, "du": 50.0, "x": 3.0, "g": 8.0}])
def test_solutions_match_an_independent_solver(backend, soft):
    problems = [random_problem(seed) for seed in range(12)]
    batch = {name: np.stack([p[name] for p in problems]) for name in problems[0]}
    found = solve_mpc(**batch, horizon=6, soft=soft, time_varying=VARYING, backend=backend)
    assert not found.status.any()
    assert (found.multipliers != 0).any(-1).all()
    for p, u, x in zip(problems, found.u, found.x, strict=True):
        assert np.abs(u - by_least_distance(p, soft)).max() < 1e-8
        assert np.abs(x - states(p, u)).max() < 1e-9


@backends
@pytest.mark.parametrize("soft", [{}, {"u": 5.0, "du": 50.0, "x": 3.0, "g": 8.0}])
def test_every_gradient_matches_finite_differences_with_limits_active(backend, soft):
    values = random_problem(2, n=3, steps=4) | soft
    tensors = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values.values()]

    def solve(*tensors):
        given = dict(zip(values, tensors, strict=True))
        penalties = {name: given.pop(name) for name in soft}
        return solve_mpc(**given, horizon=4, soft=penalties, time_varying=VARYING, backend=backend)

    assert all(block.any() for block in solve(*tensors).multipliers.split([8, 8, 12, 8]))
    assert torch.autograd.gradcheck(lambda *t: solve(*t)[:2], tensors, fast_mode=True)


@backends
def test_gradients_of_a_shared_model_are_summed_over_the_batch(backend):
    x0 = [[[3.0, 0.0], [0.1, 0.1]], [[-2.0, 1.0], [0.5, -0.6]]]
    values = (A2, B2, Q2, [[[[0.1]]], [[[0.2]]]], x0, 1.0, [0.2, 0.0])
    tensors = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]
    tensors[3] = tensors[3].detach().reshape(2, 1, 1, 1).requires_grad_()

    def solve(A, B, Q, R, x0, limit, target):
        return solve_mpc(A, B, Q, R, x0, 5, -limit, limit, target=target, backend=backend)[:2]

    u = solve(*tensors)[0]
    assert (u.abs() > 1 - 1e-12).any()
    assert (u.abs() < 0.9).any()
    assert torch.autograd.gradcheck(solve, tensors, fast_mode=True)


def test_a_large_batch_of_a_constant_model_matches_bounded_least_squares():
    rng = np.random.default_rng(0)
    A, B, x0 = 0.4 * rng.normal(size=(5, 5)), rng.normal(size=(5, 2)), 3 * rng.normal(size=(70, 5))
    weights, steps = rng.uniform(0, 2, 5), 9
    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    forced = np.block([[powers[max(k - j, 0)] @ B * (j <= k) for j in range(steps)] for k in range(steps)])
    roots = np.tile(weights, steps)[:, None] ** 0.5
    found = solve_mpc(A, B, np.diag(weights), np.eye(2), x0, steps, -0.3, 0.5)
    for start, u in zip(x0, found.u, strict=True):
        free = np.r_[roots * np.vstack(powers[1:]) @ start, np.zeros(2 * steps)]
        best = scipy.optimize.lsq_linear(
            np.vstack([roots * forced, np.eye(2 * steps)]), -free, (-0.3, 0.5), "bvls", 1e-14
        )
        assert np.abs(u.ravel() - best.x).max() < 1e-9
    assert (
        np.abs(solve_mpc(A, B, np.diag(weights), np.eye(2), x0[0], steps, -0.3, 0.5).x - found.x[0]).max()
        < 1e-9
    )

    def loss(A):
        return solve_mpc(A, B, np.diag(weights), np.eye(2), x0, steps, -0.3, 0.5).u.square().sum()

    assert torch.autograd.gradcheck(loss, [torch.tensor(A, requires_grad=True)], fast_mode=True)


def test_weights_and_limits_may_vary_with_time():
    top, Q = (
        torch.linspace(0.1, 1, 5).double()[:, None],
        torch.arange(1.0, 6).double()[:, None, None] * torch.eye(2),
    )

    def solve(top, Q):
        return solve_mpc(A2, B2, Q, R2, [-3.0, 0], 5, u_max=top, time_varying=["u_max", "Q"]).u

    assert torch.allclose(solve(top, Q)[:3], top[:3])
    assert torch.autograd.gradcheck(solve, [top.requires_grad_(), Q.requires_grad_()])


@backends
def test_a_speed_limit_is_active_and_holds(backend):
    found = solve_mpc(A2, B2, Q2, R2, [0, 0], 40, x_max=[np.inf, 0.5], target=[10, 0], backend=backend)
    assert found.status == Status.SOLVED
    assert found.x[:, 1].max() == pytest.approx(0.5, abs=1e-9)


@backends
def test_a_start_far_outside_a_limit_is_solved_if_soft_and_reported_if_hard(backend):
    options = {"u_min": -1, "u_max": 1, "x_max": [np.inf, 0.5], "backend": backend}
    found = solve_mpc(A2, B2, Q2, R2, [0, 50], soft=1e6, **options)
    assert found.status == Status.SOLVED
    assert found.u == pytest.approx(-1)
    with pytest.warns(KoopnetWarning, match="INFEASIBLE in 1 of 2.*set soft"):
        found = solve_mpc(A2, B2, Q2, R2, [[0, 50], [0, 0.4]], **options)
    assert found.status.tolist() == [Status.INFEASIBLE, Status.SOLVED]
    assert np.abs(found.u).max() <= 1


@backends
def test_a_limit_that_no_input_reaches_is_still_judged(backend):
    def solve(B, **options):
        return solve_mpc(A2, B, Q2, R2, [1.0, 1.0], 4, x_max=[1.05, np.inf], backend=backend, **options)

    B = torch.tensor([[0.0], [0.1]], dtype=torch.float64, requires_grad=True)
    with pytest.warns(KoopnetWarning, match="INFEASIBLE"):
        solve(B)
    assert torch.autograd.gradcheck(lambda B: solve(B, soft=10.0).u, [B])


@backends
def test_too_few_iterations_give_a_status_each_and_no_silent_gradient(backend):
    x0 = torch.tensor([[0.01, 0.0], [3.0, -1.0]], dtype=torch.float64, requires_grad=True)
    with pytest.warns(KoopnetWarning, match="max_iterations"):
        found = solve_mpc(A2, B2, Q2, R2, x0, 30, -1, 1, du_max=0.2, max_iterations=1, backend=backend)
    assert found.status.tolist() == [Status.SOLVED, Status.ITERATION_LIMIT]
    with pytest.raises(SolverError, match="not solved"):
        found.u.sum().backward(retain_graph=True)
    found.u[found.status == 0].sum().backward()
    assert x0.grad[0].all()
    assert not x0.grad[1].any()


@backends
def test_an_unstable_model_over_a_long_horizon_gives_the_riccati_gain(backend):
    A, B = np.array([[2.0, 1], [0, 1.5]]), np.array([[0.0], [1]])
    P = scipy.linalg.solve_discrete_are(A, B, Q2, R2)
    K = np.linalg.solve(R2 + B.T @ P @ B, B.T @ P @ A)
    assert solve_mpc(A, B, Q2, R2, [1, -1], 80, backend=backend).u[0] == pytest.approx(
        -K @ [1, -1], abs=1e-10
    )
    tensors = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (A, B, [1, -1], 0.01)]

    def solve(A, B, x0, limit):
        return solve_mpc(A, B, Q2, R2, x0, 60, -limit, 10, du_max=1.5, backend=backend).u[:4]

    assert solve(*tensors).min().item() == pytest.approx(-0.01)
    assert torch.autograd.gradcheck(solve, tensors, fast_mode=True)


@backends
@pytest.mark.parametrize(("unit", "cost"), [(1e-6, 1.0), (1e4, 1e-14), (1e-3, 1e12)])
def test_the_solution_does_not_depend_on_units(backend, unit, cost):
    def solve(unit, cost):
        model = (A2, B2 / unit, cost * Q2, cost * R2 / unit**2)
        return solve_mpc(*model, [3, 0], 30, -unit, unit, x_min=[-np.inf, -0.8], backend=backend).u / unit

    assert np.abs(solve(unit, cost) - solve(1.0, 1.0)).max() < 1e-9


@backends
def test_equal_bounds_and_dependent_limits_are_solved(backend):
    options = {"du_min": -0.25, "du_max": 0.25, "u_previous": 0.0, "backend": backend}
    assert solve_mpc(A2, B2, Q2, R2, [50, 0], 10, -1, 1, **options).u[:5, 0] == pytest.approx(
        [-0.25, -0.5, -0.75, -1, -1]
    )
    assert solve_mpc(A2, B2, Q2, R2, [5, 0], 10, 0.2, 0.2, **options).x[-1, 1] == pytest.approx(0.2)


@backends
def test_a_warm_start_saves_iterations_and_a_wrong_one_does_no_harm(backend):
    def solve(x0, warm_start=None):
        return solve_mpc(
            A2, B2, Q2, R2, x0, 30, -1, 1, du_min=-0.3, du_max=0.3, warm_start=warm_start, backend=backend
        )

    cold = solve([5, 0])
    assert solve([5.001, 0], cold).iterations <= 1 < cold.iterations
    assert np.abs(solve([5, 0], solve([-3, 1])).u - cold.u).max() < 1e-9


def test_results_are_of_the_callers_kind():
    found = solve_mpc(
        *(torch.tensor(v, dtype=torch.float32) for v in (A2, B2, Q2, R2, np.ones((3, 1, 2)))), 7
    )
    assert (found.u.dtype, found.u.shape, found.x.shape) == (torch.float32, (3, 1, 7, 1), (3, 1, 8, 2))
    assert found.status.shape == (3, 1)
    assert isinstance(MPC(torch.eye(2), R2)(A2, B2, np.ones(2)).u, np.ndarray)


def test_the_layer_learns_a_limit_from_demonstrations():
    x0 = torch.tensor([[3.0, 0.0], [-1.0, 0.5]], dtype=torch.float64)
    shown = solve_mpc(A2, B2, Q2, R2, x0, 10, -0.7, 1).u
    layer = MPC(Q2, R2, 10, u_min=nn.Parameter(torch.tensor(-0.3)), u_max=1)
    optimiser = torch.optim.SGD(layer.parameters(), 0.04)
    for _ in range(30):
        optimiser.zero_grad()
        (layer(A2, B2, x0).u - shown).square().sum().backward()
        optimiser.step()
    assert layer.u_min.item() == pytest.approx(-0.7, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": np.ones(3)}, r"x0 must have shape \(..., 2\)"),
        ({"x0": [np.nan, 0]}, "x0 holds nan"),
        ({"x0": np.ones((3, 2)), "target": np.ones((4, 2))}, "batch shape"),
        ({"Q": np.diag([1.0, -1])}, "Q must be positive semidefinite"),
        ({"u_min": 1, "u_max": -1}, "u_min is above u_max"),
        ({"u_max": np.nan}, "u_max holds NaN"),
        ({"soft": 1.0}, "no limit to soften"),
        ({"x_max": 1, "soft": 0}, "above zero"),
        ({"u_previous": 0}, "du_min or du_max"),
        ({"time_varying": True}, r"A must have shape \(..., 20, 2, 2\)"),
        ({"target": [0, 0], "reference": np.ones((20, 2))}, "not both"),
        ({"warm_start": np.zeros(20)}, "warm_start"),
        ({"C": np.eye(2)}, "g_min or g_max"),
        ({"g_max": 1}, "C or D"),
        ({"C": [1, 0], "g_max": 1}, "a row for each limit"),
        ({"C": np.eye(2), "D": [[1]], "g_max": 1}, r"D must have shape \(..., 2, 1\)"),
        ({"S": [[-1]]}, "S must be positive semidefinite"),
        ({"reference0": [0, 0]}, "Give N"),
        ({"horizon": 5000, "backend": "daqp"}, "piqp"),
        ({"backend": "osqp"}, "daqp, torch"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ArgumentError, match=message):
        solve_mpc(**{"A": A2, "B": B2, "Q": Q2, "R": R2, "x0": np.ones(2)} | change)


def test_a_cost_that_leaves_the_input_free_is_refused():
    with pytest.raises(SolverError, match="positive definite"):
        solve_mpc(A2, B2, 0 * Q2, 0 * R2, [1, 0])


@pytest.mark.parametrize(("batch", "steps"), [(1, 5), (2, 5), (40, 30), (2, 1)])
@pytest.mark.parametrize("outputs", [1, 2])
def test_a_constant_model_with_input_limits_alone_agrees_with_the_general_solver(batch, steps, outputs):
    p, rng = random_problem(1), np.random.default_rng(0)
    values = (0.7 * p["A"][0], p["B"][0], p["Q"], p["R"], 9 * rng.normal(size=(batch, 4)), p["u_min"] / 2)
    values += (rng.uniform(0.05, 0.3, (batch, steps, 2)),)

    def solve(backend):
        leaves = [torch.tensor(value, requires_grad=True) for value in values]
        found = solve_mpc(*leaves[:5], steps, *leaves[5:], time_varying="u_max", backend=backend)
        assert found.multipliers.any()
        loss = sum(value.mul_(2).sin().sum() for value in found[:outputs])  # a result may be changed in place
        return *found[:3], found.multipliers, *torch.autograd.grad(loss, leaves)

    torch.testing.assert_close(solve(None), solve("torch"), atol=1e-8, rtol=1e-8)
