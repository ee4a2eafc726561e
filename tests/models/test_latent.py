"""Latent models, their identification, and `simulate`."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import koopnet
from koopnet.control import LinearMPC, LQRController, NonlinearMPC
from koopnet.data import History, Trajectories
from koopnet.errors import ArgumentError, DataError, DivergenceError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import (
    DeepKoopmanModel,
    DelayModel,
    LatentModel,
    LiftedInputModel,
    LTIModel,
    identify,
    spectrum,
    with_delays,
)
from koopnet.models.latent import structures
from koopnet.models.latent.candidates import Candidate, Workbench
from koopnet.models.latent.segments import Record, Segments
from koopnet.models.latent.sensitivities import parameters, pulled_back, with_parameters
from koopnet.models.latent.stability import evidence_of_stability
from koopnet.models.latent.system import LatentSystem

pytestmark = pytest.mark.filterwarnings("ignore:Outside the training data")
SIGNATURE = Signature(StateLayout.plain(["y"]), ["u"], 0.1)
POLES = [1, -1.5, 0.7]


def resonance(seed, rows=600, direct=0.0, noise=0.0, shape=lambda u: u):
    """Outputs and inputs at the same instants, both far from zero."""
    random = np.random.default_rng(seed)
    u = random.normal(size=(rows, 1))
    y = lfilter([direct, 1, 0.5], POLES, shape(u), axis=0)
    return 30 + y + noise * random.normal(size=y.shape), 2 + u


def episodes(*records):
    return Trajectories.from_episodes(SIGNATURE, [(y, u[:-1]) for y, u in records])


def free_run_error(model, record, seen=40):
    y, u = record
    return (
        np.sqrt(np.mean((model.simulate(u[seen:], history=(y[:seen], u[:seen])) - y[seen:]) ** 2)) / y.std()
    )


def random_system(random, kind, integrators=0):
    system = LatentSystem.linear(0.3 * random.normal(size=(5, 6)), 0.2 * random.normal(size=(3, 2)), True)
    if integrators:
        system = structures.integrated(system, np.array([1]), np.array([0.1]))
    if kind == "network":
        system = structures.with_units(system, 4, random)
    elif kind == "polynomial":
        system = structures.with_monomials(system, 2, structures.cubic_terms(2), random)
    system.M[: system.order, system.W.shape[1] :] = 0.02 * random.normal(size=(system.order, system.features))
    return system


def random_segments(random):
    return Segments.cut([Record(*random.normal(size=(2, 40, 2)))], 4, 12)


@pytest.mark.parametrize("kind", ["linear", "polynomial", "network"])
def test_adjoint_gradients_match_finite_differences(kind):
    random = np.random.default_rng(0)
    system = replace(random_system(random, kind), limits=np.array([[-0.7, -9], [0.6, 9]]))
    segments = random_segments(random)
    run, seeds = segments.run(system), random.normal(size=(16, 3, 2, 2))
    direction = random.normal(size=len(parameters(system)))
    up, down = (
        segments.run(with_parameters(system, parameters(system) + h * direction)) for h in (1e-6, -1e-6)
    )
    expected = np.einsum("tsp,tskp->sk", (up.outputs - down.outputs) / 2e-6, seeds)
    found = pulled_back(system, segments, run.regressors, segments.y - run.outputs, seeds) @ direction
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("integrators", [0, 1])
def test_growing_a_system_keeps_its_outputs_and_averaging_gives_their_mean(integrators):
    random = np.random.default_rng(1)
    first, second = (random_system(random, "network", integrators) for _ in range(2))
    segments = random_segments(random)
    grown = structures.with_units(structures.with_states(first, 2, random), 3, random)
    np.testing.assert_allclose(segments.run(grown).outputs, segments.run(first).outputs, atol=1e-12)
    blind = replace(segments, seen=0 * segments.seen)
    mean = (blind.run(first).outputs + blind.run(second).outputs) / 2
    np.testing.assert_allclose(blind.run(structures.averaged([grown, second])).outputs, mean, atol=1e-12)


@pytest.fixture(scope="module")
def linear():
    data = episodes(resonance(0, 2000, direct=0.8, noise=0.2))
    return LatentModel(SIGNATURE, 2, feedthrough=True).fit(
        data, episodes(resonance(1, direct=0.8, noise=0.2))
    )


def test_a_linear_model_finds_the_poles_and_the_feedthrough_under_output_noise(linear):
    assert free_run_error(linear, resonance(2, direct=0.8)) < 0.01
    found = spectrum(linear, episodes(resonance(2, direct=0.8))).eigenvalues.numpy()
    for pole in np.roots(POLES):
        assert np.abs(found - pole).min() < 2e-3


@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.parametrize("dynamics", ["linear", "bilinear", "polynomial", "network"])
def test_every_way_to_step_a_model_agrees(dynamics, feedthrough, tmp_path):
    data = episodes(resonance(0, 300, direct=0.3, shape=np.tanh))
    fitted = LatentModel(SIGNATURE, 3, dynamics, feedthrough=feedthrough).fit(data, budget=0.02)
    koopnet.save(fitted, tmp_path / "model.safetensors")
    model = koopnet.load(tmp_path / "model.safetensors")
    y, u = (torch.tensor(rows) for rows in resonance(1, 30, shape=np.tanh))
    expected = fitted.predict(y[20].numpy(), u[20:].numpy(), history=(y[:20], u[:20]))
    with_gradients = model.predict(y[20], u[20:].requires_grad_(), history=(y[:20], u[:20]))
    np.testing.assert_allclose(with_gradients.detach(), expected, atol=1e-9)
    with torch.no_grad():
        s, lifted = (
            model.state(y[20], model.first_memory(y[20], u[20], History(y[:20], u[:20]))),
            model.lifted(),
        )
        assert (lifted is None) == (dynamics in ("polynomial", "network"))
        z = model.lift_state(s)
        for held, x in zip(u[20:], expected[1:], strict=True):
            s = model.transition(s, held)
            np.testing.assert_allclose(s[:1], x, atol=1e-9)
            if lifted:
                z = lifted.A @ z + lifted.B @ held + (0 if lifted.N is None else held @ (lifted.N @ z))
                np.testing.assert_allclose(z, model.lift_state(s), atol=1e-8)


def test_only_simulate_lets_an_output_depend_on_the_input_of_its_instant(linear):
    y, u = resonance(3, 60, direct=0.8)
    changed = u.copy()
    changed[55] += 1
    first, second = (linear.simulate(own[50:], history=(y[:50], u[:50])) for own in (u, changed))
    np.testing.assert_allclose((second - first)[4:6, 0], [0, 0.8], atol=0.02)
    first, second = (linear.predict(y[50], own[50:], history=(y[:50], u[:50])) for own in (u, changed))
    assert (first[:6] == second[:6]).all()


def test_any_model_simulates_at_the_inputs_instants_in_batches():
    model = DelayModel(LTIModel(with_delays(SIGNATURE, 1))).fit(episodes(resonance(0)))
    y, u = (np.stack(both) for both in zip(resonance(1, 50), resonance(2, 50), strict=True))
    np.testing.assert_allclose(model.simulate(u[:, 5:], history=(y[:, :5], u[:, :5])), y[:, 5:], atol=1e-6)
    assert model.simulate(u[:, 5:], history=(y[0, :1], u[0, :1])).shape == (2, 45, 1)
    assert model.simulate(u[0, 5:, 0], history=(y[0, :5, 0], u[0, :5, 0])).shape == (45, 1)
    assert model.simulate(u[0, :0], history=(y[0], u[0])).shape == (0, 1)


def test_a_short_history_in_a_batch_gives_what_it_gives_alone(linear):
    data = episodes(resonance(4, 60))
    together = linear.forecast(data.cut(torch.tensor([0, 3, 30]), 5, linear.delays)).detach()
    for row, start in zip(together, (0, 3, 30), strict=True):
        alone = linear.predict(
            data.x[start], data.u[start : start + 5], history=(data.x[:start], data.u[:start])
        )
        torch.testing.assert_close(row, alone.detach())


def test_mistakes_are_named(linear, satellite):
    y, u = resonance(0, 30)
    with pytest.raises(ArgumentError, match="needs history"):
        linear.simulate(u)
    with pytest.raises(ArgumentError, match="5 outputs and 4 inputs"):
        linear.simulate(u, history=(y[:5], u[:4]))
    with pytest.raises(ArgumentError, match="no attitude"):
        LatentModel(satellite.signature(0.1), 4)
    with pytest.raises(ArgumentError, match="Leave them out"):
        LatentModel(SIGNATURE, 2, units=3)
    with pytest.raises(ArgumentError, match="never fitted"):
        LatentModel(SIGNATURE, 2).require_fitted()
    with pytest.raises(DataError, match="longest has 8"):
        LatentModel(SIGNATURE, 2).fit(episodes(resonance(0, 8)))
    unstable = LatentModel(SIGNATURE, 1)
    unstable.M.data[:] = 10
    with pytest.raises(DivergenceError, match="diverged at step"):
        unstable.simulate(np.ones(400), history=(y, u))


def test_the_search_stops_at_an_exact_linear_model():
    found = identify(episodes(resonance(0, direct=0.5)), episodes(resonance(1, direct=0.5)))
    best = found.models[found.best]
    assert (found.best, best.order, best.feedthrough) == ("lti", 2, True)
    assert "nn" not in found.models
    assert free_run_error(best, resonance(2, direct=0.5)) < 1e-6


def test_the_search_finds_an_integrator_with_dry_friction():
    def stage(seed, rows):
        random, v, y = np.random.default_rng(seed), 0.0, np.zeros((rows, 1))
        u = np.repeat(random.normal(size=rows // 20), 20)[:, None]
        for k in range(1, rows):
            v += 0.1 * (u[k - 1, 0] - v - 0.4 * np.tanh(20 * v))
            y[k] = y[k - 1] + 0.1 * v
        return y, u

    found = identify(episodes(stage(0, 1200)), episodes(stage(1, 400)), budget=1.5)
    best = found.models[found.best]
    assert found.models["lti"].info["fit"]["integrators"] == 1
    assert free_run_error(best, stage(2, 1200)) < 0.2 * free_run_error(found.models["lti"], stage(2, 1200))


def test_a_deep_koopman_model_is_linear_and_its_encoder_helps():
    def decays(seed, count):
        """The second state is driven by the square of the first, so one more observable makes it linear."""
        random = np.random.default_rng(seed)
        x, u = np.zeros((count, 14, 2)), 0.1 * random.normal(size=(count, 13, 1))
        x[:, 0] = random.uniform(-1, 1, (count, 2))
        for k in range(13):
            x[:, k + 1] = np.c_[0.95 * x[:, k, 0], 0.6 * x[:, k, 1] + x[:, k, 0] ** 2 + u[:, k, 0]]
        return Trajectories(Signature(StateLayout.plain(["a", "b"]), ["u"], 1.0), x, u)

    train, validation, test = decays(0, 300), decays(1, 50), decays(2, 50).windows(8)
    errors = []
    for steps in (0, 300):
        model = DeepKoopmanModel(train.signature, 4, [16])
        predicted = model.fit(train, validation, horizon=8, steps=steps).forecast(test).detach()
        errors.append((predicted - test.x).square().mean().sqrt())
    assert errors[1] < 0.5 * errors[0]
    doubled, still = (model.forecast(test._replace(u=k * test.u)).detach() for k in (2, 0))
    torch.testing.assert_close(doubled - still, 2 * (predicted - still))


def test_only_a_plant_that_needs_no_feedback_counts_as_stable():
    random, y, u = np.random.default_rng(0), np.zeros((1000, 1)), np.zeros((1000, 1))
    for k in range(999):
        u[k] = -0.9 * y[k] + 0.3 * random.normal()
        y[k + 1] = 1.1 * y[k] + u[k] + random.normal()
    assert evidence_of_stability(episodes((y, u))) is None
    assert "no feedback" in evidence_of_stability(episodes(resonance(0, noise=0.1)))


def test_a_deep_koopman_model_shifts_its_delays_to_see_a_hidden_state():
    model = DelayModel(DeepKoopmanModel(with_delays(SIGNATURE, [1, 2, 4]), 3, [4]))
    model.fit(episodes(resonance(0)), horizon=10, steps=0)
    y, u = (torch.tensor(rows) for rows in resonance(1, 60))
    assert free_run_error(model, (y.numpy(), u.numpy())) < 1e-2
    memory, lifted = model.first_memory(y[9], u[9], History(y[:9], u[:9])), model.lifted()
    z = lifted.A @ model.lift_state(model.state(y[9], memory)) + lifted.B @ u[9]
    torch.testing.assert_close(z[1:7], model.next_memory(memory, y[9], u[9]))


def test_lifted_inputs_make_a_hammerstein_plant_linear():
    train, test = (resonance(seed, shape=lambda u: u + 0.5 * u**2) for seed in (0, 1))
    model = LiftedInputModel(SIGNATURE, 2, 3, [4]).fit(episodes(train), horizon=10, steps=0)
    assert free_run_error(model, test) < 1e-2
    y, u = (torch.tensor(rows) for rows in test)
    s = model.state(y[9], model.first_memory(y[9], u[9], History(y[:9], u[:9])))
    torch.testing.assert_close(model.transition(s, u[9])[:1], y[10], rtol=0, atol=1e-2)
    with pytest.raises(ArgumentError, match="linear"):
        LinearMPC(model, horizon=5)


def test_the_drift_of_an_integrator_is_removed():
    u = np.random.default_rng(0).normal(size=(200, 1))
    y = lfilter([0, 0, 0.1], np.polymul([1, -1], [1, -0.5]), u, axis=0)
    speed = LatentSystem.linear(np.array([[0.5, 1, 0], [1, 0, 0.2]]), np.zeros((1, 1)), False)
    biased = structures.integrated(speed, np.array([0]), np.array([0.1]))
    run = Segments.cut([Record(y, u)], 20, 200)
    assert run.error_of(structures.without_drift(biased, run)) < 0.02 * run.error_of(biased)


def test_an_integrator_is_trained_to_start_from_few_samples():
    random = np.random.default_rng(0)
    system, records = random_system(random, "linear", 1), [Record(*random.normal(size=(2, 400, 2)))]
    bench = Workbench(records, records, 0)
    read = Candidate(system, bench, bench.segments(1000)).descent.segments.seen.sum(0)
    assert read.min() == 4 * system.order < bench.history <= read.max()


@pytest.mark.parametrize(
    ("dynamics", "law"), [("linear", LQRController), ("linear", LinearMPC), ("network", NonlinearMPC)]
)
def test_a_controller_on_a_latent_model_holds_the_plant_at_its_target(dynamics, law):
    model = LatentModel(SIGNATURE, 2, dynamics).fit(episodes(resonance(0, noise=0.05)), budget=0.05)
    options = {} if law is LQRController else {"horizon": 8}
    controller = law(model, {"state": 1.0}, input_weights=0.1, target={"state": [33.0]}, **options)
    y, state = 30.0, np.zeros(2)
    for _ in range(40):
        response, state = lfilter([1, 0.5], POLES, controller(np.array([y])) - 2, zi=state)
        y = 30 + response[0]
    assert y == pytest.approx(33, abs=0.05)
