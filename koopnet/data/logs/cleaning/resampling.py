"""Even steps through the unbroken runs of a recording's channels."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from koopnet.data import segments
from koopnet.data.logs.cleaning.channels import Channel
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.parsing.samples import Samples

_JITTER = 0.02  # the part of a step by which times may be off and still count as even


class Episode(NamedTuple):
    """States (T + 1, n) at times (T + 1,), their inputs (T, m), and the inputs (K, m) that follow."""

    t: np.ndarray
    x: np.ndarray
    u: np.ndarray
    later_inputs: np.ndarray
    measured: np.ndarray


def slowest_state(channels: Sequence[Channel]) -> Channel:
    """The state that is sampled least often, which sets the pace."""
    states = [channel for channel in channels if channel.key != "input"]
    slowest = max(np.nan_to_num(channel.step) for channel in states)
    return max((c for c in states if not c.step < 0.9 * slowest), key=lambda channel: len(channel.t))


def episodes_of(
    channels: Sequence[Channel],
    samples: Samples,
    row_times: np.ndarray,
    dt: float,
    max_gap: float | None,
    forecast: bool,
) -> Iterator[Episode]:
    """An episode for each stretch that every channel covers without a break."""
    pace, note = slowest_state(channels), samples.report.add
    states = [channel for channel in channels if channel.key != "input"]
    inputs = [channel for channel in channels if channel.key == "input"]
    slack = 1e-6 * min(dt, *(channel.step for channel in channels))
    runs = np.stack([channel.runs(pace.t, slack) for channel in channels])
    edges = [0, *(np.flatnonzero(np.diff(runs).any(0)) + 1), len(pace.t)]
    spans = [pace.t[a:b] for a, b in pairwise(edges) if runs[:, a].min() >= 0]
    dropped = len(pace.t) - sum(map(len, spans))
    note(samples.name, "Dropped {n} samples at which another column has no value near", dropped)

    size = sum(channel.values.shape[1] for channel in channels)
    # A forecast runs to the next episode, or to where the rows themselves break off.
    ends = row_times[np.append(segments.gaps(row_times, max(pace.step, dt), max_gap), True)]
    for index, span in enumerate(spans):
        end = ends[np.searchsorted(ends, span[-1])]
        end = min(end, spans[index + 1][0]) if index + 1 < len(spans) else end
        steps = ((end if forecast else span[-1]) - span[0]) / dt
        check_limit(f"{samples.name}, at a step of {dt:g} s,", steps * size, "values")
        times = _even_times(span, pace.step, dt)
        if times is None:
            times = span[0] + dt * np.arange(int((span[-1] - span[0] + slack) / dt) + 1)
            note(samples.name, f"Resampled {{n}} samples to even steps of {dt:g} s", len(span))
        elif dt > 1.5 * pace.step:
            note(samples.name, f"Thinned {{n}} samples to steps of {dt:g} s", len(span))
        if len(times) < 2 and not forecast:
            note(samples.name, "Dropped {n} samples that stand alone between gaps or jumps", len(span))
            continue
        later = _later_times(times[-1], end, row_times, inputs, dt, slack) if forecast else times[-1:]
        note(
            samples.name,
            "Filled {n} samples that had no states, by interpolation",
            _count_in_holes(states, times),
        )
        note(
            samples.name,
            "Filled {n} samples that had no inputs, with the last ones",
            _count_in_holes(inputs, times[:-1]),
        )
        x = np.concatenate([channel.at(times, slack) for channel in states], -1)
        measured = np.all([_distances(channel, times) <= 0.1 * dt for channel in states], 0)
        yield Episode(times, x, _inputs(inputs, times, slack), _inputs(inputs, later, slack), measured)


def _later_times(
    start: float, end: float, rows: np.ndarray, inputs: Sequence[Channel], dt: float, slack: float
) -> np.ndarray:
    """Even times from `start` towards `end`, as far as the inputs reach."""
    rows = rows[np.searchsorted(rows, start - slack) : np.searchsorted(rows, end + slack)]
    times = _even_times(rows, dt, dt) if len(rows) and rows[0] < start + slack else None
    if times is None:
        times = start + dt * np.arange(int((end - start + slack) / dt) + 1)
    for channel in inputs:
        run = channel.runs(times, slack)
        times = times[: np.argmax(np.append(run != run[0], True))]
    return times


def _distances(channel: Channel, times: np.ndarray) -> np.ndarray:
    """How far each time is from the nearer of the two samples about it; not above zero after the last."""
    before = np.searchsorted(channel.t, times, "right") - 1
    after = np.minimum(before + 1, len(channel.t) - 1)
    return np.minimum(times - channel.t[before.clip(0)], channel.t[after] - times)


def _count_in_holes(channels: Sequence[Channel], times: np.ndarray) -> int:
    """How many times lie in a hole of some channel."""
    return int(np.any([_distances(channel, times) > 0.7 * channel.step for channel in channels], 0).sum())


def _inputs(channels: Sequence[Channel], times: np.ndarray, slack: float) -> np.ndarray:
    return np.concatenate(
        [np.empty((len(times) - 1, 0)), *(each.held(times, slack) for each in channels)], -1
    )


def _even_times(t: np.ndarray, step: float, dt: float) -> np.ndarray | None:
    """The samples' own times, with those of missing ones, if they lie evenly and a whole number to a step."""
    if len(t) < 2:
        return t
    counts, stride = np.round(np.diff(t) / step), round(dt / step)
    if counts.min() < 1 or stride < 1:
        return None
    index = np.append(0, counts.cumsum())
    fitted = (t[-1] - t[0]) / index[-1]
    tolerance = _JITTER * step
    # A clock printed with few digits, such as 30 Hz in milliseconds, is off by up to its last digit.
    for digit in 10.0 ** np.floor(np.log10(step / 2.4) - np.arange(2)):
        places = (t - t[0]) / digit
        if (
            np.abs(places - places.round()).max() < 1e-3
            and np.ptp(np.diff(t) - counts * fitted) < 1.01 * digit
        ):
            tolerance = max(tolerance, 1.01 * digit)
    drift = abs(fitted - dt / stride) * index[-1] - 1e-3 * (t[-1] - t[0])
    if max(drift, np.abs(t - t[0] - index * fitted).max()) > tolerance:
        return None
    return np.interp(np.arange(0, index[-1] + 1, stride), index, t)
