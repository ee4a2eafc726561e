import copy

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_discrete_are

import koopnet
from koopnet.control import Beyond, EigenfunctionLQR, LocalLQR, Phase, Schedule, Within, closed_loop
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import Eigenfunctions
from koopnet.observables import Polynomial, State
from koopnet.systems import Attitude, System

LAYOUT = StateLayout.plain(["x", "v"])
SIGNATURE = Signature(LAYOUT, ["u"], 0.05)
ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])


class Spring(System):
    def __init__(self):
        super().__init__(LAYOUT, ["u"])

    def vector_field(self, x, u):
        return torch.stack([x[..., 1], u[..., 0] - x[..., 0]], -1)


def pushed(observables, coefficients, generator=None):
    functions = Eigenfunctions(SIGNATURE, observables, coefficients, generator)
    functions.input_matrix[1] = 1
    return functions


def energy(rate=0.0):
    return pushed(Polynomial(LAYOUT, 2, min_degree=2), [0.5, 0, 0.5], [[rate]])


def oscillation():
    return pushed(State(LAYOUT), np.eye(2), ROTATION)


def scipy_input(A, B, Q, error, discount=1.0):
    A, B = discount**0.5 * A, discount**0.5 * B
    P = solve_discrete_are(A, B, Q, np.eye(B.shape[1]))
    return -np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A @ error)


@pytest.mark.parametrize(("rate", "level"), [(0.0, 2.0), (-0.5, 0.0), (0.5, 0.0)])
def test_one_eigenfunction_gets_scipys_lqr_at_each_state(rate, level):
    x = np.random.default_rng(0).normal(size=(5, 2))
    u = EigenfunctionLQR(energy(rate), level, weights=3.0, discount=0.99)(x)
    for state, ours in zip(x, u, strict=True):
        A, B = np.exp([[0.05 * rate]]), 0.05 * state[None, 1:]
        assert ours == pytest.approx(scipy_input(A, B, [[3.0]], [state @ state / 2 - level], 0.99))


def test_two_invariants_of_a_satellite_get_scipys_lqr_and_reach_their_levels():
    inertia = np.array([1.0, 2.0, 3.0])
    plant, weights = Attitude(inertia), np.stack([inertia, inertia**2])
    squares = Polynomial(plant.layout, 2, ["rate"], min_degree=2, cross=False)
    functions = Eigenfunctions(plant.signature(0.1), squares, weights)
    functions.input_matrix[4:] = torch.tensor(1 / inertia).diag()
    controller, x = EigenfunctionLQR(functions, [1.0, 2.5], [9.0, 4.0]), np.array([1, 0, 0, 0, 0.4, 0.3, 0.3])
    B, error = 0.2 * weights * x[4:] / inertia, weights @ x[4:] ** 2 - [1.0, 2.5]
    assert controller(x) == pytest.approx(scipy_input(np.eye(2), B, np.diag([9.0, 4.0]), error, 0.999))
    end = closed_loop(plant, controller, x, 80, method="rk4").x[-1]
    assert weights @ end[4:] ** 2 == pytest.approx([1.0, 2.5], abs=0.01)
    assert not controller(plant.layout.origin()).any()


@pytest.mark.parametrize("count", [1, 2, 4, 5])
def test_input_and_cross_weights_give_scipys_lqr(count):
    rng, layout = np.random.default_rng(count), StateLayout.plain(list("abcde"))
    C, G, N = rng.normal(size=(count, 5)), rng.normal(size=(5, 2)), 0.2 * rng.normal(size=(count, 2))
    rates, R, x = rng.uniform(-1, 0.3, count), np.array([0.5, 3.0]), rng.normal(size=5)
    functions = Eigenfunctions(Signature(layout, ["u", "v"], 0.1), State(layout), C, np.diag(rates))
    functions.input_matrix[:] = torch.tensor(G)
    A, B = 0.99**0.5 * np.diag(np.exp(0.1 * rates)), 0.99**0.5 * 0.1 * C @ G
    P = solve_discrete_are(A, B, 2 * np.eye(count), np.diag(R), s=N)
    expected = -np.linalg.solve(np.diag(R) + B.T @ P @ B, B.T @ P @ A + N.T) @ C @ x
    controller = EigenfunctionLQR(functions, 0.0, 2.0, discount=0.99, input_weights=R, cross_weights=N)
    assert controller(x) == pytest.approx(expected)
    with pytest.raises(ArgumentError, match="cost can be negative"):
        controller.cross_weights = 100 * N


