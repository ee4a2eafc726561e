import json
from itertools import islice

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import koopnet
from koopnet.errors import ConfigError, KoopnetWarning
from koopnet.experiments import load_config, run
from koopnet.experiments.three_body.evolution import evolve
from koopnet.experiments.three_body.family import Arrival, Burn, ScheduleFamily
from koopnet.experiments.three_body.identify import librations, record
from koopnet.experiments.three_body.propagator import COARSE, FINE, Propagator, advance
from koopnet.experiments.three_body.task import Task
from koopnet.experiments.three_body.verify import evaluate, fly_with_scipy
from koopnet.systems import ThreeBody

MU, START = 0.012155099001906, (0.82689291982029, 0, 0, 0)
SYSTEM = ThreeBody(MU, solid=True)
EARTH, MOON = np.array([-MU, 0]), np.array([1 - MU, 0])


def field(_, state, ax=0.0, ay=0.0):
    x, y, vx, vy = state.tolist()
    g1, g2 = (1 - MU) / ((x + MU) ** 2 + y * y) ** 1.5, MU / ((x - 1 + MU) ** 2 + y * y) ** 1.5
    return [vx, vy, 2 * vy + x - g1 * (x + MU) - g2 * (x - 1 + MU) + ax, y - 2 * vx - (g1 + g2) * y + ay]


def fly(controller, steps):
    """States ten times a step and inputs, by an integrator and equations that the library does not use."""
    x, u, times = [np.array([START], float)], [], np.linspace(0.001, 0.01, 10)
    controller.reset()
    for _ in range(steps):
        u.append(controller(x[-1][-1]))
        x.append(
            solve_ivp(field, (0, 0.01), x[-1][-1], "LSODA", times, args=u[-1], rtol=1e-11, atol=1e-12).y.T
        )
    return np.concatenate(x), np.array(u)


@pytest.mark.parametrize(
    ("name", "target", "radius", "end", "documented"),
    [
        ("moon-transfer", MOON, 0.17, 30, 1.20),
        ("l4-transfer", (0.5 - MU, 0.75**0.5), 0.01, 80, 145.98),
        ("l5-transfer", (0.5 - MU, -(0.75**0.5)), 0.01, 80, 115.58),
    ],
)
def test_shipped_controllers_do_what_the_docs_say(name, target, radius, end, documented):
    controller = koopnet.load(name)
    x, u = fly(controller, 100 * end)
    thrust = np.linalg.norm(u, axis=1)
    assert controller.dt == 0.01
    assert thrust.max() <= 0.5
    assert thrust.sum() * 0.01 * 1024.5 == pytest.approx(documented, rel=0.02)
    assert np.linalg.norm(x[-10_001:, :2] - target, axis=1).max() < radius
    for centre, kilometres in ((EARTH, 6378), (MOON, 1737)):
        assert np.linalg.norm(x[:, :2] - centre, axis=1).min() * 384_400 > kilometres + 100
    if name == "moon-transfer":  # the neck has closed behind it
        assert SYSTEM.jacobi(x[-1]) > SYSTEM.jacobi(SYSTEM.lagrange_points()[0])


def test_the_papers_schedule_ends_captured_by_the_moon():
    config = load_config("three-body-paper")
    jacobi = koopnet.load("moon-transfer").phases[0].controller.functions
    assert set(jacobi.terms()) == {"x^2", "y^2", "vx^2", "vy^2", "1/p1", "1/p2"}
    x, _ = fly(config.fixed(jacobi, config.schedule), 3000)
    distance = np.linalg.norm(x[:, :2] - MOON, axis=1)
    assert distance[20_000:].max() < 0.17
    assert distance.min() * 384_400 > 1837
    assert SYSTEM.jacobi(x[-1]) > SYSTEM.jacobi(SYSTEM.lagrange_points()[0])  # the neck has closed behind it


def test_a_stages_weights_reach_its_controller():
    jacobi, x = koopnet.load("moon-transfer").phases[0].controller.functions, np.array([0.5, 0.2, 0.3, -0.4])
    level = float(jacobi.values(torch.tensor(x))) + 0.01

    def thrust(**weights):
        config = load_config("three-body-paper", {"schedule": [{"duration": 1, "level": level, **weights}]})
        return config.fixed(jacobi, config.schedule)(x)

    # In continuous time u = -√(Q/R) e B/|B|, and B is along -v. N adds -N e / R, which is across v here.
    assert thrust(input_weight=4) == pytest.approx(-0.01 / 2 * x[2:] / 0.5, rel=0.15)
    assert thrust(cross_weights=[0.4, 0.3]) @ [0.8, 0.6] == pytest.approx(0.005, abs=2e-4)


