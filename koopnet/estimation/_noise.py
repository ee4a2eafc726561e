"""Telling noise from motion in the spectrum of differenced samples.

A diffusing attitude adds a flat floor to that spectrum, and white measurement noise one that rises as the
square of the frequency. A sensor that filters or resamples its output bends the floor down again at the top.
Cross-validation takes the correlation for motion and hardly smooths, so the floor is fitted below the bend.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from torch import Tensor

from koopnet.estimation._cosine import Grid

_FINE, _COARSE = 1.04, 2 ** (1 / 3)  # the ratio of the edges of a band
_LEAST_COUNT = 8  # modes in a coarse band
_LOWEST_BEND = 0.2  # rad per sample: noise is correlated over a few samples, motion over any number
_POWERS = np.array([0, 2, -2, -4, -6, -10])  # of frequency: two floors, then the flanks that motion may have


@dataclass(frozen=True)
class Noise:
    """A floor under a spectrum: flat + rising (2 sin(frequency step / 2))²."""

    flat: float
    rising: float
    step: float

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        return self.flat + self.rising * _chord(frequencies * self.step) ** 2


@dataclass(frozen=True)
class Spectrum:
    """The density of a rate per axis, in rad²/s, in bands of `count` modes about a `frequency` in rad/s."""

    frequency: np.ndarray
    count: np.ndarray
    density: np.ndarray
    step: float

    @classmethod
    def pooled(cls, grids: Sequence[Grid], coefficients: Sequence[Tensor], freedom: int) -> "Spectrum":
        """Narrow bands over the modes of several segments but their means, per free component."""
        frequency = np.concatenate([grid.frequencies[1:] for grid in grids])
        squares = (c.detach()[1:].square().sum(-1).numpy() for c in coefficients)
        density = np.concatenate([grid.step / freedom * s for grid, s in zip(grids, squares, strict=True)])
        step = sum(grid.duration for grid in grids) / sum(grid.cells for grid in grids)
        bands = (np.log(frequency / frequency.min(initial=math.inf)) / math.log(_FINE)).astype(int)
        return cls(frequency, np.ones(len(bands)), density, step)._merged(bands)

    def _merged(self, bands: np.ndarray) -> "Spectrum":
        count, frequency, density = (
            np.bincount(bands, self.count * values) for values in (1, self.frequency, self.density)
        )
        used = count > 0
        return Spectrum(frequency[used] / count[used], count[used], density[used] / count[used], self.step)

    def _coarse(self) -> "Spectrum":
        """Bands wide enough for their density to be steady, gathered from the top down."""
        bands, band, top, count = np.zeros(len(self.count), int), len(self.count), math.inf, math.inf
        for index in reversed(range(len(bands))):
            if count >= _LEAST_COUNT and top > _COARSE * self.frequency[index]:
                band, top, count = band - 1, self.frequency[index], 0
            bands[index], count = band, count + self.count[index]
        return self._merged(bands)

    def noise(self) -> Noise:
        """The floor. It is zero if there are too few modes to tell."""
        coarse = self._coarse()
        if len(coarse.count) < 2 or not coarse.density.all():
            return Noise(0.0, 0.0, self.step)
        top = _bend(coarse) + 1
        density = coarse.density[:top]
        knee = int(np.argmax(density <= 2 * density.min()))
        flank = np.flatnonzero(density[:knee] > 10 * density.min())
        first = min(flank[-1] if len(flank) else 0, max(top - 4, 0))
        chord = _chord(coarse.frequency[first:top] * self.step)
        flat, rising = _floor(chord, density[first:], coarse.count[first:top])
        return Noise(flat, rising, self.step)


def _chord(angle: np.ndarray) -> np.ndarray:
    return 2 * np.sin(np.minimum(angle, math.pi) / 2)


def _scatter(count: np.ndarray) -> np.ndarray:
    """The relative error of a band's density, by chance and because no real floor is exact."""
    return np.sqrt(0.8 / count + 0.05**2)


def _bend(spectrum: Spectrum) -> int:
    """The last band before the floor bends down, which is the last of all if it does not."""
    angle, density = spectrum.frequency * spectrum.step, spectrum.density
    power, slack = spectrum.count * density, 1 + _scatter(spectrum.count)
    for band in np.flatnonzero(angle >= _LOWEST_BEND)[:-1]:
        octave, wider = (int(np.searchsorted(angle, angle[band] / ratio)) for ratio in (2.1, 3.3))
        later = slice(band + 1, None)
        if (
            band - octave < 2
            or (density[later] * slack[later] ** 2).min() > 0.7 * density[octave : band + 1].min()
        ):
            continue
        # A shelf, unlike one of motion, holds little of the power and ends in a gentle slope.
        level = density[band] * slack[band] > 0.55 * density[octave:band].max()
        gentle = (density[later] * slack[later] > density[band] * (angle[band] / angle[later]) ** 3).all()
        if level and gentle and power[octave:].sum() < 0.05 * power.sum():
            return int(band)
        # A broad hump that is flat as a spectrum of angle, and a degree or so in all, may end in any slope.
        flat = (density / angle**2)[wider : band + 1]
        spread = (power / angle**2)[wider:].sum() * spectrum.step / spectrum.count.sum()
        if band - wider > 3 and flat.max() < 2.5 * flat.min() and spread < 0.02**2:
            if density[:wider].max(initial=0) > 10 * density[wider]:
                return int(band)
    return len(angle) - 1


def _floor(chord: np.ndarray, density: np.ndarray, count: np.ndarray) -> tuple[float, float]:
    """Fit a sum of powers of frequency from below, so that peaks of motion do not lift it."""
    terms = chord[:, None] ** _POWERS
    scale, scatter = (terms / density[:, None]).max(0), _scatter(count)
    fitted, kept = density, np.ones(len(chord), bool)
    for _ in range(4):
        weights = kept / (scatter * fitted)
        amounts = nnls(terms / scale * weights[:, None], density * weights, maxiter=1000)[0] / scale
        fitted = terms @ amounts
        kept = density < fitted * (1.2 + 3 * scatter)
    return float(amounts[0]), float(amounts[1])
