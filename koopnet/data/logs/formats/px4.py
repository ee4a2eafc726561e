"""PX4's ULog files, through pyulog. Frames are north-east-down and forward-right-down."""

import io
import re
from collections.abc import Sequence
from contextlib import redirect_stdout
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.data.logs.formats.flights import (
    IDLE_PULSE,
    Signal,
    inside,
    mark_flights,
    moving_outputs,
    running,
    still_motors,
)
from koopnet.data.logs.formats.libraries import damage_reported, require
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.formats.topics import Topic
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.settings import ROLES, LogSettings
from koopnet.errors import DataError


def _entries(name: str, count: int = 3) -> tuple[str, ...]:
    return tuple(f"{name}[{index}]" for index in range(count))


# The sources of each role over the versions of the firmware, the best first.
_STATES = (
    ("position", "vehicle_local_position", ("x", "y", "z"), "m"),
    ("velocity", "vehicle_local_position", ("vx", "vy", "vz"), "m/s"),
    ("quaternion", "vehicle_attitude", _entries("q", 4), ""),
    ("quaternion", "control_state", _entries("q", 4), ""),
    ("rate", "vehicle_angular_velocity", _entries("xyz"), "rad/s"),
    ("rate", "vehicle_attitude", ("rollspeed", "pitchspeed", "yawspeed"), "rad/s"),
    ("rate", "sensor_combined", _entries("gyro_rad"), "rad/s"),
)
_VALIDITY = {"position": ("xy_valid", "z_valid"), "velocity": ("v_xy_valid", "v_z_valid")}
_AIRBORNE = (
    ("vehicle_land_detected", "landed", 0),
    ("vehicle_status", "arming_state", 2),
    ("actuator_armed", "armed", 1),
)
_ACTUATORS = {"actuator_motors": "motor", "actuator_servos": "servo", "actuator_outputs": "output"}
_LONGEST_MESSAGE = 2**16  # bytes, and so fields


def read_px4(path: Path, settings: LogSettings, every_topic: bool) -> list[Table]:
    """A table for each instance of each topic that has a role, or that the settings may name."""
    pyulog = require("pyulog", "px4", path, "a PX4 ULog")
    check_limit(path, path.stat().st_size, "bytes")
    with damage_reported(path, "ULog"), redirect_stdout(io.StringIO()), path.open("rb") as file:
        formats = pyulog.ULog(file, parse_header_only=True).message_formats
    with damage_reported(path, "ULog"), redirect_stdout(io.StringIO()), path.open("rb") as file:
        _check_sizes(path, formats)
        log = pyulog.ULog(file, None if every_topic else _wanted_topics(formats, settings))
    topics: dict[str, Topic] = {}
    for data in sorted(log.data_list, key=lambda data: (data.name, data.multi_id)):
        name = f"{data.name}[{data.multi_id}]" if data.name in topics else data.name
        units = {field: "" for field in data.data if "_padding" not in field} | {"timestamp": "us"}
        units |= {field: unit for _, topic, fields, unit in _STATES if topic == data.name for field in fields}
        if data.name == "actuator_motors":  # NaN stops a motor
            data.data |= {field: np.nan_to_num(data.data[field]) for field in data.data if "control" in field}
        if "timestamp" in data.data:
            units = {field: unit for field, unit in units.items() if field in data.data}
            topics[name] = Topic(path, name, units, partial(_fields, data.data), "timestamp")
    if not topics:
        if not every_topic:
            return read_px4(path, settings, True)
        raise DataError(f"{path} is a ULog without any data. Fetch it again.")
    tables = [topic.table for topic in topics.values()]
    for table in tables if log.file_corruption else ():
        table.warnings.append(f"{path} is damaged in places, which were skipped.")
    flights = mark_flights(path, tables, _airborne(topics), _inertial(topics))
    _assign_states(topics, flights)
    _assign_inputs(path, topics, flights)
    return tables


def _fields(data: dict[str, np.ndarray], fields: Sequence[str]) -> list[np.ndarray]:
    return [data[field] for field in fields]


def _check_sizes(path: Path, formats: dict[str, Any]) -> None:
    """pyulog lists every entry of every array that a format declares, however many."""

    @cache
    def count(name: str, depth: int) -> int:
        check_limit(path, depth, "levels of nesting")
        fields = formats[name].fields if name in formats else None
        return (
            1
            if fields is None
            else sum(max(size, 1) * max(count(kind, depth + 1), 1) for kind, size, _ in fields)
        )

    if any(count(name, 0) > _LONGEST_MESSAGE for name in formats):
        raise ValueError("a message is longer than the format allows")


