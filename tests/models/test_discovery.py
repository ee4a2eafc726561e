import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.stats import spearmanr

import koopnet
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, DataError, KoopnetWarning, SolverError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import Eigenfunctions, discover
from koopnet.observables import Encoder, InverseDistance, Polynomial, State, Trigonometric
from koopnet.systems import ThreeBody
from koopnet.training import TrainingSettings, learn_invariant

PLANE = StateLayout.plain(["x", "v"])


def flights(field, starts, dt=0.05, steps=100, noise=0.0, layout=PLANE):
    """Training and validation data, by SciPy, for a field that works on rows of components."""
    times, shape = dt * np.arange(steps + 1), starts.T.shape
    flat = lambda _, x: np.ravel(field(*x.reshape(shape)))  # noqa: E731
    x = solve_ivp(flat, times[[0, -1]], starts.T.ravel(), "DOP853", times, rtol=1e-11, atol=1e-12).y
    x = x.reshape(*shape, -1).transpose(1, 2, 0)
    x = x + noise * np.random.default_rng(1).standard_normal(x.shape)
    return [Trajectories(Signature(layout, (), dt), x[i::2]) for i in range(2)]


def box(count, *half_widths):
    return np.random.default_rng(0).uniform(-1, 1, (count, len(half_widths))) * half_widths


@pytest.fixture(scope="module")
def swings():
    return flights(lambda x, v: [v, -np.sin(x)], box(120, 2.6, 0.5))


@pytest.fixture(scope="module")
def orbits():
    system, rng = ThreeBody(), np.random.default_rng(0)
    body, turn = np.arange(160) // 2 % 2, np.exp(2j * np.pi * rng.random(160))
    radius = np.where(body, rng.uniform(0.03, 0.06, 160), rng.uniform(0.3, 0.6, 160))
    speed = np.sqrt(np.where(body, system.mu, 1 - system.mu) / radius) * rng.uniform(0.8, 1.1, 160)
    position = system.centres()[body, 0] + radius * turn
    velocity = 1j * (speed * rng.choice([-1, 1], 160) - radius) * turn
    starts = np.stack([position.real, position.imag, velocity.real, velocity.imag], -1)
    field = lambda *x: [*x[2:], *system.acceleration(*x)]  # noqa: E731
    return system, flights(field, starts, 0.01, 200, 1e-4, system.layout)


@pytest.mark.parametrize("degree", [3, 4])
def test_noisy_orbits_give_exactly_the_jacobi_integral(orbits, degree):
    system, data = orbits
    library = Polynomial(system.layout, degree) + InverseDistance(system.layout, system.centres())
    found = discover(library, *data).normalise("vx^2", -1)
    true = {"x^2": 1, "y^2": 1, "vx^2": -1, "vy^2": -1, "1/p1": 2 - 2 * system.mu, "1/p2": 2 * system.mu}
    assert len(library.names) >= 30
    assert len(found) == 1
    assert found.terms() == pytest.approx(true, abs=1e-3)


def test_a_library_without_the_integral_says_so(orbits):
    system, data = orbits
    with pytest.raises(SolverError, match="hold no eigenfunction with eigenvalue 0.*learn_invariant"):
        discover(Polynomial(system.layout, 3), *data)


@pytest.mark.parametrize("noise", [0.0, 1e-4, 2e-3])
def test_duffing_energy_is_found_and_its_square_left_out(noise):
    data = flights(lambda x, v: [v, x - x**3], box(40, 1.5, 1.0), noise=noise)
    found = discover(Polynomial(PLANE, 8), *data).normalise("v^2", 0.5)
    assert len(found) == 1
    assert found.terms() == pytest.approx({"x^2": -0.5, "v^2": 0.5, "x^4": 0.25}, abs=1e-8 + noise)


def test_the_formula_reads_as_written_by_hand(swings):
    found = discover(Polynomial(PLANE, 3) + Trigonometric(PLANE), *swings).normalise("v^2")
    assert str(found) == "φ1 = v^2 - 2 cos(x), with eigenvalue 0"


@pytest.mark.parametrize("forced", [False, True])
def test_a_tumbling_satellite_gives_energy_and_momentum_up_to_mixing(satellite, forced):
    x0 = koopnet.data.random_states(satellite.layout, 40, {"rate": 1.0})
    u = koopnet.data.random_inputs(40, 30, 3, 0.001 * forced, hold=3)
    x = satellite.simulate(x0, u, 0.1, method="rk4", substeps=2)
    data = [Trajectories(satellite.signature(0.1), x[i::2], u[i::2]) for i in range(2)]
    found = discover(Polynomial(satellite.layout, 2), *data)
    assert len(found) == 2
    assert {*found.terms(0), *found.terms(1)} == {"wx^2", "wy^2", "wz^2"}
    basis = np.array([[found.terms(i).get(f"w{axis}^2", 0) for axis in "xyz"] for i in range(2)]).T
    inertia = satellite.inertia.diag().numpy()
    for true in (inertia, inertia**2):
        assert basis @ np.linalg.lstsq(basis, true)[0] == pytest.approx(true, rel=1e-3)
    if forced:
        assert found.input_matrix[4:].numpy() == pytest.approx(np.diag(1 / inertia), abs=0.1)


