import warnings
from importlib.resources import files
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from koopnet.systems.multibody import Multibody

FILES = [
    "2_iiwa_base",
    "ETSVII",
    "ManiSat_2Arm_2_2",
    "SC_3DoF",
    "SRMS_Canadarm",
    "Simple_Spacecraft",
    "astrobee",
    "panda",
]


def relative(ours, theirs):
    return np.linalg.norm(np.subtract(ours, theirs)) / np.linalg.norm(theirs)


def worst_errors(robot, twin, x, u, loaded=()):
    """Of the reduced accelerations, the full system's, and the reactions."""
    rates, solution, errors = robot.dynamics(x, u), robot.solve(x, u), []
    for i in range(len(x)):
        loads = u[i, len(twin.order) :].reshape(-1, 6)
        expected = twin.forward(x[i], u[i], dict(zip(loaded, loads, strict=True)))
        forces = [relative(solution.reactions[name][i], twin.joint_force(name)) for name in robot.joint_names]
        full, fast = solution.acceleration[i], rates[i, -len(expected) :]
        errors.append([relative(fast, expected), relative(full, expected), max(forces, default=0)])
    return np.max(errors, 0)


@pytest.mark.parametrize("name", FILES)
def test_public_robots_accelerate_and_react_as_in_pinocchio(
    name, shared_data, pin, twin_of_model, moving_states, record_property
):
    path = shared_data / "urdf" / f"{name}.urdf"
    with warnings.catch_warnings(action="ignore"):
        robot = Multibody.from_urdf(path)
    xml = ElementTree.parse(path).getroot()
    for joint in xml.findall("joint"):  # Pinocchio insists on limits, which take no part in the dynamics
        if joint.find("limit") is None:
            ElementTree.SubElement(joint, "limit", effort="1", velocity="1")
    model = pin.buildModelFromXML(ElementTree.tostring(xml, "unicode"), pin.JointModelFreeFlyer())
    x, u = moving_states(robot, 20), np.random.default_rng(0).normal(size=(20, len(robot.inputs)))
    errors = worst_errors(robot, twin_of_model(model, robot), x, u)
    record_property("errors", errors.tolist())
    assert errors.max() < 1e-8


@pytest.mark.parametrize("seed", range(10))
def test_random_trees_under_outside_wrenches_match_pinocchio(
    seed, random_robot, twin_of_description, moving_states, record_property
):
    description, loaded = random_robot(seed), ["link9", "link0", "link4"]
    robot = Multibody(description, wrenches=loaded)
    x, u = moving_states(robot, 5), np.random.default_rng(seed).normal(size=(5, len(robot.inputs)))
    errors = worst_errors(robot, twin_of_description(description, robot), x, u, loaded)
    record_property("errors", errors.tolist())
    assert errors.max() < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_poses_twists_momentum_and_energy_match_pinocchio(
    seed, pin, random_robot, twin_of_description, moving_states
):
    description = random_robot(seed)
    robot = Multibody(description)
    twin, (x,) = twin_of_description(description, robot), moving_states(robot, 1)
    model, data, (q, v) = twin.model, twin.data, twin.state(x)
    assert relative(robot.centre_of_mass(x), pin.centerOfMass(model, data, q)) < 1e-13
    assert relative(robot.momentum(x), pin.computeCentroidalMomentum(model, data, q, v).vector) < 1e-13
    assert relative(robot.kinetic_energy(x), pin.computeKineticEnergy(model, data, q, v)) < 1e-13

    solution, a = robot.solve(x), np.zeros(model.nv)
    a[twin.order] = solution.acceleration
    pin.forwardKinematics(model, data, q, v, a)
    pin.updateFramePlacements(model, data)
    for name, pose, twist in zip(robot.link_names, robot.link_poses(x), robot.link_twists(x), strict=True):
        frame = model.getFrameId(name)
        turn = Rotation.from_quat(pose[:4], scalar_first=True)
        assert relative(turn.as_matrix(), data.oMf[frame].rotation) < 1e-13
        assert relative(twin.state(np.r_[pose, x[8:]])[0][:3], data.oMf[frame].translation) < 1e-13
        assert relative(np.roll(twist, 3), pin.getFrameVelocity(model, data, frame).vector) < 1e-13
        expected = pin.getFrameAcceleration(model, data, frame).vector
        assert relative(np.roll(solution.link_accelerations[name], 3), expected) < 1e-11


def test_prescribed_joints_need_the_efforts_of_inverse_dynamics(
    pin, random_robot, twin_of_description, moving_states
):
    description = random_robot(0)
    robot = Multibody(description, prescribed=Multibody(description).joint_names)
    twin, (x,) = twin_of_description(description, robot), moving_states(robot, 1)
    u = np.random.default_rng(0).normal(size=len(robot.inputs))
    solution, a = robot.solve(x, u), np.zeros(twin.model.nv)
    a[twin.order] = solution.acceleration
    efforts = pin.rnea(twin.model, twin.data, *twin.state(x), a)
    assert relative(solution.acceleration[6:], u[6:]) < 1e-12
    assert relative(solution.u, np.r_[efforts[:6], efforts[twin.order[6:]]]) < 1e-11


def test_the_two_arm_satellite_matches_pinocchio_and_is_symmetric(twin_of_description, moving_states):
    robot = Multibody("two-arm")
    description = yaml.safe_load((files("koopnet.systems.multibody") / "robots/two-arm.yaml").read_text())
    x, u = moving_states(robot, 3), np.random.default_rng(0).normal(size=(3, len(robot.inputs)))
    assert worst_errors(robot, twin_of_description(description, robot), x, u).max() < 1e-10
    both_arms = [float(name.endswith(("yaw", "pitch", "elbow", "slide"))) for name in robot.inputs]
    moved = robot.simulate(robot.layout.origin().numpy(), [both_arms], 0.2)[-1]
    assert (len(robot.link_names), len(robot.inputs)) == (11, 20)
    assert abs(moved[8]) > 1e-4
    assert abs(moved[[2, 3, 5]]).max() < 1e-12  # the base stays in the plane of symmetry