def test_energy_reaches_its_level_within_the_limit():
    run = closed_loop(Spring(), EigenfunctionLQR(energy(), 2.0, 25.0, limit=0.5), [0.1, 0], 250, method="rk4")
    assert run.x[-1] @ run.x[-1] / 2 == pytest.approx(2.0, abs=1e-3)
    assert 0.499 < np.abs(run.u).max() <= 0.5


def test_at_rest_the_input_is_zero_and_its_gradient_finite():
    x = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    controller = EigenfunctionLQR(energy(), 2.0, limit=0.5)
    assert controller(x).item() == 0
    assert torch.autograd.gradcheck(controller, x)


def test_a_growing_eigenfunction_has_an_input_at_rest_and_next_to_it():
    u = EigenfunctionLQR(energy(0.5), limit=0.5)([[1.0, 0.0], [1.0, 1e-9], [1.0, -1e-9]])
    assert u[:, 0] == pytest.approx([0, -0.5, 0.5])


def test_a_threshold_coasts_at_low_speed_and_leaves_the_rest_alone():
    x = np.array([[1.0, 0.85], [1.0, -1.15]])
    gated, plain = (EigenfunctionLQR(energy(), 3.0, threshold=threshold)(x) for threshold in (1.0, 0.0))
    assert gated[:, 0].tolist() == [0, plain[1, 0]]


def test_the_local_lqr_on_a_linear_plant_is_scipys():
    x = np.array([0.3, -0.2])
    expected = scipy_input(expm(0.05 * ROTATION), np.array([[0], [0.05]]), np.diag([2.0, 5.0]), x)
    assert LocalLQR(oscillation(), [0, 0], [2.0, 5.0])(x) == pytest.approx(expected)
    assert LocalLQR(oscillation(), [0, 0], [2.0, 5.0]).float()(np.float32(x)) == pytest.approx(expected, 1e-5)


def test_the_local_lqr_follows_its_weights_through_training_and_copying():
    controller, x = LocalLQR(oscillation(), [0, 0]), torch.tensor([0.3, -0.2], dtype=torch.float64)
    with torch.inference_mode():
        controller(x.clone())
    controller(x.clone().requires_grad_()).sum().backward()
    optimiser = torch.optim.SGD([controller.weights.requires_grad_()], lr=5.0)
    for _ in range(2):
        controller(x).sum().backward()
    optimiser.step()
    A, B, Q = expm(0.05 * ROTATION), np.array([[0], [0.05]]), np.diag(controller.weights.tolist())
    assert np.abs(Q - np.eye(2)).max() > 0.1
    for own in (copy.deepcopy(controller), controller):
        assert own(x.numpy()) == pytest.approx(scipy_input(A, B, Q, x.numpy()))


def test_coasting_when_thrust_is_ineffective_stops_an_oscillation_for_less():
    pair = LocalLQR(oscillation(), [0, 0], 0.2, threshold=[0.0, 0.8])
    run = closed_loop(Spring(), pair, [[1.0, 0.0]] * 2, 600, method="rk4")
    plain, gated = 0.05 * np.abs(run.u).sum((1, 2))
    assert np.abs(run.x[:, -1]).max() < 0.01
    assert 0.99 < gated < 0.95 * plain  # an impulse at full speed would cost 1


