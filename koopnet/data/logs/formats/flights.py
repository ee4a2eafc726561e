"""When a vehicle was in the air, and which outputs drove it, from what its autopilot logged."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from koopnet.data.logs.formats.table import Table

IDLE_PULSE = 1100  # µs: the longest pulse at which a motor gives no lift
_SHORTEST_REST = 1.0  # s: idling for less than this is part of a flight
_IMPACT = 6 * 9.81  # m/s²
_BEFORE_IMPACT = 0.5  # s
_SETTLING = 5.0  # s
_AT_REST = 0.1  # rad/s


class Signal(NamedTuple):
    """Values (N, ...) at times (N,) in seconds."""

    t: np.ndarray
    values: np.ndarray

    def at(self, t: np.ndarray) -> np.ndarray:
        """The latest value at each time, or the first one before it."""
        return self.values[(np.searchsorted(self.t, t, "right") - 1).clip(0)]


def inside(spans: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Marks the times that lie in one of the spans (K, 2), which are in order and apart."""
    return np.searchsorted(spans.ravel(), t, "right") % 2 == 1


def _spans(signals: Sequence[Signal]) -> np.ndarray:
    """The spans in which all these signals are true."""
    t = np.unique(np.concatenate([[-np.inf], *(signal.t for signal in signals)]))
    true = np.all([np.ones(len(t), bool), *(signal.at(t) for signal in signals)], 0)
    return np.append(t, np.inf)[np.flatnonzero(np.diff(true, prepend=False, append=False))].reshape(-1, 2)


def running(t: np.ndarray, above_idle: np.ndarray) -> Signal:
    """Whether any motor (N, k) is above idle, or has only paused."""
    on = np.asarray(above_idle.any(-1))
    times = t[on]
    if not len(times):
        return Signal(t, on)
    after = np.searchsorted(times, t).clip(max=len(times) - 1)
    paused = (times[after] - times[(after - 1).clip(0)] < _SHORTEST_REST) & (times[0] < t) & (t < times[-1])
    return Signal(t, on | paused)


def mark_flights(
    path: Path, tables: Sequence[Table], airborne: Sequence[Signal], imu: Signal | None
) -> np.ndarray:
    """Give the tables the spans in which every signal says so, each cut at a crash, and return them.

    `imu` holds the gyro and the accelerometer, shape (N, 6). A vehicle that never flew keeps its whole log.
    """
    spans = _spans([signal for signal in airborne if len(signal.t)])
    if not len(spans):
        remark = f"{path} shows no flight, so all of it is kept. A model of it says nothing about flying."
        for table in tables:
            table.warnings.append(remark)
        return np.array([[-np.inf, np.inf]])
    for span in spans:
        if imu is not None and (impact := _crash(imu, span)) is not None:
            span[1] = max(span[0], impact - _BEFORE_IMPACT)
            for table in tables:
                table.remarks[f"Ended a flight before an impact at {impact:.1f} s on the log's clock"] = 1
    for table in tables:
        table.flights = spans
    return spans


def _crash(imu: Signal, span: np.ndarray) -> float | None:
    """The time of the first blow after which the flight soon ends, or the vehicle lies still."""
    rows = (span[0] <= imu.t) & (imu.t < span[1])
    t, (rate, force) = imu.t[rows], np.linalg.norm(imu.values[rows].reshape(-1, 2, 3), axis=-1).T
    if not len(t):
        return None
    blows = t[force > max(_IMPACT, 2 * np.quantile(force, 0.95))]
    for blow in blows[np.diff(blows, prepend=-np.inf) > 1]:
        later = rate[t > blow + _SETTLING]
        if not len(later) or np.quantile(later, 0.9) < _AT_REST:
            return float(blow)
    return None


def moving_outputs(outputs: Signal, flights: np.ndarray) -> np.ndarray:
    """Marks the columns whose values change in flight."""
    values = outputs.values[inside(flights, outputs.t)]
    return np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf)


def still_motors(path: Path) -> str:
    return (
        f"The motors never moved in {path}, so no model of it can tell what they do. To control the vehicle, "
        "log a flight."
    )
