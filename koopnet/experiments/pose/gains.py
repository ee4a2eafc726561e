"""A constant gain on any dictionary, trained through its Riccati equation on closed-loop cost."""

import torch
from pydantic import Field

from koopnet._settings import Settings
from koopnet.control import Controller, LQRController
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.pose.problem import PoseProblem
from koopnet.experiments.seeds import derive
from koopnet.experiments.simulation import Spread
from koopnet.experiments.trials import train_from_random_starts
from koopnet.models import KoopmanModel
from koopnet.observables import Observables, State
from koopnet.training import ClosedLoopSettings


class GainSettings(Settings):
    """LQR on a linear model, whose A and B are then trained on closed-loop cost.

    Attributes:
        near: The half-widths of the starts that the first model is fitted on. It is linear in the state,
            which holds only near the target.
        discount: As for `LQRController`.
        training: Its `batch_size` is per controller.
    """

    near: Spread
    discount: float = Field(0.98, gt=0, le=1)
    training: ClosedLoopSettings

    def local_model(self, problem: PoseProblem, seed: int) -> KoopmanModel:
        """The first model."""
        data = problem.simulate(derive(seed, "near"), self.near)
        return KoopmanModel(problem.signature, State(problem.body.layout)).fit(data.train)

    @torch.no_grad()
    def untrained(self, problem: PoseProblem, local: KoopmanModel, observables: Observables) -> LQRController:
        """The local model's LQR, with further observables that have no effect yet."""
        model, size = KoopmanModel(problem.signature, observables), problem.body.layout.size
        model.K.zero_()
        model.A[:size, :size], model.B[:size] = local.A, local.B
        return LQRController(model, *problem.weights, discount=self.discount, steady_input=0.0)

    def train(
        self, problem: PoseProblem, controller: Controller, name: str, folder: RunFolder, members: int = 1
    ) -> None:
        """Train from random starts, which the manoeuvre and the trial do not share."""
        settings = self.training.model_copy(update={"batch_size": members * self.training.batch_size})
        flown = problem.physical(controller)
        train_from_random_starts(
            name, flown, problem.body, problem.objective, problem.spread, settings, folder
        )
        controller.info["training"] = flown.info["training"]
