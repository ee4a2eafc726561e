"""What every model offers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from koopnet._arrays import Array, Kind, check_choice, start_and_inputs
from koopnet.data import Trajectories, Windows
from koopnet.errors import ArgumentError, DataError, DivergenceError
from koopnet.geometry import Signature, StateLayout


class Model(nn.Module):
    """A discrete-time model. A subclass defines `advance` and `fit`.

    Attributes:
        signature: The state layout, input names and step.
        modes: The ways it can predict: "relift" feeds each predicted state back in; "once" stays lifted.
        mode: The default of those. Fitting and training set it to the one that validated best.
        delays: How many earlier samples it reads.
        info: Plain facts that are saved with it, such as the config and the fit's rank.
    """

    modes: tuple[str, ...] = ("relift",)
    delays = 0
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

    def fit(self, train: Trajectories, validation: Trajectories | None = None) -> Self:
        """Set all that has a closed form. `validation` settles any choices, such as the regularisation."""
        raise NotImplementedError

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        """The raw next state, for x (..., n) on the side of the identity and u (..., m)."""
        raise NotImplementedError

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        """The next state on the manifold, the same for q and -q. Tensors of one batch shape, unchecked."""
        if not self.layout.rotations:
            return self.advance(x, u)
        signs = self.layout.signs(x)
        return self.layout.project(self.advance(x * signs, u)) * signs

    def forward(self, x0: Tensor, u: Tensor, mode: str | None = None) -> Tensor:
        """`predict` for tensors of one batch shape, with no checks on them or on the result."""
        self.resolve_mode(mode)
        states = [x0]
        for held in u.unbind(-2):
            states.append(self.step(states[-1], held))
        return torch.stack(states, -2)

    def forecast(self, windows: Windows, mode: str | None = None) -> Tensor:
        """The prediction of `windows.x` from each window's start, inputs and history."""
        return self(windows.x[:, 0].to(self._like), windows.u.to(self._like), mode)

    def predict(
        self, x0: Array, u: Array = None, *, steps: int | None = None, mode: str | None = None
    ) -> Array:
        """Predict states (..., T + 1, n) from starts (..., n) and inputs (..., T, m).

        Args:
            x0: The starts.
            u: The inputs, each held over its step. Leave it out, and give `steps`, for zero input.
            steps: T, when there is no `u`.
            mode: One of `modes`. The default is `self.mode`.

        Raises:
            DivergenceError: The prediction overflowed.
        """
        kind = Kind.of(x0, u)
        inputs = None if u is None else kind.tensor(u, "u")
        x0, u = start_and_inputs(
            kind.tensor(x0, "x0"), inputs, steps, self.layout.labels, self.signature.inputs
        )
        self.layout.check_rotations(x0, "x0")
        with kind.gradients():
            states = self(x0.to(self._like), u.to(self._like), mode).to(kind.dtype)
        if not states.isfinite().all():
            step = int((~states.isfinite()).any(-1).nonzero()[:, -1].min())
            raise DivergenceError(
                f"The prediction diverged at step {step} of {u.shape[-2]}: the model is unstable from this "
                "start. Predict fewer steps, try another mode, or fit with more regularisation.",
                step,
            )
        return kind.restore(states)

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

    @contextmanager
    def conditioned(self, train: Trajectories) -> Iterator[None]:
        """A context in which the parameters are scaled so that one learning rate suits them all."""
        self.check_data(train)
        yield
