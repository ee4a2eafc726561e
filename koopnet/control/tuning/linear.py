"""The closed loop near the target, linearised, where the response to noise and drift has a closed form."""

import math
from typing import NamedTuple

import numpy as np

from koopnet.control.estimators import KalmanFilter
from koopnet.control.goals import Goals
from koopnet.control.setpoint import drift_jacobian
from koopnet.control.tuning.plants import OFFSET, LinearPlants, half_range, persistence
from koopnet.control.tuning.task import Task

_LARGE = 1e60
_SOON, _SOONEST = 1.5, 100  # in the log's time constants, and in steps


class Compensator(NamedTuple):
    """With c the predicted state and the bias: u = C c + D y, and c⁺ = A c + B y.

    `start` gives the predicted state, with its delays, of a plant that rests away from the target.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    measured: list[int]
    start: np.ndarray


def riccati(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, doublings: int) -> np.ndarray:
    """The cost to go of 2^doublings steps, which unlike the infinite horizon's exists for any plant."""
    G, P = B @ np.linalg.solve(R, B.T), Q
    for _ in range(doublings):
        solved = np.linalg.solve(np.eye(len(A)) + G @ P, np.hstack([A, G]))
        onward, spread = solved[:, : len(A)], solved[:, len(A) :]
        A, G, P, last = A @ onward, G + A @ spread @ A.T, P + A.T @ P @ onward, P
        if (abs((P - last).diagonal()) <= 1e-6 * P.diagonal()).all():
            break
    return (P + P.T) / 2


def feedback(jacobian: np.ndarray, Q: np.ndarray, R: np.ndarray, doublings: int) -> np.ndarray:
    """K of u = -K δ, for [A B]."""
    A, B = jacobian[:, : len(Q)], jacobian[:, len(Q) :]
    P = riccati(A, B, Q, R, doublings)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def filter_gain(jacobian: np.ndarray, kalman: KalmanFilter, doublings: int) -> np.ndarray:
    """The gain (size, measured) that the filter settles on."""
    size, where, sensor = len(jacobian), kalman.coordinates, np.diag(kalman.sensor)
    P = riccati(jacobian[:, :size].T, np.eye(size)[:, where], kalman.process, sensor, doublings)
    return np.linalg.solve(P[where][:, where] + sensor, P[where]).T


def compensator(goals: Goals, K: np.ndarray, L: np.ndarray, measured: list[int], gain: float) -> Compensator:
    """The step of LQR, or of MPC with no active limit, behind a Kalman filter and a disturbance estimate.

    The bias is kept as the sum of the innovations, which has fewer components than the state.
    """
    jacobian, response = goals.setpoint.jacobian[0], goals.setpoint.response.gain[0]
    (size, count), tangent = L.shape, goals.dynamics.tangent
    # Each quantity is a matrix on (predicted state, sum of innovations, y).
    predicted, total, y = np.split(np.eye(size + 2 * count), [size, size + count])
    innovation = y - predicted[measured]
    state, total = predicted + L @ innovation, (total + innovation) * bool(gain)
    bias, goal = gain * L @ total, np.zeros((jacobian.shape[1], size + 2 * count))
    tie = goals.setpoint.scales.tie[:, :size]
    if goals.loose is not None:
        goal = tie @ (state * (goals.loose @ tangent.members > 0)[:, None])
    for _ in range(2):
        goal = goal + response @ (drift_jacobian(jacobian) @ goal + bias)
    u = goal[size:] - K @ (state - goal[:size])
    following = np.vstack([jacobian @ np.vstack([state, u]) + bias, total])
    (A, B), (C, D) = np.hsplit(following, [-count]), np.hsplit(u, [-count])
    return Compensator(A, B, C, D, measured, tie[:size])


@np.errstate(all="ignore")
def response(
    task: Task, plants: LinearPlants, law: Compensator, doublings: int
) -> tuple[np.ndarray, np.ndarray]:
    """The variances of the state (plants, k) and the input (plants, m), 2^doublings steps after a start.

    They count sensor and process noise, the drift and an input offset. A finite time lets the states that no
    cost concerns, such as wheel speeds, wander. So that a slow or poorly damped loop scores badly, they also
    count what is left of a start that is one tolerance away, after about the time that the log took to move.
    """
    evidence, (size, m), kept = task.evidence, plants.B.shape[1:], persistence(task.timescale)
    sensor, process, drift = (value.numpy() for value in (evidence.sensor, evidence.process, evidence.drift))
    k, own, drifting = len(sensor), len(law.A), np.flatnonzero(drift)
    ends = np.cumsum([size, own, m, m, 1, len(drifting), len(law.measured), k])
    s, c, sent, offset, one, slow, noise, white, fresh = np.split(np.eye(ends[-1] + len(drifting)), ends)
    y = s[law.measured] + sensor[law.measured, None] * noise
    u, kick, count = law.C @ c + law.D @ y, process[:, None] * white, ends[5]
    kick[drifting] += drift[drifting, None] * slow
    rest = np.vstack([law.A @ c + law.B @ y, u, offset, one, kept * slow + math.sqrt(1 - kept**2) * fresh])
    first = np.zeros((count, k))
    for group, tolerance in zip(task.judged, task.tolerance.tolist(), strict=True):
        first[group.where, group.where] = tolerance
    first[size : size + len(law.start)] = law.start[:, :k] @ first[:k]
    first[:size] = task.setpoint.scales.tie[:size, :size] @ first[:size]
    constants = np.hstack([constant[:, :count].T for constant in (offset, one, slow)])
    soon = min(max(_SOONEST, round(_SOON * task.timescale)), 2**doublings)
    states, inputs, shift = [], [], OFFSET * half_range(evidence).numpy()[:, None] * offset
    for A, B, mismatch, late in zip(*plants, strict=True):
        following = A @ s + B @ ((sent if late else u) + shift) + mismatch[:, None] * one
        following[:k] += kick
        step = np.vstack([following, rest])
        F, P = step[:, :count], step[:, count:] @ step[:, count:].T
        left = np.linalg.matrix_power(F, soon) @ first
        for _ in range(doublings):
            F, P = F @ F, P + F @ P @ F.T
        P = P + left @ left.T + (F @ constants) @ (F @ constants).T
        states.append(P.diagonal()[:k])
        inputs.append(((u[:, :count] @ P) * u[:, :count]).sum(1) + (u[:, count:] ** 2).sum(1))
    state_variance, input_variance = (
        np.nan_to_num(abs(np.array(v)), nan=_LARGE).clip(0, _LARGE) for v in (states, inputs)
    )
    return state_variance, input_variance
