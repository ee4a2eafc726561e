"""The C solvers against SciPy's non-negative least squares, and against the Python solver."""

import ctypes
import functools
import shutil
import tempfile

import numpy as np
import pytest
from scipy.optimize import nnls

from koopnet.codegen import compiler, qp, syntax  # noqa: F401  (qp registers the solvers)
from koopnet.codegen.arrays import Recorder
from koopnet.codegen.arrays.writer import write
from koopnet.solvers.problem import Problem
from koopnet.solvers.receding import RecedingSolver
from koopnet.solvers.status import Status

pytestmark = pytest.mark.skipif(not compiler.available(), reason="there is no C compiler")
ENTRY = """void run(real *m, int *mi, real *s, int *si, int *count, const real *k);
void run(real *m, int *mi, real *s, int *si, int *count, const real *k)
{ advance(m, mi, s, si, count, k, 0); }
"""
STRICT = ("-pedantic", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion")
VECTORS = ("x0", "c", "reference", "reference0", "u_target", "u_previous")
EVERY_LIMIT, N, M, T = "u du x g", 5, 2, 10
GUARD = 16  # entries after each memory, which must stay as they are


class InC:
    """A solver's recorded `solve`, compiled. A call gives u, x, the status, multipliers and iterations."""

    def __init__(self, fields, varying, horizon=T, single=False, most=None, pack=dict):
        self.solver, recorder = RecedingSolver(Problem(**batch(fields)), horizon, varying), Recorder(single)
        self.inputs = {name: recorder.kept((1, *fields[name].shape)) for name in varying}
        self.guess = recorder.kept((1, self.solver.rows))
        plan = self.solver.solve(self.guess, **pack(self.inputs))
        results = [plan.u, plan.x, plan.status, plan.multipliers]
        self.outputs = [recorder.kept(result.shape) for result in results]
        recorder.store(self.outputs, results)
        self.code = code = write(recorder, hosted=True)
        self.source = f"#define MAX_ITERATIONS {most or recorder.most_iterations}\n"
        self.source += syntax.prelude(single) + code.text + ENTRY
        kinds = {"m": code.numbers.dtype, "mi": np.intc, "s": code.numbers.dtype, "si": np.intc}
        self.memory = [np.array([0] * code.sizes[name] + [7] * GUARD, kind) for name, kind in kinds.items()]

    @functools.cached_property
    def library(self):
        with tempfile.TemporaryDirectory() as folder:
            flags = ("-std=c99", *STRICT, "-fPIC", "-shared", "-x", "c", "-", "-o", f"{folder}/qp.so", "-lm")
            compiler.run([*compiler.command(), *flags], self.source)
            return ctypes.CDLL(f"{folder}/qp.so")

    def view(self, recording):
        return self.memory[0][recording.buffer.offset :][: recording.size].reshape(recording.shape)

    def __call__(self, fields, guess=0.0, cold=False):
        if cold:
            self.memory[0][:-GUARD], self.memory[1][:-GUARD] = 0, 0
        for name, recording in self.inputs.items():
            self.view(recording)[...] = fields[name]
        self.view(self.guess)[...], self.memory[2][:-GUARD], count = guess, np.nan, ctypes.c_int()
        self.library.run(
            *(each.ctypes for each in self.memory), ctypes.byref(count), self.code.numbers.ctypes
        )
        assert all((each[-GUARD:] == 7).all() for each in self.memory)
        return (*(self.view(output)[0].astype(float) for output in self.outputs), count.value)


def batch(fields):
    return {name: value[None] for name, value in fields.items()}


def random_problem(seed, kinds=EVERY_LIMIT, n=N, m=M, horizon=T, tightness=1.0):
    """Every field that `kinds` allows. Some limits are soft, one-sided, equal or out of reach."""
    random, t = np.random.default_rng(seed), horizon

    def normal(*shape):
        return random.normal(size=shape)

    A = np.eye(n) + 0.25 * normal(n, n) / n**0.5 + 0.02 * normal(t, n, n)
    B = 0.3 * normal(n, m) + 0.02 * normal(t, n, m)
    B[:, 0] *= seed % 2  # the first state is a step away from the inputs
    root, change = normal(t, n, n), normal(1, m, m)
    fields = {"A": A, "B": B, "Q": root @ root.mT / n + 0.2 * np.eye(n), "c": 0.03 * normal(t, n)}
    fields |= {"R": np.diag(random.uniform(0.1, 1, m))[None], "terminal": 3 * np.eye(n)[None]}
    fields |= {
        "x0": 0.3 * normal(1, n),
        "reference": normal(n) + 0.3 * normal(t, n),
        "reference0": normal(1, n),
    }
    fields |= {"u_target": 0.2 * normal(t, m), "u_previous": random.uniform(-0.2, 0.2, (1, m))}
    if "du" in kinds:
        fields |= {"S": 0.2 * change @ change.mT, "N": 0.02 * normal(t, n, m)}
    if "g" in kinds:
        fields |= {"C": 0.5 * normal(t, 2, n), "D": normal(t, 2, m) * [[1], [0]]}
    sizes = {"u": (m, 0.7), "du": (m, 0.3), "x": (n, 1.0), "g": (2, 1.0)}
    for kind in kinds.split():
        size, width = sizes[kind]
        lower, upper = width / tightness * random.uniform(0.6, 1.4, (2, t, size)) * [[[-1]], [[1]]]
        if kind == "x":
            lower[:, -1], upper[:, -1], lower[:, 1] = -np.inf, np.inf, -np.inf
        if seed % 3 == 0 and kind in "ug":
            lower[t // 2, 0] = upper[t // 2, 0] = 0.1
        fields |= {f"{kind}_min": lower, f"{kind}_max": upper}
        if kinds != "u":
            soft = random.random((1, size)) < (0.4 if kind in "xg" else 0.1)
            fields[f"{kind}_soft"] = np.where(soft, 10 ** random.uniform(0, 4, size), np.inf)
    return fields


def by_scipy(fields, horizon=T):
    """The optimal inputs, or None if there are none: a least-distance problem, from the cost's definition."""
    n, m = fields["B"].shape[1:]

    def at(name, k, default=0.0):
        return fields[name][k % len(fields[name])] if name in fields else np.array(default)

    one, inputs = np.eye(horizon * m + 1)[-1], np.eye(horizon * m, horizon * m + 1).reshape(horizon, m, -1)
    x, before, cost, rows = np.outer(at("x0", 0), one), np.outer(at("u_previous", 0), one), 0, []
    error = x - np.outer(at("reference0", 0), one)
    for k, u in enumerate(inputs):
        effort, change, values = u - np.outer(at("u_target", k), one), u - before, {}
        cross = error.T @ at("N", k, np.zeros((n, m))) @ effort
        if "C" in fields:
            values["g"] = at("C", k) @ x + at("D", k) @ u
        x, before = at("A", k) @ x + at("B", k) @ u + np.outer(at("c", k), one), u
        error = x - np.outer(at("reference", k), one)
        cost += error.T @ at("terminal" if k == horizon - 1 else "Q", k) @ error + cross + cross.T
        cost += effort.T @ at("R", k) @ effort + change.T @ at("S", k, np.zeros((m, m))) @ change
        for kind, value in (values | {"u": u, "du": change, "x": x}).items():
            for sign, side in ((1, "min"), (-1, "max")) * (f"{kind}_min" in fields):
                each = zip(
                    value, at(f"{kind}_{side}", k), at(f"{kind}_soft", k, [np.inf] * len(value)), strict=True
                )
                rows += [
                    [*sign * (row - limit * one), soft**-0.5]
                    for row, limit, soft in each
                    if abs(limit) < np.inf
                ]
    rows, free = np.array(rows), np.linalg.solve(cost[:-1, :-1], -cost[:-1, -1])
    basis = np.linalg.inv(np.linalg.cholesky(cost[:-1, :-1])).T
    system = np.vstack([(rows[:, :-2] @ basis).T, np.diag(rows[:, -1]), -rows[:, :-1] @ [*free, 1]])
    wanted = np.eye(len(system))[-1]
    residual = system @ nnls(system, wanted, maxiter=100 * len(rows))[0] - wanted
    if -residual[-1] < 1e-10:
        return None
    return (free - basis @ residual[: horizon * m] / residual[-1]).reshape(horizon, m)


def by_python(fields, horizon=T):
    solver = RecedingSolver(Problem(**batch(fields)), horizon, ("x0",))
    return solver.solve(np.zeros((1, solver.rows)), x0=fields["x0"][None])


def simulated(fields, u):
    x = [fields["x0"][0]]
    for A, B, c, each in zip(fields["A"], fields["B"], fields["c"], u, strict=True):
        x.append(A @ x[-1] + B @ each + c)
    return np.array(x)


@functools.cache
def stagewise(single):
    fields = random_problem(0)
    return InC(fields, tuple(fields), single=single)


@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-8), (True, 3e-3)])
def test_the_stagewise_solver_finds_the_optimum_or_that_there_is_none(single, tolerance):
    solve, statuses = stagewise(single), []
    for seed in range(40):
        fields = random_problem(seed, tightness=0.5 + seed / 30)
        (u, x, status, *_), expected = solve(fields), by_scipy(fields)
        assert status == (Status.INFEASIBLE if expected is None else Status.SOLVED), seed
        np.testing.assert_allclose(x, simulated(fields, u), atol=tolerance)
        if expected is not None:
            np.testing.assert_allclose(u, expected, atol=tolerance)
        statuses.append(status)
    assert 3 < statuses.count(Status.INFEASIBLE) < 20


