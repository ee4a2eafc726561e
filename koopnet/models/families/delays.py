"""Any model, with time delays of its states and inputs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from koopnet._networks import Standardise
from koopnet._registry import register
from koopnet.data import History, Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout, quaternion
from koopnet.models.base import Lifted, Model
from koopnet.models.delay_line import DelayLine
from koopnet.models.fitting.least_squares import LeastSquares
from koopnet.models.fitting.scoring import choose_mode, scoring_windows

_RIDGE = 1e-4


@register("delayed")
class DelayModel(Model):
    """Gives the plant's own signature to a model that was built on one from `with_delays`.

    Where the history runs out, the taps start from their regression on the oldest known sample. So that
    the guess breaks no symmetry, it is made in the body frame. Positions and angles take no part and are
    held, as are reference-frame velocities if there is no attitude.

    Attributes:
        model: The model of the state with its delays. Its matrices, if it has any, serve spectra and control.
    """

    mutable_arguments = ("mode",)
    guess_scale: Tensor

    def __init__(self, model: Model, mode: str | None = None) -> None:
        if not isinstance(model, Model) or not model.layout.of_kind("past"):
            raise ArgumentError(
                "A DelayModel takes a model that was built on with_delays(signature, delays)."
            )
        line = DelayLine(model.signature)
        super().__init__(line.plant)
        self.model, self.line, self.delays, self.modes = model, line, line.reach, model.modes
        self.mode, self.baseline, self.names = model.resolve_mode(mode), model.baseline, model.names
        self._attitude = next(iter(self.layout.of_kind("quaternion")), None)
        self._turned = [
            part.name
            for part in self.layout.of_kind("velocity")
            if self._attitude and part.size == 3 and part.frame == "reference"
        ]
        free = [
            part.kind in ("rate", "vector") or part.frame == "body" or part.name in self._turned
            for part in line.parts
            for _ in part.labels
        ]
        self._free = [i for i, chosen in enumerate(free + [True] * len(self.signature.inputs)) if chosen]
        shape = (len(line.lags), line.size)
        predictors = len(self._free) + 3 * bool(self._turned)
        self.standardise = Standardise(predictors)
        self.guess = nn.Parameter(torch.zeros(*shape, predictors + 1, dtype=torch.float64))
        self.register_buffer("guess_scale", torch.zeros(shape, dtype=torch.float64))

    @property
    def invariant_to(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.model.invariant_to

    @property
    def state_layout(self) -> StateLayout:
        return self.model.layout

    def first_memory(self, x: Tensor, u: Tensor, history: History | None = None) -> Tensor:
        if history is None or not history.x.shape[-2]:
            return self.guessed_taps(x, u).flatten(-2)
        history = History(*(past[..., -self.delays :, :].to(x) for past in history))
        first = history.x[..., :1].isnan().sum(-2, keepdim=True)
        oldest = (
            torch.cat([past, now.unsqueeze(-2)], -2).take_along_dim(first, -2).squeeze(-2)
            for past, now in zip(history, (x, u), strict=True)
        )
        return self.line.recalled(self.guessed_taps(*oldest), history).flatten(-2)

    def next_memory(self, memory: Tensor, x: Tensor, u: Tensor) -> Tensor:
        taps = memory.unflatten(-1, self.guess_scale.shape)
        return self.line.updated(taps, x, u).flatten(-2)

    def state(self, x: Tensor, memory: Tensor) -> Tensor:
        return self.line.joined(x, self.line.unwrapped(memory.unflatten(-1, self.guess_scale.shape), x))

    def steady_state(self, x: Tensor, u: Tensor) -> Tensor:
        return self.line.settled(x, u)

    def transition(self, s: Tensor, u: Tensor) -> Tensor:
        return self.model.transition(s, u)

    def lifted(self) -> Lifted | None:
        return self.model.lifted()

    def lift_state(self, s: Tensor) -> Tensor:
        return self.model.lift_state(s)

    def form(self, mode: str | None = None) -> str:
        return self.model.form(self.resolve_mode(mode))

    def _features(self, x: Tensor, u: Tensor) -> Tensor:
        return self.model._features(self.steady_state(x, u.to(x)), u)

    def require_fitted(self) -> None:
        self.model.require_fitted()

    def fit(self, train: Trajectories, validation: Trajectories | None = None, **options: Any) -> Self:
        """Fit the inner model, whose `fit` gets the options. Episodes too short for the lags are counted."""
        self.check_data(train, validation)
        data = self.line.over(train)
        self.model.fit(data, None if validation is None else self.line.over(validation), **options)
        self._fit_guess(data)
        self.info = {"fit": {**self.model.info.get("fit", {}), "episodes_too_short": len(train) - len(data)}}
        self.note_range(train.x, train.u[train.starts(1)])
        for stale in ("intervals", "validation"):
            self.model.info.pop(stale, None)
        if validation is not None:
            choose_mode(self, scoring_windows(validation, options.get("horizon"), self.delays))
        return self

    @torch.no_grad()
    def _fit_guess(self, data: Trajectories) -> None:
        x, u = (values[data.starts(1)].to(self._like) for values in (data.x, data.u))
        signals, frame = self.line.signals(x, u), self._frame(x)
        seen = self._predictors(frame, signals)
        self.standardise.calibrate(seen)
        changes = self.line.rotated(self.line.taps(x) - signals.unsqueeze(-2), frame, self._turned)
        self.guess_scale[:, self._free] = changes[..., self._free].square().mean(0).sqrt()
        problem = LeastSquares(self.guess.shape[-1], self.guess_scale.numel())
        problem.add(
            self._regressors(seen),
            (changes / torch.where(self.guess_scale > 0, self.guess_scale, 1.0)).flatten(1),
        )
        self.guess.copy_(problem.solve(_RIDGE).view_as(self.guess))

    def _frame(self, x: Tensor) -> Tensor:
        """The body-to-reference matrix, if a velocity needs it."""
        if not (self._attitude and self._turned):
            return x[..., :0, None]
        return quaternion.to_matrix(x[..., self.layout.slices[self._attitude.name]])

    def _predictors(self, frame: Tensor, signals: Tensor) -> Tensor:
        """The signals that a guess may read, and the tilt, which tells how the velocity was changing."""
        seen = self.line.rotated(signals.unsqueeze(-2), frame, self._turned)[..., 0, self._free]
        return torch.cat([seen, frame[..., 2, :]], -1) if self._turned else seen

    def _regressors(self, seen: Tensor) -> Tensor:
        return nn.functional.pad(self.standardise(seen), (0, 1), value=1.0)

    def guessed_taps(self, x: Tensor, u: Tensor) -> Tensor:
        """The likeliest taps (..., lags, size), given nothing but a state and its input."""
        signals, frame = self.line.signals(x, u), self._frame(x)
        change = self._regressors(self._predictors(frame, signals)) @ self.guess.flatten(0, 1).T
        change = self.guess_scale * change.unflatten(-1, self.guess_scale.shape)
        return signals.unsqueeze(-2) + self.line.rotated(change, frame.mT, self._turned)

    def _rollout(self, s: Tensor, u: Tensor, mode: str | None) -> Tensor:
        return self.model(s, u, self.resolve_mode(mode))

    @contextmanager
    def conditioned(self, train: Trajectories) -> Iterator[None]:
        self.check_data(train)
        with self.model.conditioned(self.line.over(train)):
            yield
