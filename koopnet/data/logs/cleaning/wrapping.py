"""Columns that wrap round: angles in radians or degrees, and the counts of encoders."""

import math
from collections.abc import Sequence

import numpy as np

from koopnet.data.logs.report import Report
from koopnet.errors import DataError

_TURN = 2 * math.pi
_ROUND_COUNTS = (1, 2, 3.6, 4, 5, 8)  # times a power of ten


def shortest(steps: np.ndarray, period: float = _TURN) -> np.ndarray:
    """Changes of an angle, taken the short way round."""
    return steps - period * np.round(steps / period)


def period_of(column: np.ndarray) -> float | None:
    """The period at which a series (N,) wraps: it spans one, and is far smoother once it is unwrapped."""
    span, steps = float(np.ptp(column)), np.diff(column)
    periods = [_TURN, 360.0]
    if span > 200 and not (column % 1).any():
        decade = 10.0 ** math.floor(math.log10(span))
        periods += [2.0 ** math.ceil(math.log2(span + 1)), *(decade * k for k in (*_ROUND_COUNTS, 10))]
    misfits = {}
    for period in (period for period in periods if 0.8 * period < span < 1.001 * period):
        wraps, bends = np.abs(steps) > period / 2, np.abs(np.diff(shortest(steps, period)))
        beside = wraps[1:] | wraps[:-1]
        if not beside.any() or len(np.unique(column)) < 8:
            continue
        # A signal that switches between two levels has steps that nothing around them leads up to.
        usual = (
            max(np.quantile(bends[~beside], 0.9), np.median(np.abs(steps[~wraps])))
            if not beside.all()
            else np.inf
        )
        smoother = np.square(bends).sum() < 0.05 * np.square(np.diff(steps)).sum()
        if smoother and np.median(bends[beside]) <= 5 * usual + (period > 360):
            misfits[period] = bends[beside].mean()
    return min(misfits, key=misfits.__getitem__, default=None)


def unit_of_period(period: float) -> str:
    """The unit in which a turn is this long, or "" for radians."""
    return {_TURN: "", 360.0: "deg"}.get(period, f"{period:.0f}/rev")


def angle_flags(name: str, period: float) -> str:
    """The flags that read a column as an angle."""
    unit = unit_of_period(period)
    return f"--angle {name}" + (unit and f" --units {name}={unit}")


def rare_wraps(values: np.ndarray, labels: Sequence[str], source: str, report: Report) -> np.ndarray:
    """Marks the steps (N - 1,) at which plain states (N, k) wrap. Frequent wraps are refused."""
    found = np.zeros(len(values) - 1, bool)
    for column, label in zip(values.T, labels, strict=True):
        if period := period_of(column):
            wraps = np.abs(np.diff(column)) > period / 2
            if 10 * wraps.sum() >= len(wraps) and wraps.sum() > 1:
                raise DataError(
                    f'In {source}, "{label}" wraps round {wraps.sum()} times, at a period of {period:.6g}. '
                    f"Take it out of --state, and pass {angle_flags(label, period)}."
                )
            if period not in (_TURN, 360.0):
                report.warn(
                    f'In {source}, "{label}" is a counter that wraps at {period:.0f}, and episodes end '
                    "there. If "
                    f"that is a full turn, pass {angle_flags(label, period)} in place of --state."
                )
            found |= wraps
    return found


def check_radians(values: np.ndarray, labels: Sequence[str], source: str) -> None:
    """Refuse angles (N, k) that wrap at another period than 2 pi, or that move as no radians do."""
    for column, label in zip(values.T, labels, strict=True):
        if (period := period_of(column)) not in (None, _TURN):
            raise DataError(
                f'In {source}, the angle "{label}" wraps at {period:.6g}, so it is not in radians. Pass '
                f"{angle_flags(label, period or _TURN)}."
            )
        if np.ptp(column) > 2.5 * _TURN and np.mean(np.abs(np.diff(column)) > math.pi) > 0.02:
            raise DataError(
                f'In {source}, the angle "{label}" moves by over half a turn in a step, if it is in radians. '
                f"Give its unit, as in --units {label}=deg or {label}=4096/rev; or name it with --state."
            )
