"""What every controller offers."""

from typing import Any

import numpy as np
from torch import Tensor, nn

from koopnet._arrays import Array, Kind, check_finite, check_last_axis
from koopnet.control.linearise import equilibrium
from koopnet.control.objective import Named, Objective
from koopnet.errors import ArgumentError, SolverError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import Model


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
            u = self.act(x.double()).to(kind.dtype)
        if not u.isfinite().all():
            raise SolverError(
                f"{type(self).__name__} has no finite input for this state, which is far outside the range "
                "that it was built for. Check the state's order and units."
            )
        return kind.restore(u)


class TargetController(Controller):
    """A controller that uses a model to bring the state to a target. The arguments are `Objective`'s."""

    mutable_arguments: tuple[str, ...] = ("target",)

    def __init__(self, model: Model, weights: Named, input_weights: Named, target: Named) -> None:
        if not isinstance(model, Model):
            raise ArgumentError(
                f"{type(self).__name__} is built on a model, such as koopnet.load('attitude'); got a "
                f"{type(model).__name__}."
            )
        super().__init__(model.signature)
        self.model = model
        self.objective = Objective(model.signature, weights, input_weights, target)
        self._check_model()

    def _check_model(self) -> None:
        if self.model.delays:
            raise ArgumentError(
                f"The model reads {self.model.delays} earlier samples, which this controller does not keep. "
                "Build the controller with `koopnet control`, which adds the history."
            )

    @property
    def target(self) -> Any:
        """The state to reach, as a read-only array (n,). Assign a state, or a dict by name, at any time."""
        target = np.array(self.objective.target.tolist())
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
        self.model.warn_if_outside(x, x.new_zeros(0, len(self.signature.inputs)))
