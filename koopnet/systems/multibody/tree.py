"""A robot's tree as tensors, and its kinematics. Links lie on the first axis and the batch on the second.

Sums over a link's ancestors or descendants are products with a matrix of ones, so the number of torch calls
hardly depends on the number of links.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopnet.geometry import dual_quaternion
from koopnet.systems.multibody import _screws
from koopnet.systems.multibody.description import Robot
from koopnet.systems.multibody.joints import JointPoses, directions


class Motion(NamedTuple):
    """The links relative to the base, all in the base's frame.

    Attributes:
        poses: Shape (L, B, 8).
        adjoints: The same as matrices on dual vectors, shape (L, B, 6, 6).
        screws: The twist that a unit of each velocity gives, shape (D, B, 6).
        shares: The twist that each velocity gives now, shape (D, B, 6).
        twists: Each link's twist relative to the reference frame, shape (L, B, 6).
    """

    poses: Tensor
    adjoints: Tensor
    screws: Tensor
    shares: Tensor
    twists: Tensor


class Tree(nn.Module):
    """L links with D degrees of freedom, of which the first six are the base's twist.

    Attributes:
        parents: The parent of each link. The base is its own.
        movers: The link whose joint has each freedom, shape (D,).
        free: Each freedom's direction in that link's frame, shape (D, 6).
        held: The directions that each joint holds, in its child's frame, each (6 - d, 6).
        above: 1 where link j is link i or an ancestor of it, shape (L, L).
        moved_by: 1 where freedom k moves link i, shape (L, D).
        leads: 1 where freedom j moves the link of freedom k, or ½ if they share a joint, shape (D, D).
    """

    movers: Tensor
    free: Tensor
    above: Tensor
    moved_by: Tensor
    leads: Tensor
    jumps: Tensor

    def __init__(self, robot: Robot) -> None:
        super().__init__()
        joints, index = list(robot.joints.values()), {name: i for i, name in enumerate(robot.link_names)}
        self.parents = [0, *(index[joint.parent] for joint in joints)]
        self.joint_poses = JointPoses(joints) if joints else None
        split = [directions(joint) for joint in joints]
        free, self.held = [torch.eye(6).double(), *(pair[0] for pair in split)], [pair[1] for pair in split]
        movers = torch.tensor([link for link, twists in enumerate(free) for _ in twists])

        jump, jumps, above = torch.tensor(self.parents), [], torch.eye(len(index), dtype=torch.bool)
        above[:, 0] = True
        while jump.any():  # each jump reaches twice as far towards the base as the last
            jumps.append(jump.tolist())
            above, jump = above | above[jump], jump[jump]
        related = above[movers][:, movers].double()
        for name, value in {
            "movers": movers,
            "free": torch.cat(free),
            "above": above.double(),
            "moved_by": above[:, movers].double(),
            "leads": related - related * related.T / 2,
            "jumps": torch.tensor(jumps, dtype=torch.long),
        }.items():
            self.register_buffer(name, value, persistent=False)

    def local_poses(self, positions: Tensor) -> Tensor:
        """Each link's pose (L, B, 8) in its parent's frame, for joint positions (B, P)."""
        base = positions.new_zeros(1, len(positions), 8)
        base[..., 0] = 1
        return base if self.joint_poses is None else torch.cat([base, self.joint_poses(positions)])

    def motion(self, positions: Tensor, velocities: Tensor) -> Motion:
        """For joint positions (B, P), and the base's twist and joint rates (B, D)."""
        poses = self.local_poses(positions)
        for jump in self.jumps:
            poses = dual_quaternion.multiply(pick(poses, jump), poses)
        adjoints = _screws.adjoint(poses)
        screws = pick(adjoints, self.movers).flatten(1, 2) @ self.free.to(poses).unsqueeze(-1)
        screws = screws.reshape(len(self.free), -1, 6)
        shares = screws * velocities.T.unsqueeze(-1)
        return Motion(poses, adjoints, screws, shares, gather(self.moved_by, shares))


def pick(values: Tensor, links: Tensor) -> Tensor:
    """The entries of the first axis at these indices."""
    return values.index_select(0, links.to(values.device))


def gather(ones: Tensor, values: Tensor) -> Tensor:
    """For each row of a matrix of ones, the sum of those entries of the first axis."""
    return (ones.to(values) @ values.flatten(1)).reshape(len(ones), *values.shape[1:])
