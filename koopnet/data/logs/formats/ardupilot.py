"""ArduPilot logs: what their messages mean. Frames are north-east-down and forward-right-down."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import torch

from koopnet.data.logs.formats.dataflash import TEXTS, DataFlash, Messages
from koopnet.data.logs.formats.flights import (
    IDLE_PULSE,
    Signal,
    mark_flights,
    moving_outputs,
    running,
    still_motors,
)
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.formats.topics import LABELS, Topic
from koopnet.data.logs.notation.rotations import from_euler
from koopnet.errors import DataError

_CLOCKS = {"TimeUS": ("us", 1e-6), "TimeMS": ("ms", 1e-3)}
_UNITS = {
    r"(ATT|AHR2|[ENX]KF[16])\.(Des)?(Roll|Pitch|Yaw)": "deg",
    r"(IMU|GYR)\d?\.Gyr[XYZ]": "rad/s",
    r"(IMU|ACC)\d?\.Acc[XYZ]": "m/s/s",
    r"[ENX]KF[16]\.P[NED]": "m",
    r"[ENX]KF[16]\.V[NED]": "m/s",
}
_INSTANCE_FIELDS = ("I", "C", "Instance", "Inst", "IMU", "Core")
_ANGLES, _GYRO, _ACCELEROMETER = ("Roll", "Pitch", "Yaw"), ("GyrX", "GyrY", "GyrZ"), ("AccX", "AccY", "AccZ")
_ESTIMATORS = ("XKF1", "NKF1", "EKF1")  # the newest first
_ARMING, _FLYING = {10: True, 11: False}, {28: True, 18: False}  # by the Id of an event
# Values of SERVOn_FUNCTION: control surfaces, steering, throttles, rotors, tilts and motors.
_FLIGHT_CONTROLS = {
    4,
    16,
    17,
    19,
    21,
    24,
    25,
    26,
    *range(31, 42),
    45,
    46,
    47,
    70,
    *range(73, 88),
    *range(160, 180),
}


def read_ardupilot(path: Path, log: DataFlash) -> list[Table]:
    """A table for each type of message that has times, and for each instance of a sensor."""
    stated = _stated_units(log)
    topics = {topic.name: topic for name in log.messages for topic in _topics(path, name, log, stated)}
    if not topics:
        raise DataError(f"{path} is an ArduPilot log, but has no message with a time. Fetch it again.")
    parameters = {}
    if (
        (found := log.messages.get("PARM"))
        and found.types.get("Name") == "N"
        and found.types.get("Value") == "f"
    ):
        parameters = dict(zip(found.read("Name"), found.read("Value").tolist(), strict=True))
    _assign_states(topics, parameters)

    tables, airborne = [topic.table for topic in topics.values()], _events(log)
    outputs = topics.get("RCOU")
    channels = [f for f in outputs.fields if re.fullmatch(r"(C|Ch|Chan)\d+", f)] if outputs else []
    functions = {f: parameters.get(f"SERVO{f.lstrip('Chan')}_FUNCTION") for f in channels}
    channels = [field for field in channels if functions[field] in _FLIGHT_CONTROLS] or channels
    if outputs and channels:
        pulses = _signal(outputs, *channels)
        airborne.append(running(pulses.t, pulses.values > IDLE_PULSE))
    imu = topics.get("IMU")
    inertial = _signal(imu, *_GYRO, *_ACCELEROMETER) if imu and imu.has(*_GYRO, *_ACCELEROMETER) else None
    flights = mark_flights(path, tables, airborne, inertial)
    if outputs and channels:
        used = moving_outputs(pulses, flights)
        if not used.any():
            used = pulses.values.max(0) > 0
            outputs.table.warnings.append(still_motors(path))
        fields = [field for field, is_used in zip(channels, used, strict=True) if is_used]
        outputs.assign("input", fields, labels=[f"output{field.lstrip('Chan')}" for field in fields])
    for table in tables if log.skipped else ():
        table.remarks[f"Skipped {log.skipped:,} damaged or incomplete messages"] = 1
    return tables


def _stated_units(log: DataFlash) -> dict[tuple[int, int], str]:
    """By message type and field, the units that newer logs state for values that need no further scaling."""
    formats, units = log.messages.get("FMTU"), log.messages.get("UNIT")
    if (
        not formats
        or not units
        or list(formats.types.values())[1:] != list("BNN")
        or list(units.types.values())[1:] != list("bZ")
    ):
        return {}
    labels = dict(zip(*(units.read(field).tolist() for field in list(units.types)[1:]), strict=True))
    characters = {each.number: list(each.types.values()) for each in log.messages.values()}
    found = {}
    for number, ids, factors in zip(
        *(formats.read(f).tolist() for f in list(formats.types)[1:]), strict=True
    ):
        for index, (unit, factor, kind) in enumerate(
            zip(ids, factors, characters.get(number, ()), strict=False)
        ):
            if unit == "#":
                found[number, index] = "instance"
            elif factor == ("B" if kind in "cCeE" else "0"):
                found[number, index] = labels.get(ord(unit), "").replace("degheading", "deg")
    return found


def _topics(path: Path, name: str, log: DataFlash, stated: dict[tuple[int, int], str]) -> list[Topic]:
    messages = log.messages[name]
    units = {
        field: next(
            (unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, f"{name}.{field}")), ""
        )
        or stated.get((messages.number, index), "")
        for index, (field, kind) in enumerate(messages.types.items())
        if kind not in TEXTS
    }
    if not (clock := _clock(messages)) or name in ("PARM", "FMTU", "UNIT", "MULT"):
        return []
    units[clock] = _CLOCKS[clock][0]
    marked = (
        f for f in units if units[f] == "instance" or (f in _INSTANCE_FIELDS and messages.types[f] == "B")
    )
    instances = messages.read(field) if (field := next(marked, None)) else np.zeros(len(messages.places))

    def read(instance: int, fields: list[str]) -> list[np.ndarray]:
        return [messages.read(field)[instances == instance] for field in fields]

    numbers = [int(number) for number in np.unique(instances) if number in range(256)]
    return [
        Topic(path, name if k == numbers[0] else f"{name}[{k}]", units, partial(read, k), clock)
        for k in numbers
    ]


def _clock(messages: Messages) -> str:
    """Older GPS messages have a TimeMS that is the time of the week, and not first."""
    return next((f for f, kind in list(messages.types.items())[:1] if f in _CLOCKS and kind in "IQiq"), "")


def _signal(topic: Topic, *fields: str) -> Signal:
    values = topic.values(topic.fields[0], *fields)
    return Signal(values[:, 0] * _CLOCKS[topic.fields[0]][1], values[:, 1:])


def _assign_states(topics: dict[str, Topic], parameters: dict[str, float]) -> None:
    estimators = ("NKF1", *_ESTIMATORS) if parameters.get("AHRS_EKF_TYPE") == 2 else _ESTIMATORS
    for rank, name in enumerate(dict.fromkeys(("ATT", *estimators, "AHR2"))):
        if (topic := topics.get(name)) and topic.has(*_ANGLES):
            topic.derive(LABELS["quaternion"], "", partial(_attitude, topic))
            topic.assign("quaternion", LABELS["quaternion"], rank)
        # Without GPS or the like, an estimator holds the horizontal position still.
        if topic and topic.has("PN", "PE") and np.diff(topic.values("PN", "PE"), axis=0).any():
            topic.assign("position", ("PN", "PE", "PD"), rank)
            topic.assign("velocity", ("VN", "VE", "VD"), rank)
    for rank, name in enumerate(("IMU", "IMU2", "GYR", "GYR1")):
        if name in topics:
            topics[name].assign("rate", _GYRO, rank)


def _attitude(topic: Topic) -> np.ndarray:
    return from_euler(torch.from_numpy(topic.values(*_ANGLES)).deg2rad(), "xyz").numpy()


def _events(log: DataFlash) -> list[Signal]:
    """Whether the vehicle is armed, and whether it flies, as far as the log says."""
    signals = []
    for name, field, meanings in (
        ("EV", "Id", _ARMING),
        ("EV", "Id", _FLYING),
        ("ARM", "ArmState", {1: True, 0: False}),
        ("STAT", "isFlying", {1: True, 0: False}),
    ):
        if (messages := log.messages.get(name)) and messages.types.get(field) == "B":
            ids = messages.read(field)
            known = np.isin(ids, list(meanings))
            states = np.array([meanings[each] for each in ids[known].tolist()], bool)
            if states.any() or (len(states) and name != "STAT"):  # a change tells what held before it
                before = states[0] != (name != "STAT")
                signals.append(
                    Signal(np.append(-np.inf, _times(log, messages)[known]), np.append(before, states))
                )
    return signals


def _times(log: DataFlash, messages: Messages) -> np.ndarray:
    """In seconds. Messages without times take those of their neighbours in the file."""
    timed = [each for each in log.messages.values() if _clock(each)]
    source = messages if _clock(messages) else max(timed, key=lambda each: len(each.places))
    return np.interp(messages.places, source.places, source.read(_clock(source)) * _CLOCKS[_clock(source)][1])
