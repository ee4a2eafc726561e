"""How far functions stray from φ(t) = exp(λt) φ(0) along trajectories. No derivative is estimated."""

from typing import Self

import torch
from torch import Tensor

from koopnet.data import Trajectories, Windows
from koopnet.errors import DataError

_LONGEST = 1000
_MOST_ROWS = 50_000
_NEIGHBOURS = 7
_WHITE = 0.2


def spread(values: Tensor) -> Tensor:
    """Values (W, T + 1, p) as rows (N, p), less their mean."""
    rows = values.flatten(0, 1)
    return rows - rows.mean(0)


class Drift:
    """Compares values on windows with the exponential that fits each window best.

    What inputs do is fitted too, and discounted, as far as it is linear in u and in u ⊗ x. That is exact for
    a quadratic function of states that the inputs push directly.

    Attributes:
        forcing: Those regressors at the middle of each step, shape (W, T, q). Without inputs, q is 0.
        motion: How much the state moves within a window, as a share of how much it varies in all.
    """

    def __init__(self, windows: Windows, dt: float) -> None:
        self.x, self.dt = windows.x, dt
        self.times = dt * torch.arange(self.x.shape[1]).to(self.x)
        middle = torch.nn.functional.pad((self.x[:, 1:] + self.x[:, :-1]) / 2, (1, 0), value=1.0)
        used = windows.u[..., (windows.u != 0).flatten(0, 1).any(0)]
        self.forcing = (used.unsqueeze(-1) * middle.unsqueeze(-2)).flatten(-2)
        within, overall = self.x.var(1, correction=0).mean(0), spread(self.x).square().mean(0)
        moving = within > 1e-24 * self.x.square().mean((0, 1))
        if not moving.any():
            raise DataError(
                "The state never moves, so every function of it is constant. Give data that does."
            )
        self.motion = float((within / overall)[moving].mean().sqrt())

    @classmethod
    def on(cls, data: Trajectories, horizon: int | None = None) -> Self:
        """On windows end to end. The default horizon is a typical episode, up to 1,000 steps."""
        if horizon is None:
            horizon = max(1, min(_LONGEST, int(data.lengths.median()) - 1))
        windows = data.windows(horizon, horizon, most=max(32, _MOST_ROWS // max(horizon, 1)))
        return cls(windows, data.signature.dt)

    def residuals(self, values: Tensor, eigenvalue: complex, weights: Tensor | None = None) -> Tensor:
        """What neither the exponential nor the inputs explain of values (W, T + 1, p), as rows (N, p).

        `weights` (W, T + 1, 1) multiply the samples.
        """
        rate, scale = eigenvalue if eigenvalue.imag else eigenvalue.real, 1.0 if weights is None else weights
        mode = scale * torch.exp(rate * (self.times - self.times[-1] * (eigenvalue.real > 0)))[:, None]
        dtype = torch.promote_types(mode.dtype, values.dtype)
        mode = (mode / mode.norm(dim=-2, keepdim=True)).to(dtype)

        def off_mode(series: Tensor) -> Tensor:
            series = scale * series.to(dtype)
            return (series - mode * (mode.mH @ series)).flatten(0, 1)

        rows = off_mode(values)
        if not self.forcing.shape[-1]:
            return rows
        responses = off_mode(self._responses(rate))
        basis, strengths, _ = torch.linalg.svd(
            responses / responses.norm(dim=0).clamp(min=1e-300), full_matrices=False
        )
        basis = basis[:, strengths > 1e-8 * strengths[0]]
        return rows - basis @ (basis.mH @ rows)

    def _responses(self, rate: complex) -> Tensor:
        """Solutions of dr/dt = λr + forcing, shape (W, T + 1, q), run in the direction that is stable."""
        backwards = rate.real > 0
        factor = torch.exp((-rate if backwards else rate) * self.times[1])
        forcing = self.forcing.flip(1) if backwards else self.forcing
        responses = [torch.zeros_like(forcing[:, 0]) * factor]
        for push in forcing.unbind(1):
            responses.append(factor * responses[-1] + push)
        return torch.stack(responses[::-1] if backwards else responses, 1)

    def weights(self, values: Tensor, eigenvalue: complex) -> Tensor:
        """Weights (W, T + 1, 1) that even out the noise of one function (W, T + 1), judged locally."""
        squares = self.residuals(values.unsqueeze(-1), eigenvalue).abs().square().reshape(len(values), 1, -1)
        local = torch.nn.functional.avg_pool1d(squares, 2 * _NEIGHBOURS + 1, 1, _NEIGHBOURS, False, False)
        return (1 + 10 * local / local.median().clamp(min=1e-300)).rsqrt().clamp(min=1e-3).mT

    def is_noise(self, values: Tensor, eigenvalue: complex) -> bool:
        """Whether the residuals of one function (W, T + 1) are white, as sensor noise is and drift is not."""
        rows = self.residuals(values.unsqueeze(-1), eigenvalue, self.weights(values, eigenvalue))
        rows = rows.reshape(values.shape)
        return bool(
            (rows[:, 1:] * rows[:, :-1].conj()).real.mean().abs() < _WHITE * rows.abs().square().mean()
        )

    def error(self, values: Tensor, eigenvalue: complex) -> Tensor:
        """The drift of one function (W, T + 1): 0 for an eigenfunction, and about 1 for a typical function.

        It is the RMS residual, over the function's standard deviation, over `motion`.
        """
        column = values.unsqueeze(-1)
        error = self.residuals(column, eigenvalue).norm() / spread(column).norm() / self.motion
        return error.nan_to_num(nan=torch.inf, posinf=torch.inf)
