"""A saved model's forecasts along a log, as columns."""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from koopnet.data import Log, Origin, Trajectories
from koopnet.errors import ArgumentError, DataError, DivergenceError, warn
from koopnet.models import Model
from koopnet.models.intervals import check_level
from koopnet.report.metrics import calibrated_steps


def forecast_columns(
    model: Model, log: Log, horizon: int, beyond: int, level: float
) -> tuple[list[str], list[np.ndarray]]:
    """The names and the values of the columns, with a row for each step.

    A forecast starts again from the logged state every `horizon` steps. The last starts from an episode's
    last state, and runs through the inputs that follow it and then `beyond` steps with the last input held.
    """
    check_level(level)
    if horizon < 1 or beyond < 0:
        raise ArgumentError(
            f"--horizon must be at least 1 and --beyond at least 0; got {horizon} and {beyond}."
        )
    columns: dict[str, list[np.ndarray]] = defaultdict(list)
    starts, inputs = [], []
    for (x, u), origin in zip(log.trajectories, log.origins, strict=True):
        u = torch.cat([u, torch.from_numpy(origin.later_inputs)])
        if beyond:
            if not len(u) and u.shape[1]:
                raise DataError(f"{origin.name} has a state but no input to hold. Add a row with its inputs.")
            u = torch.cat([u, u[-1:].expand(beyond, -1) if len(u) else u.new_zeros(beyond, 0)])
        states, ahead, widths = _along(model, x, u, origin, horizon, level)
        columns["recording"].append(np.full(len(ahead), origin.name))
        columns["time"].append(
            np.r_[origin.times, origin.times[-1] + model.dt * np.arange(1, len(u) - len(x) + 2)]
        )
        columns["ahead"].append(ahead.numpy())
        columns["states"].append(states.numpy())
        columns["widths"].append(widths.numpy())
        starts.append(x[ahead[: len(x)] <= 1])
        inputs.append(u)
    recording, time, steps, values, half_widths = (np.concatenate(column) for column in columns.values())
    if not steps.any():
        raise DataError(
            "There is no step to forecast. Add rows with inputs and no states, or pass --beyond N."
        )
    model.warn_if_outside(torch.cat(starts), torch.cat(inputs))
    names = ["recording", "time", "steps_ahead", *model.layout.labels]
    if (reach := calibrated_steps(model, level)) is None:
        warn(f"The model has no {level:.0%} intervals to write. Fit it with more validation data.")
    else:
        names, values = names + _width_names(model), np.hstack([values, half_widths])
        if steps.max() > reach:
            warn(
                f"The model was checked {reach} steps ahead. Further rows have no interval, "
                "and may be far off."
            )
    names = [f"{name}_" if i < 3 and name in names[3:] else name for i, name in enumerate(names)]
    return names, [recording, time, steps, *values.T]


@torch.no_grad()
def _along(
    model: Model, x: Tensor, u: Tensor, origin: Origin, horizon: int, level: float
) -> tuple[Tensor, ...]:
    """One episode's forecast states (T + 1, n), their steps ahead, and their half widths or NaN."""
    known, firsts = np.flatnonzero(origin.measured[:-1]), [0]  # an interpolated start would know its future
    while firsts[-1] + horizon < len(x) - 1 and len(known) and known[-1] > firsts[-1]:
        following, within = np.searchsorted(known, [firsts[-1], firsts[-1] + horizon], "right")
        firsts.append(int(known[max(following, within - 1)]))
    firsts += [len(x) - 1] if 0 < len(x) - 1 < len(u) else []
    lengths = torch.tensor([*firsts, len(u)]).diff()
    padded = Trajectories(model.signature, [torch.cat([x, x[-1:].expand(len(u) + 1 - len(x), -1)])], [u])
    states, ahead = (
        torch.cat([x[:1], x.new_empty(len(u), x.shape[1])]),
        torch.zeros(len(u) + 1, dtype=torch.long),
    )
    reach, widths = (
        calibrated_steps(model, level),
        x.new_full((len(ahead), len(_width_names(model))), torch.nan),
    )
    widths[0] = 0
    for length in lengths[lengths > 0].unique().tolist():
        rows, steps = torch.tensor(firsts)[lengths == length], torch.arange(1, length + 1)
        windows = padded.cut(rows, length, model.delays)
        predicted = model.forecast(windows).to(x)
        states[rows[:, None] + steps], ahead[rows[:, None] + steps] = predicted[:, 1:], steps
        if reach is not None:
            own = model.forecast_widths(windows, predicted[:, : reach + 1], level)
            widths[rows[:, None] + steps[:reach]] = torch.cat(list(own.values()), -1)[..., 1:, :].to(x)
    if (lost := ~states.isfinite().all(-1)).any():
        step = int(ahead[lost].min())
        raise DivergenceError(
            f"A forecast of {origin.name} diverged {step} steps ahead. Lower --horizon or --beyond.", step
        )
    return states, ahead, widths


def _width_names(model: Model) -> list[str]:
    labels = {part.name: part.labels for part in model.layout.parts if not part.is_rotation}
    parts = (labels.get(part, [f"{part}_{axis}" for axis in "xyz"]) for part in model.layout.error_units)
    return [f"{name}_half_width" for part in parts for name in part]
