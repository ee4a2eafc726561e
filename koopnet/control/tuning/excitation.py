"""How well a log excites each direction of the inputs, and a signal that would excite them all."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet.data import Trajectories
from koopnet.errors import DataError, KoopnetWarning
from koopnet.geometry import StateLayout, quaternion
from koopnet.models import Model

WEAK = 0.03
"""The share of unpredictable input below which feedback hides the plant's response."""

_LAGS = 8
_ROWS_PER_REGRESSOR = 4
_MOST_ROWS = 20_000
_LONGEST_HOLD = 7
_RESPONSE_STEPS, _AGREEMENT = 20, 0.1
_NAMED = 0.2  # the least weight of an input that a direction's name mentions


@dataclass(frozen=True)
class Excitation:
    """The principal directions of the part of the inputs that neither the state nor the past predicts.

    Attributes:
        inputs: The names of the inputs that a controller chooses.
        directions: Unit rows (m, m), weakest first, with each input in units of its standard deviation.
        shares: The standard deviation (m,) of the unpredictable part along each, in those units.
        weak: Whether (m,) a direction is too weak to tell the plant's response from the pilot's feedback.
        undetermined: Whether (m,) it is weak, and nothing else has confirmed the model's response along it.
    """

    inputs: Sequence[str]
    directions: np.ndarray
    shares: np.ndarray
    weak: np.ndarray
    undetermined: np.ndarray

    @classmethod
    def of(cls, data: Trajectories) -> "Excitation":
        """Regress the inputs on the present state and on up to 8 earlier states and inputs."""
        signature = data.signature
        m = len(signature.inputs) - len(signature.disturbances)
        x, u = (
            _standardised(torch.cat([data.x, phasors(signature.layout, data.x)], 1)),
            _standardised(data.u, data.starts(1)),
        )
        x, u = np.hstack([x, u[:, m:]]), u[:, :m]
        lags = _LAGS
        while lags and (data.lengths - 1 - lags).clamp(min=0).sum() < _ROWS_PER_REGRESSOR * (lags + 1) * (
            x.shape[1] + m
        ):
            lags //= 2
        rows = data.starts(lags + 1).numpy() + lags
        rows = rows[:: -(-len(rows) // _MOST_ROWS)]
        past_x, past_u = ([signal[rows - lag] for lag in range(1, lags + 1)] for signal in (x, u))
        variances, vectors = np.linalg.eigh(_unexplained(u[rows], [x[rows], *past_x, *past_u]))
        leading = vectors[(abs(vectors) > _NAMED).argmax(0), range(m)]
        directions = (vectors * np.where(leading < 0, -1, 1)).T
        shares = np.sqrt(variances.clip(0))
        beyond_own_past, beyond_state = (
            np.sqrt(((directions @ _unexplained(u[rows], regressors)) * directions).sum(1).clip(0))
            for regressors in (past_u, [x[rows]])
        )
        # A smooth open-loop input is predictable too, but from its own past alone, which biases no fit.
        open_loop = (2 * shares + 1e-3 > beyond_own_past) & (beyond_state > 3 * WEAK)
        weak = (shares < WEAK) & ~open_loop
        return cls(signature.inputs[:m], directions, shares, weak, weak)

    def confirmed_by(self, model: Model, data: Trajectories) -> "Excitation":
        """With the weak directions determined along which fits to the two halves of the log agree.

        Only a prediction-error fit can confirm. Feedback biases any other, and both halves alike.
        """
        if not self.weak.any() or "innovations" not in model.info.get("fit", {}):
            return self
        pieces = [(x[: len(u) // 2 + 1], u[: len(u) // 2]) for x, u in data]
        pieces += [(x[len(u) // 2 :], u[len(u) // 2 :]) for x, u in data]
        halves = (pieces[: len(data)], pieces[len(data) :])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", KoopnetWarning)
                refits = [
                    copy.deepcopy(model).fit(Trajectories.from_episodes(data.signature, h)) for h in halves
                ]
        except DataError:
            return self
        errors = torch.stack([self.disagreement(refit, model, data) for refit in refits]).amax(0)
        return replace(self, undetermined=self.weak & ~(errors < _AGREEMENT).numpy())

    def disagreement(self, model: Model, reference: Model, data: Trajectories) -> Tensor:
        """The difference (m,) of two models' step responses along each direction, over the reference's."""
        delays = max(model.delays, reference.delays)
        own, theirs = (self._responses(each, data, delays) for each in (model, reference))
        return (own - theirs).norm(dim=1) / theirs.norm(dim=1)

    def _responses(self, model: Model, data: Trajectories, delays: int) -> Tensor:
        """How a small step along each direction changes the forecasts, over the log's own motion: (m, ·)."""
        layout, horizon = model.layout, min(_RESPONSE_STEPS, int(data.lengths.max()) - 1)
        windows, m = data.windows(horizon, delays=delays, most=32), len(self.inputs)
        steps = torch.zeros(m, data.u.shape[1], dtype=torch.float64)
        steps[:, :m] = 0.1 * torch.tensor(self.directions) * data.u[data.starts(1), :m].std(0)
        base, *moved = (model.forecast(windows._replace(u=windows.u + step)) for step in (0.0, *steps))
        motion = torch.cat(list(layout.differences(windows.x, windows.x[:, :1]).values()), -1)
        sizes = motion.square().mean((0, 1)).sqrt().clamp(min=1e-300)
        changes = [torch.cat(list(layout.differences(x, base).values()), -1) / sizes for x in moved]
        return torch.stack(changes).flatten(1).detach()

    @classmethod
    def saved_in(cls, model: Model) -> "Excitation | None":
        """That of the log which a model was fitted to by `koopnet fit`."""
        if (saved := model.info.get("excitation")) is None:
            return None
        arrays = (np.array(saved[name]) for name in ("directions", "shares", "weak", "undetermined"))
        return cls(model.signature.inputs[: len(saved["shares"])], *arrays)

    def plain(self) -> dict[str, Any]:
        """What a checkpoint keeps as `info["excitation"]`."""
        rounded = {"shares": self.shares.round(4).tolist(), "directions": self.directions.round(3).tolist()}
        return {**rounded, "weak": self.weak.tolist(), "undetermined": self.undetermined.tolist()}

    def summary(self) -> str:
        """The range of the shares, in a sentence."""
        low, high = (
            f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}" for share in self.shares[[0, -1]]
        )
        amount = (
            low if len(self.shares) == 1 else f"{low} in the weakest direction, and {high} in the strongest"
        )
        return f"Excitation, as the share of the inputs that the state and the past do not predict: {amount}."

    def complaint(self) -> str:
        """The weak directions, and how to excite them."""
        found = ", ".join(
            f"{self._named(direction)} ({100 * share:.2g}%)"
            for direction, share in zip(self.directions[self.weak], self.shares[self.weak], strict=True)
        )
        return (
            f"The log lacks excitation along {found}, where at least {WEAK:.0%} is needed. There the inputs "
            "follow from the state and the past, so a model can forecast well and still respond wrongly to a "
            "new controller. Add the signal from `koopnet excite` to the inputs, and record again."
        )

    def _named(self, direction: np.ndarray) -> str:
        terms = [
            (weight, name)
            for weight, name in zip(direction, self.inputs, strict=True)
            if abs(weight) > _NAMED
        ]
        if len(terms) == 1:
            return terms[0][1]
        text = " ".join(f"{'-' if weight < 0 else '+'} {abs(weight):.1f} {name}" for weight, name in terms)
        return text.removeprefix("+ ") or "a mixture of all the inputs"


def dither(amplitudes: np.ndarray, steps: int, seed: int = 0) -> np.ndarray:
    """Independent random binary signals (steps, m) of ± `amplitudes`, each level held for 1 to 7 steps.

    Their running sums stay bounded, so they do not wind up a plant that integrates its input.
    """
    generator = np.random.default_rng(seed)
    signal = np.zeros((steps, len(amplitudes)))
    for column in signal.T:
        step, total = 0, 0.0
        while step < steps:
            hold = int(generator.integers(1, _LONGEST_HOLD + 1))
            level = 1.0 if generator.uniform(-1, 1) * 4 * _LONGEST_HOLD > total else -1.0
            column[step : step + hold] = level
            step, total = step + hold, total + level * hold
    return signal * amplitudes


def phasors(layout: StateLayout, x: Tensor) -> Tensor:
    """The rotations of states (..., n) as matrices, and the angles as sines and cosines, which never jump."""
    matrices = [quaternion.to_matrix(layout.attitude(x, part)).flatten(-2) for part in layout.rotations]
    return torch.cat([*matrices, x[..., layout.angles].sin(), x[..., layout.angles].cos()], -1)


def _standardised(values: Tensor, rows: Tensor | slice = slice(None)) -> np.ndarray:
    mean, spread = values[rows].numpy().mean(0), values[rows].numpy().std(0)
    return (values.numpy() - mean) / np.where(spread > 1e-12 * abs(mean), spread, np.inf)


def _unexplained(targets: np.ndarray, regressors: list[np.ndarray]) -> np.ndarray:
    """The covariance of the residuals of a linear regression, corrected for its degrees of freedom."""
    design = np.hstack([np.ones((len(targets), 1)), *regressors])
    weights, _, rank, _ = np.linalg.lstsq(design.T @ design, design.T @ targets, rcond=1e-13)
    residuals = targets - design @ weights
    return residuals.T @ residuals / max(len(targets) - rank, 1)
