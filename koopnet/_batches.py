"""Products and joins along the last axis, for batches of any size.

torch vectorises along the axis that is innermost in memory. A state is too short for that to pay, so a large
batch is laid out innermost. The shapes are the usual ones either way.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_MANY = 1024  # from here on, torch's cost is per number and not per call


def outer(a: Tensor, b: Tensor) -> Tensor:
    """a_i b_j, shape (..., I J), with j varying fastest. Times a table, it is any bilinear map."""
    if a.numel() >= _MANY and a.shape[:-1] == b.shape[:-1]:
        a, b = a.movedim(-1, 0).contiguous(), b.movedim(-1, 0).contiguous()
        return (a.unsqueeze(1) * b).flatten(0, 1).movedim(0, -1)
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)


def join(pieces: Sequence[Tensor]) -> Tensor:
    """The pieces side by side on their last axis."""
    if pieces[0].ndim == 2 and pieces[0].shape[0] >= _MANY:
        return torch.cat([piece.T for piece in pieces]).T
    return torch.cat(list(pieces), -1)
