"""A model's Jacobians along a trajectory, and its equilibria."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from koopnet._arrays import Array
from koopnet.control.objective import Objective
from koopnet.models import Model
from koopnet.models.delay_line import DelayLine
from koopnet.solvers.algebra import identity, transpose, zeros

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


def _with_steady_past(model: Model) -> Tensor:
    """The matrix that sets the delays in (x, u), if there are any, to the present values."""
    memory, n = DelayLine(model.signature), model.layout.size
    tie = torch.eye(n + len(model.signature.inputs), dtype=torch.float64)
    tie[:n] = memory.settled(tie[:, :n], tie[:, n:]).T
    return tie


def equilibrium(model: Model, objective: Objective) -> Equilibrium:
    """The input, and the unweighted components, that come nearest to holding the weighted ones on target.

    A model of noisy data has no exact equilibrium, and a slightly nearer one may need a wild input. So inputs
    are drawn to the middle of their training range, as strongly as the misfit that no input can remove.
    """
    x, n = objective.target.double() * model.layout.signs(objective.target), model.layout.size
    free, cheapness = (objective.weights == 0).to(x), objective.R().diag().to(x) ** -0.5
    u, middle, spread = (
        torch.zeros_like(cheapness),
        torch.zeros_like(cheapness),
        torch.full_like(cheapness, torch.inf),
    )
    if (seen := model.info.get("range", {}).get("")) is not None:
        low, high = seen.to(x)
        middle, spread = (low + high) / 2, ((high - low) / 6).clamp(min=1e-30)
        u = torch.where((low <= 0) & (high >= 0), u, middle)

    tie = _with_steady_past(model).to(x)
    x = tie[:n] @ torch.cat([x, u])
    damping = torch.cat([torch.full_like(x, _STATE_DAMPING), torch.full_like(u, _INPUT_DAMPING)]).diag()
    for _ in range(_NEWTON_STEPS):
        following, A, B = linearise(model, x, u)
        J = torch.cat([A - identity(A, n), B], -1) @ tie
        unit = cheapness / (J[:, n:] * cheapness).norm().clamp(min=1e-30)
        scale, drift = torch.cat([free, unit]), following - x
        J = J * scale
        normal = J.T @ J + damping
        misfit = (drift - J @ torch.linalg.solve(normal, J.T @ drift)).square().sum()
        prior = pad(misfit * (unit / spread) ** 2, (n, 0))
        inverse = -(tie * scale) @ torch.linalg.inv(normal + prior.diag())
        change = inverse @ (J.T @ drift + prior * pad((u - middle) / unit, (n, 0)))
        x, u = model.layout.project(x + change[:n]), u + change[n:]
        if (change.abs() <= 1e-9 * (1 + torch.cat([x, u]).abs())).all():
            break
    return Equilibrium(x, u, inverse @ J.T)
