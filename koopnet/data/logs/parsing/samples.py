"""A log's rows as they stand, in koopnet's units and conventions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from koopnet.data.logs.notation.rotations import from_euler, from_matrices
from koopnet.data.logs.parsing.columns import flag
from koopnet.data.logs.parsing.tables import ParsedColumn, ParsedTable
from koopnet.data.logs.parsing.time_units import check_seconds
from koopnet.data.logs.parsing.times import range_of
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import ATTITUDE_ROLES, LogSettings
from koopnet.errors import DataError
from koopnet.geometry import euler, quaternion

_SIZES = {
    "position": (1, 3),
    "quaternion": (4, 4),
    "euler": (3, 3),
    "rotation_matrix": (9, 9),
    "rotation_vector": (3, 3),
    "velocity": (1, 3),
    "rate": (3, 3),
}
_ORDER = ("position", "attitude", "velocity", "rate", "angle", "state", "input", "disturbance", "episode")
_UNIT_TOLERANCE = 0.05


@dataclass(frozen=True)
class Samples:
    """One recording, row for row as in its file: nothing is sorted or resampled, nor dropped unasked.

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
        flights: When an autopilot was flying, as pairs of seconds since `start`. None if every row counts.
        logged: Under the keys of `values`, the rows that came from its own table, if several were joined.
    """

    name: str
    start: float
    t: np.ndarray
    stamps: np.ndarray
    values: dict[str, np.ndarray]
    labels: dict[str, tuple[str, ...]]
    units: dict[str, tuple[str, ...]]
    report: Report
    flights: np.ndarray | None = None
    logged: dict[str, np.ndarray] = field(default_factory=dict)

    def select(self, rows: np.ndarray) -> "Samples":
        """These rows alone."""
        values, logged = ({key: each[rows] for key, each in d.items()} for d in (self.values, self.logged))
        return replace(self, t=self.t[rows], stamps=self.stamps[rows], values=values, logged=logged)


def samples_of(recording: ParsedTable, settings: LogSettings, report: Report) -> Samples:
    """A recording's columns by role, with the attitude and the rate in koopnet's conventions."""
    roles: dict[str, list[ParsedColumn]] = {}
    for reference, group in recording.series.items():
        roles.setdefault(reference.role, []).extend(group)
    values, labels, units = {}, dict[str, tuple[str, ...]](), dict[str, tuple[str, ...]]()
    for episode in roles.pop("episode", ()):  # numbered in the order in which they first appear
        _, first, codes = np.unique(episode.values, return_index=True, return_inverse=True)
        values["episode"], labels["episode"], units["episode"] = (
            first[codes, None].astype(float),
            (episode.label,),
            ("",),
        )
    for role, group in roles.items():
        names = tuple(series.label for series in group)
        least, most = _SIZES.get(role, (1, len(group)))
        if not least <= len(group) <= most:
            raise DataError(
                f"{flag(role)} takes {'up to ' * (least < most)}{most} columns; in {recording.name} it names "
                f"{len(group)}: {', '.join(names):.300}. Name them one by one, or use --state."
            )
        for series in group:
            if np.isnan(series.values).all():
                raise DataError(f'Column "{series.label}" of {recording.name} has no values. Leave it out.')
        key = "attitude" if role in ATTITUDE_ROLES else role
        values[key] = np.stack([series.values for series in group], -1)
        converted = role in _SIZES and any(series.converted for series in group)
        labels[key], units[key] = () if converted else names, tuple(series.unit for series in group)

    if "euler" in roles:
        names = tuple(series.label for series in roles["euler"])
        if (
            any(c.name == "Sub Frame" for table in recording.tables for c in table.columns)
            and names[0][-2:] == "RX"
        ):
            report.warn(
                "Vicon's RX, RY and RZ are a rotation vector unless it was set otherwise. If so, read "
                f"{recording.name} with --rotation-vector."
            )
        values["attitude"], labels["attitude"] = _from_angles(values["attitude"], names, settings), ()
        units["attitude"] = ("",) * 4
        report.add(recording.name, "Converted Euler angles to quaternions")
    elif "rotation_matrix" in roles or "rotation_vector" in roles:
        convert = _from_matrices if "rotation_matrix" in roles else _from_vectors
        values["attitude"] = convert(values["attitude"], recording.name, report)
        labels["attitude"], units["attitude"] = (), ("",) * 4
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
    times = recording.times
    if recording.doubt:
        own_rows = next(iter(recording.logged.values()), slice(None))
        check_seconds(recording.doubt, times, own_rows, values, recording.name, report)
    flights = next((table.flights for table in recording.tables if table.flights is not None), None)
    flights = None if flights is None or settings.keep_ground else flights - times.start
    logged = {"attitude" if role in ATTITUDE_ROLES else role: rows for role, rows in recording.logged.items()}
    samples = Samples(
        recording.name, times.start, times.t, recording.stamps, values, labels, units, report, flights, logged
    )
    if settings.time_range is None:
        return samples
    begin, end = range_of(settings.time_range, times, recording.tables[0], settings)
    kept = (begin - 1e-9 <= times.t) & (times.t <= end + 1e-9)
    report.add(recording.name, "Left out {n} rows outside --time-range", (~kept).sum())
    return samples.select(kept)


def _from_matrices(entries: np.ndarray, source: str, report: Report) -> np.ndarray:
    q = from_matrices(entries.reshape(-1, 3, 3))
    good = ~np.isnan(q[:, 0])
    wrong = ~good & ~np.isnan(entries).any(-1) & entries.any(-1)
    if wrong.sum() > good.sum() / 4 or not good.any():
        raise DataError(
            f"In {source}, {wrong.sum() or len(q)} of {len(q)} rows hold no rotation matrix: it must be "
            "orthonormal, with a determinant of 1. Name its nine columns row by row, without a translation."
        )
    report.add(source, "Treated {n} matrices that are no rotations as missing", wrong.sum())
    report.add(source, "Converted rotation matrices to quaternions")
    return q


def _from_vectors(vectors: np.ndarray, source: str, report: Report) -> np.ndarray:
    angles = np.linalg.norm(vectors, axis=-1)
    if np.mean(angles > 2.01 * np.pi) > 0.01:
        raise DataError(
            f"In {source}, rotation vectors are up to {np.nanmax(angles):.3g} long, which is over a full "
            "turn in radians. Pass --units rotation_vector=deg, or check the columns."
        )
    report.add(source, "Converted rotation vectors to quaternions")
    return quaternion.from_rotation_vector(torch.from_numpy(vectors)).numpy()


def _from_angles(angles: np.ndarray, names: Sequence[str], settings: LogSettings) -> np.ndarray:
    axes = settings.euler_axes
    if axes is None:
        places = [[i for i, name in enumerate(names) if word in name.lower()] for word in euler.NAMES]
        if sorted(places) != [[0], [1], [2]]:
            raise DataError(
                f"The names {', '.join(names)} do not tell the axes of the Euler angles. Give each one's "
                "axis in turn: --euler-axes ZYX for yaw, pitch, roll; xyz for roll, pitch, yaw; ZXZ for a "
                "3-1-3 set. If they are an axis times an angle, as Vicon's are, pass --rotation-vector."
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
