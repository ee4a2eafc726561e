"""What every controller offers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._arrays import Array, Kind, check_finite, check_last_axis, check_rows
from koopnet.control.linearise import equilibrium
from koopnet.control.objective import Named, Objective
from koopnet.data import History
from koopnet.errors import ArgumentError, SolverError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import DelayModel, Model


class Controller(nn.Module):
    """Maps the plant's state to its input, once every `dt`. A subclass defines `act`.

    Attributes:
        signature: The plant's state layout and input names, and the step.
        info: Plain facts that are saved with it, such as the config.
    """

    mutable_arguments: tuple[str, ...] = ()

    def __init__(self, signature: Signature) -> None:
        super().__init__()
        self.signature = signature
        self.info: dict[str, Any] = {}

    @property
    def layout(self) -> StateLayout:
        return self.signature.layout

    @property
    def dt(self) -> float:
        return self.signature.dt

    def reset(self) -> None:
        """Forget earlier calls: warm starts, clocks and estimates. Call it before each run."""

    def act(self, x: Tensor) -> Tensor:
        """Inputs (..., m) for checked float64 states (..., n)."""
        raise NotImplementedError

    def forward(self, x: Array) -> Array:
        """The inputs (..., m) to hold over the next step, for states (..., n). Never NaN."""
        kind = Kind.of(x)
        x = kind.tensor(x, "x")
        check_last_axis(x, "x", self.layout.labels)
        check_finite(x, "x")
        self.layout.check_rotations(x, "x")
        with kind.gradients():
            u = self._respond(x.double()).to(kind.dtype)
        if not u.isfinite().all():
            raise SolverError(
                f"{type(self).__name__} has no finite input for this state, which is far outside the range "
                "that it was built for. Check the state's order and units."
            )
        return kind.restore(u)

    def _respond(self, x: Tensor) -> Tensor:
        return self.act(x)


class TargetController(Controller):
    """A controller that uses a model to bring the state to a target. The arguments are `Objective`'s.

    On a `DelayModel` it remembers the states that it was given and the inputs that it returned. `model` is
    then the inner model, and `act` takes the state with its delays.
    """

    mutable_arguments: tuple[str, ...] = ("target",)

    def __init__(self, model: Model, weights: Named, input_weights: Named, target: Named) -> None:
        if not isinstance(model, Model):
            raise ArgumentError(
                f"{type(self).__name__} is built on a model, such as koopnet.load('attitude'); got a "
                f"{type(model).__name__}."
            )
        super().__init__(model.signature)
        self.delayed = model if isinstance(model, DelayModel) else None
        self.model: Model
        if self.delayed is None:
            self.model = model
        else:
            object.__setattr__(self, "model", self.delayed.model)  # unregistered, so that it is saved once
        self._taps: Tensor | None = None
        self.objective = Objective(self.model.signature, weights, input_weights, target)
        self._check_model()

    def _check_model(self) -> None:
        """Refuse a model that this controller cannot use."""

    def reset(self) -> None:
        self._taps = None

    def remember(self, states: Array, inputs: Array) -> None:
        """After `reset`, give the earlier states (..., d, n) and inputs (..., d, m), oldest first.

        Without them, a model with delays guesses its past from the first state. Other models have no past.
        """
        x, u = (Kind.of().tensor(value, name) for value, name in ((states, "states"), (inputs, "inputs")))
        x, u = check_rows(x, "states", self.layout.labels), check_rows(u, "inputs", self.signature.inputs)
        if x.shape[:-1] != u.shape[:-1] or not x.shape[-2]:
            raise ArgumentError(
                f"Give one input for each state; got shapes {tuple(x.shape)} and {tuple(u.shape)}."
            )
        if self.delayed is not None:
            history = History(*(past.reshape(-1, *past.shape[-2:]).to(self.model._like) for past in (x, u)))
            taps = self.delayed.guessed_taps(history.x[:, 0], history.u[:, 0])
            taps = self.delayed.memory.recalled(taps, history)
            self._taps = taps.detach().double().reshape(*x.shape[:-2], *taps.shape[1:])

    def _respond(self, x: Tensor) -> Tensor:
        if self.delayed is None:
            return self.act(x)
        taps, memory = self._taps, self.delayed.memory
        if taps is None or taps.shape[:-2] != x.shape[:-1]:
            held = self.steady()[1].expand(*x.shape[:-1], -1)
            taps = self.delayed.guessed_taps(x.to(self.model._like), held.to(self.model._like)).to(x)
        u = self.act(torch.cat([x, taps.flatten(-2)], -1))
        self._taps = memory.shifted(taps, memory.signals(x, u)) if u.isfinite().all() else None
        return u

    @property
    def target(self) -> Any:
        """The state to reach, as a read-only array (n,). Assign a state, or a dict by name, at any time."""
        target = np.array(self.objective.target[: self.layout.size].tolist())
        target.flags.writeable = False
        return target

    @target.setter
    def target(self, target: Named) -> None:
        self.objective.target = target
        self.retarget()

    def retarget(self) -> None:
        """Redo whatever depends on the target, which has just changed."""

    def steady(self) -> tuple[Tensor, Tensor]:
        """The model's equilibrium at the target: a state (n,), and the input (m,) that holds it."""
        return equilibrium(self.model, self.objective)[:2]

    def _warn_if_outside(self, x: Tensor) -> None:
        (self.delayed or self.model).warn_if_outside(
            x[..., : self.layout.size], x.new_zeros(0, len(self.signature.inputs))
        )
