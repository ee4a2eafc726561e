"""A robot's tree as tensors, and its kinematics, on stacks of shape (links, components, batch).

Sums over a link's ancestors or descendants are products with a matrix of ones, so the number of torch calls
hardly depends on the number of links.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopnet.systems.multibody import _screws
from koopnet.systems.multibody.description import Joint, Robot
from koopnet.systems.multibody.joints import JointPoses, directions


class LinkMotion(NamedTuple):
    """The links, in the base's frame.

    Attributes:
        poses: Shape (L, 8, B).
        squares: The products of their components, shape (L, 32, B).
        screws: The twist that a unit of each joint rate gives, shape (F, 6, B).
        shares: The twist that each joint rate gives now, shape (F, 6, B).
        twists: Each link's twist relative to the reference frame, shape (L, 6, B).
    """

    poses: Tensor
    squares: Tensor
    screws: Tensor
    shares: Tensor
    twists: Tensor


class Tree(nn.Module):
    """L links, the first of them the base, and joints with F degrees of freedom in all.

    Attributes:
        parents: The parent of each link. The base is its own.
        movers: The child of the joint that has each freedom, shape (F,).
        free: Each freedom's direction in that link's frame, shape (F, 6).
        held: For each joint, the other directions, shape (6 - d, 6).
        moved_by: 1 where freedom k moves link i, shape (L, F).
        carries: 1 for the links that move with the base, and then with each freedom, shape (1 + F, L).
        leads: 1 where freedom j moves the link of freedom k, but ½ if they share a joint, shape (F, F).
    """

    movers: Tensor
    free: Tensor
    moved_by: Tensor
    carries: Tensor
    leads: Tensor
    _jumps: Tensor
    _screws: Tensor

    def __init__(self, robot: Robot) -> None:
        super().__init__()
        joints, index = list(robot.joints.values()), {name: i for i, name in enumerate(robot.link_names)}
        self.parents = [0, *(index[joint.parent] for joint in joints)]
        self.local_poses = JointPoses([Joint(type="fixed", parent="base", child="base"), *joints])
        split = [directions(joint) for joint in joints]
        self.held = [held for _, held in split]
        free = torch.cat([torch.zeros(0, 6, dtype=torch.float64), *(twists for twists, _ in split)])
        movers = torch.tensor([link for link, pair in enumerate(split, 1) for _ in pair[0]], dtype=torch.long)

        jump, jumps, above = torch.tensor(self.parents), [], torch.eye(len(index), dtype=torch.bool)
        while jump.any():  # each jump reaches twice as far towards the base as the last
            jumps.append(jump.tolist())
            above, jump = above | above[jump], jump[jump]
        moved_by = above[:, movers].double()
        related = moved_by[movers]
        for name, value in {
            "movers": movers,
            "free": free,
            "moved_by": moved_by,
            "carries": nn.functional.pad(moved_by.T, (0, 0, 1, 0), value=1.0),
            "leads": related - related * related.T / 2,
            "_jumps": torch.tensor(jumps, dtype=torch.long),
            "_screws": _screws.transform_table(free),
        }.items():
            self.register_buffer(name, value, persistent=False)

    def motion(self, positions: Tensor, velocities: Tensor) -> LinkMotion:
        """For joint positions (P, B), and the base's twist and the joint rates (6 + F, B)."""
        poses = self.local_poses(positions)
        for jump in self._jumps:
            poses = _screws.multiply(pick(poses, jump), poses)
        squares = _screws.squares(poses)
        screws = self._screws.to(poses).bmm(pick(squares, self.movers))
        shares = screws * velocities[6:, None]
        return LinkMotion(poses, squares, screws, shares, velocities[:6] + gather(self.moved_by, shares))


def pick(values: Tensor, links: Tensor) -> Tensor:
    """The entries of the first axis at these indices."""
    return values.index_select(0, links.to(values.device))


def gather(ones: Tensor, values: Tensor) -> Tensor:
    """For each row of a matrix of ones, the sum of those entries of the first axis."""
    return ones.to(values).mm(values.flatten(1)).view(len(ones), *values.shape[1:])
