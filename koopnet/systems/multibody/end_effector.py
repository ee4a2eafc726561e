"""From the path of an end effector to the states of a free-floating robot that holds its base attitude."""

import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, check_finite, check_last_axis, check_positive
from koopnet.errors import ArgumentError, SolverError
from koopnet.geometry import dual_quaternion, quaternion
from koopnet.systems.multibody.naming import check_names
from koopnet.systems.multibody.plant import Multibody

_ITERATIONS, _TOLERANCE = 60, 1e-8  # m
_LONGEST_STEP, _LONGEST_JUMP = 0.2, 0.5  # rad or m: in one iteration, and between neighbouring points


def inverse_kinematics(
    robot: Multibody, link: str, points: Array, x0: Array, dt: float, offset: Array = (0.0, 0.0, 0.0)
) -> Array:
    """The states that carry a point of a link along a path, as a `reference` for a controller.

    The base keeps the attitude that it has in `x0`. No force acts on the robot, so the base recoils from
    the arms and the centre of mass keeps its velocity. Each posture is found by damped Newton steps of least
    norm from that of `x0`, which therefore chooses among several solutions. The result has no gradient.

    Args:
        robot: Its geometry and masses are used.
        link: The name of the link.
        points: The path in the reference frame, one step after `x0` and onward, shape (k, 3).
        x0: The state now, shape (n,). Its arm should not be fully stretched.
        dt: The time between points.
        offset: The end effector's position in the link's frame.

    Returns:
        States, shape (k, n).

    Raises:
        SolverError: A point is out of reach, or the path passes a singular posture.
    """
    kind = ArrayKind.of(points, x0)
    check_names([link], "link", robot.link_names, "link")
    check_positive(dt, "dt")
    points, x0, offset = (
        kind.tensor(value, name).detach().double()
        for value, name in ((points, "points"), (x0, "x0"), (offset, "offset"))
    )
    for value, name in ((points, "points"), (offset, "offset")):
        check_last_axis(value, name, "xyz")
        check_finite(value, name)
    if (points.ndim, x0.ndim, offset.ndim) != (2, 1, 1) or not len(points) or not robot.joint_names:
        raise ArgumentError("inverse_kinematics takes a robot with joints, points (k, 3), and one state.")
    with torch.no_grad():
        drift = robot.momentum(x0)[:3] / robot.mass.sum()
        centres = robot.centre_of_mass(x0) + drift * dt * torch.arange(1, len(points) + 1).to(x0)[:, None]
    x = _postures(robot, robot.link_names.index(link), offset, points - centres, robot.layout.project(x0))
    with torch.no_grad():
        position = dual_quaternion.position(x[:, :8]) + centres - robot.centre_of_mass(x)
    x[:, :8] = dual_quaternion.from_pose(x[:, :4], position)
    return kind.restore(_with_velocities(robot, x, position, dt, drift).to(kind.dtype))


def _postures(robot: Multibody, link: int, offset: Tensor, wanted: Tensor, x0: Tensor) -> Tensor:
    """x0, with the joints at which the end effector is `wanted` (k, 3) away from the centre of mass."""
    x, joints = x0.repeat(len(wanted), 1), slice(8, robot.layout.slices["rate"].start)
    for _ in range(_ITERATIONS):
        with torch.enable_grad():
            at = x.clone().requires_grad_()
            tip = dual_quaternion.transform_point(robot.link_poses(at)[:, link], offset)
            error = wanted - (tip - robot.centre_of_mass(at))
            rows = [torch.autograd.grad(-axis, at, retain_graph=True)[0] for axis in error.sum(0)]
        J, error = torch.stack(rows, 1)[..., joints], error.detach()
        distance = error.norm(dim=-1)
        if distance.max() < _TOLERANCE:
            return x
        damping = (0.1 * distance.square() + 1e-12)[:, None, None] * torch.eye(3).to(J)
        step = (J.mT @ torch.linalg.solve(J @ J.mT + damping, error[..., None]))[..., 0]
        x[:, joints] += step / (step.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp(min=1)
        x = robot.layout.project(x)
    row = int((distance >= _TOLERANCE).nonzero()[0])
    raise SolverError(
        f"The end effector stays {distance[row]:.3g} m from the point in row {row}. Bring the path within "
        "reach, or start from a posture in which the arm is bent."
    )


def _with_velocities(robot: Multibody, x: Tensor, position: Tensor, dt: float, drift: Tensor) -> Tensor:
    """x, with the velocities of central differences. A single state is at rest about its centre of mass."""
    layout = robot.layout
    velocity, rates = drift, x.new_zeros(len(robot.layout.indices(["joint_rates"])))
    if len(x) > 1:
        steps = layout.differences(x[1:], x[:-1])
        names = [part.name for part in layout.parts if layout.slices[part.name].start >= 8]
        moves = torch.cat([steps[name] for name in names[: names.index("rate")]], -1)
        if len(jumps := (moves.abs().amax(-1) > _LONGEST_JUMP).nonzero()):
            raise SolverError(
                f"The posture jumps after row {int(jumps[0])}. Space the points more closely, or keep the "
                "path away from postures in which the arm is singular."
            )
        travel = torch.cat([position, torch.cat([0 * moves[:1], moves]).cumsum(0)], -1)
        velocity, rates = torch.gradient(travel, spacing=dt, dim=0)[0].tensor_split([3], -1)
    x[:, layout.slices["rate"]], x[:, layout.slices["joint_rates"]] = 0.0, rates
    x[:, layout.slices["velocity"]] = quaternion.rotate(quaternion.conjugate(x[:, :4]), velocity)
    return x
