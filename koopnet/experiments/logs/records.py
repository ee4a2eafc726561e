"""A log as a model sees it, and what a checkpoint remembers of how it was read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch

from koopnet._files import PathLike
from koopnet.checkpoint import load
from koopnet.data import Log, LogSettings, Origin, Trajectories, Windows, read_logs
from koopnet.data.logs.cleaning.glitches import Bounds, mended, mended_inputs
from koopnet.errors import ArgumentError, CheckpointError
from koopnet.estimation import CausalRates
from koopnet.models import Model

HORIZON = 50
_MOST_WINDOWS = 10_000


@dataclass(frozen=True)
class Preparation:
    """All that turns a log's files into a model's data. A checkpoint keeps it as `info["log"]`.

    Attributes:
        read: The columns and the conventions.
        glitches: The inputs' believable ranges.
        rates: How rates are estimated, if the log has an attitude without them.
        horizon: The steps ahead that the model was selected and calibrated for.
    """

    read: LogSettings
    glitches: Bounds
    rates: CausalRates | None
    horizon: int

    def plain(self) -> dict[str, Any]:
        rates = None if self.rates is None else asdict(self.rates)
        read = self.read.model_dump(mode="json", exclude_defaults=True)
        return {"read": read, "glitches": self.glitches, "rates": rates, "horizon": self.horizon}

    @classmethod
    def of(cls, model: Model) -> "Preparation":
        """A model's own. One that came from no log takes the columns that are named as its components."""
        if "log" not in model.info:
            return cls(_columns_of(model), {}, None, HORIZON)
        try:
            kept = model.info["log"]
            glitches = {name: [float(low), float(high)] for name, (low, high) in kept["glitches"].items()}
            rates = kept["rates"] and CausalRates(**kept["rates"])
            return cls(LogSettings(**kept["read"]), glitches, rates, int(kept["horizon"]))
        except (AttributeError, KeyError, TypeError, ValueError) as failure:
            raise CheckpointError(
                f"The checkpoint's record of its log is damaged ({failure}). Fit again."
            ) from None

    def applied(self, log: Log) -> Log:
        """The log without glitches, and with rates."""
        data, count = mended(log.trajectories, self.glitches)
        log.report.add(
            "", f"Replaced {{n}} glitches in {', '.join(self.glitches)} with the value before", count
        )
        origins = [
            replace(
                o,
                later_inputs=mended_inputs(
                    torch.tensor(o.later_inputs), data.signature.inputs, self.glitches
                ).numpy(),
            )
            for o in log.origins
        ]
        if self.rates is not None:
            data = self.rates.add_to(data)
            origins = [replace(o, times=o.times[1:], measured=o.measured[1:]) for o in origins]
            steps = f"{self.rates.window} step{'s' * (self.rates.window > 1)}"
            log.report.add("", f"Estimated each rate from the attitudes of the {steps} before it")
        return Log(data, origins, log.report)


def _columns_of(model: Model) -> LogSettings:
    roles: dict[str, Any] = {"input": model.signature.inputs}
    for part in model.layout.parts:
        role = "state" if part.kind == "vector" else part.kind
        if role in roles or role not in LogSettings.model_fields:
            raise ArgumentError(
                f'A log cannot hold this model\'s part "{part.name}" ({part.kind}). In Python, use its '
                "`predict`, or `koopnet.report.score`."
            )
        roles[role] = part.labels
        roles |= {"velocity_frame": part.frame} if role == "velocity" else {}
    return LogSettings(**roles)


def open_with_logs(
    checkpoint: PathLike,
    logs: Sequence[PathLike],
    changes: Mapping[str, Any],
    say: Callable[[str], None],
    forecast: bool = False,
) -> tuple[Model, Log, Preparation]:
    """A saved model, and logs read as its own were, but for `changes` to the settings."""
    model = load(checkpoint)
    if not isinstance(model, Model):
        raise ArgumentError(
            f"{checkpoint} holds a {type(model).__name__}. Name a model, as koopman.safetensors is."
        )
    if "dt" in changes:
        raise ArgumentError(f"--dt cannot change: logs are resampled to the model's step of {model.dt:g} s.")
    preparation = Preparation.of(model)
    settings = preparation.read.updated(changes)
    if settings.rate:
        preparation = replace(preparation, rates=None)
    signature = model.signature if preparation.rates is None else CausalRates.without(model.signature)
    log = preparation.applied(read_logs(logs, settings, signature, forecast))
    say(str(log.report))
    return model, log, preparation


def pieces(log: Log, spans: Sequence[tuple[int, int, int]]) -> Log:
    """The rows from first to last, both included, of each (episode, first, last)."""
    episodes, origins = [], []
    for episode, first, last in spans:
        (x, u), origin, rows = log.trajectories[episode], log.origins[episode], slice(first, last + 1)
        episodes.append((x[rows], u[first:last]))
        origins.append(
            Origin(origin.name, origin.times[rows], origin.later_inputs[:0], origin.measured[rows])
        )
    return Log(Trajectories.from_episodes(log.trajectories.signature, episodes), origins, log.report)


def held_out_windows(log: Log, horizon: int, delays: int, stride: int | None = None) -> Windows:
    """Windows to score on. None starts at an interpolated state, which would know something of its future."""
    data = log.trajectories
    starts = data.starts(horizon, stride or max(1, horizon // 5))
    measured = torch.from_numpy(np.concatenate([origin.measured for origin in log.origins]))[starts]
    starts = starts[measured] if measured.any() else starts
    return data.cut(starts[:: -(-len(starts) // _MOST_WINDOWS)], horizon, delays)
