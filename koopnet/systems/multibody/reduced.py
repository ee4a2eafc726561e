"""The Newton-Euler system projected onto the free directions, where the reactions drop out: H a + c = τ."""

from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.systems.multibody._screws import apply, cross, swap
from koopnet.systems.multibody.tree import Motion, Tree, gather, pick

_BLOCKS = torch.block_diag(*torch.ones(2, 3, 3, dtype=torch.float64))


class MassMatrix(NamedTuple):
    """H (B, D, D), and the size (B, D) of the terms that were summed for its diagonal."""

    matrix: Tensor
    scale: Tensor

    def holding(self, given: Tensor) -> "MassMatrix":
        """With the identity in the rows and columns where `given` (D,) is 1."""
        free = 1 - given
        return MassMatrix(self.matrix * (free[:, None] * free) + given.diag(), self.scale * free + given)

    def factor(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor, and whether (B, 1) H is singular to within rounding."""
        factor, failed = torch.linalg.cholesky_ex(self.matrix)
        pivots = factor.detach().diagonal(dim1=-2, dim2=-1).square()
        lost = pivots <= 4 * torch.finfo(factor.dtype).eps * self.scale
        return factor, lost.any(-1, keepdim=True) | (failed > 0)[:, None]


def in_base_frame(inertias: Tensor, motion: Motion) -> Tensor:
    """The links' dual inertias (L, 6, 6), moved to the base's frame: shape (L, B, 6, 6)."""
    adjoints = motion.adjoints
    return (adjoints.flatten(1, 2) @ inertias).view_as(adjoints) @ adjoints.mT


def mass_matrix(tree: Tree, motion: Motion, inertias: Tensor) -> MassMatrix:
    """H, from the inertia of all that each freedom moves. `inertias` are in the base's frame."""
    composite, screws = gather(tree.moved_by.T, inertias), swap(motion.screws)
    momenta = apply(composite, screws)
    half = momenta.transpose(0, 1) @ screws.permute(1, 2, 0) * tree.leads.to(screws)
    traces = composite.detach().diagonal(dim1=-2, dim2=-1) @ _BLOCKS.to(screws)
    return MassMatrix(half + half.mT, (traces * screws.detach().square()).sum(-1).T)


def bias(tree: Tree, motion: Motion, inertias: Tensor, wrenches: Tensor | None) -> Tensor:
    """c (B, D): the efforts that keep every velocity constant, against `wrenches` (L, B, 6) on the links."""
    drift = gather(tree.moved_by, cross(pick(motion.twists, tree.movers), motion.shares))
    needed = apply(inertias, swap(drift)) + cross(motion.twists, apply(inertias, swap(motion.twists)))
    if wrenches is not None:
        needed = needed - apply(motion.adjoints, wrenches)
    return (swap(motion.screws) * gather(tree.moved_by.T, needed)).sum(-1).T


def accelerations(mass: MassMatrix, bias: Tensor, commands: Tensor, given: Tensor | None) -> Tensor:
    """a (B, D), or NaN where H is singular. `commands` are efforts, or accelerations where `given` is 1."""
    right = commands - bias
    if given is not None:
        right = torch.where(given > 0, commands, right - apply(mass.matrix, commands * given))
        mass = mass.holding(given)
    factor, singular = mass.factor()
    return torch.cholesky_solve(right.unsqueeze(-1), factor).squeeze(-1).masked_fill(singular, torch.nan)
