"""Estimation of the noise floor in the power spectrum of differenced samples.

A diffusing attitude adds a flat floor to that spectrum, white measurement noise one that rises as the square
of the frequency, and Gauss-Markov noise one that rises and levels off. A sensor that filters or resamples its
output bends the floor down again at the top. Cross-validation takes any such correlation for motion and
hardly smooths, so the floor is fitted instead, below that roll-off. Stretches at rest show where the roll-off
begins. Without any, it is judged from the shape of the spectrum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import nnls
from torch import Tensor

from koopnet.estimation._cosine import Grid

_FINE, _COARSE = 1.04, 2 ** (1 / 3)  # the ratio of the edges of a band
_LEAST_COUNT = 8  # modes in a coarse band
_LOWEST_BEND = 0.2  # rad per sample: noise is correlated over a few samples, motion over any number
_LARGEST_ERROR = 0.02  # rad: anything correlated that is larger counts as motion
_PLATEAU, _GRADUAL = 1.3, 3.8  # the highest power of frequency by which a plateau, or a slow roll-off, falls
_RISE = 0.4  # the power of frequency by which a floor is taken to rise towards its roll-off
_BLOCK, _LEAST_BLOCKS, _MOST_BLOCKS = 256, 3, 500  # cells in a block of the search for rest, and their number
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

    def noise(self, roll_off: float | None = None) -> Noise:
        """The floor, or zero if there are too few modes. `roll_off` is the sensor's, in rad/s, if known."""
        coarse = self._coarse()
        if len(coarse.count) < 2 or not coarse.density.all():
            return Noise(np.zeros(1), np.zeros(1))
        known = None if roll_off is None else int(abs(np.log(coarse.frequency / roll_off)).argmin())
        if bend := known or _roll_off_by_shape(coarse):
            return coarse._noise_with_roll_off(bend)
        density = coarse.density
        knee = int(np.argmax(density <= 2 * density.min()))
        flank = np.flatnonzero(density[:knee] > 10 * density.min())
        bands = slice(min(flank[-1] if len(flank) else 0, max(len(density) - 4, 0)), len(density))
        chord = _chord(coarse.frequency[:, None] * self.step)
        corners = _CORNERS if coarse.angle(knee) < _LARGEST_ERROR else _CORNERS[:1]
        floors = np.hstack([chord**2 / (chord**2 + corners**2), chord**2])
        terms = np.hstack([floors, chord**_FLANKS])
        floor = floors @ _fit_from_below(terms[bands], density[bands], coarse.count[bands])[: floors.shape[1]]
        # Even with no floor in sight, half of what lies at the top may be aliased from above it.
        floor += np.clip(coarse.density[-1] / 2 - floor[-1], 0, coarse.density.min() / 2)
        return Noise(coarse.frequency, np.minimum(floor, coarse.density * (1 + 2 * _scatter(coarse.count))))

    def _noise_with_roll_off(self, bend: int) -> Noise:
        """All that lies above the band `bend`, and below it a lower envelope that rises with frequency.

        Too little of such a floor shows to fit its shape, which lies between a diffusion's and white noise's.
        """
        rise, floor = self.frequency[: bend + 1] ** _RISE, self.density.copy()
        floor[: bend + 1] = rise * np.minimum.accumulate((floor[: bend + 1] / rise)[::-1])[::-1]
        floor[bend:] = np.minimum(
            floor[bend:], 1.5 * np.minimum.accumulate(floor[bend:])
        )  # spares a vibration
        return Noise(self.frequency, floor)


def _chord(angle: np.ndarray) -> np.ndarray:
    return 2 * np.sin(np.minimum(angle, math.pi) / 2)


def _scatter(count: np.ndarray) -> np.ndarray:
    """The relative error of a band's density, by chance and because no real floor is exact."""
    return np.sqrt(0.8 / count + 0.05**2)


