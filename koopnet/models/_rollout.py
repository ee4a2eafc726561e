"""Rollouts of a linear system in few, large matrix products."""

import math

import torch
from torch import Tensor

_CALL = 1e5  # the cost of one call of torch, in multiplications


def linear_rollout(K: Tensor, z: Tensor, u: Tensor, outputs: int) -> Tensor:
    """The first `outputs` components of z_1 to z_T, for z⁺ = K (z, u), z (..., p) and u (..., T, m).

    One product advances a block of L steps. L balances the T / L of those against the L that prepare them.
    """
    p, (steps, m) = len(K), u.shape[-2:]
    if steps == 0:
        return z.new_zeros(*u.shape[:-1], outputs)
    length = max(1, int(math.sqrt(steps * min(1, (z.numel() * p + _CALL) / (p**3 + _CALL)))))
    A, B = K.tensor_split([p], -1)
    reach, seen = K, [K[:outputs]]  # `reach` takes (z_0, u_0, ..., u_k) to z_(k+1)
    for _ in range(length - 1):
        reach = torch.cat([A @ reach, B], -1)
        seen.append(reach[:outputs])
    observe = torch.cat([torch.nn.functional.pad(rows, (0, reach.shape[1] - rows.shape[1])) for rows in seen])

    blocks = -(-steps // length)
    inputs = torch.nn.functional.pad(u, (0, 0, 0, blocks * length - steps))
    first, *others = inputs.reshape(*u.shape[:-2], blocks, length * m).unbind(-2)
    starts = [torch.cat([z, first], -1)]
    for held in others:
        starts.append(torch.cat([starts[-1] @ reach.T, held], -1))
    return (
        (torch.stack(starts, -2) @ observe.T).unflatten(-1, (length, outputs)).flatten(-3, -2)[..., :steps, :]
    )
