"""A model's Jacobians along a trajectory, and its equilibria."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.control._algebra import identity, transpose, zeros
from koopnet.control.objective import Objective
from koopnet.models import Model

_NEWTON_STEPS = 6
_STATE_DAMPING, _INPUT_DAMPING = 1e-8, 1e-12


def smooth_step(model: Model, points: Tensor) -> Tensor:
    """`model.step` of (x, u) side by side, (..., n + m), without its choice between q and -q.

    That choice is a jump at a half turn, so it is made before differentiating. x may be off the manifold.
    """
    x, u = points.to(model._like).tensor_split([model.layout.size], -1)
    return model.layout.project(model.advance(model.layout.project(x), u)).to(points)


def differentiate(function: Callable[[Array], Array], points: Array, step: float) -> tuple[Array, Array]:
    """Values (..., k) and Jacobians (..., k, d) at points (..., d), by forward differences in one call."""
    size = points.shape[-1]
    offsets = zeros(points, size + 1, size)
    offsets[1:] = identity(points, size)
    widths = step * (1 + abs(points))
    values = function(points[..., None, :] + offsets * widths[..., None, :])
    return values[..., 0, :], transpose((values[..., 1:, :] - values[..., :1, :]) / widths[..., None])


def difference_step(model: Model) -> float:
    """The relative step that balances truncation against rounding, in the model's precision."""
    return 2 * torch.finfo(model._like.dtype).eps ** 0.5


def linearise(model: Model, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The next states (..., n), and their Jacobians A (..., n, n) and B (..., n, m), at x and u."""
    signs = torch.cat([model.layout.signs(x), torch.ones_like(u)], -1)
    points, n = torch.cat([x, u], -1) * signs, x.shape[-1]
    following, jacobian = differentiate(lambda p: smooth_step(model, p), points, difference_step(model))
    jacobian = jacobian * signs[..., :n, None] * signs[..., None, :]
    return following * signs[..., :n], jacobian[..., :n], jacobian[..., n:]


class Equilibrium(NamedTuple):
    """A state x (n,) and the input u (m,) that holds it.

    If d is added to every next state, they move by `response` d, where `response` has shape (n + m, n).
    """

    x: Array
    u: Array
    response: Array


def equilibrium(model: Model, objective: Objective) -> Equilibrium:
    """The input, and the unweighted components, that come nearest to holding the weighted ones on target."""
    x, n = objective.target.double() * model.layout.signs(objective.target), model.layout.size
    u, free = x.new_zeros(len(model.signature.inputs)), (objective.weights == 0).to(x)
    cheapness = objective.R().diag().to(x) ** -0.5
    damping = torch.cat([torch.full_like(x, _STATE_DAMPING), torch.full_like(u, _INPUT_DAMPING)]).diag()
    for _ in range(_NEWTON_STEPS):
        following, A, B = linearise(model, x, u)
        scale = torch.cat([free, cheapness / (B * cheapness).norm().clamp(min=1e-100)])
        J = torch.cat([A - identity(A, n), B], -1) * scale
        response = -scale[:, None] * torch.linalg.solve(J.T @ J + damping, J.T)
        change = response @ (following - x)
        x, u = model.layout.project(x + change[:n]), u + change[n:]
        if (change.abs() <= 1e-9 * (1 + torch.cat([x, u]).abs())).all():
            break
    return Equilibrium(x, u, response)
