import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import koopnet
from koopnet import KoopnetError
from koopnet.control import NonlinearMPC, closed_loop
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.models import DelayModel, StructuredModel, with_delays
from koopnet.observables import RandomFourier
from koopnet.training import TrainingSettings, train

pytestmark = pytest.mark.filterwarnings("ignore:Outside the training data")
DT = 0.02


def signature(frame="reference"):
    parts = [
        Part("position", "position"),
        Part("attitude", "quaternion"),
        Part("velocity", "velocity", frame=frame),
    ]
    return Signature(StateLayout([*parts, Part("rate", "rate")]), ["thrust", "tx", "ty", "tz"], DT)


def flights(count, seed, frame="reference"):
    """A rotorcraft with drag, integrated by SciPy."""
    random = np.random.default_rng(seed)
    q = Rotation.from_rotvec(random.normal(0, 0.3, (count, 3))).as_quat(scalar_first=True)
    x, u = (
        [np.c_[random.normal(size=(count, 3)), q, random.normal(size=(count, 6))]],
        random.normal(size=(count, 20, 4)),
    )

    def field(_, flat, held):
        q, v, w = np.split(flat.reshape(count, 13)[:, 3:], [4, 7], 1)
        thrust = Rotation.from_quat(q, scalar_first=True).apply((9.81 + held[:, :1]) * [0, 0, 1])
        turning = np.c_[-(q[:, 1:] * w).sum(1), q[:, :1] * w + np.cross(q[:, 1:], w)] / 2
        return np.c_[v, turning, thrust - [0, 0, 9.81] - 0.3 * v, 5 * held[:, 1:] - w].ravel()

    for held in u.swapaxes(0, 1):
        x.append(
            solve_ivp(field, (0, DT), x[-1].ravel(), args=(held,), rtol=1e-9).y[:, -1].reshape(count, 13)
        )
    x = np.stack(x, 1)
    if frame == "body":
        rows = x.reshape(-1, 13)
        rows[:, 7:10] = Rotation.from_quat(rows[:, 3:7], scalar_first=True).inv().apply(rows[:, 7:10])
    return Trajectories(signature(frame), x, u)


@pytest.mark.parametrize("frame", ["reference", "body"])
def test_it_learns_a_rotorcraft_in_either_velocity_frame(frame):
    model = StructuredModel(signature(frame)).fit(flights(100, 0, frame), flights(20, 1, frame))
    assert koopnet.report.score(model, flights(20, 2, frame).windows(20)).relative < 0.01


def test_moving_and_turning_the_world_moves_and_turns_the_forecast():
    model = DelayModel(StructuredModel(with_delays(signature(), [1, 3]), fourier=20)).fit(flights(50, 0))
    x, u = (values.numpy() for values in flights(1, 1)[0])
    heading = Rotation.from_euler("z", 2.5)

    def moved(x):
        q = (heading * Rotation.from_quat(x[:, 3:7], scalar_first=True)).as_quat(scalar_first=True)
        return np.c_[heading.apply(x[:, :3]) + 1000, -q, heading.apply(x[:, 7:10]), x[:, 10:]]

    for known in (0, 4):
        here, there = (
            model.predict(y[4], u[4:], history=(y[4 - known : 4], u[4 - known : 4])) for y in (x, moved(x))
        )
        np.testing.assert_allclose(there, moved(here), atol=1e-8)


def test_only_the_asymmetric_model_can_learn_a_spring():
    spring = Signature(
        StateLayout([Part("position", "position", ["x"]), Part("velocity", "velocity", ["v"])]), [], 0.1
    )
    angles = np.arange(8)[:, None] + 0.1 * np.arange(40)
    data = Trajectories(
        spring, np.arange(1, 9)[:, None, None] * np.stack([np.sin(angles), np.cos(angles)], -1)
    )
    symmetric, free = (
        koopnet.report.score(StructuredModel(spring, 1, symmetric=s).fit(data), data.windows(20)).relative
        for s in (True, False)
    )
    assert free < 1e-8
    assert symmetric > 0.5


def test_mpc_on_it_stops_a_tumble(satellite, tumbles):
    model = DelayModel(StructuredModel(with_delays(tumbles[0].signature, 1))).fit(*tumbles[:2])
    controller = NonlinearMPC(model, {"rate": 1.0}, 1.0, input_limits=0.001, horizon=10)
    x, u = closed_loop(satellite, controller, np.array([1, 0, 0, 0, 0.1, -0.1, 0.1]), 40)
    assert np.abs(x[-1, 4:]).max() < 1e-3
    assert np.abs(u).max() <= 0.001


