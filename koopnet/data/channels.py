"""Columns with the times at which they have values, and the places where those cannot be bridged."""

from dataclasses import dataclass

import numpy as np
import torch

from koopnet.data import jumps
from koopnet.data.ordering import usual_step
from koopnet.data.samples import Samples
from koopnet.errors import DataError
from koopnet.geometry import quaternion


@dataclass
class Channel:
    """Columns of one role that have values at the same, distinct times.

    Attributes:
        key: The role.
        t: Increasing times, shape (N,).
        values: Shape (N, k).
        step: The usual time between two values.
        breaks: Whether the way from each value to the next is closed by a gap or a jump, shape (N - 1,).
    """

    key: str
    t: np.ndarray
    values: np.ndarray
    step: float
    breaks: np.ndarray

    def runs(self, times: np.ndarray, slack: float) -> np.ndarray:
        """The number of the unbroken run that covers each time, or -1. An input lasts for one more step."""
        before = np.searchsorted(self.t, times + slack, "right") - 1
        last = np.append(self.breaks, True)[before]
        beyond = times - self.t[before] > slack + (1.02 * self.step if self.key == "input" else 0)
        return np.where((before < 0) | (last & beyond), -1, np.append(0, self.breaks.cumsum())[before])

    def at(self, times: np.ndarray, slack: float) -> np.ndarray:
        """States at times within runs: along straight lines, or for an attitude along the shortest turn."""
        before = np.searchsorted(self.t, times + slack, "right") - 1
        result = self.values[before]
        between = (times - self.t[before] > slack) & (before < len(self.t) - 1)
        before = before[between]
        a, b = self.values[before], self.values[before + 1]
        fraction = (times[between] - self.t[before]) / (self.t[before + 1] - self.t[before])
        if self.key == "attitude":
            result[between] = quaternion.slerp(*map(torch.from_numpy, (a, b, fraction))).numpy()
        else:
            result[between] = a + fraction[:, None] * (b - a)
        return result

    def held(self, times: np.ndarray, slack: float) -> np.ndarray:
        """Inputs over the steps between times: the mean of each value, held until the next."""
        first = np.searchsorted(self.t, times[:-1] + slack, "right") - 1
        last = np.searchsorted(self.t, times[1:] - slack, "left") - 1
        result = self.values[first]
        if (mixed := last > first).any():
            rows = slice(first[0], last[-1] + 1)
            knots = np.append(self.t[rows], times[-1])
            areas = np.cumsum(self.values[rows] * np.diff(knots)[:, None], 0)
            integral = np.stack([np.interp(times, knots, np.append(0, area)) for area in areas.T], -1)
            result[mixed] = (np.diff(integral, axis=0) / np.diff(times)[:, None])[mixed]
        return result


def channels_of(samples: Samples, rows: np.ndarray) -> list[Channel]:
    """The channels of some rows in the order of time, or none if a column has no value in them."""
    t, found = samples.t[rows], []
    repeats = conflicts = 0
    for key, values in samples.values.items():
        if key == "episode":
            continue
        values = values[rows]
        empty = np.isnan(values)
        together = key == "attitude" or (empty == empty[:, :1]).all()
        for block in [values] if together else np.hsplit(values, values.shape[1]):
            known = ~np.isnan(block).any(-1)
            if not known.any():
                samples.report.add(
                    samples.name, f"Dropped {{n}} rows that have no {key} near them", len(rows)
                )
                return []
            times, block = t[known], block[known]
            again = np.diff(times) == 0
            differ = int((again & (np.diff(block, axis=0) != 0).any(-1)).sum())
            if differ > max(2, len(times) / 4):
                raise DataError(
                    f"In {samples.name}, {differ} of {len(times)} rows repeat a time with other values. If the "
                    "times are too coarse, pass --sample-rate in place of --time; if the file holds several "
                    "episodes or vehicles, name the column that tells them apart with --episode."
                )
            repeats, conflicts = max(repeats, int(again.sum()) - differ), max(conflicts, differ)
            times, block = times[np.append(~again, True)], block[np.append(~again, True)]
            found.append(
                Channel(key, times, block, usual_step(np.diff(times)), np.zeros(len(times) - 1, bool))
            )
    samples.report.add(samples.name, "Dropped {n} repeated rows", repeats)
    samples.report.add(
        samples.name, "Kept the last of the rows with one time and other values, {n} times", conflicts
    )
    return found


def mark_breaks(channels: list[Channel], samples: Samples, dt: float, max_gap: float | None) -> None:
    """Close the ways across gaps and jumps."""
    for channel in channels:
        channel.breaks = np.diff(channel.t) > (max_gap or max(3.5 * channel.step, dt)) * (1 + 1e-9)
    gaps = max(int(channel.breaks.sum()) for channel in channels)
    samples.report.add(samples.name, "Split at {n} gaps; --max-gap bridges longer ones", gaps)
    rates = [channel for channel in channels if channel.key == "rate"]
    for channel in channels:
        if channel.key == "attitude":
            speed = None
            if rates:
                speed = np.sqrt(sum(np.interp(channel.t, r.t, (r.values**2).sum(-1)) for r in rates))
            found, what = jumps.of_attitude(channel.t, channel.values, speed), "jumps of the attitude"
            flips = ((channel.values[1:] * channel.values[:-1]).sum(-1) < 0) & ~found & ~channel.breaks
            samples.report.add(samples.name, "Undid {n} sign flips of the quaternion", flips.sum())
        elif channel.key == "position":
            found, what = jumps.of_position(channel.t, channel.values), "jumps of the position"
        elif channel.key == "state":
            found, what = jumps.of_wrapped_angles(channel.values), "places where an angle wraps round"
        else:
            continue
        samples.report.add(samples.name, f"Split at {{n}} {what}", (found & ~channel.breaks).sum())
        channel.breaks |= found
