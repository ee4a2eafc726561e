"""The cosine basis on n equal cells, and interpolation of uneven samples. Time is the first axis."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_EVEN = 1e-3  # the part of a step by which samples may be off the grid and still count as on it


def _along(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (like.ndim - 1))


def angles(cells: int, modes: int | None = None) -> Tensor:
    """The angle π j / n through which each mode turns in one cell."""
    return torch.arange(cells if modes is None else modes, dtype=torch.float64) * (math.pi / cells)


def norms(cells: int, modes: int) -> Tensor:
    """The factors that make the modes orthonormal over the cells."""
    result = torch.full((modes,), math.sqrt(2 / cells), dtype=torch.float64)
    result[0] = math.sqrt(1 / cells)
    return result


def sums(values: Tensor, modes: int) -> Tensor:
    """The sum over cells of the values times cos(π j (k + 1/2) / n), for j below `modes`, at most 2 n."""
    cells = len(values)
    spectrum = torch.fft.fft(torch.cat([values[::2], values[1::2].flip(0)]), dim=0)
    spectrum = spectrum[:modes] if modes <= cells else torch.cat([spectrum, spectrum[: modes - cells]])
    half = _along(angles(cells, modes) / 2, values)
    return spectrum.real * half.cos() + spectrum.imag * half.sin()


def analyse(values: Tensor) -> Tensor:
    """The orthonormal cosine coefficients of values on cells."""
    return sums(values, len(values)) * _along(norms(len(values), len(values)), values)


def at_edges(coefficients: Tensor, cells: int) -> Tensor:
    """The series with these orthonormal coefficients (modes, k), at the n + 1 edges of the cells."""
    scaled = coefficients.T * norms(cells, len(coefficients))
    return torch.stack([torch.fft.rfft(column, 2 * cells).real for column in scaled], -1)


@dataclass(frozen=True)
class Grid:
    """Equal cells over increasing times `t`: the samples' own steps, if those are equal."""

    t: np.ndarray
    cells: int
    even: bool

    @classmethod
    def over(cls, t: np.ndarray) -> "Grid":
        t, steps = t - t[0], len(t) - 1
        if np.abs(t * (steps / t[-1]) - np.arange(len(t))).max() <= _EVEN:
            return cls(t, steps, True)
        return cls(t, int(np.clip(round(t[-1] / np.median(np.diff(t))), steps, 2 * steps)), False)

    @property
    def duration(self) -> float:
        return float(self.t[-1])

    @property
    def step(self) -> float:
        return self.duration / self.cells

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(0, self.duration, self.cells + 1)

    @property
    def frequencies(self) -> np.ndarray:
        """Of each mode, in rad/s."""
        return np.arange(self.cells) * (math.pi / self.duration)

    def modes_below(self, frequency: float) -> int:
        return int(np.clip(math.ceil(frequency * self.duration / math.pi), 1, self.cells))

    def densities(self, amounts: Tensor, cubic: bool = True) -> Tensor:
        """The amount per second in each cell, from the amount in each step between samples."""
        if not self.even:
            total = torch.cat([torch.zeros_like(amounts[:1]), amounts.cumsum(0)])
            amounts = _interpolate(self.t, total, self.edges, cubic).diff(dim=0)
        return amounts / self.step

    def sample(self, values: Tensor, times: np.ndarray, cubic: bool = True) -> Tensor:
        """Values at the edges, interpolated to times since the first."""
        if self.even and len(times) == len(self.t) and np.array_equal(times, self.t):
            return values
        return _interpolate(self.edges, values, times, cubic)


def _interpolate(x: np.ndarray, y: Tensor, at: np.ndarray, cubic: bool) -> Tensor:
    """Straight lines, or cubics with the slopes of parabolas through three points."""
    index = (np.searchsorted(x, at, "right") - 1).clip(0, len(x) - 2)
    steps, rises = _along(torch.from_numpy(np.diff(x)), y), y.diff(dim=0)
    part = _along(torch.from_numpy(at - x[index]), y) / steps[index]
    line = y[index] + part * rises[index]
    if not cubic or len(x) < 3:
        return line
    # A secant over a step far shorter than its neighbour is mostly noise, and must not tilt that neighbour.
    before, after, secants = steps[:-1], steps[1:], rises / steps
    left, right = after / (1 + (0.1 * after / before) ** 4), before / (1 + (0.1 * before / after) ** 4)
    inner = (left * secants[:-1] + right * secants[1:]) / (left + right)
    slopes = torch.cat([2 * secants[:1] - inner[:1], inner, 2 * secants[-1:] - inner[-1:]])
    bend = (1 - part) * (slopes[index] - secants[index]) - part * (slopes[index + 1] - secants[index])
    return line + steps[index] * part * (1 - part) * bend