def test_an_encoder_learns_what_the_dictionary_lacks_and_is_saved(tmp_path):
    friction = Signature(StateLayout.plain(["v"]), ["u"], 0.1)

    def slides(count):
        x, u = [torch.randn(count, 1).double()], torch.randn(count, 10, 1).double()
        for held in u.unbind(1):
            x.append(x[-1] + 0.1 * held - 0.2 * (4 * x[-1]).tanh())
        return Trajectories(friction, torch.stack(x, 1), u)

    training, validation, test = slides(100), slides(20), slides(20).windows(10)
    model = StructuredModel(friction, 1, encoder=32).fit(training, validation)
    before = koopnet.report.score(model, test).relative
    settings = TrainingSettings(horizon=3, epochs=4, batches=80, learning_rate=0.05, robust=True)
    koopnet.save(train(model, training, validation, settings), tmp_path / "m.safetensors")
    assert koopnet.report.score(koopnet.load(tmp_path / "m.safetensors"), test).relative < before / 3


def test_a_pose_is_refused_with_a_remedy():
    with pytest.raises(KoopnetError, match="Use a koopman"):
        StructuredModel(Signature(StateLayout([Part("pose", "dual_quaternion")]), [], 1.0))


def test_fourier_features_approach_their_gaussian_kernel():
    x = torch.randn(6, 3).double()
    z = RandomFourier(StateLayout.plain(["a", "b", "c"]), 10_000, width=2.0)(x)
    torch.testing.assert_close(
        z @ z.T, torch.exp(-(torch.cdist(x, x) ** 2) / (2 * 3 * 2.0**2)), atol=0.04, rtol=0
    )


@pytest.mark.parametrize("anchored", [True, False])
def test_training_moves_only_the_rate_of_an_anchored_model(anchored):
    training, validation = flights(40, 0), flights(10, 1)
    model = StructuredModel(signature(), 1, encoder=4, anchored=anchored).fit(training, ridge=0.1)
    x, u = training.x[::21], training.u[::21]
    before = model.step(x, u).detach()
    train(model, training, validation, TrainingSettings(horizon=10, epochs=1, batches=8))
    moved = (model.step(x, u) - before).abs().amax(0)
    assert moved[10:].min() > 1e-5
    assert (moved[[0, 1, 2, 7, 8, 9]].max() < 1e-12) == anchored


def test_the_course_network_corrects_the_translation_without_reading_the_rate_or_the_input():
    training, validation = flights(40, 0), flights(10, 1)
    model = StructuredModel(signature(), 1, anchored=True, course_units=4).fit(training, ridge=0.1)
    x, u = training.x[::21], training.u[::21]
    starts = [(x, u), (torch.cat([x[:, :10], -x[:, 10:]], 1), u.flip(0))]
    before = [model.step(*start).detach() for start in starts]
    train(model, training, validation, TrainingSettings(horizon=10, epochs=1, batches=8))
    first, second = ((model.step(*start) - old)[:, 7:10] for start, old in zip(starts, before, strict=True))
    assert first.abs().amax(0).min() > 1e-7
    torch.testing.assert_close(first, second, rtol=1e-6, atol=1e-12)
    torch.testing.assert_close(model.fit(training, ridge=0.1).step(x, u), before[0])
    with pytest.raises(ArgumentError, match="course_units is for an anchored model"):
        StructuredModel(signature(), course_units=4)


def test_an_anchored_law_of_translation_has_only_the_true_terms_despite_noise():
    data = flights(300, 0)
    noisy = Trajectories.from_episodes(
        data.signature, [(data.signature.layout.project(x + 0.003 * torch.randn_like(x)), u) for x, u in data]
    )
    model = StructuredModel(signature(), 1, anchored=True).fit(noisy)
    terms = [{model.names[i] for i in row.nonzero()[1:, 0]} for row in model.K]
    assert terms[:3] == [set(), set(), set()]
    assert terms[8] == {"attitude.R33", "body vz", "thrust"}
    assert (
        {"attitude.R31", "body vx"} <= terms[6] <= {"attitude.R31", "body vx", "wy"}
    )  # wy: the turn in a step
    drag = model.K[6, model.names.index("body vx")] / model.standardise.scale[3] / DT
    assert drag.item() == pytest.approx(-0.3, rel=0.05)


def test_without_a_history_the_tilt_tells_the_earlier_velocity():
    model = DelayModel(StructuredModel(with_delays(signature(), 1), 1)).fit(flights(100, 0))
    x, u = flights(1, 1)[0]
    guessed, true = model.guessed_taps(x[1:-1], u[1:])[:, 0, :2], x[:-2, 7:9]
    assert (guessed - true).norm() < 0.2 * (x[1:-1, 7:9] - true).norm()
