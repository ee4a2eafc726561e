"""Every link's Newton-Euler equation and every joint's constraint, as one saddle-point system.

With V a link's twist in its own frame, N its dual inertia and ˢ the swap:

    N V̇ˢ + V × N Vˢ = external wrench + its joint's wrench - its children's joints' wrenches
    Λ (V̇ - X V̇_parent - V × V_joint) = 0

X moves the parent's twist to the link's frame, and Λ selects the directions that the joint holds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.geometry import dual_quaternion
from koopnet.systems.multibody._screws import apply, cross, cross_momentum, dual_inertia, swap
from koopnet.systems.multibody.tree import LinkMotion, Tree


@dataclass(frozen=True)
class Solution:
    """What `Multibody.solve` finds. Each array has the batch shape of the state.

    Attributes:
        acceleration: The derivative of the base rate, base velocity and joint rates, shape (..., D).
        link_accelerations: By link, the derivative (..., 6) of its (rate, velocity) in its own frame.
        reactions: By joint, the whole (force, torque) (..., 6) of the parent on the child, in the child's
            frame and about its origin. Along the free directions, that is the joint's effort.
        efforts: By joint, its effort (..., d). For a locked or prescribed joint, the one that it needs.
        u: The input with each prescribed acceleration replaced by its effort. It gives the same motion
            in the robot with no joint prescribed.
        matrix: The system's symmetric matrix, over link accelerations and then held directions.
    """

    acceleration: Array
    link_accelerations: dict[str, Array]
    reactions: dict[str, Array]
    efforts: dict[str, Array]
    u: Array
    matrix: Array


class Unknowns(NamedTuple):
    """`Solution` by position: (B, D), (B, L, 6), (B, L, 6) with the base's input first, and the matrix."""

    acceleration: Tensor
    link_accelerations: Tensor
    reactions: Tensor
    matrix: Tensor


def own_twists(motion: LinkMotion) -> Tensor:
    """Each link's twist (L, 6, B) in its own frame."""
    return dual_quaternion.transform(dual_quaternion.conjugate(motion.poses.mT), motion.twists.mT).mT


def solve(
    tree: Tree,
    moments: Tensor,
    positions: Tensor,
    velocities: Tensor,
    commands: Tensor,
    given: Tensor,
    wrenches: Tensor | None,
) -> Unknowns:
    """The accelerations and reactions.

    Args:
        tree: The robot.
        moments: The links' second moments in their own frames, shape (L, 4, 4).
        positions: The joints', shape (P, B).
        velocities: The base's twist and the joint rates, shape (D, B).
        commands: Efforts, shape (B, D); or accelerations, where `given` (D,) is 1.
        wrenches: Outside (force, torque) on each link in its own frame, shape (L, B, 6).
    """
    links, inertias = len(moments), dual_inertia(moments.reshape(-1, 16, 1))
    twists, relative = own_twists(tree.motion(positions, velocities)), _relative_twists(tree, positions)
    base = torch.eye(6).to(twists)
    free = _by_link(torch.cat([base, tree.free.to(base)]), [0] * 6 + tree.movers.tolist(), links)
    holders = [link for link, rows in enumerate(tree.held, 1) for _ in rows]
    held = _by_link(torch.cat([base[:0], *(rows.to(base) for rows in tree.held)]), holders, links)
    held = torch.cat([held, free[given > 0]])

    drift = cross(twists, (free.T @ velocities).unflatten(0, (links, 6))).flatten(0, 1).T
    applied = -cross_momentum(twists, apply(inertias, twists))
    applied = applied if wrenches is None else applied + swap(wrenches).mT
    actuated, constraints = (commands * (1 - given)) @ free, held @ relative
    mass = torch.block_diag(*inertias[..., 0]).expand(len(commands), -1, -1)
    lower = torch.nn.functional.pad(constraints, (0, len(held)))
    matrix = torch.cat([torch.cat([mass, constraints.mT], -1), lower], -2)
    forces = applied.flatten(0, 1).T + (actuated[:, None] @ relative)[:, 0]
    right = torch.cat([forces, (drift + (commands * given) @ free) @ held.T], -1)
    rates, multipliers = torch.linalg.solve(matrix, right[..., None])[..., 0].tensor_split([6 * links], -1)
    reactions = swap((actuated - multipliers @ held).unflatten(-1, (links, 6)))
    acceleration = ((relative @ rates[..., None])[..., 0] - drift) @ free.T
    return Unknowns(acceleration, rates.unflatten(-1, (links, 6)), reactions, matrix)


def _relative_twists(tree: Tree, positions: Tensor) -> Tensor:
    """The matrix (B, 6 L, 6 L) from the links' twists to each one's twist less its parent's."""
    links = len(tree.parents)
    eye = torch.eye(6 * links).to(positions)
    inverse = dual_quaternion.conjugate(tree.local_poses(positions).mT)
    to_child = dual_quaternion.transform(inverse[:, :, None], eye[:6, :6])
    parent = eye[tree.parents, :links].fill_diagonal_(0)
    return eye - torch.einsum("cbji,cp->bcipj", to_child, parent).flatten(3).flatten(1, 2)


def _by_link(directions: Tensor, owners: list[int], links: int) -> Tensor:
    """Directions (K, 6), each placed in the columns of its link: shape (K, 6 L)."""
    return (torch.eye(links).to(directions)[owners].unsqueeze(-1) * directions.unsqueeze(-2)).flatten(1)