def task(**changes):
    values = {
        "start": START,
        "target": "moon",
        "radius": 0.17,
        "stay": (0.2, 0.4),
        "thrust": 0.5,
        "budget": 500,
    }
    return Task(**values | changes)


def test_the_batch_integrator_is_of_fourth_order_through_a_close_pass():
    start, errors = np.array([1 - MU + 0.03, 0.02, -0.6, 0.0]), []
    exact = solve_ivp(field, (0, 0.1), start, "DOP853", args=(0.1, -0.2), rtol=1e-13, atol=1e-14).y[:, -1]
    for accuracy in (0.04, 0.02):
        x = start[:, None].copy()
        advance(SYSTEM, x, np.array([[0.1], [-0.2]]), np.array([0.1]), accuracy)
        errors.append(np.abs(x[:, 0] - exact).max())
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.25)


def test_a_crash_or_a_straggler_changes_nobody_elses_flight():
    low, falling = [1 - MU + 0.006, 0, 0, 1.45], [1 - MU + 0.02, 0, 0, 0]
    starts, outcomes = np.array([low, falling, *[START] * 30]), []
    for rows in (slice(None), slice(0, 1), slice(2, 3)):
        propagator = Propagator(SYSTEM, task(), starts[rows], COARSE)
        propagator.fly(lambda _: lambda x: 0.01 * x[2:], 40, stride=4)
        outcomes.append(np.array(propagator.outcome()))
    assert np.array_equal(outcomes[0][:, [0, 2]], np.hstack(outcomes[1:]))
    assert task().arrived(type(propagator.outcome())(*outcomes[0]))[:3].tolist() == [True, False, False]
    assert outcomes[0][1, 1] == np.inf


def test_recorded_flights_match_scipy_and_leave_out_crashes():
    falling, passing = [1 - MU + 0.02, 0, 0, 0], [1 - MU + 0.03, 0.02, -0.6, 0.0]
    data = record(SYSTEM, np.array([falling, passing]), 5, 0.02, amplitude=0.1)
    exact = solve_ivp(field, (0, 0.1), passing, "DOP853", args=data.u[0].tolist(), rtol=1e-13, atol=1e-14)
    assert len(data) == 1
    assert data.x[-1].numpy() == pytest.approx(exact.y[:, -1], abs=1e-7)


def test_the_lowest_altitude_is_found_between_samples():
    perilune = np.array([1 - MU + (1737.4 + 50) / 384_400, 0, 0, 2.4])
    before, after = (
        solve_ivp(field, (0, t), perilune, rtol=1e-12, atol=1e-13).y[:, -1] for t in (-0.005, 0.005)
    )
    outcome = evaluate(SYSTEM, task(stay=(0, 0.01)), np.array([before, after]), np.zeros((1, 2)))
    assert outcome.altitude == pytest.approx(50, abs=0.02)
    assert not task().arrived(outcome)


@pytest.fixture(scope="module")
def about_l4():
    torch.manual_seed(0)
    return librations(SYSTEM, SYSTEM.lagrange_points()[3])


def test_the_librations_found_in_data_have_the_frequencies_of_theory(about_l4):
    squares = np.roots([1, -1, 27 / 4 * MU * (1 - MU)])
    assert about_l4.eigenvalues == pytest.approx(1j * np.sqrt(squares), abs=1e-3)
    assert about_l4.input_matrix.numpy() == pytest.approx(np.eye(4)[:, 2:], abs=0.01)


def test_the_search_flies_the_very_schedule_that_it_saves(about_l4):
    jacobi = koopnet.load("moon-transfer").phases[0].controller.functions
    goal = task(start=(0.45, 0.8, 0.05, 0.0), target="L4", stay=(1.0, 1.5))
    burns = [Burn(level=(2.9, 3.0), duration=0.2), Burn(wait=(0.1, 0.3), level=(2.9, 3.0), duration=0.2)]
    family = ScheduleFamily(SYSTEM, goal, jacobi, burns, (Arrival(time=(0.3, 1.2)), about_l4))
    genes = np.random.default_rng(0).random((3, 10))
    genes[:, 6] = 0, 0.5, 1  # the first arrival is due before the burns end
    propagator = Propagator(SYSTEM, goal, np.tile(goal.start, (3, 1)), FINE)
    family.fly(propagator, genes, stride=1)
    for own, found in zip(genes, np.transpose(propagator.outcome()), strict=True):
        flight = fly_with_scipy(SYSTEM, family.schedule(own), np.array(goal.start), goal.steps)
        assert found[:2] == pytest.approx(evaluate(SYSTEM, goal, flight.x, flight.u)[:2], rel=1e-6)


