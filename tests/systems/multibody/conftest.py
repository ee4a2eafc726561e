"""Random robots, and the same robots in Pinocchio."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from koopnet.data import random_states

TYPES = ["revolute", "prismatic", "spherical", "cylindrical", "cartesian", "fixed"]


def _random_robot(seed, extra=3):
    """A branching tree with every type of joint, listed in no order."""
    rng = np.random.default_rng(seed)

    def vector(size=1.0):
        return rng.uniform(-size, size, 3).tolist()

    types = rng.permutation(TYPES + list(rng.choice(TYPES, extra))).tolist()
    links = {
        f"link{i}": {
            "mass": rng.uniform(0.5, 5),
            "inertia": rng.uniform(0.5, 1, 3).tolist(),
            "centre": vector(0.5),
            "rpy": vector(3),
        }
        for i in range(len(types) + 1)
    }
    joints = {}
    for i in rng.permutation(len(types)).tolist():
        ends = {"parent": f"link{rng.integers(max(0, i - 2), i + 1)}", "child": f"link{i + 1}"}
        axis = {"axis": vector()} if types[i] in ("revolute", "prismatic", "cylindrical") else {}
        joints[f"joint{i}"] = {"type": types[i], **ends, "xyz": vector(), "rpy": vector(3), **axis}
    return {"links": links, "joints": joints}


@pytest.fixture(scope="session")
def random_robot():
    return _random_robot


@pytest.fixture(scope="session")
def moving_states():
    def draw(robot, count):
        spread = {name: 1.0 for name in robot.layout.error_units if name != "pose_attitude"}
        return random_states(robot.layout, count, spread).numpy()

    return draw


class Twin:
    """A Pinocchio model, and the conversions between its order and koopnet's.

    Pinocchio puts linear parts first and the quaternion's scalar last. It has no cylindrical joint, so that
    is a revolute one called NAME_angle and a prismatic one called NAME.
    """

    def __init__(self, pin, model, robot):
        self.pin, self.model, self.data, self.robot = pin, model, model.createData(), robot
        self.joints = []
        for name in robot.joint_names:
            names = [f"{name}_angle", name] if model.existJointName(f"{name}_angle") else [name]
            self.joints += [model.joints[model.getJointId(each)] for each in names]
        self.order = [3, 4, 5, 0, 1, 2, *(j.idx_v + k for j in self.joints for k in range(j.nv))]

    def state(self, x):
        w, vector, dual = x[0], x[1:4], x[4:8]
        q, v, at = np.zeros(self.model.nq), np.zeros(self.model.nv), 8
        q[:7] = *(2 * (w * dual[1:] - dual[0] * vector + np.cross(vector, dual[1:]))), *vector, w
        for joint in self.joints:
            own = x[at : at + (4 if joint.nq == 4 else joint.nv)]
            at += len(own)
            circle = [np.cos(own[0]), np.sin(own[0])]
            q[joint.idx_q : joint.idx_q + joint.nq] = {4: np.roll(own, -1), 2: circle}.get(joint.nq, own)
        v[self.order] = x[at:]
        return q, v

    def forward(self, x, u, wrenches=None):
        """The accelerations in koopnet's order. `data.f` then holds the joint forces."""
        (q, v), tau = self.state(x), np.zeros(self.model.nv)
        tau[[0, 1, 2, 3, 4, 5, *self.order[6:]]] = u[: len(tau)]
        outside = [self.pin.Force.Zero() for _ in self.model.joints]
        for link, wrench in (wrenches or {}).items():
            frame = self.frame(link)
            outside[frame.parentJoint] += frame.placement.act(self.pin.Force(wrench))
        a = self.pin.aba(self.model, self.data, q, v, tau, outside).copy()
        self.pin.rnea(self.model, self.data, q, v, a, outside)
        return a[self.order]

    def frame(self, link):
        return self.model.frames[self.model.getFrameId(link, self.pin.FrameType.BODY)]

    def joint_force(self, name):
        return self.data.f[self.model.getJointId(name)].vector


@pytest.fixture(scope="session")
def pin():
    return pytest.importorskip("pinocchio")


@pytest.fixture(scope="session")
def twin_of_model(pin):
    def twin(model, robot):
        model.gravity = pin.Motion.Zero()
        return Twin(pin, model, robot)

    return twin


@pytest.fixture(scope="session")
def twin_of_description(pin, twin_of_model):
    def twin(description, robot):
        model, zero = pin.Model(), [0, 0, 0]

        def placement(xyz, rpy):
            return pin.SE3(Rotation.from_euler("xyz", rpy or zero).as_matrix(), np.array(xyz or zero, float))

        def attach(name, carrier, where):
            link = description["links"][name]
            inertia = pin.Inertia(link["mass"], np.zeros(3), np.diag(link["inertia"]).astype(float))
            model.appendBodyToJoint(carrier, inertia, where * placement(link.get("centre"), link.get("rpy")))
            model.addBodyFrame(name, carrier, where, 0)
            for key, joint in description["joints"].items():
                if joint["parent"] == name:
                    axis = np.array(joint.get("axis", [1, 0, 0]), float)
                    axis /= np.linalg.norm(axis)
                    turn, slide = (
                        pin.JointModelRevoluteUnaligned(axis),
                        pin.JointModelPrismaticUnaligned(axis),
                    )
                    steps = {
                        "revolute": {key: turn},
                        "prismatic": {key: slide},
                        "cylindrical": {f"{key}_angle": turn, key: slide},
                        "spherical": {key: pin.JointModelSpherical()},
                        "cartesian": {key: pin.JointModelTranslation()},
                        "fixed": {},
                    }[joint["type"]]
                    parent, offset = carrier, where * placement(joint["xyz"], joint.get("rpy"))
                    for label, kind in steps.items():
                        parent, offset = model.addJoint(parent, kind, offset, label), pin.SE3.Identity()
                    attach(joint["child"], parent, offset)

        base = model.addJoint(0, pin.JointModelFreeFlyer(), pin.SE3.Identity(), "base")
        attach(robot.link_names[0], base, pin.SE3.Identity())
        return twin_of_model(model, robot)

    return twin