def test_plans_and_multipliers_are_those_of_python_also_when_infeasible():
    for seed in range(16):
        fields = random_problem(seed, tightness=1.6)
        (u, _, status, multipliers, _), expected = stagewise(False)(fields), by_python(fields)
        assert status == expected.status[0]
        np.testing.assert_allclose(u, expected.u[0], atol=1e-6)
        np.testing.assert_allclose(multipliers, expected.multipliers[0], rtol=1e-4, atol=1e-6)


def test_the_right_active_limits_take_one_factorisation_and_any_guess_the_same_plan():
    solve, fields = stagewise(False), random_problem(1, tightness=0.8)
    u, _, status, multipliers, cold = solve(fields)
    assert status == Status.SOLVED
    assert np.count_nonzero(multipliers) > 5
    assert solve(fields, multipliers)[-1] <= 2 < cold  # the second is a refinement, with the same factors
    for guess in (-multipliers, 1e30, np.nan):
        np.testing.assert_allclose(solve(fields, guess)[0], u, atol=1e-8)


@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-8), (True, 1e-3)])
def test_units_do_not_change_the_plan(single, tolerance):
    fields, scaled = random_problem(4), {}
    x, u, g, cost = 10.0 ** np.array([-4, 3, 0, 2, -2]), np.array([1e-4, 1e3]), np.array([1e3, 1e-3]), 1e-5
    matrices = {"A": (x, x), "B": (x, u), "C": (g, x), "D": (g, u), "N": (cost / x, u)}
    matrices |= dict.fromkeys(("Q", "terminal"), (cost / x, x)) | dict.fromkeys("RS", (cost / u, u))
    for name, value in fields.items():
        unit = {"u": u, "du": u, "g": g}.get(name.split("_")[0], x)
        if name in matrices:
            scaled[name] = matrices[name][0][:, None] * value / matrices[name][1]
        else:
            scaled[name] = value * (cost / unit**2 if name.endswith("soft") else unit)
    found, _, status, *_ = stagewise(single)(scaled, cold=True)
    assert status == Status.SOLVED
    np.testing.assert_allclose(found / u, by_scipy(fields), atol=tolerance)
    np.testing.assert_allclose(stagewise(single)(fields)[0], found / u, atol=tolerance)  # with a stale scale


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(("kinds", "solver"), [("u", "tableau"), ("u du g", "LDL"), ("u du x", "LDL")])
def test_constant_matrices_are_condensed(kinds, solver, single):
    fields = random_problem(3, kinds, horizon=7)
    solve = InC(fields, VECTORS, 7, single)
    assert solver in solve.source
    for seed in range(12):
        fields |= {name: random_problem(seed, horizon=7)[name] for name in VECTORS}
        (u, x, status, *_), expected = solve(fields), by_scipy(fields, 7)
        assert status == (Status.INFEASIBLE if expected is None else Status.SOLVED)
        if expected is not None or not single:
            expected = by_python(fields, 7).u[0] if expected is None else expected
            np.testing.assert_allclose(u, expected, atol=3e-3 if single else 1e-6)
        np.testing.assert_allclose(x, simulated(fields, u), atol=1e-4)
    u, _, status, *_ = solve(fields | {"x0": fields["x0"] * np.nan})
    assert status == Status.FAILED
    np.testing.assert_allclose(u, np.clip(fields["u_target"], fields["u_min"], fields["u_max"]), atol=1e-7)


