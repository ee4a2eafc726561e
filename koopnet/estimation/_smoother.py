"""The penalised fit for uniformly weighted data: a gain on each cosine, and boundary terms.

Cosines are level at both ends, whereas a higher-order penalty leaves a line free, or a parabola too. And a
sum of turns leans wholly on its two end samples, whose errors nothing cancels, so each gets a term of its
own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.estimation import _cosine
from koopnet.estimation._cosine import Grid
from koopnet.estimation._noise import Noise
from koopnet.estimation._penalty import Penalty


def smooth(
    grid: Grid, coefficients: Tensor, penalty: Penalty, noise: Noise, shrink: bool
) -> tuple[Tensor, Tensor]:
    """Values (n + 1, k) at the edges of the cells, and their variance (n + 1,) under `noise`.

    `coefficients` (n, k) are those of the means over cells. With `shrink`, the end terms count only as far as
    they stand out from the noise; without it the values are linear in the coefficients.
    """
    used = grid.modes_below(penalty.band)
    angle, loss = _cosine.angles(grid.cells, used), torch.from_numpy(penalty.losses(grid.frequencies[:used]))
    # From means over cells to values at their edges, as by a cubic spline: fourth order, without ringing.
    gain = (1 - loss) * 3 * (angle / 2).cos() / (2 + angle.cos())
    floor = torch.from_numpy(noise.at(grid.frequencies)) / grid.step
    values = _cosine.at_edges(gain[:, None] * coefficients[:used], grid.cells)
    spread = gain**2 * floor[:used] * _cosine.norms(grid.cells, used) ** 2 / 2
    ripple = torch.fft.fft(spread, grid.cells).real
    variance = spread.sum() + torch.cat([ripple, ripple[:1]])
    if penalty.order > 1:
        ends = EndTerms.of(grid, penalty)
        missed = ends.at_edges() - _cosine.at_edges(gain[:, None] * ends.coefficients[:used], grid.cells)
        change = missed @ (ends.extract @ coefficients)
        doubt = ((missed @ ((ends.extract * floor) @ ends.extract.T)) * missed).sum(-1)
        chance, size = change.shape[1] * float(doubt.sum()), float(change.detach().square().sum())
        values = values + (1 - chance / max(size, chance, 1e-300) if shrink else 1) * change
        variance = variance + doubt
    return values, variance.clamp(min=0)


@dataclass(frozen=True)
class EndTerms:
    """The error of the first sample and of the last, a line, and perhaps a parabola.

    Attributes:
        coefficients: Their cosine coefficients, shape (n, k). Those of the polynomials omit the mean.
        extract: Takes a rate's coefficients to the amount of each term that it holds, shape (k, n).
    """

    coefficients: Tensor
    extract: Tensor

    @classmethod
    def of(cls, grid: Grid, penalty: Penalty) -> "EndTerms":
        cells = grid.cells
        count = 2 if cells == 1 else 4 if penalty.order > 2 and cells > 4 else 3
        half = _cosine.angles(cells) / 2
        first = _cosine.norms(cells, cells) * half.cos()
        last = first * (1 - 2 * (torch.arange(cells) % 2))
        # A second difference multiplies each mode by -chord², and leaves of a parabola a spike at each end.
        squared_chord = 4 * half.sin() ** 2
        undo = torch.where(half > 0, 2 / cells / squared_chord, 0.0)
        terms = torch.stack([first, last, (last - first) * undo, 2 * (last + first) * undo][:count], -1)

        # Generalised least squares on what the penalty takes away. It assumes that diffusion and white noise
        # are equal at the half-gain frequency, which costs little when one of them is absent.
        loss = torch.from_numpy(penalty.losses(grid.frequencies))
        weights = loss.clamp(min=1e-12 * float(loss[-1])) / (grid.step**2 / penalty.alpha + squared_chord)
        weighted = terms * weights[:, None]
        prior = terms.new_tensor([1, 1, 1e-200, 1e-200][:count]).diag()
        return cls(terms, torch.linalg.inv(terms.T @ weighted + prior) @ weighted.T)

    def at_edges(self) -> Tensor:
        """What each term adds to the rate at the edges of the cells, shape (n + 1, k)."""
        cells, count = self.coefficients.shape
        x = torch.linspace(-1, 1, cells + 1, dtype=torch.float64)
        return torch.stack([0 * x, 0 * x, x, x**2 - 1 / 3][:count], -1)

    def polynomial(self, coefficients: Tensor) -> Tensor:
        """The part of a rate's coefficients (n, 3) that the line and the parabola account for."""
        return self.coefficients[:, 2:] @ (self.extract[2:] @ coefficients)
