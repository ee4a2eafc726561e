import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from koopnet.control import Status, solve_mpc
from koopnet.errors import SolverError
from koopnet.solvers.problem import Problem
from koopnet.solvers.receding import RecedingSolver

pytestmark = pytest.mark.filterwarnings("error")
INF = np.inf
CART = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]], "Q": np.eye(2), "R": [[0.1]], "x0": [0, 0]}
CART |= {"u_min": [-1], "u_max": [1], "u_target": [0.1], "reference": [0, 0]}
LIMITED = CART | {"x_min": [-INF, -0.5], "x_max": [INF, 0.5]}
EVERYTHING = LIMITED | {"du_min": [-0.6], "du_max": [0.6], "u_previous": [0.2], "c": [0.01, 0], "S": [[0.3]]}
EVERYTHING |= {"C": [[0.1, 1]], "D": [[0.2]], "g_max": [0.55], "N": [[0.1], [0.05]], "reference0": [0.3, 0]}


def problem(fields):
    return Problem(**{name: np.array(value, float)[None, None] for name, value in fields.items()})


def cold(solver, batch=1):
    return np.zeros((batch, solver.rows))


@pytest.mark.parametrize("fields", [CART, EVERYTHING])
@pytest.mark.parametrize(("states", "matrices"), [(False, ()), (True, ()), (True, ("A",))])
def test_a_closed_loop_gives_the_layers_solutions(fields, states, matrices):
    names = [name for name in ("x0", "reference", "u_previous") if name in fields]
    template, rng = problem(fields), np.random.default_rng(0)
    solver = RecedingSolver(template, 12, [*names, *matrices])
    guess, factors, now, active = (
        cold(solver),
        None,
        {"x0": np.array([-1.5, 0]), "u_previous": np.zeros(1)},
        [],
    )
    for _ in range(40):
        now["reference"] = 0.02 * rng.normal(size=(12, 2))
        given = {name: now[name].reshape(1, -1, now[name].shape[-1]) for name in names}
        plan = solver.solve(guess, states, factors, **given, **dict.fromkeys(matrices, template.A))
        expected = solve_mpc(**fields | {name: now[name] for name in names}, horizon=12)
        np.testing.assert_allclose(plan.u[0], expected.u, atol=1e-9)
        np.testing.assert_allclose(plan.multipliers[0], expected.multipliers, atol=1e-7)
        assert np.allclose(plan.x, expected.x) if states else plan.x is None
        guess, factors = solver.shifted(plan.multipliers), plan.factors
        now |= {"x0": expected.x[1], "u_previous": expected.u[0]}
        active.append(guess.any())
    assert active[0]
    assert not active[-1]


@pytest.mark.parametrize("horizon", [10, 600])
@pytest.mark.parametrize("seed", range(4))
def test_units_change_neither_a_plan_nor_its_recovery(seed, horizon):
    def solve(x, u, g, cost):
        scales = {"A": x[:, None] / x, "B": x[:, None] / u, "C": g / x, "D": g / u, "g_max": g}
        scales |= {"Q": cost / np.outer(x, x), "R": cost / u**2, "S": cost / u**2, "N": cost / x[:, None] / u}
        scaled = {k: np.multiply(v, scales.get(k, u if "u_" in k else x)) for k, v in EVERYTHING.items()}
        solver = RecedingSolver(problem(scaled), horizon, ["x0"])
        starts = np.array([[-3.0, 0.2], [0.0, 0.9], [0.01, 0]])[:, None] * x
        plans = [solver.solve(cold(solver), False, x0=start[None]) for start in starts]
        return np.concatenate([plan.u for plan in plans]) / u, [plan.status[0] for plan in plans]

    units = 10 ** np.random.default_rng(seed).uniform(-9, 9, 5)
    (expected, status), (found, scaled_status) = solve(np.ones(2), 1, 1, 1), solve(units[:2], *units[2:])
    assert status == scaled_status == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    np.testing.assert_allclose(found[1, :3, 0], [-0.4, -1, -1], atol=1e-9)  # it brakes as hard as it may


