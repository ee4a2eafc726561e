"""Logs as trajectories: read, cleaned, resampled and checked."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from koopnet._files import PathLike
from koopnet.data.logs.cleaning.channels import Channel, channels_of, mark_breaks
from koopnet.data.logs.cleaning.consistency import check_conventions
from koopnet.data.logs.cleaning.ordering import ordered_rows, usual_step
from koopnet.data.logs.cleaning.resampling import episodes_of, slowest_state
from koopnet.data.logs.formats.files import open_tables
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.parsing.joining import join_recordings
from koopnet.data.logs.parsing.samples import Samples, samples_of
from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import ATTITUDE_ROLES, NONE, LogSettings
from koopnet.data.trajectories import Trajectories
from koopnet.errors import DataError
from koopnet.geometry import Part, Signature, StateLayout

_KINDS = {
    "position": "position",
    "attitude": "quaternion",
    "velocity": "velocity",
    "rate": "rate",
    "angle": "angle",
    "state": "vector",
}

_Stretch = tuple[Samples, np.ndarray, list[Channel]]
"""Rows of a recording that have a clock of their own: their times, and their channels."""


class _NothingLeftError(DataError):
    """Cleaning left no episode."""


@dataclass(frozen=True)
class Origin:
    """Where an episode came from.

    Attributes:
        name: Its recording. The episodes that were split from one recording share it.
        times: The time of each state on the log's own clock, in seconds, shape (T + 1,).
        later_inputs: In a forecast, the inputs (K, m) that lead from its last state through the rows whose
            states are empty.
        measured: Whether each state was logged within a tenth of a step of its time, shape (T + 1,). The
            others are interpolated, and so know something of the future.
    """

    name: str
    times: np.ndarray
    later_inputs: np.ndarray
    measured: np.ndarray


@dataclass(frozen=True)
class Log:
    """Trajectories, the origin of each, and a report of what was changed or dropped on the way."""

    trajectories: Trajectories
    origins: list[Origin]
    report: Report


def read_samples(paths: PathLike | Iterable[PathLike], settings: LogSettings) -> list[Samples]:
    """The recordings in files or folders: each file, episode or segment, or each set of joined exports."""
    report = Report()
    with open_tables(paths, settings, report) as tables:
        recordings = [
            samples_of(each, settings, report) for each in join_recordings(tables, settings, report)
        ]
    if not any(len(samples.t) for samples in recordings):
        raise DataError(
            f"No row of {recordings[0].name} lies in --time-range {settings.time_range}, whose numbers are "
            "seconds after the first row. `koopnet inspect` shows how long the log is."
        )
    return [samples for samples in recordings if len(samples.t)]


def read_logs(
    paths: PathLike | Iterable[PathLike],
    settings: LogSettings,
    signature: Signature | None = None,
    forecast: bool = False,
) -> Log:
    """Evenly sampled episodes from files or folders.

    Args:
        paths: Logs in any format that koopnet reads, or folders of them.
        settings: Which columns mean what.
        signature: A model's, to give the episodes its step and its names.
        forecast: Keep a state that stands alone, and the inputs after an episode's last state.
    """
    if signature is not None:
        settings = settings.model_copy(update={"dt": signature.dt, **_roles_left_out(signature, settings)})
    return clean_samples(read_samples(paths, settings), settings, signature, forecast)


def clean_samples(
    recordings: Sequence[Samples],
    settings: LogSettings,
    signature: Signature | None = None,
    forecast: bool = False,
) -> Log:
    """What `read_logs` gives, from what `read_samples` does."""
    if not forecast and all(len(samples.t) < 2 for samples in recordings):
        raise DataError(f"{recordings[0].name} has a single row, and motion needs two. Give a longer log.")
    return _cleaned(recordings, _stretches(recordings), settings, signature, forecast)


def check_samples(recordings: Sequence[Samples], settings: LogSettings) -> None:
    """Make the checks of `read_logs` on recordings that are used row for row. Their report is unchanged."""
    aside = Report()
    recordings = [replace(samples, report=aside) for samples in recordings]
    stretches = _stretches(recordings)
    if {"attitude", "rate"} <= recordings[0].values.keys():
        with suppress(_NothingLeftError):
            _cleaned(recordings, stretches, settings, None, False)


def _roles_left_out(signature: Signature, settings: LogSettings) -> dict[str, tuple[str, ...]]:
    """The roles that a model does not have, so that no format fills them."""
    kinds = {part.kind for part in signature.layout.parts} | ({"input"} if signature.inputs else set())
    roles = {
        role: _KINDS.get(role, role)
        for role in ("position", "quaternion", "velocity", "rate", "state", "input")
    }
    if any(getattr(settings, role) for role in ATTITUDE_ROLES):
        del roles["quaternion"]
    return {role: NONE for role, kind in roles.items() if kind not in kinds and not getattr(settings, role)}


def _stretches(recordings: Sequence[Samples]) -> list[_Stretch]:
    return [
        (samples, samples.t[rows], channels)
        for samples in recordings
        for rows in ordered_rows(samples)
        if (channels := channels_of(samples, rows))
    ]


def _cleaned(
    recordings: Sequence[Samples],
    stretches: Sequence[_Stretch],
    settings: LogSettings,
    signature: Signature | None,
    forecast: bool,
) -> Log:
    report = recordings[0].report
    dt = settings.dt or _step([channels for *_, channels in stretches], report)
    own = _signature(recordings, settings, dt)
    if signature is not None:
        _check_match(own, signature)

    episodes, origins, values = [], [], 0
    for samples, times, channels in stretches:
        _assign_missing_steps(channels, samples, times, dt, forecast)
        mark_breaks(channels, samples, dt, settings.max_gap)
        for episode in episodes_of(channels, samples, times, dt, settings.max_gap, forecast):
            values += episode.x.size + episode.u.size + episode.later_inputs.size
            check_limit(f"At a step of {dt:g} s, the data", values, "values")
            episodes.append((episode.x, episode.u))
            origins.append(
                Origin(samples.name, samples.start + episode.t, episode.later_inputs, episode.measured)
            )
    if not episodes:
        raise _nothing_left(report)
    data = Trajectories.from_episodes(signature or own, episodes)
    count = "one episode" if len(data) == 1 else f"{len(data):,} episodes"
    report.add("", f"Kept {len(data.x):,} samples, {dt:g} s apart, in {count}")
    check_conventions(data, recordings[0].labels.get("attitude", ()), settings, report)
    return Log(data, origins, report)


def _nothing_left(report: Report) -> DataError:
    return _NothingLeftError(
        "No two samples in a row have every column. Check the columns and the times, or bridge longer gaps "
        f"with --max-gap.\n{report}".strip()
    )


def _step(stretches: Sequence[list[Channel]], report: Report) -> float:
    steps = np.concatenate([[], *(np.diff(slowest_state(channels).t) for channels in stretches)])
    if not len(steps):
        raise _nothing_left(report)
    return usual_step(steps)


def _assign_missing_steps(
    channels: list[Channel], samples: Samples, times: np.ndarray, dt: float, forecast: bool
) -> None:
    """Give a step to each channel that shows none, or only shows how seldom a forecast is started."""
    row_step = usual_step(np.diff(np.unique(times)))
    for channel in channels:
        if np.isnan(channel.step) or (forecast and channel.key != "input" and channel.step > 1.5 * dt):
            channel.step = dt if np.isnan(row_step) else max(row_step, dt)
    if (step := slowest_state(channels).step) > 1.5 * dt:
        samples.report.warn(
            f"{samples.name} has a state only every {step:g} s, so most samples at a step of {dt:g} s are "
            "interpolated, which flatters a model. Check the unit of time, or fit with a longer --dt."
        )


def _signature(recordings: Sequence[Samples], settings: LogSettings, dt: float) -> Signature:
    first, keys = recordings[0], [key for key in recordings[0].units if key != "episode"]
    for other in recordings[1:]:
        for key in keys:
            if len(own := first.units[key]) != len(other.units[key]):
                raise DataError(
                    f"The {key} has {len(own)} columns in {first.name} and {len(other.units[key])} in "
                    f"{other.name}. Name the columns one by one."
                )
    units = {key: _common_units(recordings, key) for key in keys}
    parts = []
    for key in (key for key in _KINDS if key in first.values):
        labels = first.labels[key] or Part(key, _KINDS[key]).labels[: len(units[key])]
        unit = None if key != "state" else units[key][0] if len(set(units[key])) == 1 else ""
        parts.append(
            Part(
                key, _KINDS[key], labels, unit, settings.velocity_frame if key == "velocity" else "reference"
            )
        )
    disturbances = first.labels.get("disturbance", ())
    inputs = (*first.labels.get("input", ()), *disturbances)
    names = [label for part in parts for label in part.labels] + list(inputs)
    for index, part in enumerate(parts):
        if part.kind not in ("vector", "angle") and any(names.count(label) > 1 for label in part.labels):
            parts[index] = replace(part, labels=[f"{part.name}_{label}" for label in part.labels])
    return Signature(StateLayout(parts), inputs, dt, disturbances)


def _common_units(recordings: Sequence[Samples], key: str) -> list[str]:
    """Each column's unit, which the recordings that state it must agree on."""
    common = []
    for index in range(len(recordings[0].units[key])):
        stated = {unit: samples for samples in recordings if (unit := samples.units[key][index])}
        if len(stated) > 1 and key != "attitude":
            (a, first), (b, second), *_ = stated.items()
            raise DataError(
                f'"{first.labels[key][index]}" is in {a} in {first.name} but in {b} in {second.name}. If '
                "these are different quantities, put part of the right file's name before the column's, as "
                "in Rates:X."
            )
        common.append(next(iter(stated), ""))
    return common


def _check_match(own: Signature, wanted: Signature) -> None:
    def outline(signature: Signature) -> str:
        parts = (
            f"{part.size} of {part.kind}" + (" in the body frame" if part.frame == "body" else "")
            for part in signature.layout.parts
        )
        return f"{', '.join(parts)} and {len(signature.inputs)} of input"

    if outline(own) != outline(wanted):
        raise DataError(
            f"The model takes these columns: {outline(wanted)}. The log gives {outline(own)}. Name columns "
            f"for the model's {wanted}."
        )
    for found, part in zip(own.layout.parts, wanted.layout.parts, strict=True):
        if found.unit and part.unit and found.unit != part.unit:
            raise DataError(
                f"The model's {part.name} is in {part.unit} and the log's in {found.unit}. See --units."
            )