def _wanted_topics(formats: dict[str, Any], settings: LogSettings) -> list[str] | None:
    """The topics with roles, and those that hold a named field. None, for all, if a name fits none."""
    topics = {*(topic for _, topic, *_ in _STATES), *(topic for topic, *_ in _AIRBORNE), *_ACTUATORS}
    for name in (name for role in (*ROLES, "episode", "part") for name in getattr(settings, role)):
        words = set(re.split(r"[^\w]+", name.lower()))
        fitting = {topic for topic in formats if topic.lower() in words}
        fitting = fitting or {
            t for t, form in formats.items() if any(f.lower() in words for *_, f in form.fields)
        }
        if not fitting and name != "none":
            return None
        topics |= fitting
    return sorted(topics)


def _signal(topic: Topic, *fields: str) -> Signal:
    values = topic.values("timestamp", *fields)
    return Signal(values[:, 0] * 1e-6, values[:, 1:])


def _commands(topic: Topic) -> list[str]:
    fields = [field for field in topic.fields if re.fullmatch(r"(control|output)\[\d+\]", field)]
    return (
        fields[: int(np.nan_to_num(topic.values("noutputs")).clip(0, 99).max()) or None]
        if topic.has("noutputs")
        else fields
    )


def _airborne(topics: dict[str, Topic]) -> list[Signal]:
    """What the land detector and the arming state say; without a land detector, also what the motors do."""
    signals = []
    for name, field, flying in _AIRBORNE:
        if name in topics and topics[name].has(field):
            t, values = _signal(topics[name], field)
            signals.append(Signal(t, values[:, 0] == flying))
    for name, idle in (("actuator_motors", 0.0), ("actuator_outputs", IDLE_PULSE)):
        if "vehicle_land_detected" not in topics and name in topics and (fields := _commands(topics[name])):
            t, values = _signal(topics[name], *fields)
            is_pulse = np.mean(values[values > 0] >= 800) > 0.99 if (values > 0).any() else False
            return [*signals, running(t, np.abs(values) > idle * is_pulse)]
    return signals


def _inertial(topics: dict[str, Topic]) -> Signal | None:
    fields, imu = (*_entries("gyro_rad"), *_entries("accelerometer_m_s2")), topics.get("sensor_combined")
    return _signal(imu, *fields) if imu and imu.has(*fields) else None


def _assign_states(topics: dict[str, Topic], flights: np.ndarray) -> None:
    """An estimate counts where the estimator calls it valid, if it does so for most of the flight."""
    for rank, (role, name, fields, unit) in enumerate(_STATES):
        if not (topic := topics.get(name)) or not topic.has(*fields):
            continue
        if role in _VALIDITY and topic.has(*_VALIDITY[role]):
            t, flags = _signal(topic, *_VALIDITY[role])
            valid, flying = np.asarray(flags.all(-1)), inside(flights, t)
            if 2 * (valid & flying).sum() <= flying.sum():
                for other in topics.values():
                    other.table.remarks[f"Left out the {role}, which the estimator calls invalid"] = 1
                continue
            if not valid.all():
                masked, fields = (
                    np.where(valid[:, None], topic.values(*fields), np.nan),
                    tuple(f"valid_{f}" for f in fields),
                )
                topic.derive(fields, unit, masked.view)
        topic.assign(role, fields, rank)


def _assign_inputs(path: Path, topics: dict[str, Topic], flights: np.ndarray) -> None:
    """The commands to motors and servos that change in flight; in older logs, the outputs that do."""
    commands = {
        topic: _signal(topic, *_commands(topic))
        for name, topic in topics.items()
        if name.partition("[")[0] in _ACTUATORS and _commands(topic)
    }
    used = {topic: moving_outputs(signal, flights) for topic, signal in commands.items()}
    is_still = not any(columns.any() for columns in used.values())
    if is_still:
        used = {topic: (np.abs(signal.values) > 0).any(0) for topic, signal in commands.items()}
        for topic in topics.values() if commands else ():
            topic.table.warnings.append(still_motors(path))
    chosen = [topic for topic in used if used[topic].any()]
    if any(topic.name == "actuator_motors" for topic in chosen):
        chosen = [topic for topic in chosen if topic.name in ("actuator_motors", "actuator_servos")]
    else:  # a later instance may be another bus, or a copy
        chosen = chosen[:1]
    for topic in chosen:
        numbers = np.flatnonzero(used[topic])
        word = _ACTUATORS[topic.name.partition("[")[0]]
        topic.assign(
            "input", [_commands(topic)[k] for k in numbers], labels=[f"{word}{k + 1}" for k in numbers]
        )
