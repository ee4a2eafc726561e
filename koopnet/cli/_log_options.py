"""The flags that say how to read a log, shared by the commands that take one."""

import argparse
from collections.abc import Sequence
from typing import Any

_ROLES = {
    "position": ("X,Y,Z", "position in the reference frame"),
    "quaternion": ("W,X,Y,Z", "attitude, named scalar first whatever the order in the file"),
    "euler": ("A,B,C", "attitude as Euler angles, such as roll,pitch,yaw"),
    "rotation_matrix": ("R11,...", "attitude as a rotation matrix, row by row"),
    "rotation_vector": ("X,Y,Z", "attitude as the axis times the angle"),
    "velocity": ("X,Y,Z", "velocity"),
    "rate": ("X,Y,Z", "angular velocity"),
    "angle": ("A,B", "states that wrap at a full turn"),
    "state": ("A,B", "any other states"),
    "input": ("U,V", "inputs, each held until the next sample"),
    "disturbance": ("D", "inputs that are measured, and that a controller does not choose"),
}
ALL_ROLES = tuple(_ROLES)
ATTITUDE_ROLES = ("quaternion", "euler", "rotation_matrix", "rotation_vector")

_CONVENTIONS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "euler-axes": (
        ("euler",),
        {"metavar": "AXES", "help": "each angle's axis in turn: ZYX or 321 if they move, xyz if fixed"},
    ),
    "attitude-direction": (
        ATTITUDE_ROLES,
        {
            "choices": ("body-to-reference", "reference-to-body"),
            "help": "which way the logged attitude takes a vector's components (default: body-to-reference)",
        },
    ),
    "body-frame": (ATTITUDE_ROLES, {"metavar": "NAME", "help": "the body's frame in an AEM file"}),
    "velocity-frame": (
        ("velocity",),
        {"choices": ("reference", "body"), "help": "the frame of the velocity (default: reference)"},
    ),
    "rate-frame": (
        ("rate",),
        {"choices": ("body", "reference"), "help": "the frame of the angular velocity (default: body)"},
    ),
}
_LISTS = ("time", *_ROLES, "units", "where", "part", "columns", "missing")
_SINGLE = (
    "episode",
    "time_range",
    "keep_ground",
    "dt",
    "max_gap",
    "sample_rate",
    "encoding",
    "decimal",
    "date_order",
)


def add_log_options(
    parser: argparse.ArgumentParser, roles: Sequence[str] = ALL_ROLES, resampling: bool = True
) -> None:
    """Add the flags of these roles and of the file's form; with `resampling`, those that make episodes."""
    columns = parser.add_argument_group(
        "columns",
        "Name columns in any letter case, with or without their units. An array's name stands for its "
        "columns. Rates:X,Y,Z takes X, Y and Z from the file, or the group of columns, with Rates in its "
        "name. PX4 and ArduPilot logs, standard ROS messages and ephemerides need no names; there, a role of "
        "none is left out.",
    )
    columns.add_argument(
        "--time", action="append", metavar="T", help="the times, or DATE,TIME (default: t, time or timestamp)"
    )
    for role in roles:
        columns.add_argument(
            f"--{role.replace('_', '-')}", action="append", metavar=_ROLES[role][0], help=_ROLES[role][1]
        )

    form = parser.add_argument_group("what a log may leave open")
    form.add_argument(
        "--units", action="append", metavar="ROLE=UNIT", help="as in rate=deg/s,time=ms; or COLUMN=UNIT"
    )
    for flag, (needs, options) in _CONVENTIONS.items():
        if set(needs) & set(roles):
            form.add_argument(f"--{flag}", **options)
    form.add_argument(
        "--sample-rate", metavar="HZ", help="rows per second of a log without times, or its variable's name"
    )
    form.add_argument(
        "--part",
        action="append",
        metavar="NAME",
        help="variables (train, run[0:3]), sheets, topics, segments",
    )
    form.add_argument(
        "--columns", action="append", metavar="A,B", help="names for a text file's columns; ... is its header"
    )
    form.add_argument(
        "--missing", action="append", metavar="WORD", help="means no value, as in --missing=-999"
    )
    form.add_argument("--encoding", metavar="NAME", help="the code page of text that is not Unicode")
    form.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark")
    form.add_argument("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")
    rows = parser.add_argument_group("rows")
    rows.add_argument("--time-range", metavar="A..B", help="in seconds after the first row, or two dates")
    rows.add_argument(
        "--where", action="append", metavar="COLUMN=VALUE", help="keep one sensor or body, as in I=0"
    )
    if resampling:
        rows.add_argument(
            "--keep-ground", action="store_true", default=None, help="keep an autopilot's time on the ground"
        )
        episodes = parser.add_argument_group("episodes")
        episodes.add_argument("--episode", metavar="ID", help="a column that tells a file's episodes apart")
        episodes.add_argument("--dt", metavar="SECONDS", help="the step to resample to (default: the log's)")
        episodes.add_argument(
            "--max-gap", metavar="SECONDS", help="the longest gap to interpolate across (default: 3.5 steps)"
        )


def log_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keyword arguments of `koopnet.data.LogSettings`."""
    keys = (*_LISTS, *_SINGLE, *(flag.replace("-", "_") for flag in _CONVENTIONS))
    given = {key: value for key in keys if (value := getattr(arguments, key, None)) is not None}
    return {key: ",".join(value) if key in _LISTS else value for key, value in given.items()}
