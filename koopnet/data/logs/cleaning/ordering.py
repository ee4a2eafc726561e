"""Putting a recording's rows in the order of time, and finding its step."""

import math

import numpy as np

from koopnet.data.logs.parsing.samples import Samples

_MOST_STEPS_LATE = 5  # steps by which a row may be late before its clock counts as restarted


def usual_step(steps: np.ndarray) -> float:
    """The mean of the steps near the median, to as many digits as they determine. NaN if there are none."""
    if not len(steps):
        return math.nan
    median = np.quantile(steps, 0.5, method="lower")
    # A step of 2.5 ms is printed as 2 and 3 in turn; otherwise half a step more is a late sample.
    coarse = f"{median:.3e}".startswith("2.000")
    near = np.abs(steps - median) <= (0.5001 if coarse else 0.45) * median
    mean = float(steps[near].mean())
    # Jitter cancels along a run of steps, so only the ends of each run leave doubt.
    doubt = max(np.ptp(steps[near]) * math.sqrt(1 + (~near).sum()) / near.sum(), 1e-12 * mean)
    roundings = (float(f"{mean:.{digits}g}") for digits in range(1, 14))
    return next((step for step in roundings if abs(step - mean) <= min(doubt, 0.05 * mean)), mean)


def ordered_rows(samples: Samples) -> list[np.ndarray]:
    """The rows of each stretch that has a clock of its own, earliest first."""
    rows = np.flatnonzero(~np.isnan(samples.t))
    samples.report.add(samples.name, "Dropped {n} rows without a time", len(samples.t) - len(rows))
    groups = [rows]
    if "episode" in samples.values:
        episodes = samples.values["episode"][rows, 0]
        order = np.argsort(episodes, kind="stable")
        groups = np.split(rows[order], np.flatnonzero(np.diff(episodes[order])) + 1)
    stretches = [stretch for group in groups for stretch in _stretches(group, samples)]
    if samples.flights is None:
        return stretches
    flights = [
        each[(a <= samples.t[each]) & (samples.t[each] < b)] for each in stretches for a, b in samples.flights
    ]
    flights = [each for each in flights if len(each)]
    ground = sum(np.ptp(samples.t[each]) for each in stretches) - sum(
        np.ptp(samples.t[each]) for each in flights
    )
    samples.report.add(
        samples.name, "Left out {n} s on the ground, which --keep-ground keeps", math.ceil(ground)
    )
    return flights


def _stretches(rows: np.ndarray, samples: Samples) -> list[np.ndarray]:
    t = samples.t[rows]
    steps = np.diff(t)
    back, distinct = np.flatnonzero(steps < 0), len(np.unique(t))
    if not len(back):
        return [rows]
    if len(back) > 9 * (steps > 0).sum():
        samples.report.add(samples.name, "Reversed rows that ran from the newest to the oldest")
        return _stretches(rows[::-1], samples)
    shuffled = len(back) > len(t) / 4 and distinct > 0.9 * len(t)
    step = usual_step(steps[steps > 0])
    far = (steps[back] < -_MOST_STEPS_LATE * step) | ((t[back + 1] == t.min()) & (distinct < len(t)))
    # Blocks that fit together on one clock, as when files are pasted in the wrong order, are only sorted.
    fitting = (np.diff(np.sort(t)) < 0.6 * step).sum() <= (np.abs(steps) < 0.6 * step).sum()
    restarts = back[far & (not shuffled) & (not fitting)] + 1
    samples.report.add(samples.name, "Split at {n} places where the clock went back", len(restarts))
    samples.report.add(samples.name, "Sorted {n} rows that were out of order", len(back) - len(restarts))
    return [part[np.argsort(samples.t[part], kind="stable")] for part in np.split(rows, restarts)]