def test_evolution_finds_a_narrow_minimum_through_noise():
    rng, best = np.random.default_rng(0), np.array([0.3, 0.8, 0.55])

    def cost(genes):
        return np.abs(genes - best).sum(1) ** 0.5 + 0.01 * rng.random(len(genes))

    generations = evolve(rng.random((200, 3)), cost, lambda g: (100 * g).astype(int), [0, 0, 1], 10, 200, rng)
    *_, (genes, _) = islice(generations, 15)
    assert genes[0] == pytest.approx(best, abs=2e-3)


def test_a_small_search_runs_end_to_end_and_repeats(tmp_path):
    overrides = {
        "task": task(start=(0.5, 0.86, 0, 0), target="L4", radius=0.03, stay=(0.6, 0.8)).model_dump(),
        "discovery": {"orbits": 30, "steps": 60},
        "search": {
            "survey": 40,
            "generations": 1,
            "children": 20,
            "finalists": 2,
            "arrival": {"time": [0.2, 0.4]},
        },
        "search.burns": [{"level": [2.98, 2.99], "duration": 0.1}],
        "robustness.starts": 5,
        "network": {"horizon": 1, "epochs": 1, "batches": 5},
    }
    metrics = run(load_config("l4-transfer", overrides), tmp_path / "a", quiet=True)
    flights = metrics["flights"]
    assert list(flights) == ["eigenfunction", "eigenfunction-scipy", "edmd", "lti", "nn"]
    assert all(flight["met"] for flight in flights.values())
    assert flights["eigenfunction"]["delta_v"] == pytest.approx(flights["eigenfunction-scipy"]["delta_v"])
    assert metrics["discovery"]["exactly_jacobi"]
    assert json.loads((tmp_path / "a" / "metrics.json").read_text())["robustness"]["0.0001"]["success"] == 1
    assert {file.stem for file in (tmp_path / "a" / "figures").iterdir()} == {
        "zero-velocity",
        "path",
        "history",
    }
    quicker = {**overrides, "baselines": False, "robustness.sizes": []}
    run(load_config("l4-transfer", quicker), tmp_path / "b", quiet=True)
    first, second = (koopnet.load(tmp_path / name / "controller.safetensors").state_dict() for name in "ab")
    assert all(torch.equal(first[key], second[key]) for key in first)


def test_a_schedule_that_crashes_is_reported_and_its_results_kept(tmp_path):
    overrides = {
        "task": task(start=(1 - MU + 0.02, 0, 0, 0)).model_dump(),
        "discovery": {"orbits": 30, "steps": 60},
        "schedule": [{"duration": 0.4, "level": 3.19}],
        "onward": [{"duration": 0.1}],
        "onward_input_weights": [2],
        "robustness.starts": 3,
        "baselines": False,
    }
    with pytest.warns(KoopnetWarning, match="does not meet the task"):
        metrics = run(load_config("three-body-paper", overrides), tmp_path / "run", quiet=True)
    assert not any(flight["arrived"] for flight in metrics["flights"].values())
    assert metrics["onward_by_input_weight"]["2"]["crashed"]
    assert metrics["robustness"]["1e-06"]["success"] == 0
    assert (tmp_path / "run" / "figures" / "onward-path.png").exists()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"search": None}, "Give a search"),
        ({"schedule": [{"duration": 1, "level": 3}]}, "makes its own schedule"),
        ({"task.target": "L4"}, "search.arrival is needed"),
        ({"task.stay": [30, 20]}, "stay must end"),
        ({"search.burns.0.level": [3.2, 3.1]}, "low, high"),
        ({"search.burns.0.within": 0.1}, "Give a wait"),
        ({"search.arrival": {"time": [1, 2], "threshold": [0, 1]}}, "below 1"),
        ({"search.burns.0.duration": 0.001}, "at least task.dt"),
        ({"task.start": [1 - MU, 0, 0, 0]}, "inside a body"),
        ({"mu": 0.3}, "Give distance"),
    ],
)
def test_mistakes_in_a_config_are_found_before_any_work(overrides, message, tmp_path):
    with pytest.raises(ConfigError, match=message):
        run(load_config("moon-transfer", overrides), tmp_path / "run")
    assert not (tmp_path / "run").exists()
