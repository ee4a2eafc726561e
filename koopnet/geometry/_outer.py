"""Every product of two vectors' components. Times a table, it is any bilinear map, in two calls of torch."""

from torch import Tensor

_MANY = 1024  # numbers, from which on torch's cost is per flop and not per call


def outer(a: Tensor, b: Tensor) -> Tensor:
    """a_i b_j, shape (..., I J), with j varying fastest."""
    if a.numel() >= _MANY and a.shape[:-1] == b.shape[:-1]:  # vectorise along the batch
        a, b = a.movedim(-1, 0).contiguous(), b.movedim(-1, 0).contiguous()
        return (a.unsqueeze(1) * b).flatten(0, 1).movedim(0, -1)
    return (a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)
