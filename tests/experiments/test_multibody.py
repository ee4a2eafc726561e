import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

import koopnet
from koopnet.control import closed_loop
from koopnet.errors import ArgumentError, ConfigError
from koopnet.experiments import load_config, run
from koopnet.models import LTIModel
from koopnet.report import score
from koopnet.report.robots import animate
from koopnet.systems import Multibody

WHEEL = {
    "links": {"bus": {"mass": 10, "inertia": [4, 4, 4]}, "wheel": {"mass": 1, "inertia": [1, 1, 1]}},
    "joints": {"axle": {"type": "revolute", "parent": "bus", "child": "wheel", "axis": [0, 0, 1]}},
}
WHEEL_INERTIA = 1 / (1 / 4 + 1 / 1)  # that the axle's torque works against, with the bus free to turn


def test_a_pulse_on_a_wheel_does_the_work_of_the_closed_form(tmp_path):
    pulse = {"joint": "axle", "start": 0.3, "end": 1.4, "amplitude": 0.5}
    changes = {"system.robot": WHEEL, "pulses": [pulse], "duration": 2, "dt": 1}
    metrics = run(load_config("space-arm-paper", changes), tmp_path, quiet=True)
    impulse = 0.5 * (1 - np.cos(1.1))
    assert metrics["peak_kinetic_energy"] == pytest.approx(impulse**2 / (2 * WHEEL_INERTIA), rel=1e-11)
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {"energy", "conservation", "motion"}


def test_the_papers_pulses_conserve_momentum_in_both_formulations(tmp_path):
    metrics = run(load_config("space-arm-paper", {"dt": 2, "tolerance": 1e-11}), tmp_path, quiet=True)
    assert max(drift for found in metrics["drift"].values() for drift in found.values()) < 1e-9
    assert metrics["peak_kinetic_energy"] == pytest.approx(0.110, abs=5e-4)
    assert metrics["energy_less_work"] < 1e-10
    assert metrics["distance_between_formulations"] < 1e-8


@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_another_robot_is_sized_learned_and_turned(tmp_path):
    changes = {
        "system.robot": WHEEL,
        "data": {"dt": 0.2, "steps": 10, "train": 60, "validation": 10, "test": 10, "start": {"joints": 1.0}},
        "data.method": "rk4",
        "kick": 0.005,
        "models.second-order.training": None,
        "models.nn": None,
        "models.lti": None,
        "controllers.reach.horizon": 5,
        "trial.steps": 40,
        "trial.starts": 1,
    }
    metrics = run(load_config("space-arm", changes), tmp_path, quiet=True)
    kick = 2 * 0.005 / 0.2**2  # the acceleration that covers 0.005 rad in one step
    assert metrics["amplitude"] == pytest.approx([1, 1, 1, 5, 5, 4 * kick, WHEEL_INERTIA * kick])
    found = metrics["manoeuvre"]
    assert found["least_joint_move"] == pytest.approx(0.6, abs=0.01)
    assert found["worst_joint_error"] < 0.01
    assert found["worst_base_angle_degrees"] < 1
    assert found["peak_share_of_limit"] == pytest.approx(WHEEL_INERTIA * kick)
    assert Image.open(tmp_path / "figures" / "motion.gif").n_frames == 41


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("space-arm", {"system.robot": {"links": {"bus": WHEEL["links"]["bus"]}}}, "no joint that moves"),
        ("space-arm", {"system.robot": WHEEL, "system.force_limit": None}, '"fx" moves no joint'),
        ("space-arm", {"data.amplitude": [1, 2]}, "one for each of fx"),
        ("space-arm", {"data.start.elbows": 1}, "data.start"),
        ("space-arm", {"controllers.reach.input_limits": {"elbows": 1}}, "elbows"),
        ("space-arm-paper", {"pulses.0.joint": "wrist"}, '"wrist", which is no joint'),
        ("space-arm-paper", {"pulses.0.end": 1}, "end after its start"),
        ("space-arm-paper", {"system.effort_limit": 0.1}, "applied as given"),
        ("space-arm-paper", {"system.locked": {"elbow": 0}, "pulses.2.joint": "waist"}, "unlocked"),
        ("space-arm-paper", {"dt": 1e-6}, "100,000 samples"),
    ],
)
def test_a_bad_config_is_named_and_makes_no_folder(tmp_path, name, change, message):
    with pytest.raises(ConfigError, match=message):
        run(load_config(name, change), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_shipped_model_predicts_as_documented():
    model, robot = koopnet.load("space-arm"), Multibody("four-body")
    limits = torch.as_tensor(model.info["range"][""][1]).tolist()
    data = load_config("space-arm", {"data.amplitude": limits}).data
    training, test = data.draw(robot, 200), data.draw(robot, 100).windows(50)
    ours, linear = score(model, test), score(LTIModel(model.signature).fit(training), test)
    assert ours.relative < 0.012
    assert all(ours.rms[part] < linear.rms[part] / 5 for part in ours.rms)


@pytest.mark.filterwarnings("error::koopnet.KoopnetWarning")
def test_the_shipped_controller_moves_the_arm_and_holds_the_base():
    robot = Multibody("four-body")  # with no limits, so that it is the controller that keeps them
    x, u = closed_loop(robot, koopnet.load("space-arm-mpc"), robot.layout.origin().numpy(), 300, method="rk4")
    assert x[-1, 8:11] == pytest.approx([0.6] * 3, abs=1e-3)
    assert np.degrees(Rotation.from_quat(x[:, :4], scalar_first=True).magnitude()).max() < 0.4
    assert (np.abs(u) <= [1, 1, 1, 5, 5, 5, 1, 1, 1]).all()
    assert np.ptp(robot.centre_of_mass(x), axis=0).max() < 0.01


def test_an_animation_shows_the_motion_and_refuses_a_batch():
    robot = Multibody("four-body")
    x = robot.layout.origin().repeat(9, 1)
    x[:, 9] = torch.linspace(0, 1.5, 9)
    gif, heights = Image.open(io.BytesIO(animate(robot, x, 0.1, frames=3))), []
    for frame in range(gif.n_frames):
        gif.seek(frame)
        red, _, blue = np.array(gif.convert("RGB"), dtype=int).T
        heights.append(-(red - blue > 150).nonzero()[1].min())  # of the orange arm's top
    assert len(heights) == 3
    assert heights[0] < heights[1] < heights[2]
    with pytest.raises(ArgumentError, match="one trajectory"):
        animate(robot, x[None], 0.1)
