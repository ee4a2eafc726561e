"""Steps that are not motion: a reset of a position or an angle, or a turn that no rate accounts for.

The functions named `of_` mark the steps between N samples, shape (N - 1,).
"""

import numpy as np


def of_position(t: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Steps ten times as fast as nearly all others, and as those just before and after."""
    speed = np.linalg.norm(np.diff(position, axis=0), axis=-1) / np.diff(t)
    if len(speed) < 10 or not speed.any():
        return np.zeros(len(speed), bool)
    fast = max(np.quantile(speed, 0.95, method="lower"), speed[speed > 0].min())
    around = np.pad(speed, 2)
    sudden = speed > 10 * np.maximum(fast, np.maximum(around[:-4], around[4:]))
    return sudden & (speed * np.diff(t) > 10 * fast * np.median(np.diff(t)))


def of_attitude(t: np.ndarray, turns: np.ndarray, speed: np.ndarray, sudden: np.ndarray) -> np.ndarray:
    """Turns far beyond what the logged angular speed (N,) allows, and `sudden` ones somewhat beyond."""
    excess = np.linalg.norm(turns, axis=-1) - 2 * np.maximum(speed[:-1], speed[1:]) * np.diff(t)
    noise = 5 * np.quantile(excess, 0.9, method="lower")
    return excess > np.maximum(np.where(sudden, 0.02, 0.1), noise)


def frozen(stale: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Of the `stale` rows, shape (N,), those that hide a large turn, or a clear one for ten rows or more."""
    angle, rows = np.linalg.norm(turns, axis=-1), np.flatnonzero(stale)
    moves = np.flatnonzero(angle > 1e-14)
    found = np.zeros(len(stale), bool)
    if len(rows):
        run = np.searchsorted(moves, rows)
        hidden = angle[moves[run.clip(max=len(moves) - 1)]]
        clear = (hidden > min(0.01, 4 * np.quantile(angle[moves], 0.02))) | (run == len(moves))
        found[rows] = (hidden > 0.1) | (clear & (np.bincount(run)[run] >= 10))
    return found


def of_angles(t: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Steps of over 0.1 rad that would be jumps of a position, as when an encoder is zeroed."""
    columns = np.unwrap(angles, axis=0).T
    return np.any([of_position(t, each[:, None]) & (np.abs(np.diff(each)) > 0.1) for each in columns], 0)
