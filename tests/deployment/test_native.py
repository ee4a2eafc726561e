import copy
import pickle

import numpy as np
import pytest
import torch

import koopnet
from koopnet.codegen import compiler
from koopnet.control import LinearMPC, Phase, Schedule, Status
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, CompilerError, KoopnetWarning
from koopnet.geometry import Signature, StateLayout
from koopnet.models import LTIModel

pytestmark = [
    pytest.mark.skipif(not compiler.available(), reason="there is no C compiler"),
    pytest.mark.filterwarnings("ignore:Outside the training data"),
]
X = np.random.default_rng(0).normal(size=(6, 2, 3, 2))


@pytest.fixture(scope="module")
def cart():
    x, u = np.random.default_rng(1).normal(size=(30, 2)), np.random.default_rng(2).normal(size=(30, 1))
    states = np.stack([x, x @ [[1, 0], [0.1, 1]] + u * [0.005, 0.1]], 1)
    data = Trajectories(Signature(StateLayout.plain(["p", "v"]), ["f"], 0.1), states, u[:, None])
    return LTIModel(data.signature).fit(data)


def pair(cart, weights=1.0):
    """A controller, and a native one on its twin."""
    python, twin = (
        LinearMPC(cart, weights, 0.1, [0.3, 0], 5, 2.0, state_limits={"v": 10}, disturbance_gain=0.2)
        for _ in range(2)
    )
    return python, koopnet.native(twin)


@pytest.mark.parametrize("kind", [np.array, torch.tensor, np.ndarray.tolist])
@pytest.mark.parametrize("rows", [X, X[:, 0, 0]])
def test_it_answers_as_python_does_with_every_argument(cart, kind, rows):
    python, fast = pair(cart)
    for step, x in enumerate(rows):
        given = {"applied": kind(0.1 * x[..., :1])} if step % 2 else {}
        given |= {"reference": kind(np.stack([x, 2 * x], -2))} if step in (2, 3) else {}
        given |= {"reference": {"state": np.stack([x], -2)}} if step == 4 else {}
        with torch.no_grad():
            expected, found = python(kind(x), **given), fast(kind(x), **given)
        assert type(found) is type(expected)
        np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_allclose(fast.plan.x, python.plan.x, atol=1e-9)
    np.testing.assert_array_equal(fast.status, python.status)


def test_a_run_goes_on_through_assignments_copies_and_refused_states(cart):
    python, fast = pair(cart)
    for each in (python, fast):
        each.remember(X[:3, 0, 0], X[:3, 0, 1, :1])
        each(X[3, 0, 0])
        each.target = [1.0, 0]
        each(X[4, 0, 0])
        with pytest.raises(ArgumentError, match="finite"):
            each(np.array([np.nan, 0]))
    expected = python(X[5, 0, 0])
    for each in (copy.deepcopy(fast), pickle.loads(pickle.dumps(fast)), fast):
        np.testing.assert_allclose(each(X[5, 0, 0]), expected, atol=1e-9)
    assert fast.target.tolist() == [1, 0]


def test_other_weights_need_no_compiler_and_count_from_the_next_reset(cart, monkeypatch):
    pair(cart)
    monkeypatch.setattr(compiler, "_build", pytest.fail)
    python, fast = pair(cart, [3.0, 0.2])
    for each in (python, fast.controller):
        each.objective.weights.data *= 2
    fast.reset()
    np.testing.assert_allclose(fast(0.1 * X[0]), python(0.1 * X[0]), atol=1e-9)


def test_a_failure_is_reported_and_gradients_are_refused(cart):
    _, fast = pair(cart)
    with pytest.warns(KoopnetWarning, match="not solved"):
        u = fast(np.array([[0.0, 0], [0, 20]]))
    assert (fast.status.tolist(), fast.failures, abs(u).max() <= 2) == ([0, Status.INFEASIBLE], 1, True)
    with pytest.raises(ArgumentError, match="no gradients"):
        fast(torch.zeros(2, requires_grad=True))


def test_a_schedule_in_single_precision_shows_its_phase(cart):
    python = Schedule([Phase(duration=0.1), Phase(pair(cart)[0])])
    fast = koopnet.native(python, "single")
    for x in 0.1 * X[:3, 0]:
        np.testing.assert_allclose(fast(x), python(x), atol=1e-4)
    assert fast.phase.tolist() == [1, 1, 1]


def test_without_a_compiler_it_says_what_to_install(cart, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(CompilerError, match="apt install build-essential"):
        pair(cart)


def test_the_cache_rebuilds_a_damaged_library_and_avoids_a_folder_that_others_can_write(
    monkeypatch, tmp_path
):
    monkeypatch.setenv("KOOPNET_CACHE", str(tmp_path / "first"))
    monkeypatch.setattr(compiler, "_loaded", {})
    source = "int answer(void) { return 7; }"
    compiler.library(source)
    (built,) = compiler.cache_folder().iterdir()
    monkeypatch.setenv("KOOPNET_CACHE", str(tmp_path / "second"))
    monkeypatch.setattr(compiler, "_loaded", {})
    folder = compiler.cache_folder()
    (folder / built.name).write_bytes(built.read_bytes()[:3000])
    assert compiler.library(source).answer() == 7
    assert folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    assert compiler.cache_folder() != folder
