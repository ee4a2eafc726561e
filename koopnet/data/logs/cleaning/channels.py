"""Columns with the times at which they have values, and the places where those cannot be bridged."""

from dataclasses import dataclass

import numpy as np
import torch

from koopnet.data import segments
from koopnet.data.logs.cleaning import jumps, wrapping
from koopnet.data.logs.cleaning.ordering import usual_step
from koopnet.data.logs.parsing.samples import Samples
from koopnet.data.logs.settings import INPUT_ROLES
from koopnet.errors import DataError
from koopnet.geometry import quaternion


@dataclass
class Channel:
    """Columns of one role that have values at the same, distinct times.

    Attributes:
        key: The role. A disturbance counts as an input.
        labels: The names of the columns, where they still hold.
        t: Increasing times, shape (N,).
        values: Shape (N, k).
        step: The usual time between two values.
        breaks: Whether the way from each value to the next is closed by a gap or a jump, shape (N - 1,).
        lasts: For how long the last value of a run still holds.
    """

    key: str
    labels: tuple[str, ...]
    t: np.ndarray
    values: np.ndarray
    step: float
    breaks: np.ndarray
    lasts: float = 0.0

    def runs(self, times: np.ndarray, slack: float) -> np.ndarray:
        """The number of the unbroken run that covers each time, or -1."""
        before = np.searchsorted(self.t, times + slack, "right") - 1
        last = np.append(self.breaks, True)[before]
        beyond = times - self.t[before] > slack + self.lasts
        return np.where((before < 0) | (last & beyond), -1, np.append(0, self.breaks.cumsum())[before])

    def at(self, times: np.ndarray, slack: float) -> np.ndarray:
        """States at times within runs: along straight lines, or along the shortest turn."""
        before = np.searchsorted(self.t, times + slack, "right") - 1
        result = self.values[before]
        between = (times - self.t[before] > slack) & (before < len(self.t) - 1)
        before = before[between]
        a, b = self.values[before], self.values[before + 1]
        fraction = (times[between] - self.t[before]) / (self.t[before + 1] - self.t[before])
        if self.key == "attitude":
            result[between] = quaternion.slerp(*map(torch.from_numpy, (a, b, fraction))).numpy()
        else:
            change = wrapping.shortest(b - a) if self.key == "angle" else b - a
            result[between] = a + fraction[:, None] * change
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
        for columns in [slice(None)] if together else [slice(i, i + 1) for i in range(values.shape[1])]:
            block = values[:, columns]
            known = ~np.isnan(block).any(-1)
            if not known.any():
                samples.report.add(samples.name, f"Dropped {{n}} rows that have no {key} near", len(rows))
                return []
            times, block = t[known], block[known]
            keep = segments.last_at_each_time(times)
            differ = _conflicts(samples, block, keep)
            repeats, conflicts = max(repeats, int((~keep).sum()) - differ), max(conflicts, differ)
            if key == "attitude" and keep.sum() > 1:
                keep[keep] = ~_frozen(samples, rows[known][keep])
            if key not in INPUT_ROLES:
                _refuse_bunches(samples, np.diff(times[keep]), block[keep])
            step = usual_step(np.diff(times[keep]))
            role, breaks = "input" if key in INPUT_ROLES else key, np.zeros(keep.sum() - 1, bool)
            found.append(Channel(role, samples.labels[key][columns], times[keep], block[keep], step, breaks))
    samples.report.add(samples.name, "Dropped {n} repeated rows", repeats)
    samples.report.add(samples.name, "Dropped {n} rows for later ones with the same time", conflicts)
    return found


def _conflicts(samples: Samples, values: np.ndarray, keep: np.ndarray) -> int:
    """How many rows have the time of the next, but other values."""
    count = int((~keep[:-1] & (np.diff(values, axis=0) != 0).any(-1)).sum())
    if count > max(2, len(keep) / 4):
        raise DataError(
            f"In {samples.name}, {count} of {len(keep)} rows repeat a time with other values. If the times "
            "are too coarse, pass --sample-rate in place of --time; if the file holds several episodes or "
            "vehicles, name the column that tells them apart with --episode."
        )
    return count


