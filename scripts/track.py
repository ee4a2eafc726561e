"""Fly the two tracking examples of the manual with the shipped controllers, and print their errors."""

import numpy as np
import torch

import koopnet
from koopnet.control import closed_loop
from koopnet.geometry import dual_quaternion, quaternion
from koopnet.systems import Multibody, RigidBody, inverse_kinematics

TOOL = torch.tensor([1.5, 0.0, 0.0], dtype=torch.float64)


def tumbling_target(steps: int) -> dict[str, torch.Tensor]:
    """The errors (steps,) of `pose-mpc`, from rest, against a body that tumbles and drifts 2 m away."""
    body = RigidBody(1.0, [[1, 0.1, 0.15], [0.1, 0.63, 0.05], [0.15, 0.05, 0.85]])
    turn, position, rate, velocity = TOOL.new_tensor(
        [[1, -1, 0.5], [1.2, 1.6, 0], [0.1 / 3, 0.2 / 3, 0.2 / 3], [0.03, 0, 0.04]]
    )
    pose = dual_quaternion.from_pose(quaternion.from_rotation_vector(turn), position)
    path = body.simulate(torch.cat([pose, rate, velocity]), None, 0.05, steps=steps + 60, method="rk4")[1:]
    run = closed_loop(
        body, koopnet.load("pose-mpc"), body.layout.origin(), steps, method="rk4", reference=path
    )
    return body.layout.errors(run.x[1:], path[:steps])


def circling_point(steps: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The end effector's error in m and the base's turn in degrees, each (steps,), under `space-arm-mpc`."""
    robot = Multibody("four-body", force_limit=1, torque_limit=5, effort_limit=1)
    x0 = robot.layout.origin()
    x0[robot.layout.slices["joints"]] = x0.new_tensor([0, -0.3, 0.7])

    def tool(x: torch.Tensor) -> torch.Tensor:
        return dual_quaternion.transform_point(robot.link_poses(x)[..., -1, :], TOOL)

    angle = 2 * np.pi / 400 * torch.arange(1, steps + 31).double()
    points = tool(x0) + 0.3 * torch.stack([0.3 * (angle.cos() - 1), angle.sin(), 1 - angle.cos()], -1)
    reference = inverse_kinematics(robot, "forearm", points, x0, 0.1, TOOL)
    x = closed_loop(robot, koopnet.load("space-arm-mpc"), x0, steps, method="rk4", reference=reference).x[1:]
    return (tool(x) - points[:steps]).norm(dim=-1), robot.layout.errors(x, x0)["pose_attitude"].rad2deg()


def settled(errors: torch.Tensor, tolerance: float, dt: float) -> float:
    """The time from which the errors stay within the tolerance."""
    return dt * (int((errors > tolerance).nonzero().max()) + 2)


if __name__ == "__main__":
    with torch.no_grad():
        for part, error in tumbling_target(800).items():
            print(f"{part}: within 2e-3 after {settled(error, 2e-3, 0.05):.1f} s;", end=" ")
            print(f"at most {error[499:].max():.1e} from 25 to 40 s")
        error, turn = circling_point(400)
        print(f"end effector: at most {error.max():.4f} m;", end=" ")
        print(f"within 0.01 m after {settled(error, 0.01, 0.1):.1f} s;")
        print(f"at most {error[49:].max():.4f} m from 5 to 40 s. The base turns by {turn.max():.3f}°.")
