"""Restoring an even clock that was saved with too few digits to tell its rows apart evenly."""

from collections.abc import Sequence

import numpy as np

_FEWEST_ROWS = 20


def unrounded(t: np.ndarray, signals: Sequence[np.ndarray]) -> np.ndarray:
    """The even times that round to `t`, or `t` itself if there are none or it is fine enough as it is.

    `signals` are columns of the same rows, which show whether uneven steps are rounding or missing rows.
    """
    if len(t) < _FEWEST_ROWS or np.isnan(t).any() or (resolution := _resolution(t)) is None:
        return t
    steps = np.diff(t)
    usual = (
        np.mean(steps[(steps >= 0) & (steps <= 3 * np.quantile(steps, 0.9) + resolution[1:])])
        if (steps >= 0).any()
        else 0
    )
    if not usual > 0 or resolution.max() < 0.02 * usual:
        return t
    edges = np.flatnonzero((steps < 0) | (steps > 2 * usual + 1.5 * resolution[1:])) + 1
    result = t
    for rows in (rows for rows in np.split(np.arange(len(t)), edges) if len(rows) >= _FEWEST_ROWS):
        if (even := _even(t[rows], resolution[rows], [signal[rows] for signal in signals])) is not None:
            result = result.copy() if result is t else result
            result[rows] = even
    return result


def _resolution(t: np.ndarray) -> np.ndarray | None:
    """The unit of each value's last digit, as printed to some decimals or digits, or in single precision."""
    size = np.floor(np.log10(np.maximum(np.abs(t), 1e-30)))
    few = slice(None, None, max(1, len(t) // 2000))

    def coarsest(units: list[np.ndarray]) -> np.ndarray | None:
        fits = (u for u in units if np.abs((t[few] / u[few] + 0.5) % 1 - 0.5).max() < 1e-5)
        return next(fits, None)

    decimals = coarsest(
        [np.broadcast_to(10.0**-k, t.shape) for k in range(max(0, min(7, 9 - int(size.max()))))]
    )
    digits = coarsest([10.0 ** (size - k) for k in range(2, 8)]) if size.max() < 9 else None
    if found := [each for each in (decimals, digits) if each is not None]:
        return np.max(found, 0)
    single = t.astype(np.float32)
    return np.spacing(np.abs(single)).astype(float) if (single == t).all() else None


def _even(t: np.ndarray, resolution: np.ndarray, signals: Sequence[np.ndarray]) -> np.ndarray | None:
    index, steps, coarsest = np.arange(len(t)), np.diff(t), resolution.max()
    step, _ = np.polyfit(index, t - t[0], 1, w=1 / np.maximum(resolution, 1e-3 * coarsest))
    if not step > 0 or np.ptp(steps) < 0.02 * step:
        return None
    if np.mean(resolution < coarsest) * len(t) < _FEWEST_ROWS:
        # With one resolution, whole multiples are several sensors, and a few odd steps are missing rows.
        ratio, odd = coarsest / step, np.count_nonzero(np.abs(steps - np.median(steps)) > coarsest / 2)
        if (
            (ratio < 1 / 2.4 and _is_decimal(coarsest))
            or odd < 5
            or (ratio > 1.5 and abs(ratio - round(ratio)) < 0.02)
        ):
            return None
        if ratio > 1 / 2.4 and not _is_smoother_when_even(steps, signals):
            return None
    rounded = (each for k in range(7) for each in (float(f"{step:.{k}e}"), 1 / float(f"{1 / step:.{k}e}")))
    for each in (*rounded, step):
        offsets = t - index * each
        low, high = (offsets - 0.5001 * resolution).max(), (offsets + 0.5001 * resolution).min()
        if low <= high:
            return (t[0] if low <= t[0] <= high else (low + high) / 2) + index * each
    return None


def _is_decimal(unit: float) -> bool:
    return abs(np.log10(unit) - round(np.log10(unit))) < 1e-9


def _is_smoother_when_even(steps: np.ndarray, signals: Sequence[np.ndarray]) -> bool:
    """Whether the signals change as much in the short steps as in the long ones."""
    long = steps > (steps.min() + steps.max()) / 2
    changes = [np.abs(np.diff(signal)) for signal in signals if not np.isnan(signal).any()]
    ratios = [each[~long].mean() / each[long].mean() for each in changes if each[long].any()]
    return bool(ratios) and bool(np.median(ratios) > (1 + steps.min() / steps.max()) / 2)
