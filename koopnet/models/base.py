"""What every model offers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from koopnet._arrays import (
    Array,
    ArrayKind,
    all_finite,
    broadcast_batch,
    check_choice,
    check_rows,
    start_and_inputs,
)
from koopnet.data import History, Trajectories, Windows
from koopnet.errors import ArgumentError, DataError, DivergenceError, warn
from koopnet.geometry import Signature, StateLayout
from koopnet.models.delay_line import DelayLine
from koopnet.models.facts import CARRIED, KEY, packed, unpacked
from koopnet.models.intervals import Interval, half_widths, novelty
from koopnet.models.ranges import box_signals, extend_box, outside_box


class Lifted(NamedTuple):
    """z⁺ = A z + B u + Σ u_i N_i z, with a name for each component of z. N is None for a linear model."""

    A: Tensor
    B: Tensor
    N: Tensor | None
    names: tuple[str, ...]


class Model(nn.Module):
    """A discrete-time state-space model. A subclass defines `advance` and `fit`.

    x is what is measured. The model's state s is x, followed by its delays or latent states if it has any.
    Those come from a memory of earlier samples, and a model with one also overrides the methods from
    `state_layout` to `transition`. All of these take tensors of any leading shape.

    Attributes:
        signature: The state layout, input names and step.
        modes: The ways it can predict: "relift" feeds each predicted state back in; "once" stays lifted.
        mode: The default of those. Fitting and training set it to the one that validated best.
        delays: How many earlier samples it reads.
        invariant_to: Keys of `layout.error_units` that cannot be out of range, as it does not depend on them.
        names: Its observables, if it has any.
        baseline: Whether it is there for comparison, and no Koopman model.
        info: Plain facts that are saved with it, such as the config and the fit's rank.
    """

    modes: tuple[str, ...] = ("relift",)
    delays = 0
    baseline = False
    names: tuple[str, ...] = ()
    invariant_to: tuple[str, ...] = ()
    mutable_arguments: tuple[str, ...] = ()
    _like: Tensor

    def __init__(self, signature: Signature) -> None:
        super().__init__()
        if not isinstance(signature, Signature):
            raise ArgumentError("A model's first argument is a Signature, such as trajectories.signature.")
        self.signature = signature
        self.mode = self.modes[0]
        self.info: dict[str, Any] = {}
        self.register_buffer("_like", torch.zeros(0, dtype=torch.float64), persistent=False)

    @property
    def layout(self) -> StateLayout:
        return self.signature.layout

    @property
    def dt(self) -> float:
        return self.signature.dt

    @property
    def state_layout(self) -> StateLayout:
        """The layout of s: the parts of `layout`, and then any of the kind "past"."""
        return self.layout

    @property
    def memory_size(self) -> int:
        """The length of the memory, which is 0 for a model that reads no history."""
        return self.state_layout.size - self.layout.size

    def first_memory(self, x: Tensor, u: Tensor, history: History | None = None) -> Tensor:  # noqa: ARG002
        """The memory at x, from a history (..., d, ·) whose unknown first rows are NaN, or else a guess."""
        return x[..., :0]

    def next_memory(self, memory: Tensor, x: Tensor, u: Tensor) -> Tensor:  # noqa: ARG002
        """The memory after x was measured and u applied."""
        return memory

    def state(self, x: Tensor, memory: Tensor) -> Tensor:
        """s, from a measurement and the memory of those before it."""
        return torch.cat([x, memory], -1) if self.memory_size else x

    def steady_state(self, x: Tensor, u: Tensor) -> Tensor:
        """s after x and u have held for ever."""
        return DelayLine(self.signature).settled(x, u) if self.layout.of_kind("past") else x

    def transition(self, s: Tensor, u: Tensor) -> Tensor:
        """The raw next s, as a smooth function of an s whose rotations are on the side of the identity."""
        return self.advance(s, u)

    def lifted(self) -> Lifted | None:
        """The matrices, if the model is linear or bilinear in a lifted state."""
        return None

    def lift_state(self, s: Tensor) -> Tensor:
        """The lifted state z, which begins with s."""
        return s

    def require_fitted(self) -> None:
        """Raise an `ArgumentError` if the model was never fitted, loaded or given weights by hand."""
        if not self.info and self._has_initial_weights():
            raise ArgumentError(
                f"This {type(self).__name__} was never fitted. Call its fit(train, validation) first, or "
                "load a fitted model."
            )

    def _has_initial_weights(self) -> bool:
        return False

    def form(self, mode: str | None = None) -> str:
        """How it predicts in this mode. Only "linear" and "bilinear" stay in a lifted state."""
        if (lifted := self.lifted()) is None or self.resolve_mode(mode) == "relift":
            return "re-lifted regression"
        return "linear" if lifted.N is None else "bilinear"

    def fit(self, train: Trajectories, validation: Trajectories | None = None) -> Self:
        """Set all that has a closed form. `validation` settles any choices, such as the regularisation."""
        raise NotImplementedError

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        """The raw next state, for x (..., n) on the side of the identity and u (..., m).

        A model with a memory has to guess it here, so a chain of these steps is less accurate than `forward`.
        """
        if type(self).transition is Model.transition:
            raise NotImplementedError
        return self.transition(self.state(x, self.first_memory(x, u)), u)[..., : self.layout.size]

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        """The next state on the manifold, the same for q and -q. Tensors of one batch shape, unchecked."""
        if not self.layout.rotations:
            return self.advance(x, u)
        signs = self.layout.signs(x)
        return self.layout.project(self.advance(x * signs, u)) * signs

    def forward(self, x0: Tensor, u: Tensor, mode: str | None = None) -> Tensor:
        """`predict` for tensors of one batch shape, with no checks on them or on the result."""
        return self._rollout(self._start(x0, u, None), u, mode)[..., : self.layout.size]

    def forecast(self, windows: Windows, mode: str | None = None) -> Tensor:
        """The prediction of `windows.x` from each window's start, inputs and history."""
        x0, u = windows.x[:, 0].to(self._like), windows.u.to(self._like)
        if not self.memory_size:
            return self(x0, u, mode)
        return self._rollout(self._start(x0, u, windows.history), u, mode)[..., : self.layout.size]

    def _start(self, x0: Tensor, u: Tensor, history: History | None) -> Tensor:
        if not self.memory_size:
            return x0
        first = u[..., 0, :] if u.shape[-2] else u.new_zeros(*u.shape[:-2], u.shape[-1])
        return self.state(x0, self.first_memory(x0, first, history))

    def _rollout(self, s: Tensor, u: Tensor, mode: str | None) -> Tensor:
        """The states (..., T + 1, N) that follow from s."""
        self.resolve_mode(mode)
        states, step = [s], self.transition if self.memory_size else self.step
        for held in u.unbind(-2):
            states.append(step(states[-1], held))
        return torch.stack(states, -2)

    def predict(
        self,
        x0: Array,
        u: Array = None,
        *,
        steps: int | None = None,
        mode: str | None = None,
        history: tuple[Array, Array] | None = None,
    ) -> Array:
        """Predict states (..., T + 1, n) from starts (..., n) and inputs (..., T, m).

        Args:
            x0: The starts.
            u: The inputs, each held over its step. Leave it out, and give `steps`, for zero input.
            steps: T, when there is no `u`.
            mode: One of `modes`. The default is `self.mode`.
            history: The states (..., d, n) and inputs (..., d, m) before `x0`, oldest first. The model reads
                the last `delays` of them, and makes do with fewer or none.

        Warns if a start or an input lies outside the range of the training data.

        Raises:
            DivergenceError: The prediction overflowed.
        """
        kind = ArrayKind.of(x0, u)
        inputs = None if u is None else kind.tensor(u, "u")
        x0, u = start_and_inputs(
            kind.tensor(x0, "x0"), inputs, steps, self.layout.labels, self.signature.inputs
        )
        self.layout.check_rotations(x0, "x0")
        with kind.gradients():
            windows = self._windows(x0, u, history, kind)
            states = self.forecast(windows, mode).to(kind.dtype)
            states = states.reshape(*x0.shape[:-1], *states.shape[1:])
        return kind.restore(self._checked(states, x0, u))

    def simulate(
        self, u: Array, history: tuple[Array, Array] | None = None, *, mode: str | None = None
    ) -> Array:
        """Simulate the outputs (..., T, n) at the instants of the inputs (..., T, m), as `predict` would.

        Unlike `predict`, it lets an output depend on the input of its own instant, if the model does.

        Args:
            u: The inputs.
            history: The outputs (..., d, n) and inputs (..., d, m) of one or more instants just before the
                first of `u`, oldest first.
            mode: One of `modes`. The default is `self.mode`.
        """
        if not isinstance(history, tuple | list) or len(history) != 2:
            raise ArgumentError(
                "simulate needs history=(y_before, u_before): the outputs (..., d, n) and inputs (..., d, m) "
                "just before u. One row is enough to start from."
            )
        kind, inputs = ArrayKind.of(u, *history), self.signature.inputs
        y = check_rows(kind.tensor(history[0], "history's outputs"), "history's outputs", self.layout.labels)
        before = y[..., :0] if history[1] is None else kind.tensor(history[1], "history's inputs")
        before, u = (
            check_rows(before, "history's inputs", inputs),
            check_rows(kind.tensor(u, "u"), "u", inputs),
        )
        if not y.shape[-2] == before.shape[-2] > 0:
            raise ArgumentError(
                f"history has {y.shape[-2]} outputs and {before.shape[-2]} inputs. Give one or more of each, "
                "at the same instants."
            )
        self.layout.check_rotations(y, "history")
        batch = broadcast_batch(u=u.shape[:-2], history=y.shape[:-2], inputs=before.shape[:-2])
        y, before, u = (rows.expand(*batch, -1, -1) for rows in (y, before, u))
        with kind.gradients():
            x0, held = y[..., -1, :], torch.cat([before[..., -1:, :], u], -2)
            windows = self._windows(x0, held, (y[..., :-1, :], before[..., :-1, :]), kind)
            outputs = self.free_run(windows, mode).to(kind.dtype)
        return kind.restore(self._checked(outputs.reshape(*batch, *outputs.shape[1:]), x0, u))

    def free_run(self, windows: Windows, mode: str | None = None) -> Tensor:
        """`simulate` without checks: the outputs (W, T, n) after each start, from inputs (W, T + 1, m)."""
        return self.forecast(windows._replace(u=windows.u[:, :-1]), mode)[:, 1:]

    def _checked(self, states: Tensor, x0: Tensor, u: Tensor) -> Tensor:
        if not all_finite(states):
            step = int((~states.isfinite()).any(-1).nonzero()[:, -1].min())
            raise DivergenceError(
                f"The prediction diverged at step {step} of {u.shape[-2]}: the model is unstable from this "
                "start. Predict fewer steps, try another mode, or fit with more regularisation.",
                step,
            )
        self.warn_if_outside(x0, u)
        return states

    def _windows(
        self, x0: Tensor, u: Tensor, history: tuple[Array, Array] | None, kind: ArrayKind
    ) -> Windows:
        self.require_fitted()
        batch, labels, inputs = x0.shape[:-1], self.layout.labels, self.signature.inputs
        past_x, past_u = x0.unsqueeze(-2)[..., :0, :], u[..., :0, :]
        if history is not None:
            if not isinstance(history, tuple | list) or len(history) != 2:
                raise ArgumentError(
                    "history must be a pair: earlier states (..., d, n) and inputs (..., d, m)."
                )
            past_x = check_rows(kind.tensor(history[0], "history's states"), "history's states", labels)
            past_u = past_x[..., :0] if history[1] is None else kind.tensor(history[1], "history's inputs")
            past_u = check_rows(past_u, "history's inputs", inputs)
            self.layout.check_rotations(past_x, "history")
            if past_x.shape[-2] != past_u.shape[-2]:
                raise ArgumentError(
                    f"history has {past_x.shape[-2]} states and {past_u.shape[-2]} inputs. Match them."
                )
            if broadcast_batch(x0=batch, history=past_x.shape[:-2], inputs=past_u.shape[:-2]) != batch:
                raise ArgumentError(
                    f"history has batch shape {tuple(past_x.shape[:-2])}, but x0 has {tuple(batch)}."
                )

        def last_rows(past: Tensor) -> Tensor:
            unknown = past.new_full((*batch, self.delays, past.shape[-1]), torch.nan)
            return torch.cat([unknown, past.expand(*batch, -1, -1)], -2)[..., past.shape[-2] :, :]

        past_x, past_u = last_rows(past_x), last_rows(past_u)
        pieces = (x0.unsqueeze(-2), u, past_x, past_u)
        x0, u, past_x, past_u = (piece.reshape(batch.numel(), *piece.shape[-2:]) for piece in pieces)
        return Windows(x0, u, History(past_x, past_u))

    def predict_interval(
        self,
        x0: Array,
        u: Array = None,
        *,
        level: float = 0.9,
        steps: int | None = None,
        mode: str | None = None,
        history: tuple[Array, Array] | None = None,
    ) -> Interval:
        """`predict`, with intervals from the validation errors. `level`: 0.5, 0.8, 0.9, 0.95 or 0.99."""
        x = self.predict(x0, u, steps=steps, mode=mode, history=history)
        kind = ArrayKind.of(x)
        path = kind.tensor(x, "x").detach()
        held = None if u is None else kind.tensor(u, "u")
        x0, u = start_and_inputs(path[..., 0, :], held, steps, self.layout.labels, self.signature.inputs)
        rows = path.reshape(-1, *path.shape[-2:])
        widths = self.forecast_widths(self._windows(x0, u, history, kind), rows, level, mode)
        widths = {
            name: own.reshape(*path.shape[:-1], -1) if own.ndim == 3 else own for name, own in widths.items()
        }
        return Interval(x, {name: kind.restore(own) for name, own in widths.items()})

    def half_widths(self, steps: int, level: float = 0.9, mode: str | None = None) -> dict[str, Tensor]:
        """The `half_width` of `predict_interval` that holds on average over all starts."""
        return half_widths(self.info.get("intervals", {}).get(self.resolve_mode(mode)), level, steps)

    def forecast_widths(
        self, windows: Windows, predicted: Tensor, level: float = 0.9, mode: str | None = None
    ) -> dict[str, Tensor]:
        """The half widths (W, T + 1, k) of a `forecast` (W, T + 1, n), or `half_widths` if they are fixed."""
        steps = predicted.shape[1] - 1
        average = self.half_widths(steps, level, mode)
        if (scales := self.info.get("interval_scales")) is None:
            return average
        own = scales["modes"][self.resolve_mode(mode)]
        informed, guessing = (half_widths(own[key], level, steps) for key in ("informed", "guessing"))
        known = windows.history.x[..., 0].isfinite().sum(1)[:, None, None].cpu() >= self.delays / 2
        growth = (
            novelty(scales["prototypes"], self._features(predicted[:, :-1], windows.u[:, :steps]))
            ** own["power"]
        )
        return {name: growth * torch.where(known, informed[name], guessing[name]) for name in average}

    def _features(self, x: Tensor, u: Tensor) -> Tensor:
        """What a step depends on, history aside: states that differ by a symmetry have the same features."""
        rows = box_signals(self.signature, x.flatten(0, -2), u.flatten(0, -2).to(x), self.invariant_to)
        return rows.reshape(*x.shape[:-1], rows.shape[-1])

    def note_range(self, x: Tensor, u: Tensor) -> None:
        """Record that training saw these states (N, n) and inputs (N, m). A `fit` calls it."""
        extend_box(self.info.setdefault("range", {}), self.signature, x, u)

    def warn_if_outside(self, x: Tensor, u: Tensor) -> None:
        """Warn about states (..., n) or inputs (..., T, m) beyond the range of the training data."""
        if "range" in self.info and (
            found := outside_box(self.info["range"], self.signature, x, u, self.invariant_to)
        ):
            warn(f"Outside the training data: {'; '.join(found)}. The model was never checked there.")

    def resolve_mode(self, mode: str | None) -> str:
        """`mode` if this model has it, or the default for None."""
        mode = self.mode if mode is None else mode
        check_choice(mode, f"The mode of {type(self).__name__}", self.modes)
        return mode

    def check_data(self, *datasets: Trajectories | None) -> None:
        """Refuse trajectories of another state, other inputs or another step."""
        ours = self.signature
        for theirs in (data.signature for data in datasets if data is not None):
            if (theirs.layout, theirs.inputs) != (ours.layout, ours.inputs) or abs(
                theirs.dt / ours.dt - 1
            ) > 1e-6:
                raise DataError(f"The model is for {ours}, but the data has {theirs}.")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + KEY] = packed(self.mode, self.info)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if (data := state_dict.pop(prefix + KEY, None)) is not None:  # older ones, and checkpoints, lack it
            mode, info = unpacked(data)
            self.mode = mode if mode in self.modes else self.mode
            self.info = {key: value for key, value in self.info.items() if key not in CARRIED} | info
        super()._load_from_state_dict(state_dict, prefix, *others)

    @contextmanager
    def conditioned(self, train: Trajectories) -> Iterator[None]:
        """A context in which the parameters are scaled so that one learning rate suits them all."""
        self.check_data(train)
        yield