@pytest.mark.parametrize("horizon", [5, 600])
def test_limits_that_meet_are_kept_or_reported_as_infeasible(horizon):
    solver = RecedingSolver(problem(CART | {"x_min": [-INF, 0], "x_max": [INF, 0]}), horizon, ["x0"])
    near, far = (solver.solve(cold(solver), False, x0=np.array([[[0, speed]]])) for speed in (0.05, 0.25))
    assert (near.status, far.status) == (Status.SOLVED, Status.INFEASIBLE)
    np.testing.assert_allclose(near.u[0, :2, 0], [-0.5, 0], atol=1e-8)
    np.testing.assert_allclose(far.u[0, :4, 0], [-1, -1, -0.5, 0], atol=1e-3)


def test_a_problem_that_is_not_finite_fails_alone_and_holds_the_target():
    template = problem(LIMITED)
    solver, x0 = RecedingSolver(template, 8, ["A", "x0"]), np.array([[[1.0, 0]], [[INF, 0]], [[1.0, 0]]])
    A = torch.tensor(template.A * np.array([1, 1, np.nan])[:, None, None, None], requires_grad=True)
    plan = solver.solve(cold(solver, 3), A=A, x0=x0)
    assert plan.status.tolist() == [Status.SOLVED, Status.FAILED, Status.FAILED]
    np.testing.assert_allclose(
        plan.u[0].detach(), solve_mpc(**LIMITED | {"x0": [1, 0], "reference": None}, horizon=8).u
    )
    assert (plan.u[1:] == 0.1).all()
    plan.u.sum().backward()
    assert A.grad.isfinite().all()
    fixed = RecedingSolver(template, 8, ["x0"])
    assert fixed.solve(cold(fixed), False, x0=x0[1:2]).status == Status.FAILED
    with pytest.raises(SolverError, match="no unique solution"):
        RecedingSolver(template._replace(Q=0 * template.Q, R=0 * template.R), 8, ["x0"])


def test_limits_may_vary_while_the_factors_are_kept():
    solver = RecedingSolver(problem(CART), 6, ["x0", "u_max"])
    top = np.linspace(0.1, 0.6, 6).reshape(1, 6, 1)
    np.testing.assert_allclose(
        solver.solve(cold(solver), False, x0=np.array([[[-90.0, 0]]]), u_max=top).u, top
    )


def test_gradients_reach_the_template_and_the_varying_fields():
    def plan(R, x0):
        solver = RecedingSolver(problem(EVERYTHING)._replace(R=R), 6, ["x0"])
        return solver.solve(cold(solver, 2), x0=x0)[:2]

    values = ([[[[0.1]]]], [[[-2.0, 0.3]], [[0.3, 0.1]]])
    assert torch.autograd.gradcheck(
        plan, [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]
    )


def test_the_quadratic_form_has_the_plan_as_its_minimum():
    fields = {name: v for name, v in EVERYTHING.items() if "_m" not in name and name not in "CD"}
    solver, x0 = RecedingSolver(problem(fields), 7, ["x0", "reference"]), np.array([1.0, -2])
    H, F, f0 = solver.quadratic()
    best = -np.linalg.solve(H, F["x0"] @ x0 + F["reference"] @ [3, 0] + f0)
    np.testing.assert_allclose(
        best, solve_mpc(**fields | {"x0": x0, "reference": None}, horizon=7, target=[3, 0]).u[:, 0]
    )


@pytest.mark.parametrize("states", [False, True])
def test_threads_and_copies_give_the_serial_plans(states):
    solver = RecedingSolver(problem(LIMITED), 30, ["x0"])
    starts = np.random.default_rng(0).uniform(-0.5, 0.5, (100, 1, 1, 2)) * [10, 1]

    def run(solver):
        return np.array([solver.solve(cold(solver), states, x0=x0).u for x0 in starts])

    expected = run(solver)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(
            run, [solver] * 3 + [copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))]
        ):
            np.testing.assert_allclose(found, expected, atol=1e-10)


def test_recovery_survives_many_limits_that_meet():
    rng = np.random.default_rng(0)
    for _ in range(20):
        fields = {
            "A": CART["A"],
            "B": 0.1 * rng.normal(size=(2, 3)),
            "Q": np.eye(2),
            "R": np.eye(3),
            "x0": [9, 3],
        }
        template = problem(
            fields | {"u_min": [-1, 0, -1], "u_max": [1, 0, 1], "x_min": [0, 0], "x_max": [0, 0]}
        )
        solver = RecedingSolver(template, 40, ["x0"])
        plan = solver.solve(cold(solver), x0=template.x0)
        assert plan.status == Status.INFEASIBLE
        assert np.abs(plan.u[0, 0]) == pytest.approx([1, 0, 1])
