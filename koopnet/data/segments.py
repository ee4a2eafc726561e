"""Where a series of attitudes or directions is not continuous motion: gaps, held values and jumps.

Times increase, and values are finite. A step is the way from one of N samples to the next, and its turn is
its rotation vector, so turns have shape (N - 1, 3).
"""

import numpy as np
import torch
from torch import Tensor

from koopnet.geometry import quaternion

_LONGEST = 3.5  # usual steps that can be bridged
_LEAST_JUMP = 0.01  # rad
_STILL = 1e-14  # rad: the turn between two equal values, after rounding
_BLOCK = 8192  # rows whose temporaries fit in the cache


def turns_of(q: Tensor) -> Tensor:
    """The turns (N - 1, 3) between unit quaternions (N, 4), in the body frame. Signs do not matter."""
    pairs = zip(q[:-1].split(_BLOCK), q[1:].split(_BLOCK), strict=True)
    return torch.cat(
        [quaternion.to_rotation_vector(quaternion.multiply(quaternion.conjugate(a), b)) for a, b in pairs]
    )


def last_at_each_time(t: np.ndarray) -> np.ndarray:
    """Marks the rows to keep, shape (N,), of sorted times that may repeat."""
    return np.diff(t, append=np.inf) > 0


def gaps(t: np.ndarray, step: float | np.ndarray, max_gap: float | None = None) -> np.ndarray:
    """Marks the steps longer than `max_gap`, or by default than 3.5 times the usual `step`."""
    return np.diff(t) > (max_gap or _LONGEST * step) * (1 + 1e-9)


def held(t: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Marks the rows, shape (N,), that repeat the row before because the sensor gave no new value.

    A body at rest repeats its attitude too, and so does a slow one whose attitude is rounded. But a stale
    value is followed by a step that catches up, or it stops dead and no steady motion leads on from it.
    """
    moves = np.flatnonzero(_length(turns) > _STILL)
    if len(moves) < 3 or len(moves) == len(turns):
        return np.zeros(len(t), bool)
    # Run k is the repeats before move k; the last run follows the last move.
    repeats = np.diff(moves, prepend=-1, append=len(turns)) - 1
    turns, steps = turns[moves], np.diff(t)[moves]
    angle = _length(turns)
    speed, last_digits = angle / np.diff(t[np.append(0, moves + 1)]), _last_digits(angle)
    catches_up = np.append(angle > 1.5 * steps * np.append(speed[1:], speed[-1]), False)
    # A logger that outruns its sensor repeats each value about equally often.
    usual = running_percentile(repeats, 50, 9)
    regular = (usual > 0) & (np.abs(repeats - usual) <= 1) & (len(moves) > 4)

    # Rounding moves one component at a time, by its last digit.
    erratic = (turns[1:] * turns[:-1]).sum(-1) < 0.9 * angle[1:] * angle[:-1]
    flickers = (erratic & (angle[1:] <= last_digits))[repeats[1:-1] > 0]
    if len(flickers) > 4 and flickers.mean() > 0.5 and regular.mean() < 0.9:
        frozen = catches_up & np.append(angle > last_digits, False)
    else:
        resolved = angle > min(_LEAST_JUMP, last_digits)
        unbroken = (moves - np.pad(moves, (8, 0))[:-8] == 8) & (angle > 1e-9)
        slowing = angle < 0.4 * np.append(angle[0], angle[:-1])
        stops_dead = np.append(False, (resolved | unbroken) & ~slowing)
        moving_before, moving_after = np.append(False, repeats[:-1] == 0), np.append(repeats[1:] == 0, False)
        steady = np.append(_length(np.diff(turns, axis=0)) < 0.05 * angle[1:], [False, False])
        frozen = catches_up & (np.append(resolved, False) | regular)
        frozen |= stops_dead & ~(moving_after & steady)
        frozen |= (repeats <= 2) & moving_before & moving_after
    stale = np.repeat(frozen, repeats + 1)
    stale[np.append(0, moves + 1)] = False
    return stale


def jumps(t: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Marks the steps whose turn none of the rates around them explains, even with the clock a step off."""
    if len(turns) < 3:
        return np.zeros(len(turns), bool)
    steps = np.diff(t)
    rates = turns / steps[:, None]
    beside = np.stack([np.arange(len(turns)) + shift for shift in (-1, 1, -2, 2)])
    changes = _length(np.diff(rates, axis=0))
    usual = running_percentile(np.append(changes, changes[-1]), 70, 21)
    allowed = np.maximum(_LEAST_JUMP, 6 * usual * steps)
    angle = _length(turns)
    if len(moved := angle[angle > _STILL]) > 20 and len(moved) < 0.9 * len(angle):
        allowed = np.maximum(allowed, _last_digits(moved))
    found = angle > allowed
    for others in beside:
        rows = np.flatnonzero(found & (others >= 0) & (others < len(turns)))
        rate, turn = rates[others[rows]], turns[rows]
        duration = (rate * turn).sum(-1) / np.maximum((rate * rate).sum(-1), 1e-300)
        duration = duration.clip(0, steps[rows] + 1.1 * steps[others[rows]])
        found[rows] = _length(turn - duration[:, None] * rate) > allowed[rows]
    return found


def stretches(t: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """How many times longer than its time stamps say each step took: 1, unless the clock slipped there.

    Telemetry that is stamped on arrival has steps that are far faster or slower than those around: one where
    the clock slips, two about a late stamp. A clock that ticks evenly is trusted.
    """
    steps = np.diff(t)
    if len(turns) < 5 or np.mean(np.abs(steps / np.median(steps) - 1) > 0.25) < 0.05:
        return np.ones(len(turns))
    speed = _length(turns) / steps
    expected, changes = running_percentile(speed, 50, 5), np.abs(np.diff(speed))
    usual = running_percentile(np.append(changes, changes[-1]), 50, 11)
    excess = (speed - expected) * steps
    least = np.maximum(_LEAST_JUMP, np.maximum(4 * usual, 0.2 * expected) * steps)
    slipped = (np.abs(excess) > least) & (expected > usual) & (speed > 0.2 * expected)
    return np.divide(speed, expected, out=np.ones(len(turns)), where=slipped)


def running_percentile(values: np.ndarray, percent: float, size: int) -> np.ndarray:
    """The percentile of the `size` values about each one."""
    # SciPy is slow to import, and loading a checkpoint imports this module.
    from scipy.ndimage import percentile_filter

    half = size // 2
    return percentile_filter(np.pad(values, half, "reflect"), percent, size)[half:-half]


def _last_digits(angles: np.ndarray) -> float:
    """A few units of the last digit, if the values are rounded coarsely enough for their turns to show it."""
    return 4 * float(np.quantile(angles, 0.02))


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