@pytest.mark.parametrize(
    "make",
    [
        lambda weight: EigenfunctionLQR(energy(), 2.0, weight, limit=3.0, threshold=0.5),
        lambda weight: EigenfunctionLQR(oscillation(), 0.0, weight),
        lambda weight: LocalLQR(oscillation(), [0, 0], weight, threshold=0.6),
    ],
)
def test_closed_loop_gradients_match_finite_differences(make):
    def end(controller):
        return closed_loop(Spring(), controller, torch.tensor([1.0, 0.6]).double(), 6, method="rk4").x[-1, 1]

    controller = make(2.0).requires_grad_()
    end(controller).backward()
    difference = (end(make(2.0 + 1e-5)) - end(make(2.0 - 1e-5))) / 2e-5
    assert controller.weights.grad.sum().item() == pytest.approx(difference.item(), rel=1e-5)
    assert abs(difference) > 1e-4


def schedule():
    raising = EigenfunctionLQR(energy(), 5.0, limit=0.25)
    return Schedule(
        [
            Phase(duration=0.1),
            Phase(raising, until=Beyond(LAYOUT, "x", 1.0)),
            Phase(until=Within(LAYOUT, [0.0], 0.1, ["v"]), duration=0.15),
            Phase(LocalLQR(oscillation(), [0, 0]), duration=0.05),
        ]
    )


def test_each_state_of_a_batch_switches_on_its_own_times_and_events():
    controller, phases, acted = schedule(), [], []
    for step in range(8):
        u = controller([[2.0, 1.0], [step / 4, 1.0], [2.0, 0.05]])
        phases.append(controller.phase.tolist())
        acted.append((u[:, 0] != 0).tolist())
    assert np.transpose(phases).tolist() == [
        [0, 0, 2, 2, 2, 3, 4, 4],
        [0, 0, 1, 1, 1, 2, 2, 2],
        [0, 0, 3, 4, 4, 4, 4, 4],
    ]
    assert acted == np.isin(phases, (1, 3)).tolist()
    with pytest.raises(ArgumentError, match="reset"):
        controller([0.0, 1.0])
    controller.reset()
    assert controller([0.0, 1.0]) == 0


def test_a_schedule_saves_with_its_trained_parameters_and_a_fresh_clock(tmp_path):
    controller = schedule()
    controller.phases[3].controller.weights.mul_(3)
    before = closed_loop(Spring(), controller, [0.8, 1.0], 12, method="rk4").u
    koopnet.save(controller, tmp_path / "c")
    loaded = koopnet.load(tmp_path / "c")
    assert loaded.phase is None
    with torch.inference_mode():
        assert np.array_equal(closed_loop(Spring(), loaded, [0.8, 1.0], 12, method="rk4").u, before)
    assert loaded.phase == 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: EigenfunctionLQR(Eigenfunctions(SIGNATURE, State(LAYOUT), [1, 0]))([1, 1]), "fit_inputs"),
        (lambda: EigenfunctionLQR(energy(-1.0), level=1.0), "Only an invariant"),
        (lambda: EigenfunctionLQR(energy(), level=[1.0, 2.0]), "level must have shape"),
        (lambda: EigenfunctionLQR(energy(), level=[[1.0], [2.0]])(np.ones((3, 2))), "batch shape"),
        (lambda: EigenfunctionLQR(energy(), weights=0.0), "above zero"),
        (lambda: EigenfunctionLQR(energy(), discount=1.0), "below 1"),
        (lambda: LocalLQR(oscillation(), [0, 0], threshold=1.0), "share below 1"),
        (lambda: Schedule([Phase(), Phase(EigenfunctionLQR(energy()))]), "Phase 1 never ends"),
        (lambda: Schedule([Phase(duration=1.0)]), "Every phase coasts"),
        (lambda: Schedule([Phase(EigenfunctionLQR(energy(), dt=dt), 1.0) for dt in (0.1, 0.2)]), "agree"),
        (lambda: Schedule([Phase(EigenfunctionLQR(energy()), 0.01)]), "would never act"),
        (lambda: Beyond(LAYOUT, "state", 0.0), "several components"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ArgumentError, match=message):
        mistake()