def _refuse_bunches(samples: Samples, steps: np.ndarray, values: np.ndarray) -> None:
    """Refuse rows that come in twos or threes at nearly one time, unless each bunch is a short episode."""
    if len(steps) < 20 or (short := steps < np.quantile(steps, 0.8) / 20).mean() < 0.45:
        return
    changes = np.abs(np.diff(values, axis=0)).sum(-1)
    if changes[short].mean() > 0.5 * changes[~short].mean() or np.median(steps[short]) < 1e-4:
        raise DataError(
            f"In {samples.name}, rows come in bunches, {np.quantile(steps, 0.25):.3g} s apart within one and "
            f"{np.quantile(steps, 0.9):.3g} s between them. If several sensors take turns, keep one with "
            "--where COLUMN=VALUE or name that column with --episode; if the times are those of arrival, "
            "pass --sample-rate in place of --time."
        )


def _frozen(samples: Samples, rows: np.ndarray) -> np.ndarray:
    """Marks the rows whose attitude is so stale that it is better missing. A logged rate may show rest."""
    turns = _turns(samples.values["attitude"][rows])
    held = segments.held(samples.t[rows], turns)
    if "rate" in samples.values:
        speed = np.linalg.norm(samples.values["rate"][rows], axis=-1)
        held &= ~(speed < 0.02 * np.quantile(np.nan_to_num(speed), 0.95))
    frozen = jumps.frozen(held, turns)
    samples.report.add(samples.name, "Treated {n} held attitudes as missing", frozen.sum())
    samples.report.add(samples.name, "Left {n} briefly repeated attitudes as they are", (held ^ frozen).sum())
    return frozen


def _turns(q: np.ndarray) -> np.ndarray:
    return segments.turns_of(torch.from_numpy(q)).numpy()


def mark_breaks(channels: list[Channel], samples: Samples, dt: float, max_gap: float | None) -> None:
    """Close the ways across gaps and jumps."""
    for channel in channels:
        channel.breaks = segments.gaps(channel.t, channel.step, max_gap)
        channel.lasts = max(1.02 * channel.step, max_gap or 0) if channel.key == "input" else 0
        if max_gap is None:  # a hole within one step of the model hides nothing from it
            channel.breaks &= np.diff(channel.t) > dt
    gaps = max(int(channel.breaks.sum()) for channel in channels)
    samples.report.add(samples.name, "Split at {n} gaps; --max-gap bridges longer ones", gaps)
    rates = [channel for channel in channels if channel.key == "rate"]
    for channel in (channel for channel in channels if channel.key != "input" and len(channel.t) > 1):
        t, values = channel.t, channel.values
        if channel.key == "attitude":
            turns, what = _turns(values), "jumps of the attitude"
            found = segments.jumps(t, turns)
            if rates:
                speed = np.sqrt(sum(np.interp(t, rate.t, (rate.values**2).sum(-1)) for rate in rates))
                found = jumps.of_attitude(t, turns, speed, found)
            flips = ((values[1:] * values[:-1]).sum(-1) < 0) & ~found & ~channel.breaks
            samples.report.add(samples.name, "Undid {n} sign flips of the quaternion", flips.sum())
        elif channel.key == "position":
            found, what = jumps.of_position(t, values), "jumps of the position"
        elif channel.key == "angle":
            wrapping.check_radians(values, channel.labels, samples.name)
            found, what = jumps.of_angles(t, values), "jumps of an angle"
        elif channel.key == "state":
            found = wrapping.rare_wraps(values, channel.labels, samples.name, samples.report)
            what = "places where a state wraps round; --angle reads across them"
        else:
            continue
        samples.report.add(samples.name, f"Split at {{n}} {what}", (found & ~channel.breaks).sum())
        channel.breaks |= found