def roll_off_at_rest(grids: Sequence[Grid], rates: Sequence[Tensor]) -> float | None:
    """The frequency in rad/s from which the sensor filters its noise, if stretches at rest show one.

    Whatever remains at rest is noise. Its level says little about that during motion, when bursts from
    hidden markers or stars add to it, but both pass through the same filter.
    """
    whole = [r.detach().numpy()[: len(r) // _BLOCK * _BLOCK].reshape(-1, _BLOCK, 3) for r in rates]
    blocks = np.concatenate(whole)
    blocks = blocks[:: 1 + len(blocks) // _MOST_BLOCKS]
    blocks = (blocks - blocks.mean(1, keepdims=True)) * np.hanning(_BLOCK)[:, None]
    power = (abs(np.fft.rfft(blocks, axis=1)) ** 2).mean(-1)[:, 1:] / (3 / 8 * _BLOCK)
    angle = np.arange(1, _BLOCK // 2 + 1) * (2 * math.pi / _BLOCK)
    slow, fast = power[:, angle < _LOWEST_BEND].sum(1), power[:, angle >= _LOWEST_BEND].sum(1)
    resting, step = slow < fast / 4, grids[0].step
    if resting.sum() < _LEAST_BLOCKS or slow.mean() < 10 * np.median(slow[resting]):
        return None
    typical = np.median(power[resting], 0) * step
    rest = Spectrum(angle / step, np.full(len(angle), 2.0), typical, step)._coarse()
    density = median_filter(rest.density, 3, mode="nearest")  # a vibration is a narrow peak
    peak = np.flatnonzero(density > 0.7 * density.max())
    if not len(peak) or density[-1] > density.max() / 2 or rest.angle(0) > _LARGEST_ERROR / 2:
        return None
    # Measurement noise peaks a little above the frequency from which a level floor falls.
    return 0.9 * math.exp(np.log(rest.frequency[peak]).mean())


def _roll_off_by_shape(spectrum: Spectrum) -> int | None:
    """The band at which a plateau of noise ends, although the spectrum falls further above it.

    Motion has plateaus too. One of noise is an octave wide, small as an angle, well below the spectrum's
    peak, and either falls off gradually at a high frequency or is set apart from the motion by a gap.
    """
    angle, slack = spectrum.frequency * spectrum.step, 1 + _scatter(spectrum.count)
    density, power = spectrum.density, spectrum.count * spectrum.density
    smooth = median_filter(density, 3, mode="nearest")
    tilted, gradual, set_apart = smooth * angle**_PLATEAU, [], []
    for band in map(int, np.flatnonzero(angle >= _LOWEST_BEND)):
        octave, wider, flank = np.searchsorted(angle, angle[band] / np.array([2.1, 3.3, 4.2]))
        later, plateau = slice(band + 1, None), density[octave : band + 1]
        falls = (density * slack**2)[later].min(initial=math.inf) < 0.7 * plateau.min()
        if band - octave < 2 or spectrum.angle(octave) > _LARGEST_ERROR / 2:
            continue
        level = density[band] * slack[band] / plateau[:-1].max()
        minor = power[octave:].sum() < 0.05 * power.sum()
        if (
            minor
            and level > 0.4
            and density[flank] > 10 * density[octave]
            and (falls or band == len(angle) - 1)
        ):
            set_apart.append(band)
        if not falls:
            continue
        as_angle = (density / angle**2)[wider : band + 1]
        white_in_angle = band - wider > 3 and as_angle.max() < 2.5 * as_angle.min()
        if white_in_angle and density[:wider].max(initial=0) > 10 * density[wider]:
            set_apart.append(band)
        ends = tilted[band] * slack[band] >= tilted[octave:band].max() and tilted[band] >= tilted[band + 1]
        slowly = ((smooth * slack**2 * angle**_GRADUAL)[later] > smooth[band] * angle[band] ** _GRADUAL).all()
        if ends and slowly and angle[band] > 0.45 and density.max() > 10 * plateau.max():
            gradual.append(band - 1)
    return gradual[-1] if gradual else set_apart[0] if set_apart else None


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
