"""The Newton-Euler system projected onto the free directions, where the reactions drop out: H a + c = τ.

There are D = 6 + F equations: the base's (torque, force), and then the joints' efforts.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.systems.multibody._screws import apply, cross, cross_momentum, dual_inertia
from koopnet.systems.multibody.tree import LinkMotion, Tree, gather, pick

_TRACES = torch.block_diag(*torch.ones(2, 3, 3)).diag_embed().flatten(1).double()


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


def mass_matrix(tree: Tree, motion: LinkMotion, moments: Tensor) -> MassMatrix:
    """H, from the inertia of all that each freedom carries. `moments` (L, 16, B) are in the base's frame."""
    composite, screws = dual_inertia(gather(tree.carries, moments)), motion.screws
    momenta = apply(composite[1:], screws)
    half = torch.einsum("kib,jib->kjb", momenta, screws) * tree.leads.to(screws).unsqueeze(-1)
    base = torch.cat([composite[0], momenta.transpose(0, 1)], 1)
    matrix = torch.cat([base, torch.cat([momenta, half + half.transpose(0, 1)], 1)])
    traces = _TRACES.to(screws).expand(len(composite), -1, -1).bmm(composite.detach().flatten(1, 2))
    scale = torch.cat([traces[0], (traces[1:] * screws.detach().square()).sum(1)])
    return MassMatrix(matrix.permute(2, 0, 1), scale.T)


def bias(tree: Tree, motion: LinkMotion, moments: Tensor, wrenches: Tensor | None) -> Tensor:
    """c (B, D): what keeps the velocities constant. `wrenches` (L, 6, B) are swapped, in the base frame."""
    inertias, twists = dual_inertia(moments), motion.twists
    drift = gather(tree.moved_by, cross(pick(twists, tree.movers), motion.shares))
    needed = apply(inertias, drift) + cross_momentum(twists, apply(inertias, twists))
    carried = gather(tree.carries, needed if wrenches is None else needed - wrenches)
    return torch.cat([carried[0], (motion.screws * carried[1:]).sum(1)]).T


def accelerations(mass: MassMatrix, bias: Tensor, commands: Tensor, given: Tensor | None) -> Tensor:
    """a (B, D), or NaN where H is singular. `commands` are efforts, or accelerations where `given` is 1."""
    right = commands - bias
    if given is not None:
        right = torch.where(given > 0, commands, right - (mass.matrix * (commands * given)[:, None]).sum(-1))
        mass = mass.holding(given)
    factor, singular = mass.factor()
    return torch.cholesky_solve(right.unsqueeze(-1), factor).squeeze(-1).masked_fill(singular, torch.nan)
