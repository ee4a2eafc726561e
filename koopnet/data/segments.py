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

    A body at rest repeats its attitude too, but it slows down first, or moves by its last digit only. A stale
    value stops dead, or is followed by a step that catches up.
    """
    angle, stale = _length(turns), np.zeros(len(t), bool)
    moves = np.flatnonzero(angle > 1e-14)
    if len(moves) in (0, len(angle)):
        return stale
    # Run k is the repeats before move k; the last run follows the last move.
    repeats = np.diff(moves, prepend=-1, append=len(angle)) - 1
    angle, steps = angle[moves], np.diff(t)[moves]
    speed = angle / np.diff(t[np.append(0, moves + 1)])
    resolved = angle > min(_LEAST_JUMP, 4 * np.quantile(angle, 0.02))
    slowing = angle < 0.4 * np.append(angle[0], angle[:-1])
    stops_dead = np.append(False, resolved & ~slowing)
    catches_up = np.append(angle > 1.5 * steps * np.append(speed[1:], speed[-1]), False)
    # A logger that outruns its sensor repeats each value about equally often.
    usual = running_percentile(repeats, 50, 9)
    regular = (usual > 0) & (np.abs(repeats - usual) <= 1) & (len(moves) > 4)
    around = np.pad(repeats, 1, constant_values=1)
    brief = (repeats <= 2) & (around[:-2] == 0) & (around[2:] == 0)
    frozen = stops_dead | brief | (catches_up & (np.append(resolved, False) | regular))
    stale[:] = np.repeat(frozen, repeats + 1)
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
    found = _length(turns) > allowed
    for others in beside:
        rows = np.flatnonzero(found & (others >= 0) & (others < len(turns)))
        rate, turn = rates[others[rows]], turns[rows]
        duration = (rate * turn).sum(-1) / np.maximum((rate * rate).sum(-1), 1e-300)
        duration = duration.clip(0, steps[rows] + 1.1 * steps[others[rows]])
        found[rows] = _length(turn - duration[:, None] * rate) > allowed[rows]
    return found


def stretches(t: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """How many times longer than its time stamps say each step took: 1, unless the clock slipped there.

    Telemetry that is stamped on arrival has lone steps that are far faster or slower than those around. Those
    of a noisy sample come in pairs that cancel, and are left alone. A clock that ticks evenly is trusted.
    """
    steps = np.diff(t)
    if len(turns) < 5 or np.mean(np.abs(steps / np.median(steps) - 1) > 0.25) < 0.05:
        return np.ones(len(turns))
    speed = _length(turns) / steps
    expected, changes = running_percentile(speed, 50, 5), np.abs(np.diff(speed))
    usual = running_percentile(np.append(changes, changes[-1]), 50, 11)
    excess = (speed - expected) * steps
    least = np.maximum(_LEAST_JUMP, np.maximum(4 * usual, 0.2 * expected) * steps)
    lasting = np.convolve(excess, np.ones(3), "same") * excess > 0.5 * excess**2
    slipped = (np.abs(excess) > least) & lasting & (expected > usual) & (speed > 0.2 * expected)
    return np.divide(speed, expected, out=np.ones(len(turns)), where=slipped)


def running_percentile(values: np.ndarray, percent: float, size: int) -> np.ndarray:
    """The percentile of the `size` values about each one."""
    from scipy.ndimage import (
        percentile_filter,
    )  # slow to import, and loading a checkpoint imports this module

    half = size // 2
    return percentile_filter(np.pad(values, half, "reflect"), percent, size)[half:-half]


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
