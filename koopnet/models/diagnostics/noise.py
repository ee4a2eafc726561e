"""What sensor noise does to a model's forecasts, and how well a model predicts one step."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from koopnet.data import Trajectories, Windows
from koopnet.geometry import StateLayout
from koopnet.models.base import Model
from koopnet.models.families.kinematics import displaced
from koopnet.models.fitting.scoring import RolloutLoss, with_history


def _measured(layout: StateLayout, x: Tensor, sensor: Mapping[str, Sequence[float]], seed: int) -> Tensor:
    generator, pieces = torch.Generator().manual_seed(seed), layout.split(x)
    for part in layout.parts:
        deviations = x.new_tensor(sensor[part.name])
        noise = torch.randn(*x.shape[:-1], len(deviations), generator=generator, dtype=x.dtype)
        pieces[part.name] = displaced(part, pieces[part.name], deviations * noise)
    return torch.cat(list(pieces.values()), -1)


@torch.no_grad()
def noise_floor(model: Model, windows: Windows) -> float:
    """The robust relative error that the model would have on these windows if it were exact.

    It is what the sensor noise in `info["noise"]` causes, in the start, the history and the comparison.
    """
    layout, sensor = model.layout, model.info["noise"]["sensor"]
    history = windows.history._replace(x=_measured(layout, windows.history.x, sensor, 0))
    disturbed = model.forecast(Windows(_measured(layout, windows.x, sensor, 1), windows.u, history))
    exact = _measured(layout, model.forecast(windows), sensor, 2)
    return RolloutLoss(layout, windows.x, robust=True)(disturbed, exact).sqrt().nan_to_num(torch.inf).item()


@torch.no_grad()
def one_step_errors(model: Model, data: Trajectories) -> Tensor:
    """The RMS error one step ahead, for each component of `layout.differences`."""
    windows = with_history(data.windows(1, 1, model.delays, most=4096))
    errors = model.layout.differences(model.forecast(windows)[:, 1], windows.x[:, 1])
    return torch.cat(list(errors.values()), -1).square().mean(0).sqrt()
