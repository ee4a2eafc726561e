"""Rollouts of a linear system in few, large matrix products."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from koopnet._arrays import pad_steps

_CALL = 1e5  # the cost of one call of torch, in multiplications


def linear_rollout(K: Tensor, z: Tensor, u: Tensor, outputs: int) -> Tensor:
    """The first `outputs` components of z_1 to z_T, for z⁺ = K (z, u), z (..., p) and u (..., T, m).

    One product advances a block of L steps. L balances the T / L of those against the work of preparing them.
    """
    p, (*batch, steps, m) = len(K), u.shape
    if steps == 0:
        return z.new_zeros(*batch, 0, outputs)
    balanced = math.sqrt(steps * min(1, (z.numel() * p + _CALL) / (p**3 + _CALL)))
    length, seen, reach = 1, K[:outputs], K  # from (z_0, u_0, ..., u_(L-1)) to every output, and to z_L
    while 2 * length <= balanced:
        later, reach = (torch.cat([rows[:, :p] @ reach, rows[:, p:]], 1) for rows in (seen, reach))
        length, seen = 2 * length, torch.cat([pad(seen, (0, length * m)), later])

    count, blocks = math.prod(batch), -(-steps // length)
    inputs = pad_steps(u, blocks * length - steps).reshape(count, blocks, length * m)
    starts, power = [z.reshape(count, p)], reach[:, :p].T
    for driven in inputs[:, :-1].transpose(0, 1) @ reach[:, p:].T:
        starts.append(torch.addmm(driven, starts[-1], power))
    path = torch.cat([torch.stack(starts, 1), inputs], -1) @ seen.T
    return path.reshape(*batch, blocks * length, outputs)[..., :steps, :]
