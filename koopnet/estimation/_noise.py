"""Telling noise from motion in the spectrum of differenced samples.

A diffusing attitude adds a flat floor to that spectrum, white measurement noise one that rises as the
square of the frequency, and Gauss-Markov noise one that rises and levels off. A sensor that filters or
resamples its output bends the floor down again at the top. Cross-validation takes any such correlation for
motion and hardly smooths, so the floor is fitted instead, below its bend.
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
_LARGEST_ERROR = 0.02  # rad: anything correlated that is larger counts as motion
_CORNERS = np.array([0, 0.01, 0.03, 0.1, 0.3, 1])  # rad per sample, of Gauss-Markov noise; 0 is a diffusion
_FLANKS = np.array([-10, -6, -4, -2])  # the powers of frequency by which motion may fall to the floor


@dataclass(frozen=True)
class Noise:
    """The part of a spectrum's density that is not motion, at some frequencies."""

    frequency: np.ndarray
    density: np.ndarray

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        return np.interp(frequencies, self.frequency, self.density)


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

    def angle(self, band: int) -> float:
        """The RMS angle about each axis that the bands from this one up amount to."""
        squares = self.count * self.density / self.frequency**2
        return math.sqrt(squares[band:].sum() / (self.step * self.count.sum()))

    def noise(self) -> Noise:
        """The floor. It is zero if there are too few modes to tell."""
        coarse = self._coarse()
        if len(coarse.count) < 2 or not coarse.density.all():
            return Noise(np.zeros(1), np.zeros(1))
        shelf = next((band for band in range(len(coarse.count)) if _ends_shelf(coarse, band)), None)
        density = coarse.density[: None if shelf is None else shelf + 1]
        knee = int(np.argmax(density <= 2 * density.min()))
        flank = np.flatnonzero(density[:knee] > 10 * density.min())
        bands = slice(min(flank[-1] if len(flank) else 0, max(len(density) - 4, 0)), len(density))
        sloping = shelf is not None and density[-1] <= 1.2 * density.min()  # and yet all noise
        chord = _chord(coarse.frequency[:, None] * self.step)
        corners = _CORNERS if coarse.angle(knee) < _LARGEST_ERROR else _CORNERS[:1]
        floors = np.hstack([chord**2 / (chord**2 + corners**2), chord**2])
        terms = np.hstack([floors, chord ** (_FLANKS[:-1] if sloping else _FLANKS)])
        floor = floors @ _fit_from_below(terms[bands], density[bands], coarse.count[bands])[: floors.shape[1]]
        floor *= 1.2 if sloping else 1  # a level fit lies below the near end of a sloping shelf
        # Even with no floor in sight, half of what lies at the top may be aliased from above it.
        floor += np.clip(coarse.density[-1] / 2 - floor[-1], 0, coarse.density.min() / 2)
        return Noise(coarse.frequency, np.minimum(floor, coarse.density * (1 + 2 * _scatter(coarse.count))))


def _chord(angle: np.ndarray) -> np.ndarray:
    return 2 * np.sin(np.minimum(angle, math.pi) / 2)


def _scatter(count: np.ndarray) -> np.ndarray:
    """The relative error of a band's density, by chance and because no real floor is exact."""
    return np.sqrt(0.8 / count + 0.05**2)


def _ends_shelf(spectrum: Spectrum, band: int) -> bool:
    """Whether the octave up to this band is noise, although the spectrum may fall further above it.

    Motion has shelves too. Those of noise are small as angles, and have one of three shapes.
    """
    angle, density = spectrum.frequency * spectrum.step, spectrum.density
    octave, wider, flank = (int(np.searchsorted(angle, angle[band] / ratio)) for ratio in (2.1, 3.3, 4.2))
    if angle[band] < _LOWEST_BEND or band - octave < 2:
        return False
    power, slack, later = spectrum.count * density, 1 + _scatter(spectrum.count), slice(band + 1, None)
    falls = (density * slack**2)[later].min(initial=math.inf) < 0.7 * density[octave : band + 1].min()
    if spectrum.angle(octave) > _LARGEST_ERROR / 2 or not (falls or band == len(angle) - 1):
        return False
    level = density[band] * slack[band] / density[octave:band].max()
    minor = power[octave:].sum() < 0.05 * power.sum()
    below_a_cliff = minor and level > 0.4 and density[flank] > 10 * density[octave]
    gentle = (density * slack * angle**3)[later] > density[band] * angle[band] ** 3
    fading_gently = minor and level > 0.55 and falls and gentle.all()
    as_angle = (density / angle**2)[wider : band + 1]
    past_a_valley = density[:wider].max(initial=0) > 10 * density[wider]
    white_in_angle = falls and past_a_valley and band - wider > 3 and as_angle.max() < 2.5 * as_angle.min()
    return bool(below_a_cliff or fading_gently or white_in_angle)


def _fit_from_below(terms: np.ndarray, density: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The amount of each term, none negative, in a fit that peaks of motion do not lift."""
    scale, scatter = (terms / density[:, None]).max(0), _scatter(count)
    fitted, kept = density, np.ones(len(density), bool)
    for _ in range(4):
        weights = kept / (scatter * fitted)
        amounts = nnls(terms / scale * weights[:, None], density * weights, maxiter=1000)[0] / scale
        fitted = terms @ amounts
        kept = density < fitted * (1.2 + 3 * scatter)
    return amounts
