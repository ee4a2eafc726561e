"""A log's rows as they stand, in koopnet's units and conventions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from koopnet.data.logs.notation.euler_angles import from_euler
from koopnet.data.logs.parsing.tables import ParsedColumn, ParsedTable
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError
from koopnet.geometry import euler, quaternion

_SIZES = {"position": (1, 3), "quaternion": (4, 4), "euler": (3, 3), "velocity": (1, 3), "rate": (3, 3)}
_ORDER = ("position", "attitude", "velocity", "rate", "angle", "state", "input", "disturbance", "episode")
_UNIT_TOLERANCE = 0.05


@dataclass(frozen=True)
class Samples:
    """One recording, row for row as in its file: nothing is dropped, sorted or resampled.

    Attributes:
        name: Its file, and its part of that file.
        start: The time of its origin on the log's own clock, in seconds. For dates, since 1970.
        t: Seconds since `start`, shape (N,). NaN where the time is missing.
        stamps: The times as the file writes them, shape (N,).
        values: Arrays (N, k) under those of position, attitude, velocity, rate, angle, state, input and
            disturbance that were named. NaN where a value is missing. The attitude is a unit quaternion,
            scalar first and body to reference, with the file's signs. Angles wrap as in the file.
        labels: The names of each array's columns. Empty where a conversion has made the file's names wrong.
        units: The units of each array's columns, or "" where they are not known.
        report: What was assumed or converted, for all the recordings that were read together.
    """

    name: str
    start: float
    t: np.ndarray
    stamps: np.ndarray
    values: dict[str, np.ndarray]
    labels: dict[str, tuple[str, ...]]
    units: dict[str, tuple[str, ...]]
    report: Report


def samples_of(recording: ParsedTable, settings: LogSettings, report: Report) -> Samples:
    """A recording's columns by role, with the attitude and the rate in koopnet's conventions."""
    roles: dict[str, list[ParsedColumn]] = {}
    for reference, group in recording.series.items():
        roles.setdefault(reference.role, []).extend(group)
    values, labels, units = {}, {}, {}
    for role, group in roles.items():
        names = tuple(series.label for series in group)
        least, most = _SIZES.get(role, (1, len(group)))
        if not least <= len(group) <= most:
            raise DataError(
                f"--{role} takes {'up to ' * (least < most)}{most} columns; in {recording.name} it names "
                f"{len(group)}: {', '.join(names):.300}. Name them one by one, or use --state."
            )
        for series in group:
            if np.isnan(series.values).all():
                raise DataError(f'Column "{series.label}" of {recording.name} has no values. Leave it out.')
        key = "attitude" if role in ("quaternion", "euler") else role
        values[key] = np.stack([series.values for series in group], -1)
        converted = role in _SIZES and any(series.converted for series in group)
        labels[key], units[key] = () if converted else names, tuple(series.unit for series in group)

    if "euler" in roles:
        names = tuple(series.label for series in roles["euler"])
        values["attitude"], labels["attitude"] = _from_angles(values["attitude"], names, settings), ()
        units["attitude"] = ("",) * 4
        report.add(recording.name, "Converted Euler angles to quaternions")
    elif "quaternion" in roles:
        _check_names(labels["attitude"], report)
        values["attitude"] = _unit_quaternions(values["attitude"], labels["attitude"], recording.name, report)
    if "attitude" in values:
        q = torch.from_numpy(values["attitude"])
        if settings.attitude_direction == "reference-to-body":
            q = quaternion.conjugate(q)
            values["attitude"], labels["attitude"] = q.numpy(), ()
            report.add(recording.name, "Inverted the attitude, to body-to-reference")
        if settings.rate_frame == "reference" and "rate" in values:
            rate = quaternion.rotate(quaternion.conjugate(q), torch.from_numpy(values["rate"]))
            if rate.isnan().any(-1).sum() > np.isnan(values["rate"]).any(-1).sum() + len(rate) / 4:
                raise DataError(
                    f"In {recording.name} most rates have no attitude in their row, so they cannot be turned "
                    "into the body frame. Put both on the same times."
                )
            values["rate"], labels["rate"] = rate.numpy(), ()
            report.add(recording.name, "Turned the rate into the body frame")
    elif settings.rate_frame == "reference" and "rate" in values:
        raise DataError(
            "A rate in the reference frame needs the attitude. Name it, or name the rate as --state."
        )
    values = {key: values[key] for key in _ORDER if key in values}
    return Samples(
        recording.name,
        recording.times.start,
        recording.times.t,
        recording.stamps,
        values,
        labels,
        units,
        report,
    )


def _from_angles(angles: np.ndarray, names: Sequence[str], settings: LogSettings) -> np.ndarray:
    axes = settings.euler_axes
    if axes is None:
        places = [[i for i, name in enumerate(names) if word in name.lower()] for word in euler.NAMES]
        if sorted(places) != [[0], [1], [2]]:
            raise DataError(
                f"The names {', '.join(names)} do not tell the axes of the Euler angles. Give each one's "
                "axis in turn: --euler-axes ZYX for yaw, pitch, roll; xyz for roll, pitch, yaw; ZXZ for a "
                "3-1-3 set."
            )
        angles, axes = angles[:, [place for (place,) in places]], "xyz"
    return from_euler(torch.from_numpy(angles), axes).numpy()


def _check_names(names: Sequence[str], report: Report) -> None:
    """Doubt a quaternion whose names put the scalar anywhere but first."""
    scalars = [
        name for name in names if re.search(r"(^|q|[^a-z])(w|s|(?<=q)c|real|scalar)\W*$", name.lower())
    ]
    if len(scalars) != 1 and [name[-1] for name in names] == list("1230"):
        scalars = [names[3]]
    if len(scalars) == 1 and scalars[0] != names[0]:
        others = ",".join(name for name in names if name != scalars[0])
        report.warn(
            f'--quaternion takes the scalar first, and "{scalars[0]}" looks like the scalar. If it is, pass '
            f"--quaternion {scalars[0]},{others}, whatever the order in the file."
        )


def _unit_quaternions(q: np.ndarray, names: Sequence[str], source: str, report: Report) -> np.ndarray:
    """Rows made unit, or NaN where they are too far from it to be an attitude."""
    norm = np.linalg.norm(q, axis=-1)
    good, zero = np.abs(norm - 1) <= _UNIT_TOLERANCE, norm < 1e-6
    wrong = ~good & ~zero & ~np.isnan(norm)
    if wrong.sum() > good.sum() / 4 or not good.any():
        usual = np.median(norm[wrong]) if wrong.any() else 0
        raise DataError(
            f"In {source}, ({', '.join(names)}) is no unit quaternion: {wrong.sum() or len(q)} of {len(q)} "
            f"rows have a length of about {usual:.3g}. Check that these are the right columns, and that the "
            "header is not shifted."
        )
    report.add(source, "Treated {n} quaternions of zero length as missing", zero.sum())
    report.add(source, "Treated {n} quaternions far from unit length as missing", wrong.sum())
    report.add(
        source, "Normalised {n} quaternions that were over 0.1% off", (np.abs(norm[good] - 1) > 1e-3).sum()
    )
    return q / np.where(good, norm, np.nan)[:, None]
