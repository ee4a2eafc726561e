"""ROS topics as tables, with the roles of the standard messages. Frames are the bag's own."""

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from koopnet.data.logs.formats.bags import Stream, decoder, is_cut_short, messages
from koopnet.data.logs.formats.libraries import damage_reported
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.formats.topics import LABELS, Topic
from koopnet.data.logs.limits import check_limit
from koopnet.errors import DataError
from koopnet.geometry import quaternion

_LONGEST_ARRAY = 64  # longer ones are images, scans and the like
_COMMAND = re.compile(r"cmd|command", re.IGNORECASE)
_NOT_MEASURED = re.compile(
    r"cmd|command|setpoint|goal|target|desired|reference|initialpose|static", re.IGNORECASE
)
# The fields of the position and of the attitude, the best source first.
_POSES = {
    "Odometry": ("pose.pose.position.", "pose.pose.orientation."),
    "PoseStamped": ("pose.position.", "pose.orientation."),
    "PoseWithCovarianceStamped": ("pose.pose.position.", "pose.pose.orientation."),
    "TransformStamped": ("transform.translation.", "transform.rotation."),
    "Pose": ("position.", "orientation."),
    "TFMessage": ("transform.translation.", "transform.rotation."),
    "Imu": (None, "orientation."),
    "QuaternionStamped": (None, "quaternion."),
}

Keys = tuple[str | int, ...]


def read_ros(path: Path, head: bytes) -> list[Table]:
    """A table for each topic that holds numbers, and for each child frame of /tf."""
    firsts: dict[str, tuple[Stream, bytes]] = {}
    with damage_reported(path, "ROS bag"):
        for stream, _, data in messages(path, head, None):
            firsts.setdefault(stream.topic, (stream, data))
            check_limit(path, len(firsts), "variables")
    found, unread = [], []
    for stream, data in firsts.values():
        try:
            with damage_reported(path, "ROS bag"):
                found += list(_topics(path, head, stream, data))
        except DataError:
            unread.append(stream.topic)
    hint = f" These topics are damaged, or not in ROS's or JSON's encoding: {', '.join(unread):.300}." * bool(
        unread
    )
    if not found:
        raise DataError(f"{path} has no topic with numbers.{hint or ' Record it again.'}")
    kinds = Counter(kind for topic, kind, _ in found if not _NOT_MEASURED.search(topic.name))
    if kinds["JointState"] and kinds["TFMessage"] > 1:  # the frames of a robot's links repeat its joints
        found = [(topic, kind.replace("TFMessage", ""), first) for topic, kind, first in found]
    poses = [first for topic, kind, first in found if kind in _POSES and not _NOT_MEASURED.search(topic.name)]
    frames = {_at(first, ("header", "frame_id")) for first in poses}
    for topic, kind, first in found:
        _assign_roles(topic, kind, first, frames)
        topic.table.warnings += [f"Passed over part of {path}.{hint}"] * bool(unread)
        topic.table.warnings += [f"{path} is cut short, and is read as far as it goes."] * is_cut_short(path)
    return [topic.table for topic, *_ in found]


def _topics(path: Path, head: bytes, stream: Stream, data: bytes) -> Iterator[tuple[Topic, str, Any]]:
    """Each table of a stream, with its type's name and its first message."""
    decode, kind = decoder(path, stream), re.split(r"[/.]", stream.kind)[-1].replace("tfMessage", "TFMessage")

    def decoded(child: str | None) -> Iterator[tuple[int, Any]]:
        for _, time, content in messages(path, head, stream.topic):
            message = decode(content)
            for each in message.transforms if kind == "TFMessage" else [message]:
                if child is None or each.child_frame_id == child:
                    yield time, each

    firsts: dict[str | None, Any] = {None: decode(data)}
    if kind == "TFMessage":
        firsts = {}
        for _, transform in decoded(None):
            firsts.setdefault(transform.child_frame_id, transform)
    for child, first in firsts.items():
        getters = dict(_joints(first) if kind == "JointState" else _numbers(first, ()))
        if getters:
            name = f"{stream.topic}/{child.lstrip('/')}" if child else stream.topic
            units = {"time": "ns", "log_time": "ns"} | {
                f: "" for f in getters if f not in ("time", "log_time")
            }
            yield (
                Topic(path, name, units, partial(_read, path, partial(decoded, child), getters), "time"),
                kind,
                first,
            )


def _at(message: Any, keys: Keys) -> Any:
    """A field at some depth, or NaN if this message lacks it."""
    try:
        for key in keys:
            message = message[key] if isinstance(key, int) else getattr(message, key)
    except (AttributeError, IndexError, TypeError):
        return np.nan
    return np.nan if message is None else message


