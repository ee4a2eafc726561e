"""A linear Koopman model that lifts its inputs as well as its state."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from koopnet._networks import Standardise
from koopnet._registry import register
from koopnet.data import History, Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.models.base import Model
from koopnet.models.delay_line import with_delays
from koopnet.models.families.delays import DelayModel
from koopnet.models.fitting.scoring import choose_mode, scoring_windows
from koopnet.models.latent.deep import DeepKoopmanModel
from koopnet.observables import Polynomial


@register("lifted-inputs")
class LiftedInputModel(Model):
    """z⁺ = A z + B ψ(u): a `DeepKoopmanModel` driven by the standardised inputs and their products in pairs.

    It is lifted once and linear in z, but not in u. So it suits `NonlinearMPC`, and not `LinearMPC`.

    Args:
        signature: Plain states, the inputs' names and the step.
        lags: The delays that its encoder reads, as for `with_delays`.
        order: The number of latent states.
        hidden: The widths of the encoder's layers.

    Attributes:
        model: The linear model, whose inputs are ψ(u).
    """

    modes = ("once",)

    def __init__(
        self,
        signature: Signature,
        lags: int | Sequence[int],
        order: int = 12,
        hidden: Sequence[int] = (64, 64),
    ) -> None:
        super().__init__(signature)
        if not signature.inputs:
            raise ArgumentError("A LiftedInputModel needs an input. Use a DeepKoopmanModel.")
        self.standardise = Standardise(len(signature.inputs))
        self.monomials = Polynomial(StateLayout.plain(signature.inputs), 2, min_degree=1)
        driven = Signature(self.layout, self.monomials.names, self.dt)
        self.model = DelayModel(DeepKoopmanModel(with_delays(driven, lags), order, hidden))
        self.delays, self.names = self.model.delays, self.model.names

    def _lift(self, u: Tensor) -> Tensor:
        return self.monomials(self.standardise(u))

    def _driven(self, data: Trajectories) -> Trajectories:
        return Trajectories.from_episodes(self.model.signature, [(x, self._lift(u)) for x, u in data])

    @property
    def state_layout(self) -> StateLayout:
        return self.model.state_layout

    def first_memory(self, x: Tensor, u: Tensor, history: History | None = None) -> Tensor:
        lifted = None if history is None else History(history.x, self._lift(history.u))
        return self.model.first_memory(x, self._lift(u), lifted)

    def next_memory(self, memory: Tensor, x: Tensor, u: Tensor) -> Tensor:
        return self.model.next_memory(memory, x, self._lift(u))

    def steady_state(self, x: Tensor, u: Tensor) -> Tensor:
        return self.model.steady_state(x, self._lift(u))

    def transition(self, s: Tensor, u: Tensor) -> Tensor:
        return self.model.transition(s, self._lift(u))

    def _rollout(self, s: Tensor, u: Tensor, mode: str | None) -> Tensor:
        return self.model._rollout(s, self._lift(u), self.resolve_mode(mode))

    def form(self, mode: str | None = None) -> str:  # noqa: ARG002
        return "linear with lifted inputs"

    def require_fitted(self) -> None:
        self.model.require_fitted()

    @torch.no_grad()
    def fit(
        self,
        train: Trajectories,
        validation: Trajectories | None = None,
        *,
        horizon: int = 50,
        steps: int = 1200,
    ) -> Self:
        """The arguments are those of `DeepKoopmanModel.fit`."""
        self.check_data(train, validation)
        inputs = train.u[train.starts(1)]
        self.standardise.calibrate(inputs)
        held_out = None if validation is None else self._driven(validation)
        self.model.fit(self._driven(train), held_out, horizon=horizon, steps=steps)
        self.info, self.model.info = {"fit": self.model.info["fit"]}, {}
        self.note_range(train.x, inputs)
        if validation is not None:
            choose_mode(self, scoring_windows(validation, horizon, self.delays))
        return self
