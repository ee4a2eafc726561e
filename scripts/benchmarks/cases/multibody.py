"""The dynamics of 1,024 states of a floating robot, against one call of Pinocchio's `aba` for each.

Pinocchio's arguments are converted beforehand, and its results are not copied.
"""

from collections.abc import Iterator

import numpy as np
import pinocchio as pin
import torch
from harness import Growth, Row, measure, measure_in_turn

from koopnet.data import random_states
from koopnet.geometry import dual_quaternion
from koopnet.systems import Multibody

BATCH, TOLERANCE = 1024, 1e-8


def with_bodies(count: int) -> Multibody:
    """The four-body satellite, with its arm made longer by more forearms on skewed elbows."""
    robot, last = Multibody("four-body").robot, "forearm"
    links, joints = robot["links"], robot["joints"]
    for k in range(4, count):
        links[f"link_{k}"] = links["forearm"]
        joints[f"joint_{k}"] = {**joints["elbow"], "parent": last, "child": f"link_{k}", "rpy": [1.0, 0, 0]}
        last = f"link_{k}"
    return Multibody(robot)


def in_pinocchio(robot: Multibody) -> pin.Model:
    """For joints that all turn about z."""
    model = pin.Model()
    model.gravity = pin.Motion.Zero()
    model.addJoint(0, pin.JointModelFreeFlyer(), pin.SE3.Identity(), "base")
    for parent, (name, joint) in zip(robot.parents[1:], robot.robot["joints"].items(), strict=True):
        origin = pin.SE3(pin.rpy.rpyToMatrix(*joint.get("rpy", [0, 0, 0])), np.array(joint["xyz"]))
        model.addJoint(parent + 1, pin.JointModelRZ(), origin, name)
    for k, (mass, centre, inertia) in enumerate(zip(robot.mass, robot.centre, robot.inertia, strict=True), 1):
        body = pin.Inertia(mass.item(), centre.numpy(), inertia.numpy())
        model.appendBodyToJoint(k, body, pin.SE3.Identity())
    return model


def draw(robot: Multibody, count: int) -> tuple[np.ndarray, np.ndarray]:
    spread = {name: 1.0 for name in robot.layout.error_units if name != "pose_attitude"}
    u = torch.randn(count, len(robot.inputs), dtype=torch.float64)
    return random_states(robot.layout, count, spread).numpy(), u.numpy()


def compared(bodies: int) -> Row:
    robot = with_bodies(bodies)
    model, (x, u) = in_pinocchio(robot), draw(robot, BATCH)
    data, parts = model.createData(), robot.layout.split(torch.from_numpy(x))
    q = np.hstack([dual_quaternion.position(parts["pose"]), x[:, [1, 2, 3, 0]], parts["joints"]])
    v = np.hstack([parts["velocity"], parts["rate"], parts["joint_rates"]])
    arguments = list(zip(q, v, u, strict=True))

    def one_by_one() -> None:
        for position, velocity, effort in arguments:
            pin.aba(model, data, position, velocity, effort)

    expected = np.array([pin.aba(model, data, *each).copy() for each in arguments])
    expected = expected[:, [3, 4, 5, 0, 1, 2, *range(6, model.nv)]]
    missed = robot.dynamics(x, u)[:, -model.nv :] - expected
    error = float((np.linalg.norm(missed, axis=1) / np.linalg.norm(expected, axis=1)).max())
    timings = measure_in_turn({"koopnet": lambda: robot.dynamics(x, u), "Pinocchio": one_by_one}, rounds=6)
    return Row(
        f"Dynamics of {bodies} bodies, {BATCH:,} states",
        timings.pop("koopnet"),
        timings,
        0.2 if bodies == 4 else None,
        f"largest relative difference {error:.0e}; allowed {TOLERANCE:.0e}",
        error <= TOLERANCE,
    )


def rows() -> Iterator[Row | Growth]:
    yield from map(compared, (4, 8, 16, 32))
    robot = with_bodies(4)
    small, large = (
        measure(lambda x=x, u=u: robot.dynamics(x, u), memory=True)
        for x, u in (draw(robot, BATCH), draw(robot, 10 * BATCH))
    )
    yield Growth(f"Dynamics of 4 bodies, {BATCH:,} states", "batch", small, large)
