"""Whether times without a unit are seconds, or milli- or microseconds since a computer booted."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from koopnet.data import segments
from koopnet.data.logs.parsing.times import Times
from koopnet.data.logs.report import Report
from koopnet.errors import DataError

_MINUTES = (1, 2, 3, 5, 10, 15, 20, 30, *range(60, 1441, 60))  # the steps of slow logs
_BOOT = 1000  # ms: a log starts later than this after a boot


class UnitlessClock(NamedTuple):
    """A column of numbers taken as seconds, or as counts of `epoch_unit` since 1970."""

    where: str
    name: str
    epoch_unit: str
    is_whole: bool


def check_seconds(
    clock: UnitlessClock,
    times: Times,
    rows: np.ndarray | slice,
    values: Mapping[str, np.ndarray],
    source: str,
    report: Report,
) -> None:
    """Refuse a clock that may count something else. A logged rate or velocity settles it, if there is one.

    `rows` are those of one table, where several were joined.
    """
    steps = np.diff(times.t[rows][~np.isnan(times.t[rows])])
    steps = steps if np.sum(steps > 0) > 0.7 * len(steps) else np.diff(np.unique(times.t[rows]))
    if not len(steps := steps[steps > 0]) or (step := float(np.quantile(steps, 0.6, method="lower"))) < 1:
        return
    is_even, from_zero = bool(np.mean(np.abs(steps - step) < 1e-6 * step) > 0.9), abs(times.start) <= step
    if (pace := _pace(times.t, values)) is not None:
        are_seconds, are_sure = pace > 0.005, True  # rates in deg/s give 0.017, and get their own warning
    elif step < 2 or (is_even and step / 60 in _MINUTES):
        are_seconds = are_sure = True
    elif clock.epoch_unit or times.start > 1e8:
        are_seconds, are_sure = step < 1000 and (step < 100 or bool(clock.epoch_unit)), True
    elif not clock.is_whole:
        are_seconds, are_sure = is_even or step < 8 or times.start < _BOOT, step < 8 or from_zero
    elif times.start < _BOOT or from_zero:
        are_seconds, are_sure = step < 8 or (is_even and step < 1000), step < 8
    else:
        are_seconds, are_sure = is_even and step < 8 and "stamp" not in clock.name.lower(), False
    counted = step * {"ms": 1e3, "µs": 1e6, "ns": 1e9}.get(clock.epoch_unit, 1)
    unit, size = ("ms", 1e-3) if counted < 500 else ("us", 1e-6) if counted < 5e5 else ("ns", 1e-9)
    choice = (
        f"Pass --units time={unit} for a step of {counted * size:g} s, or time=s for one of {counted:g} s."
    )
    if not are_seconds:
        raise DataError(
            f"{clock.where} has no unit, and may count from a boot rather than in seconds. {choice}"
        )
    if not are_sure:
        report.warn(f"{clock.where} has no unit, and is taken as seconds. {choice}")
    elif step >= 2 and clock.is_whole and not clock.epoch_unit:
        report.add(source, "Took whole-number times as seconds")


def _pace(t: np.ndarray, values: Mapping[str, np.ndarray]) -> float | None:
    """How fast the attitude or the position changes, relative to its logged rate: near 1 on a right clock."""
    for key, rate_key in (("attitude", "rate"), ("position", "velocity")):
        if key in values and rate_key in values:
            rows = ~np.isnan(values[key]).any(-1) & ~np.isnan(t)
            x, steps = values[key][rows], np.abs(np.diff(t[rows]))
            rates = np.linalg.norm(values[rate_key], axis=-1)
            if (steps > 0).sum() > 1 and (rates > 0).any():
                moves = (
                    segments.turns_of(torch.from_numpy(x)).numpy()
                    if key == "attitude"
                    else np.diff(x, axis=0)
                )
                speeds = np.linalg.norm(moves, axis=-1)[steps > 0] / steps[steps > 0]
                if speeds.any():
                    return float(np.quantile(speeds[speeds > 0], 0.9) / np.quantile(rates[rates > 0], 0.9))
    return None
