"""What a Koopman model has to beat."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from koopnet._networks import Standardise, feed_forward
from koopnet._registry import register
from koopnet.data import Trajectories
from koopnet.geometry import Signature
from koopnet.models.base import Model
from koopnet.models.families.koopman.model import KoopmanModel
from koopnet.models.fitting.transitions import transitions
from koopnet.observables import Constant, State


@register("hold")
class HoldModel(Model):
    """Predicts that nothing moves."""

    baseline = True

    def form(self, mode: str | None = None) -> str:  # noqa: ARG002
        return "constant"

    def fit(self, train: Trajectories, validation: Trajectories | None = None) -> Self:
        self.check_data(train, validation)
        return self

    def advance(self, x: Tensor, u: Tensor) -> Tensor:  # noqa: ARG002
        return x


@register("lti")
class LTIModel(KoopmanModel):
    """x⁺ = A x + B u + c: the Koopman model whose only observable is the constant.

    An angle acts through its sine and cosine. The two modes differ in whether quaternions are normalised
    at each step ("relift") or afterwards.
    """

    baseline = True

    def __init__(self, signature: Signature, mode: str = "relift") -> None:
        super().__init__(signature, Constant(signature.layout), mode=mode)

    def form(self, mode: str | None = None) -> str:  # noqa: ARG002
        return "linear"


@register("nn")
class NeuralModel(Model):
    """An LTI model plus a feed-forward network of (x, u), scaled to the LTI model's one-step error.

    `fit` sets the LTI part and the scales; `koopnet.training.train` then trains the network.
    """

    baseline = True
    error_scale: Tensor

    def __init__(
        self, signature: Signature, hidden: Sequence[int] = (128, 128), activation: str = "silu"
    ) -> None:
        super().__init__(signature)
        n, m = self.layout.size, len(signature.inputs)
        self.linear = LTIModel(signature).requires_grad_(False)
        self.features = State(self.layout)
        self.standardise = Standardise(len(self.features.names) + m)
        self.network = feed_forward(len(self.features.names) + m, hidden, n, activation)
        for parameter in self.network[-1].parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("error_scale", torch.ones(n, dtype=torch.float64))

    @torch.no_grad()
    def fit(self, train: Trajectories, validation: Trajectories | None = None) -> Self:
        self.check_data(validation)
        self.linear.fit(train)
        x, u, following = (
            torch.cat(chunks).to(self._like) for chunks in zip(*transitions(train), strict=True)
        )
        self.info = {}
        self.note_range(x, u)
        self.standardise.calibrate(torch.cat([self.features(x), u], -1))
        self.error_scale.copy_((following - self.linear.advance(x, u)).square().mean(0).sqrt())
        return self

    def form(self, mode: str | None = None) -> str:  # noqa: ARG002
        return "network"

    def _has_initial_weights(self) -> bool:
        return self.linear._has_initial_weights() and not any(p.any() for p in self.network[-1].parameters())

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        correction = self.network(self.standardise(torch.cat([self.features(x), u], -1)))
        return self.linear.advance(x, u) + self.error_scale * correction
