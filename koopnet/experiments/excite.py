"""What `koopnet excite` does: size a dither signal for a plant, and write it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from koopnet._files import PathLike, shipped
from koopnet.control.objectives.named import Named, input_bounds
from koopnet.control.tuning.excitation import Excitation, dither
from koopnet.data import LogSettings, read_logs, write_csv
from koopnet.errors import ArgumentError
from koopnet.experiments.control import open_model
from koopnet.geometry import Signature

_SHARE = 0.15
_DEFAULT_STEPS, _MOST_STEPS = 3000, 10_000_000


class LoggedInputs(NamedTuple):
    """The signature, the least and greatest value (2, m) of each input, and the log's number of steps."""

    signature: Signature
    range: np.ndarray
    steps: int


def logged_inputs(
    sources: Sequence[str], options: Mapping[str, Any], say: Callable[[str], None]
) -> LoggedInputs:
    """Read a checkpoint, or logs with these `LogSettings`, and say how well they were excited."""
    first = sources[0]
    if Path(first).suffix == ".safetensors" or (
        first in shipped("checkpoints", ".safetensors") and not Path(first).exists()
    ):
        if len(sources) > 1 or options:
            raise ArgumentError("A checkpoint knows its inputs. Name it alone, without logs or their flags.")
        _, model = open_model(first)
        signature, excitation = model.signature, Excitation.saved_in(model)
        seen = np.asarray(model.info.get("range", {}).get("", np.zeros((2, len(signature.inputs)))))
        steps = model.info.get("fit", {}).get("transitions", _DEFAULT_STEPS) if excitation else _DEFAULT_STEPS
    else:
        data = read_logs(sources, LogSettings(**options)).trajectories
        signature, u = data.signature, data.u[data.starts(1)].numpy()
        excitation = Excitation.of(data)
        seen, steps = np.array([u.min(0), u.max(0)]), len(u)
    chosen = len(signature.inputs) - len(signature.disturbances)
    if not chosen:
        raise ArgumentError("There are no inputs to excite. Name a log's input columns with --input.")
    if excitation is not None:
        say(excitation.summary())
    return LoggedInputs(
        replace(signature, inputs=signature.inputs[:chosen], disturbances=()), seen[:, :chosen], steps
    )


def write_dither(
    inputs: LoggedInputs,
    out: PathLike,
    amplitude: Named,
    limits: Named,
    duration: float | None,
    seed: int,
    say: Callable[[str], None],
) -> None:
    """Write a random binary signal for each input. What is None comes from the log."""
    signature, (least, greatest) = inputs.signature, inputs.range
    if duration is not None and not 1 <= duration / signature.dt <= _MOST_STEPS:
        raise ArgumentError(f"--duration must be from 1 to {_MOST_STEPS:,} steps of {signature.dt:g} s.")
    if seed < 0:
        raise ArgumentError(f"--seed must be at least 0; got {seed}.")
    lower, upper = (bound.numpy() for bound in input_bounds(signature, limits))
    room, used = (upper - lower) / 2, (greatest - least) / 2
    sizes = _SHARE * np.where(used > 0, np.minimum(used, room), room)
    given = input_bounds(signature, amplitude, "amplitude")[1].numpy()
    sizes = np.where(np.isfinite(given), given, sizes)
    for name, size, most in zip(signature.inputs, sizes, room, strict=True):
        if not math.isfinite(size):
            raise ArgumentError(f'The range of "{name}" is unknown. Give --amplitude or --input-limits.')
        if size > most:
            raise ArgumentError(f'An amplitude of {size:g} does not fit the limits of "{name}". Lower it.')
    sizes = np.minimum([float(f"{size:.3g}") for size in sizes], room)
    steps = inputs.steps if duration is None else round(duration / signature.dt)
    times = np.round(signature.dt * np.arange(steps), 12)
    write_csv(out, ["t", *signature.inputs], [times, *dither(sizes, steps, seed).T])
    levels = ", ".join(f"{name} ±{size:g}" for name, size in zip(signature.inputs, sizes, strict=True))
    say(
        f"Wrote {steps * signature.dt:g} s of a random binary signal to {out}: {levels}. On the next flight, "
        f"add a row to the controller's output every {signature.dt:g} s, clip the sum to the limits, "
        "and log that sum as the input."
    )
