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
from koopnet.systems.multibody._screws import adjoint, apply, cross, swap
from koopnet.systems.multibody.tree import Motion, Tree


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


def own_twists(motion: Motion) -> Tensor:
    """Each link's twist (L, B, 6) in its own frame."""
    return dual_quaternion.transform(dual_quaternion.conjugate(motion.poses), motion.twists)


def solve(
    tree: Tree,
    inertias: Tensor,
    positions: Tensor,
    velocities: Tensor,
    commands: Tensor,
    given: Tensor,
    wrenches: Tensor | None,
) -> Unknowns:
    """`commands` (B, D) are efforts, or accelerations where `given` (D,) is 1; `wrenches` are (L, B, 6)."""
    batch, links = len(positions), len(tree.parents)
    twists = own_twists(tree.motion(positions, velocities)).transpose(0, 1)
    relative = _relative_twists(tree, positions)
    free = _by_link(tree.free, tree.movers.tolist(), links).to(twists)
    held_links = [link for link, rows in enumerate(tree.held, 1) for _ in rows]
    held = _by_link(torch.cat([tree.free[:0].cpu(), *tree.held]), held_links, links).to(twists)
    held = torch.cat([held, free[given > 0]])

    drift = cross(twists, (velocities @ free).unflatten(-1, (links, 6))).flatten(1)
    applied = -cross(twists, apply(inertias, swap(twists)))
    applied = applied if wrenches is None else applied + wrenches.transpose(0, 1)
    actuated = (commands * (1 - given)) @ free
    # Rows are swapped to (torque, force), which makes the matrix symmetric.
    mass = torch.block_diag(*inertias.roll((3, 3), (-2, -1))).expand(batch, -1, -1)
    constraints = held @ relative
    lower = torch.nn.functional.pad(constraints, (0, len(held)))
    matrix = torch.cat([torch.cat([mass, constraints.mT], -1), lower], -2)
    right = [
        swap(applied).flatten(1) + apply(relative.mT, actuated),
        (drift + (commands * given) @ free) @ held.T,
    ]
    found = torch.linalg.solve_ex(matrix, torch.cat(right, -1).unsqueeze(-1)).result.squeeze(-1)
    rates, multipliers = found.tensor_split([6 * links], -1)
    reactions = swap((actuated - multipliers @ held).unflatten(-1, (links, 6)))
    acceleration = (apply(relative, rates) - drift) @ free.T
    return Unknowns(acceleration, rates.unflatten(-1, (links, 6)), reactions, matrix)


def _relative_twists(tree: Tree, positions: Tensor) -> Tensor:
    """The matrix (B, 6 L, 6 L) from the links' twists to each one's twist less its parent's."""
    links = len(tree.parents)
    to_child = adjoint(dual_quaternion.conjugate(tree.local_poses(positions)))
    parent = torch.eye(links).to(positions)[tree.parents].fill_diagonal_(0)
    moved = torch.einsum("cbij,cp->bcipj", to_child, parent).reshape(len(positions), 6 * links, 6 * links)
    return torch.eye(6 * links).to(positions) - moved


def _by_link(directions: Tensor, owners: list[int], links: int) -> Tensor:
    """Directions (K, 6), each placed in the columns of its link: shape (K, 6 L)."""
    return (torch.eye(links).to(directions)[owners].unsqueeze(-1) * directions.unsqueeze(-2)).flatten(1)
