import copy

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import koopnet
from koopnet.errors import ArgumentError, DataError, SimulationError
from koopnet.systems import Attitude, Multibody
from koopnet.systems.multibody.decoupled import Decoupled

BASE = {"mass": 10, "inertia": [3, 4, 5]}
ROD = {"mass": 1, "inertia": [0.1, 0.1, 0.1], "centre": [0.5, 0, 0]}


def hinge(parent, child, **others):
    return {"type": "revolute", "parent": parent, "child": child, "axis": [0, 0, 1], **others}


@pytest.fixture(scope="module")
def arm():
    return Multibody("four-body")


def test_states_and_inputs_are_in_the_documented_order(arm):
    assert arm.joint_names == ["waist", "shoulder", "elbow"]
    assert list(arm.layout.slices) == ["pose", "joints", "rate", "velocity", "joint_rates"]
    assert arm.inputs == ("fx", "fy", "fz", "tx", "ty", "tz", "waist", "shoulder", "elbow")


def test_one_link_turns_as_a_rigid_satellite_and_obeys_newton():
    body, u = Multibody({"links": {"base": BASE}}), np.array([1.0, 2, 3, 4, 5, 6])
    rate, velocity = np.array([0.1, -0.2, 0.3]), np.array([1.0, 0, 2])
    found = body.dynamics(np.r_[np.eye(8)[0], rate, velocity], u)
    assert found[8:11] == pytest.approx(Attitude([3, 4, 5]).dynamics(np.r_[1, 0, 0, 0, rate], u[3:])[4:])
    assert found[11:] == pytest.approx(u[:3] / 10 - np.cross(rate, velocity))


def test_every_joint_type_conserves_momentum_and_turns_work_into_energy(random_robot, moving_states):
    robot = Multibody(random_robot(1))
    (x0,), u = moving_states(robot, 1), np.zeros((2, len(robot.inputs)))
    plain = [name for name in robot.inputs if name in robot.layout.labels]
    u[:, [robot.inputs.index(name) for name in plain]] = efforts = np.linspace(-1, 1, len(plain))
    x = robot.simulate(x0, u, 0.1, method="dopri8")
    momentum, centre = robot.momentum(x), robot.centre_of_mass(x)
    assert np.ptp(momentum, axis=0).max() < 1e-8
    assert centre[-1] - centre[0] == pytest.approx(0.2 * momentum[0, :3] / robot.mass.sum().item(), abs=1e-9)
    work = (x[-1] - x[0])[robot.layout.indices(plain)] @ efforts
    assert np.diff(robot.kinetic_energy(x[[0, -1]])) == pytest.approx(work, abs=1e-8)


def test_prescribing_a_motion_and_feeding_its_efforts_back_gives_the_same_accelerations(
    random_robot, moving_states
):
    description = random_robot(2)
    free = Multibody(description, wrenches=["link5"])
    driven = Multibody(description, prescribed=free.joint_names[1:], wrenches=["link5"])
    x, u = moving_states(free, 6), np.random.default_rng(0).normal(size=(6, len(free.inputs)))
    solution, rates = driven.solve(x, u), driven.dynamics(x, u)
    assert rates[:, -3:] == pytest.approx(u[:, -9:-6], abs=1e-12)
    assert free.dynamics(x, solution.u) == pytest.approx(rates, abs=1e-10)


def test_efforts_fed_back_in_time_reproduce_a_prescribed_path(arm):
    driven = Multibody("four-body", prescribed=arm.joint_names)
    u, rest = np.r_[np.zeros(6), 0.4, -0.3, 0.5], arm.layout.origin().numpy()

    def both(_, states):
        leader, follower = states.reshape(2, -1)
        return np.r_[driven.dynamics(leader, u), arm.dynamics(follower, driven.solve(leader, u).u)]

    ends = solve_ivp(both, (0, 1.5), np.r_[rest, rest], "DOP853", rtol=1e-9, atol=1e-11, first_step=0.5).y
    leader, follower = ends[:, -1].reshape(2, -1)
    assert follower[8:11] == pytest.approx(u[6:] * 1.5**2 / 2, abs=1e-9)
    assert follower == pytest.approx(leader, abs=1e-9)