def test_the_slow_manifolds_eigenfunctions_are_found_with_their_eigenvalues():
    data = flights(lambda x, v: [-0.1 * x, -(v - x**2)], box(40, 2.0, 2.0), noise=1e-5)
    found = discover(Polynomial(PLANE, 3), *data, eigenvalue=None)
    assert found.eigenvalues == pytest.approx([-0.1, -1.0], abs=1e-4)
    assert found.terms(0) == {"x": 1}
    assert found.normalise("v").terms(1) == pytest.approx({"v": 1, "x^2": -1.25}, abs=1e-4)
    assert discover(Polynomial(PLANE, 3), *data, eigenvalue=-0.2).terms() == {"x^2": 1}
    with pytest.raises(SolverError, match="eigenvalue -0.55"):
        discover(Polynomial(PLANE, 3), *data, eigenvalue=-0.55)


def test_a_damped_oscillator_off_the_origin_gives_one_complex_pair():
    data = flights(lambda x, v: [v, -4 * (x - 1) - 0.4 * v], box(20, 1.0, 1.0), noise=1e-4)
    found = discover(Polynomial(PLANE, 2), *data, eigenvalue=None)
    assert found.eigenvalues == pytest.approx([-0.2 + 1j * 3.96**0.5], abs=1e-4)
    z = found(data[1][0][0].numpy())
    assert z[-1] == pytest.approx(torch.linalg.matrix_exp(5 * found.generator).numpy() @ z[0], abs=1e-3)
    assert np.abs(found([1.0, 0.0])).max() < 1e-4


def test_what_holds_only_on_the_training_data_is_refused():
    train, _ = flights(lambda x, v: [v, -x], box(10, 1.0, 1.0))
    _, other = flights(lambda x, v: [v, -2 * x], box(10, 1.0, 1.0))
    with pytest.raises(SolverError, match="on the validation data"):
        discover(Polynomial(PLANE, 2), train, other)


def test_episodes_too_short_to_move_do_not_make_everything_invariant():
    data = flights(lambda x, v: [v, -x - v], box(200, 1.0, 1.0), dt=1e-4, steps=5)
    with pytest.raises(SolverError, match="hold no eigenfunction"):
        discover(Polynomial(PLANE, 2), *data)


def test_repeated_terms_and_ragged_episodes_change_nothing(swings):
    ragged = Trajectories.from_episodes(
        swings[0].signature, [(x[: 3 + 2 * i], u[: 2 + 2 * i]) for i, (x, u) in enumerate(swings[0])]
    )
    library = Polynomial(PLANE, 2) + Trigonometric(PLANE) + Polynomial(PLANE, 2)
    found = discover(library, ragged, swings[1]).normalise("v^2")
    assert found.terms() == pytest.approx({"v^2": 1, "cos(x)": -2})


def test_an_encoder_learns_the_energy_that_monomials_cannot_hold(swings, tmp_path):
    with pytest.raises(SolverError):
        discover(Polynomial(PLANE, 2), *swings)
    settings = TrainingSettings(epochs=2, batches=15, batch_size=48, learning_rate=0.01)
    koopnet.save(learn_invariant(Encoder(PLANE, 16, [32]), *swings, settings), tmp_path / "learned")
    found, (test, _) = (
        koopnet.load(tmp_path / "learned"),
        flights(lambda x, v: [v, -np.sin(x)], box(30, 2.2, 0.7)),
    )
    x, v = test.x.numpy().T
    assert found.drift(test)[0] < 0.02
    assert abs(spearmanr(found(test.x.numpy())[:, 0], v**2 / 2 - np.cos(x)).statistic) > 0.99


def test_learning_warns_when_the_plant_has_no_invariant():
    data = flights(lambda x, v: [v, -x - v], box(40, 1.0, 1.0))
    with pytest.warns(KoopnetWarning, match="may have no invariant"):
        learn_invariant(Encoder(PLANE, 4, [8]), *data, TrainingSettings(epochs=1, batches=2, batch_size=16))


def test_bad_arguments_name_the_remedy(swings, tumbles):
    library = Polynomial(PLANE, 2)
    with pytest.raises(DataError, match="data.signature.layout"):
        discover(library, *tumbles[:2])
    with pytest.raises(ArgumentError, match="must be Trajectories"):
        discover(library, swings[0].x, swings[1])
    with pytest.raises(ArgumentError, match="finite number"):
        discover(library, *swings, eigenvalue=float("nan"))
    still = Trajectories(swings[0].signature, np.ones((3, 9, 2)))
    with pytest.raises(DataError, match="never moves"):
        discover(library, still, still)
    with pytest.raises(ArgumentError, match="diagonal"):
        Eigenfunctions(swings[0].signature, State(PLANE), np.eye(2), [[0, 1], [0, 0]])
    with pytest.raises(DataError, match="in which they act"):
        Eigenfunctions(swings[0].signature, State(PLANE), [1, 0]).fit_inputs(swings[0])
