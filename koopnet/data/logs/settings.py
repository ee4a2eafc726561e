"""Which columns of a log mean what, and the choices that a file cannot make for itself."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PositiveFloat, ValidationInfo, field_validator, model_validator

from koopnet._settings import Settings

ATTITUDE_ROLES = ("quaternion", "euler", "rotation_matrix", "rotation_vector")
STATE_ROLES = ("position", *ATTITUDE_ROLES, "velocity", "rate", "angle", "state")
INPUT_ROLES = ("input", "disturbance")
ROLES = (*STATE_ROLES, *INPUT_ROLES)
NONE = ("none",)  # in place of columns: leave out a role that the format would fill

_CONVENTIONS = {
    "attitude_direction": ATTITUDE_ROLES,
    "velocity_frame": ("velocity",),
    "rate_frame": ("rate",),
}


def _names(value: Any) -> Any:
    """A list from "a,b", in which a comma inside brackets or after a backslash does not separate."""
    if isinstance(value, str):
        pieces = re.split(r"(?<!\\),(?![^(\[]{0,40}[)\]])", value) if value.strip() else []
        value = [piece.replace("\\,", ",") for piece in pieces]
    if isinstance(value, list | tuple):
        return tuple(str(name).strip() if type(name) in (str, int, float) else name for name in value)
    return () if value is None else (str(value),) if type(value) in (int, float) else value


Names = Annotated[tuple[str, ...], BeforeValidator(_names)]


class LogSettings(Settings):
    """How to read logs. Lists of columns may be given as "a,b,c".

    A column is named as in the header, in any letter case and with or without its unit. An array stands for
    all of its columns. "Rates:X,Y,Z" takes X, Y and Z from the file, or the group of columns, whose name
    holds "Rates". "none" leaves out a role that the log's format would fill.

    Attributes:
        time: The column of times; or two, a date and a time of day, or seconds and nanoseconds.
        position: One to three columns, in the reference frame.
        quaternion: Four columns, named scalar first whatever their order in the file.
        euler: Three columns of Euler angles, in place of a quaternion.
        rotation_matrix: Nine columns, row by row, in place of a quaternion.
        rotation_vector: Three columns, the axis times the angle, in place of a quaternion.
        velocity: One to three columns.
        rate: Three columns of angular velocity.
        angle: States that wrap at a full turn. They come before the other states, in radians.
        state: Other state columns.
        input: Input columns. They keep the log's own units.
        disturbance: Inputs that are measured but that a controller does not choose. They come last.
        episode: A column whose value tells the episodes of one file apart.
        where: The rows to keep, by the value of a column, such as {"I": "0"}.
        time_range: The part to keep, as "10..60" in seconds after the first row, or as two dates. Either end
            may be left out.
        keep_ground: Also keep the time that an autopilot logged on the ground.
        units: The unit of a role or of one column, such as {"rate": "deg/s", "time": "ms"}.
        euler_axes: The axis of each Euler angle in turn: "ZYX" or "321" for moving axes, "xyz" for fixed.
        attitude_direction: Which way the logged attitude takes a vector's components.
        body_frame: Which of the two frames of an AEM file is the body's, where their names do not tell.
        velocity_frame: The frame of the velocity, which the state keeps.
        rate_frame: The frame of the logged rate. The state holds it in the body frame.
        dt: The step to resample to, in seconds. By default the log's own.
        sample_rate: Rows per second of a log without times, or the variable that holds that number or the
            step.
        max_gap: The longest gap to interpolate across, in seconds. By default 3.5 steps.
        part: Which variables, sheets, topics or segments of a file to read.
        columns: Names for the columns of a text file. "..." stands for the names in its header.
        missing: Words or numbers that stand for a missing value, beyond the usual ones.
        encoding: The code page of a text file that is not Unicode.
        decimal: The decimal mark, where the file does not show it.
        date_order: The order of day, month and year, where the file does not show it.
    """

    time: Names = ()
    position: Names = ()
    quaternion: Names = ()
    euler: Names = ()
    rotation_matrix: Names = ()
    rotation_vector: Names = ()
    velocity: Names = ()
    rate: Names = ()
    angle: Names = ()
    state: Names = ()
    input: Names = ()
    disturbance: Names = ()
    episode: Names = ()
    where: dict[str, str] = {}  # noqa: RUF012
    time_range: str | None = None
    keep_ground: bool = False
    units: dict[str, str] = {}  # noqa: RUF012 (pydantic copies defaults)
    euler_axes: str | None = None
    attitude_direction: Literal["body-to-reference", "reference-to-body"] = "body-to-reference"
    body_frame: str | None = None
    velocity_frame: Literal["reference", "body"] = "reference"
    rate_frame: Literal["body", "reference"] = "body"
    dt: PositiveFloat | None = None
    sample_rate: PositiveFloat | str | None = None
    max_gap: PositiveFloat | None = None
    part: Names = ()
    columns: Names = ()
    missing: Names = ()
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None

    @field_validator("units", "where", mode="before")
    @classmethod
    def _pairs(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict) and info.field_name == "where":
            return {str(key): str(each) for key, each in value.items()}
        if not isinstance(value, str | list | tuple):
            return value
        pairs = [str(pair).rpartition("=") for pair in _names(value)]
        if not all(key and unit for key, _, unit in pairs):
            form = "ROLE=UNIT or COLUMN=UNIT, as in rate=deg/s,time=ms"
            raise ValueError(
                f"write {form if info.field_name == 'units' else 'COLUMN=VALUE'}; got {value!r:.80}."
            )
        return {key.strip(): unit.strip() for key, _, unit in pairs}

    @field_validator("euler_axes", mode="before")
    @classmethod
    def _axes(cls, value: Any) -> Any:
        return None if value is None else axis_sequence(str(value))

    @field_validator("sample_rate", mode="before")
    @classmethod
    def _number_or_name(cls, value: Any) -> Any:
        try:
            number = float(value)
        except (TypeError, ValueError):
            return value
        if not 1e-12 < number < 1e15:
            raise ValueError(f"must be a number of rows per second, above zero; got {value!r}.")
        return number

    @field_validator("time_range")
    @classmethod
    def _two_ends(cls, value: str | None) -> str | None:
        if value is not None and (value.count("..") != 1 or "..." in value):
            raise ValueError(f"write FIRST..LAST, as in 10..60, 10.. or ..60; got {value!r:.80}.")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            b"    ".decode(value or "ascii", "replace")
        except (LookupError, ValueError):
            raise ValueError(
                f'"{value}" is not an encoding. Usual ones: utf-8, cp1252, gbk, cp932.'
            ) from None
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for role in ("time", "episode", *ROLES):
            if "" in getattr(self, role):
                raise ValueError(f"{role} holds an empty name. Separate names by single commas.")
        if len(self.time) > 2 or len(self.episode) > 1:
            raise ValueError("time takes one or two columns, and episode takes one.")
        if len(attitudes := [role for role in ATTITUDE_ROLES if getattr(self, role)]) > 1:
            raise ValueError(f"{attitudes[0]} and {attitudes[1]} both give the attitude. Keep one.")
        if self.time and self.sample_rate is not None:
            raise ValueError("time and sample_rate both give the times. Keep one.")
        named = {role for role in STATE_ROLES if getattr(self, role) not in ((), NONE)}
        for key, roles in _CONVENTIONS.items():
            if (
                named
                and not named & set(roles)
                and getattr(self, key) != LogSettings.model_fields[key].default
            ):
                raise ValueError(f"{key} is set, but no columns are named as {roles[0]}. Drop it.")
        if self.euler_axes and not self.euler:
            raise ValueError("euler_axes is set, but no columns are named as euler. Name them, or drop it.")
        return self

    def updated(self, changes: Mapping[str, Any]) -> "LogSettings":
        """These settings, as remembered from one log, with changes for another.

        `part` and `time_range` are not carried over, nor is a setting that a change replaces, as euler does
        quaternion.
        """
        stale = {"part", "time_range", *(old for key in changes for old in _REPLACES.get(key, ()))}
        kept = self.model_dump(exclude_defaults=True, exclude=stale)
        units = {key: unit for key, unit in self.units.items() if key not in stale}
        units |= LogSettings(units=changes.get("units", {})).units
        return LogSettings(**{**kept, **changes, "units": units})


_REPLACES = {
    **{
        role: (*(set(ATTITUDE_ROLES) - {role}), *["euler_axes"] * (role != "euler"))
        for role in ATTITUDE_ROLES
    },
    "time": ("sample_rate",),
    "sample_rate": ("time",),
}


def axis_sequence(text: str) -> str:
    """Three axes as letters, from letters or from digits such as 321 or 3-1-3."""
    axes = text.replace("-", "").translate(str.maketrans("123", "XYZ"))
    if not re.fullmatch("[XYZ]{3}|[xyz]{3}", axes) or axes[1] in (axes[0], axes[2]):
        raise ValueError(f'"{text:.20}" is not three axes with no two alike in a row, such as ZYX or 313.')
    return axes
