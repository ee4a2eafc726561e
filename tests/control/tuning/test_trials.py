import control
import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.signal import dlsim
from scipy.spatial.transform import Rotation

import koopnet
from koopnet.control import KeepOut, LQRController, NonlinearMPC
from koopnet.control.tuning.assessment import DELAYS, HIGHER_GAINS, assess, margins
from koopnet.control.tuning.evidence import Evidence
from koopnet.control.tuning.excitation import Excitation
from koopnet.control.tuning.hard_limits import HardLimits
from koopnet.control.tuning.linear import compensator, feedback, filter_gain, riccati
from koopnet.control.tuning.task import Task
from koopnet.control.tuning.weights import WeightSearch
from koopnet.data import Trajectories
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.models import LTIModel

# A mass, and a store that only accumulates the force, as a wheel's speed does.
A = np.array([[1, 0.1, 0], [0, 0.98, 0], [0, 0, 1]])
B = np.array([[0.005], [0.1], [0.3]])
SIGNATURE = Signature(StateLayout.plain(["x", "v", "store"]), ["u"], 0.1)


def logged(steps, seed=0):
    random, x, u = np.random.default_rng(seed), [np.zeros(3)], []
    for _ in range(steps):
        u.append(random.normal(size=1) - x[-1][:2].sum())
        x.append(A @ x[-1] + B @ u[-1] + 1e-3 * random.normal(size=3))
    return Trajectories(SIGNATURE, [np.array(x)], [np.array(u)])


def evidence_of(data):
    return Evidence.gather(LTIModel(SIGNATURE).fit(data), data, Excitation.of(data))


@pytest.fixture(scope="module")
def task():
    limits = torch.tensor([[-5.0], [5.0]]).double()
    return Task.build(evidence_of(logged(1500)), ["x"], torch.zeros(3).double(), limits)


def test_doubling_solves_the_riccati_equation():
    Q, R = np.diag([3.0, 1.0]), np.eye(1)
    assert riccati(A[:2, :2], B[:2], Q, R, 12) == pytest.approx(solve_discrete_are(A[:2, :2], B[:2], Q, R))


def test_the_refits_scatter_about_as_fits_to_other_logs_do():
    fits = [LTIModel(SIGNATURE).fit(logged(400, seed)).A[1, 0].item() for seed in range(12)]
    evidence = evidence_of(logged(400))
    points = np.array([[[1.0, 0, 0]], [[0, 0, 0]]])
    moved, rest = evidence.step(points, np.zeros(1), evidence.corrections.flatten(1).numpy(), np.zeros(3))
    assert 1 / 3 < np.std((moved - rest)[:, 1]) / np.std(fits) < 3


def test_the_linearised_law_is_the_step_of_the_controller(task):
    options = {"measured": ["x", "store"], "track": ["x"], "disturbance_gain": 0.05, "terminal_steps": 492}
    controller = NonlinearMPC(task.evidence.model, {"x": 10, "v": 1}, process_noise=0.01, **options)
    design = controller.design()
    jacobian, kalman = design.goals.setpoint.jacobian[0], design.observer
    gains = feedback(jacobian, np.diag([10.0, 1, 0]), np.eye(1), 9), filter_gain(jacobian, kalman, 12)
    law = compensator(design.goals, *gains, kalman.coordinates, 0.05)
    measurements = np.zeros((2, 130, 2))
    measurements[1, 100:] = 0.01 * np.random.default_rng(0).normal(size=(30, 2))
    flown = np.array([np.diff(controller(y), axis=0)[0] for y in measurements.swapaxes(0, 1)])
    expected = dlsim((*law[:4], 1), measurements[1])[1]
    assert flown == pytest.approx(expected, abs=5e-3 * abs(expected).max())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # python-control evaluates the integrator at 1
def test_margins_by_flying_agree_with_the_frequency_response(task):
    controller = LQRController(task.evidence.model, {"x": 2000, "v": 10}, horizon=200, input_limits=5)
    K = control.dlqr(A[:2, :2], B[:2], np.diag([2000, 10]), 1)[0]
    gain, phase, _, _, crossover, _ = control.stability_margins(control.ss(A[:2, :2], B[:2], K, 0, 1))
    limit = 1 / abs(K @ np.linalg.solve(-np.eye(2) - A[:2, :2], B[:2])).item()  # at the Nyquist frequency
    found = margins(controller, task)
    assert found.highest == max([1, *(each for each in HIGHER_GAINS if each < min(gain, limit))])
    assert found.delay == max([0, *(each for each in DELAYS if each < np.radians(phase) / crossover)])


def test_a_state_that_the_task_does_not_concern_is_left_alone(task):
    model = task.evidence.model
    search = WeightSearch(task, lambda options: NonlinearMPC(model, **options), {})
    assert set(search.run()["weights"]) == {"x", "v"}


def test_starts_behind_a_cone_cross_it_on_the_short_way():
    cone = KeepOut(axis=[0, 0, 1], direction=[1, 0, 0], angle=0.5)
    controller = NonlinearMPC(
        koopnet.load("attitude-slew").model, constraints=[cone], state_limits={"wx": 0.1}
    )
    limits, rest = HardLimits.of(controller, torch.ones(6).double()), controller.layout.origin()
    starts = limits.crossings(rest)
    assert len(starts) == 2
    for start in starts:
        turn = Rotation.from_quat(start[:4], scalar_first=True).as_rotvec()
        way = Rotation.from_rotvec(np.linspace(0, 1, 50)[:, None] * turn)
        inside = np.degrees(0.5 - np.arccos(way.apply([0, 0, 1])[:, 0]))
        states = torch.tensor(np.pad(way.as_quat(scalar_first=True), [(0, 0), (0, 3)]))
        assert inside[-1] < 0 < 20 < inside.max()
        assert limits.excess(states).numpy() == pytest.approx(inside.clip(-1), abs=1e-6)


def test_a_controller_on_a_wrong_model_holds_a_target_but_is_caught_on_a_moving_reference():
    layout = StateLayout([Part("position", "position", ["x"]), Part("velocity", "velocity", ["v"])])
    log = logged(1500)
    data = Trajectories(Signature(layout, ["u"], 0.1), [log.x[:, :2]], [log.u[:-1]])
    right, wrong = (LTIModel(data.signature).fit(data) for _ in range(2))
    wrong.K.data[1, 1] -= 0.15  # a drag that the plant does not have
    limits = torch.tensor([[-5.0], [5.0]]).double()
    evidence = Evidence.gather(right, data, Excitation.of(data))
    task = Task.build(evidence, ["position"], torch.zeros(2).double(), limits, {"position": 0.02})
    found = [
        assess(LQRController(model, {"x": 30, "v": 1}, horizon=200), task, 4) for model in (right, wrong)
    ]
    assert [(each.faults, each.follows) for each in found] == [([], True), ([], False)]
    assert found[1].following.min() > 2 * found[0].following.max()