def _numbers(value: Any, keys: Keys) -> Iterator[tuple[str, Callable[[Any], float]]]:
    """The name of each number in a message, and a function that gets it from another message."""
    if isinstance(value, int | float | np.number | np.bool_):
        name = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
        yield name, partial(_at, keys=keys)
    elif isinstance(value, list | np.ndarray):
        for index, item in enumerate(value if len(value) <= _LONGEST_ARRAY else ()):
            yield from _numbers(item, (*keys, index))
    elif hasattr(value, "__dict__"):
        for key, item in vars(value).items():
            if key not in ("header", "layout", "structure_needs_at_least_one_member") and not key.isupper():
                yield from _numbers(item, (*keys, key))


def _joints(first: Any) -> Iterator[tuple[str, Callable[[Any], float]]]:
    """Joints go by name, as their order may change from one message to the next."""

    def value(quantity: str, joint: str, message: Any) -> float:
        return _at(message, (quantity, message.name.index(joint))) if joint in message.name else np.nan

    for quantity in ("position", "velocity", "effort"):
        for joint in sorted(first.name[: len(getattr(first, quantity))]):
            yield f"{quantity}.{joint}", partial(value, quantity, joint)


def _read(
    path: Path,
    decoded: Callable[[], Iterator[tuple[int, Any]]],
    getters: dict[str, Callable[[Any], float]],
    fields: Sequence[str],
) -> list[np.ndarray]:
    """Some fields of every message. The time is the header's stamp, or else that of the recorder."""
    columns = {field: array("d") for field in fields if field not in ("time", "log_time")}
    recorded, stamped = array("q"), array("q")
    with damage_reported(path, "ROS bag"):
        for time, message in decoded():
            check_limit(path, len(recorded), "rows")
            check_limit(path, len(recorded) * len(fields), "values")
            recorded.append(time)
            stamp = _at(message, ("header", "stamp"))
            stamped.append(getattr(stamp, "sec", 0) * 10**9 + getattr(stamp, "nanosec", 0))
            for field, column in columns.items():
                column.append(getters[field](message))
    clocks = {"log_time": recorded, "time": stamped if len(set(stamped[:1000])) > 1 else recorded}
    return [np.array({**columns, **clocks}[field]) for field in fields]


def _assign_roles(topic: Topic, kind: str, first: Any, pose_frames: set[str]) -> None:
    def axes(prefix: str, letters: str = "xyz") -> list[str]:
        return [prefix + letter for letter in letters]

    if _COMMAND.search(topic.name):
        kinds = ("Twist", "TwistStamped", "Wrench", "WrenchStamped", "Float64", "Float32")
        if kind.removesuffix("MultiArray") in kinds:
            fields = topic.fields[2:]
            fields = [f for f, used in zip(fields, topic.values(*fields).T, strict=True) if used.any()]
            topic.assign("input", fields, labels=[f"{topic.name.strip('/')}.{field}" for field in fields])
    if _NOT_MEASURED.search(topic.name):
        return
    if kind in _POSES:
        (position, attitude), rank = _POSES[kind], list(_POSES).index(kind)
        if position:
            topic.assign("position", axes(position), rank)
        # An IMU without an estimate marks its covariance, or leaves the quaternion zero.
        scalar_first = [_at(first, tuple(field.split("."))) for field in axes(attitude, "wxyz")]
        if kind != "Imu" or (_at(first, ("orientation_covariance", 0)) != -1 and any(scalar_first)):
            topic.assign("quaternion", axes(attitude, "wxyz"), rank)
    if kind == "Odometry" and topic.has(*axes("twist.twist.linear."), *axes(_POSES[kind][1], "wxyz")):
        topic.derive(LABELS["velocity"], "m/s", partial(_reference_velocity, topic))
        topic.assign("velocity", LABELS["velocity"])
        topic.assign("rate", axes("twist.twist.angular."))
    elif kind == "Imu":
        topic.assign("rate", axes("angular_velocity."), 1)
    elif kind == "TwistStamped" and _at(first, ("header", "frame_id")) in pose_frames:
        topic.assign("velocity", axes("twist.linear."), 1)
    elif kind == "JointState" and not pose_frames:
        for role, quantities in (("state", ("position.", "velocity.")), ("input", ("effort.",))):
            fields = [field for field in topic.fields if field.startswith(quantities)]
            topic.assign(role, fields, labels=fields)


def _reference_velocity(odometry: Topic) -> np.ndarray:
    """An odometry's twist is in its child frame, which is the body's."""
    fields = [f"pose.pose.orientation.{a}" for a in "wxyz"] + [f"twist.twist.linear.{a}" for a in "xyz"]
    q, velocity = torch.from_numpy(odometry.values(*fields)).split([4, 3], -1)
    return quaternion.rotate(q / q.norm(dim=-1, keepdim=True), velocity).numpy()