def test_jacobians_are_read_in_place_and_fields_may_be_left_out():
    def side_by_side(inputs):
        jacobian = np.concatenate([inputs["A"], inputs["B"]], -1)
        return inputs | {"A": jacobian[..., :13], "B": jacobian[..., 13:]}

    fields = random_problem(5, "u du", n=13)
    fields["A"] = fields["A"] * (np.random.default_rng(0).random((13, 13)) < 0.5)
    for name in ("u_previous", "reference0", "terminal", "c", "u_target", "u_soft"):
        del fields[name]
    solve = InC(fields, ("A", "B", "x0"), pack=side_by_side)
    assert "A_ROW = 15" in solve.source
    np.testing.assert_allclose(solve(fields)[0], by_python(fields).u[0], atol=1e-8)


def test_an_unstable_model_over_a_long_horizon_takes_memory_in_proportion():
    fields = {
        "A": [[1.1, 0.1], [0, 1.05]],
        "B": [[0.0], [0.1]],
        "Q": np.eye(2),
        "R": [[0.1]],
        "x0": [0.3, 0.0],
    }
    fields |= {"u_min": [-1.0], "u_max": [1.0], "x_min": [-np.inf, -0.4], "x_max": [np.inf, 0.4]}
    fields = {name: np.array(value)[None] for name, value in fields.items()}
    short, long = (InC(fields, ("x0",), horizon) for horizon in (100, 1000))
    u, x, status, *_ = long(fields)
    assert status == Status.SOLVED
    assert x[:, 1].min() == pytest.approx(-0.4)
    np.testing.assert_allclose(u[:30], by_python(fields, 100).u[0, :30], atol=1e-4)
    assert long.code.sizes["s"] < 10.5 * short.code.sizes["s"]