@pytest.mark.parametrize("kind", ["revolute", "prismatic", "spherical", "cylindrical", "cartesian"])
def test_a_locked_joint_needs_the_effort_that_holds_a_free_one_still(kind, random_robot, moving_states):
    description = random_robot(3)
    name = next(name for name, joint in description["joints"].items() if joint["type"] == kind)
    held = Multibody(description, prescribed=[name])
    own = [k for k, label in enumerate(held.layout.labels) if label.startswith(name)]
    rates = [k for k in own if held.layout.labels[k].endswith("_rate")]
    (x,), u = moving_states(held, 1), np.array([0.0 if name in each else 0.7 for each in held.inputs])
    x[rates] = 0
    locked = Multibody(description, locked={name: x[own[: -len(rates)]]})
    ours, expected = locked.solve(np.delete(x, own), u[u != 0]), held.solve(x, u)
    assert name not in locked.joint_names
    assert ours.efforts[name] == pytest.approx(expected.efforts[name], abs=1e-10)
    assert ours.acceleration[:6] == pytest.approx(expected.acceleration[:6], abs=1e-10)


def test_a_fixed_joint_carries_the_force_that_accelerates_its_child():
    joints = {"weld": {"type": "fixed", "parent": "base", "child": "load", "xyz": [2, 0, 0]}}
    robot = Multibody({"links": {"base": BASE, "load": {"mass": 5}}, "joints": joints})
    solution = robot.solve(robot.layout.origin().numpy(), [3, 0, 0, 0, 0, 0])
    assert solution.reactions["weld"] == pytest.approx([1, 0, 0, 0, 0, 0], abs=1e-14)


def test_gradients_in_state_input_and_inertias_match_finite_differences(random_robot, moving_states):
    robot = Multibody(random_robot(4, extra=0), wrenches=["link3"])
    x, u = torch.tensor(moving_states(robot, 1)[0]), torch.randn(len(robot.inputs)).double()

    def outputs(x, u, mass, centre, inertia):
        robot.mass, robot.centre, robot.inertia = mass, centre, (inertia + inertia.mT) / 2
        reactions = robot.solve(x, u).reactions.values()
        return torch.cat([robot.dynamics(x, u), *reactions, robot.momentum(x), robot.kinetic_energy(x)[None]])

    arguments = [value.clone().requires_grad_() for value in (x, u, robot.mass, robot.centre, robot.inertia)]
    assert torch.autograd.gradcheck(outputs, arguments, fast_mode=True)


@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 3)])
def test_any_batch_shape_kind_and_precision_is_kept(arm, batch, moving_states):
    (state,) = moving_states(arm, 1)
    x, u = np.broadcast_to(state, (*batch, 20)).astype(np.float32), np.ones(9, np.float32)
    for ours, exact in [
        (arm.dynamics(x, u), arm.dynamics(state, u)),
        (arm.solve(x, u).reactions["elbow"], arm.solve(state, u).reactions["elbow"]),
        *((f(x), f(state)) for f in (arm.link_poses, arm.link_twists, arm.momentum, arm.kinetic_energy)),
        (arm.centre_of_mass(x), arm.centre_of_mass(state)),
    ]:
        assert (ours.dtype, ours.shape) == (np.float32, batch + exact.shape)
        assert np.allclose(ours, exact, rtol=1e-4, atol=1e-4)


def test_the_decoupled_formulation_moves_a_branching_robot_alike(random_robot, moving_states):
    description = random_robot(5, extra=0)
    for joint in description["joints"].values():
        joint.update(type="revolute", axis=joint["xyz"])
    robot = Multibody(description)
    classical, x0, u = Decoupled(robot), torch.tensor(moving_states(robot, 1)[0]), torch.randn(1, 6).double()
    x = robot.simulate(x0, torch.nn.functional.pad(u, (6, 0)), 0.1, method="dopri8")[-1]
    y = classical.simulate(classical.state(x0), u, 0.1, method="dopri8")[-1]
    assert (classical.state(x) - y).abs().max() < 1e-8
    assert (classical.momentum(y) - robot.momentum(x)).abs().max() < 1e-7


def test_a_saved_robot_needs_no_file(tmp_path, moving_states):
    path = tmp_path / "robot.yaml"
    path.write_text(
        str(
            {"links": {"a": BASE, "b": ROD, "c": ROD}, "joints": {"z": hinge("a", "b"), "m": hinge("b", "c")}}
        )
    )
    robot = Multibody(path, effort_limit={"z": 0.5}, locked={"m": 0.3}, wrenches=["c"])
    robot.mass = 2 * robot.mass
    koopnet.save(robot, tmp_path / "robot.safetensors")
    path.unlink()
    x, u = moving_states(robot, 2), np.ones(13)
    for other in (koopnet.load(tmp_path / "robot.safetensors"), copy.deepcopy(robot)):
        assert np.array_equal(other.dynamics(x, u), robot.dynamics(x, u))


