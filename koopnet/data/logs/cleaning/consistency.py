"""Checking declared conventions against the data: rates against the attitude, velocity against position."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from koopnet.data.logs.report import Report
from koopnet.data.logs.settings import LogSettings
from koopnet.data.trajectories import Trajectories
from koopnet.geometry import quaternion

_AGREES = 0.35  # the relative misfit of sensors that are merely noisy or late
_WINDOWS = 300
_LEAST_TURN = 0.02  # radians in a window, below which noise may explain anything
_LEAST_MOVE = 0.01  # metres
_RATE_UNITS = {"deg/s": math.pi / 180, "rpm": math.pi / 30, "mrad/s": 1e-3}
_OTHER = {
    "body": "reference",
    "reference": "body",
    "body-to-reference": "reference-to-body",
    "reference-to-body": "body-to-reference",
}

Hypothesis = tuple[list[str], Tensor, Tensor]
"""Changes to the settings; and under them, what changed over each window (W, k) and what should have."""


def check_conventions(
    data: Trajectories, names: Sequence[str], settings: LogSettings, report: Report
) -> None:
    """Warn where the parts of the state contradict each other, with the settings under which they would not.

    `names` are the quaternion's columns, or empty if it was not read as one.
    """
    parts, dt = data.signature.layout.slices, data.signature.dt
    if "attitude" in parts and "rate" in parts:
        x = _windows(data, "rate", lambda x: _turn(x["attitude"]), 0.2)
        if x and _is_aliased(x, dt):
            report.warn(
                f"The body makes over half a turn in a step of {dt:g} s, so an attitude between two samples, "
                "and a model of the attitude, may turn the wrong way. Use a faster log or a shorter --dt."
            )
        elif x and (verdict := _disagreement(_rate_guesses(x, dt, names, settings), _LEAST_TURN, "rate")):
            report.warn(f"The attitude and the rates disagree: {verdict}")
    if "position" in parts and "velocity" in parts:
        x = _windows(data, "velocity", lambda x: x["position"][:, -1] - x["position"][:, 0], math.inf)
        if x and x["position"].shape == x["velocity"].shape:
            guesses = list(_velocity_guesses(x, dt, settings))
            if guesses and (verdict := _disagreement(iter(guesses), _LEAST_MOVE, "velocity")):
                report.warn(f"The position and the velocity disagree: {verdict}")


def _windows(
    data: Trajectories, rate: str, change: Callable[[dict[str, Tensor]], Tensor], enough: float
) -> dict[str, Tensor] | None:
    """Windows just long enough for the motion in them to stand above noise, by part.

    Where the `rate` shows rest for most of a log, they are taken from the time in motion.
    """
    x, speed = None, data.signature.layout.split(data.x)[rate].norm(dim=-1).numpy()
    moving = torch.from_numpy(speed > 0.1 * np.quantile(speed, 0.995))
    for horizon in (1, 2, 4, 8, 16):
        if (data.lengths - horizon).clamp(min=0).sum() < 8:
            break
        starts = data.starts(horizon)
        active = starts[moving[starts] & moving[starts + horizon]]
        starts = active if 8 <= len(active) < len(starts) / 3 else starts
        starts = starts[
            torch.linspace(0, len(starts) - 1, min(len(starts), _WINDOWS), dtype=torch.float64).round().long()
        ]
        x = data.signature.layout.split(data.cut(starts, horizon).x)
        if change(x).norm(dim=-1).quantile(0.75) > enough:
            break
    return x


def _steps(q: Tensor) -> Tensor:
    return quaternion.to_rotation_vector(quaternion.multiply(quaternion.conjugate(q[:, :-1]), q[:, 1:]))


def _turn(q: Tensor) -> Tensor:
    return _steps(q).sum(1)


def _is_aliased(x: dict[str, Tensor], dt: float) -> bool:
    """Whether the rates explain the attitude, but by turns longer than the short way round."""
    q, due = x["attitude"], (x["rate"][:, 1:] + x["rate"][:, :-1]) * dt / 2
    reached = quaternion.multiply(q[:, :-1], quaternion.from_rotation_vector(due))
    seen, missed = _steps(q).norm(dim=-1), quaternion.angle_between(reached, q[:, 1:])
    return bool(due.norm(dim=-1).median() > math.pi and missed.median() < 0.1 * seen.median())


def _rate_guesses(
    x: dict[str, Tensor], dt: float, names: Sequence[str], settings: LogSettings
) -> Iterator[Hypothesis]:
    """The declared conventions first, then the others."""
    inverted = settings.attitude_direction == "reference-to-body"
    logged = quaternion.conjugate(x["attitude"]) if inverted else x["attitude"]
    rate = x["rate"] if settings.rate_frame == "body" else quaternion.rotate(x["attitude"], x["rate"])
    for shift, invert, reframe in product((0, 1, -1) if names else (0,), (False, True), (False, True)):
        q = logged.roll(shift, -1)
        q = quaternion.conjugate(q) if invert != inverted else q
        in_body = (settings.rate_frame == "body") != reframe
        body_rate = rate if in_body else quaternion.rotate(quaternion.conjugate(q), rate)
        flags = [f"--quaternion {','.join([*names[-shift:], *names[:-shift]])}"] * bool(shift)
        flags += [f"--attitude-direction {_OTHER[settings.attitude_direction]}"] * invert
        flags += [f"--rate-frame {_OTHER[settings.rate_frame]}"] * reframe
        yield flags, _turn(q), torch.trapezoid(body_rate, dx=dt, dim=1)


def _velocity_guesses(x: dict[str, Tensor], dt: float, settings: LogSettings) -> Iterator[Hypothesis]:
    moved, velocity = x["position"][:, -1] - x["position"][:, 0], x["velocity"]
    frames = {"reference": velocity}
    if "attitude" in x and velocity.shape[-1] == 3:
        frames["body"] = quaternion.rotate(x["attitude"], velocity)
    if settings.velocity_frame in frames:
        yield [], moved, torch.trapezoid(frames.pop(settings.velocity_frame), dx=dt, dim=1)
        for frame, other in frames.items():
            yield [f"--velocity-frame {frame}"], moved, torch.trapezoid(other, dx=dt, dim=1)
    if "attitude" in x and velocity.shape[-1] == 3 and settings.velocity_frame == "body":
        other = quaternion.rotate(quaternion.conjugate(x["attitude"]), velocity)
        flag = f"--attitude-direction {_OTHER[settings.attitude_direction]}"
        yield [flag], moved, torch.trapezoid(other, dx=dt, dim=1)


def _disagreement(guesses: Iterator[Hypothesis], least: float, role: str) -> str:
    """Nothing if the first guess holds or there is too little motion to tell; else what would hold."""
    first = next(guesses)
    size = first[1].norm(dim=-1)
    moving = size >= size.quantile(0.75)

    def misfit(seen: Tensor, due: Tensor) -> float:
        return float(((seen - due)[moving].norm(dim=-1) / size[moving].clamp(min=1e-300)).median())

    declared = misfit(*first[1:])
    if declared < 0.05 or not size.any():
        return ""
    options = []
    for flags, seen, due in (first, *guesses):
        options.append((misfit(seen, due), flags))
        scale = float((size / due.norm(dim=-1).clamp(min=1e-300))[moving].median())
        if not 0.7 < scale < 1.4 and 1e-12 < scale < 1e12:
            options.append((misfit(seen, scale * due), [*flags, _unit_remedy(scale, role)]))
    best = min(error for error, _ in options)
    error, flags = min(
        (each for each in options if each[0] <= 1.25 * best + 1e-3), key=lambda each: len(each[1])
    )
    opening = f"the {role} misses the motion by {declared:.0%}."
    if error < _AGREES and error < declared / (2 if declared > _AGREES else 5):
        return f"{opening} They agree to {error:.0%} with {' '.join(flags)}."
    if declared > 2 * _AGREES and size[moving].median() > 5 * least:
        return f"{opening} Check the order, signs, frames and units of the columns, and the unit of time."
    return ""


def _unit_remedy(scale: float, role: str) -> str:
    """What it means that the logged values must be multiplied by `scale`."""
    if role == "rate":
        for unit, size in _RATE_UNITS.items():
            if abs(scale / size - 1) < 0.15:
                return f"--units rate={unit}" + (" (or time=ms)" if unit == "mrad/s" else "")
        if abs(scale * 1e6 - 1) < 0.15:
            return "--units time=us"
        if abs(scale * _RATE_UNITS["deg/s"] - 1) < 0.15:
            return "--units rate=rad/s"
    return f"the {role} times {scale:.3g} (see --units, for it and for time)"
