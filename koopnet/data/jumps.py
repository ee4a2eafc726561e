"""Steps that are not motion: a reset of the position, a turn that no rate accounts for, a wrapped angle.

Each function marks the steps between N samples, shape (N - 1,).
"""

import math

import numpy as np
import torch

from koopnet.geometry import quaternion


def of_position(t: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Steps ten times as fast as nearly all others, and as those just before and after."""
    speed = np.linalg.norm(np.diff(position, axis=0), axis=-1) / np.diff(t)
    if len(speed) < 10 or not speed.any():
        return np.zeros(len(speed), bool)
    fast = max(np.quantile(speed, 0.95, method="lower"), speed[speed > 0].min())
    around = np.pad(speed, 2)
    sudden = speed > 10 * np.maximum(fast, np.maximum(around[:-4], around[4:]))
    return sudden & (speed * np.diff(t) > 10 * fast * np.median(np.diff(t)))


def of_attitude(t: np.ndarray, q: np.ndarray, speed: np.ndarray | None) -> np.ndarray:
    """Turns far larger than the logged angular speed (N,) allows."""
    turn = quaternion.angle_between(torch.from_numpy(q[:-1]), torch.from_numpy(q[1:])).numpy()
    if speed is None or not len(turn):
        return np.zeros(len(turn), bool)
    excess = turn - 2 * np.maximum(speed[:-1], speed[1:]) * np.diff(t)
    return excess > max(0.1, 5 * np.quantile(excess, 0.9, method="lower"))


def of_wrapped_angles(values: np.ndarray) -> np.ndarray:
    """Steps from one end to the other of a column that spans just one turn, in radians or degrees."""
    steps, span = np.abs(np.diff(values, axis=0)), np.ptp(values, axis=0)
    found = np.zeros(len(steps), bool)
    for turn in (2 * math.pi, 360.0):
        across = steps > 0.75 * turn
        smooth = ~((steps > 0.25 * turn) & ~across).any(0)
        found |= (across & smooth & (span > 0.9 * turn) & (span < 1.001 * turn)).any(-1)
    return found