def test_inputs_saturate_at_their_limits(arm):
    limited = Multibody("four-body", force_limit=0, torque_limit=[1, 2, 3], effort_limit={"elbow": 0.5})
    x, delivered = arm.layout.origin().numpy(), [0, 0, 0, 1, 2, 3, 9, 9, 0.5]
    assert np.array_equal(limited.dynamics(x, np.full(9, 9.0)), arm.dynamics(x, delivered))
    assert limited.solve(x, np.full(9, 9.0)).u == pytest.approx(delivered)


@pytest.mark.parametrize(
    ("links", "joints", "message"),
    [
        ({"b": {}}, {"idle": hinge("a", "b")}, 'joint "idle" can move without moving any mass'),
        (
            {"b": {"mass": 1, "centre": [0, 0, 1]}},
            {"roll": hinge("a", "b", rpy=[1, 2, 3])},
            'joint "roll" can',
        ),
        ({"b": {}, "c": ROD}, {"one": hinge("a", "b"), "two": hinge("b", "c")}, 'joints "one", "two" can'),
        ({"a": {}, "b": ROD}, {"first": hinge("a", "b")}, 'joint "first" can'),
        ({"a": {"mass": 1}}, {}, 'base "a" can turn without'),
        ({"a": {}}, {}, "No link has any mass"),
        ({"b": ROD}, {"fx": hinge("a", "b")}, 'Two inputs would be called "fx"'),
    ],
)
def test_a_motion_without_inertia_is_refused_by_name(links, joints, message):
    with pytest.raises(DataError, match=message):
        Multibody({"links": {"a": BASE, **links}, "joints": joints})


def test_a_joint_that_moves_no_mass_may_be_locked_or_prescribed():
    robot = {"links": {"a": BASE, "b": {}}, "joints": {"idle": hinge("a", "b")}}
    assert Multibody(robot, locked={"idle": 0}).joint_names == []
    driven = Multibody(robot, prescribed=["idle"])
    assert driven.solve(driven.layout.origin(), [0] * 6 + [2]).acceleration.tolist() == [0] * 6 + [2]


def test_gimbal_lock_through_massless_links_is_an_error_and_not_a_huge_number():
    axes = {"x": ("a", "b", [1, 0, 0]), "y": ("b", "c", [0, 1, 0]), "z": ("c", "d", [0, 0, 1])}
    joints = {name: hinge(parent, child, axis=axis) for name, (parent, child, axis) in axes.items()}
    robot = Multibody({"links": {"a": BASE, "b": {}, "c": {}, "d": ROD}, "joints": joints})
    x = robot.layout.origin().numpy()
    x[8:11] = 0.3, np.pi / 2, 0.2
    for call in (robot.dynamics, robot.solve):
        with pytest.raises(SimulationError, match="singular"):
            call(x, np.ones(9))


def test_a_spherical_joint_turns_through_a_quarter_pitch_without_trouble():
    ball = {"type": "spherical", "parent": "a", "child": "b"}
    robot = Multibody(
        {"links": {"a": BASE, "b": {"mass": 1, "inertia": [1, 1, 1]}}, "joints": {"ball": ball}}
    )
    x = robot.layout.origin().numpy()
    x[-2] = 1.0
    end = robot.simulate(x, None, 2.0, steps=1, method="dopri8")[-1]
    assert Rotation.from_quat(end[8:12], scalar_first=True).as_rotvec() == pytest.approx([0, 2, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"locked": ["elbow"]}, "must map joints to positions"),
        ({"locked": {"elbw": 0}}, 'Did you mean "elbow"'),
        ({"locked": {"elbow": [0, 1]}}, r"locked.elbow must have shape"),
        ({"locked": {"elbow": 0}, "prescribed": ["elbow"]}, "no moving joint"),
        ({"prescribed": "elbow"}, "must list names"),
        ({"wrenches": ["forearm", "forearm"]}, "twice"),
        ({"effort_limit": [1, 2]}, "or 3 of them"),
        ({"torque_limit": -1}, "non-negative"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ArgumentError, match=message):
        Multibody("four-body", **options)


def test_a_large_batch_gives_what_its_states_give_alone():
    robot = Multibody("four-body")
    x = robot.layout.project(torch.randn(3, 700, robot.layout.size, dtype=torch.float64))
    u = torch.randn(3, 700, len(robot.inputs), dtype=torch.float64)
    torch.testing.assert_close(robot.dynamics(x, u)[:, -1], robot.dynamics(x[:, -1], u[:, -1]))