@pytest.mark.parametrize("single", [False, True])
def test_every_failure_has_a_status_and_an_input_within_the_limits(single):
    solve, fields = stagewise(single), random_problem(2)
    fields["u_soft"][:] = fields["du_soft"][:] = np.inf
    safe = np.clip(fields["u_target"], fields["u_min"], fields["u_max"])
    cases = [(name, value, Status.FAILED) for name in ("A", "B", "c", "x0") for value in (np.nan, np.inf)]
    for name, value, expected in [*cases, ("u_previous", 5.0, Status.INFEASIBLE)]:
        broken = fields[name].copy()
        broken.flat[-1] = value
        u, _, status, *_ = solve(fields | {name: broken})
        assert status == expected, name
        np.testing.assert_allclose(u, safe, atol=1e-7)
    for size in (1e3, 1e10, 1e30):
        u, _, status, *_ = solve(fields | {"x0": fields["x0"] * size})
        assert np.all((u >= fields["u_min"] - 1e-7) & (u <= fields["u_max"] + 1e-7))
    np.testing.assert_allclose(solve(fields)[0], by_scipy(fields), atol=1e-3)


def test_the_iterations_are_bounded():
    fields = random_problem(1)
    u, _, status, _, iterations = InC(fields, ("A",), most=2)(fields)
    assert (status, iterations) == (Status.ITERATION_LIMIT, 2)
    np.testing.assert_allclose(u, np.clip(fields["u_target"], fields["u_min"], fields["u_max"]))


@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_the_solvers_are_valid_c_plus_plus():
    condensed = (InC(random_problem(0, kinds), VECTORS) for kinds in ("u", "u du"))
    for each in (stagewise(True), *condensed):
        assert not compiler.run(["c++", *STRICT, "-fsyntax-only", "-x", "c++", "-"], each.source)
