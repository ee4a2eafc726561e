import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from koopnet import KoopnetWarning
from koopnet.errors import ArgumentError, SolverError
from koopnet.estimation import _galerkin, rates_from_direction, simulate_direction

T = np.linspace(0, 1, 2001)
TRUTH = np.array([7, 1, -5]) + 5 * np.cos(2 * np.pi * T)[:, None]


def rmise(omega):
    return np.mean((omega - TRUTH) ** 2) / np.mean(TRUTH**2)


@pytest.fixture(scope="module")
def path():
    return simulate_direction(T, TRUTH, 0.33, [0, 0, 1], seed=0)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_the_estimate_solves_the_paper_s_equation_8(path, solver):
    alpha, modes, y = 1e-3, 12, path[:-1]
    basis = np.cos(np.pi * np.outer(T, np.arange(modes)))
    matrix = np.einsum(
        "ki,kj,kab->iajb", basis[:-1], basis[:-1], np.eye(3) - y[:, :, None] * y[:, None]
    ) / len(y)
    matrix = matrix.reshape(36, 36) + np.diag(alpha * (np.pi * np.arange(modes)) ** 2 / 2).repeat(
        3, 0
    ).repeat(3, 1) * np.eye(36)
    load = -basis[:-1].T @ np.cross(y, np.diff(path, axis=0))
    expected = basis @ np.linalg.solve(matrix, load.ravel()).reshape(modes, 3)
    rates = rates_from_direction(T, path, alpha, modes, solver=solver)
    assert np.abs(rates.omega - expected).max() < 0.1  # of about 10: its sums take the left end of each step
    assert rates.sigma == pytest.approx(0.33, rel=0.05)


@pytest.mark.parametrize(("order", "alpha"), [(1, 1e-3), (4, 1e-5), (3, 1e2)])
def test_the_solver_for_many_modes_agrees_with_the_direct_one(path, order, alpha):
    default, direct = (
        rates_from_direction(T, path, alpha, 320, order=order, solver=s) for s in (None, "direct")
    )
    assert np.allclose(default.omega, direct.omega, atol=1e-5)


def test_an_unconverged_solve_is_an_error(path, monkeypatch):
    monkeypatch.setattr(_galerkin, "_MOST_ITERATIONS", 3)
    with pytest.raises(SolverError, match="larger alpha"):
        rates_from_direction(T, path, 1e-3, 25, solver="cg")


def test_a_constant_rate_is_exact_even_on_coarse_steps():
    t = np.arange(40) * 0.5
    assert np.allclose(
        rates_from_direction(t, simulate_direction(t, [1, 0.2, -0.5], 0.0, [0, 0, 1])).omega, [1, 0.2, -0.5]
    )


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_measurement_noise_needs_no_tuning(rng, correlation):
    y = simulate_direction(T, TRUTH, 0.0, [0, 0, 1]) + lfilter(
        [2e-3], [1, -correlation], rng.normal(size=(2001, 3)), 0
    )
    assert rmise(rates_from_direction(T, 3e4 * y).omega) < 0.005


def test_two_directions_see_every_axis_on_uneven_samples(motion, rng):
    t = np.cumsum(rng.uniform(0.005, 0.015, 1500))
    y = np.stack([motion.seen(t, [1, 0, 0]), motion.seen(t, [0, 0.6, 0.8])], 1) + 1e-3 * rng.normal(
        size=(1500, 2, 3)
    )
    rates = rates_from_direction(t, y)
    assert motion.error(rates.omega, t) < 0.02
    assert np.mean(np.abs(rates.omega - motion.rate(t)) < 2 * rates.std) > 0.9


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_spin_about_the_direction_is_reported_as_unobservable(rng, noise):
    y = simulate_direction(T, [0, 3, 4], 0.0, [0, 3, 4]) + noise * rng.normal(size=(2001, 3))
    with pytest.warns(KoopnetWarning, match=r"axis \(0.00, 0.60, 0.80\) is unobservable"):
        rates = rates_from_direction(T, y)
    assert np.abs(rates.omega[:, 0]).max() < 0.1
    assert np.median(rates.std[:, 2]) > 10 * np.median(rates.std[:, 0])


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_gradients_match_finite_differences(path, solver):
    y = torch.tensor(path[::80], requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda y: rates_from_direction(T[::80], y, 1e-2, 6, solver=solver).omega, y, fast_mode=True
    )


def test_a_leading_axis_is_a_batch(path):
    rates = rates_from_direction(T, np.stack([path, -path[:, [1, 2, 0]]]), 1e-3, 25)
    assert np.allclose(rates.omega[1], rates.omega[0][:, [1, 2, 0]])


def test_bad_arguments_are_named(path):
    with pytest.raises(ArgumentError, match="K directions"):
        rates_from_direction(T, path[1:])
    with pytest.raises(ArgumentError, match="direct, cg"):
        rates_from_direction(T, path, solver="lu")
