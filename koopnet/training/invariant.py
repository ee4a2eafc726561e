"""Learning an invariant with an encoder, for when no fixed dictionary spans one."""

import torch
from torch import Tensor

from koopnet._arrays import check_positive
from koopnet.data import Trajectories, Windows
from koopnet.errors import ArgumentError, warn
from koopnet.models.families.eigenfunctions.discovery import lift, quotient
from koopnet.models.families.eigenfunctions.drift import Drift
from koopnet.models.families.eigenfunctions.model import Eigenfunctions, check_data
from koopnet.observables import Observables
from koopnet.training.modules import BestKeeper
from koopnet.training.settings import TrainingSettings
from koopnet.training.trainer import optimise
from koopnet.training.windows import WindowData


class _InvariantTraining(BestKeeper):
    """Minimises the drift of the best combination of the observables, which each batch solves for."""

    subject: Observables

    def __init__(self, observables: Observables, train: Trajectories, settings: TrainingSettings) -> None:
        super().__init__(observables, settings)
        self.whole = Drift.on(train)

    @torch.no_grad()
    def coefficients(self) -> Tensor:
        return quotient(self.whole, lift(self.subject, self.whole.x), 0j).least()[1]

    def loss(self, batch: Windows) -> Tensor:
        measure, values = Drift(batch, self.whole.dt), lift(self.subject, batch.x)
        best = quotient(measure, values.detach(), 0j).least()[1]  # a minimiser, so it needs no gradient
        return measure.error(values @ best, 0j).square()

    def validation_loss(self, batch: Windows) -> Tensor:
        return Drift(batch, self.whole.dt).error(self.subject(batch.x) @ self.coefficients(), 0j).square()


def learn_invariant(
    observables: Observables,
    train: Trajectories,
    validation: Trajectories,
    settings: TrainingSettings | None = None,
    *,
    tolerance: float = 0.02,
    seed: int = 0,
) -> Eigenfunctions:
    """Train observables until a combination of them stays constant along trajectories, and return that.

    Any function of an invariant is one, so expect a curved copy of the one that physics would name. It is
    scaled to a standard deviation of 1 on the training data.

    Args:
        observables: A dictionary that holds an `Encoder`. It is trained in place.
        train: Episodes on many levels of the invariant.
        validation: Other episodes, which choose the weights.
        settings: The budget, and the steps per window.
        tolerance: Warn if the `drift` on the validation data ends above this.
        seed: Fixes the batches.
    """
    settings = settings or TrainingSettings()
    check_data(observables, train, validation)
    check_positive(tolerance, "tolerance")
    if settings.mode is not None or settings.refit or settings.accelerator != "cpu":
        raise ArgumentError("An invariant has no mode or refit, and trains on the CPU. Leave those unset.")
    observables.calibrate(train.x)
    module = _InvariantTraining(observables, train, settings)
    optimise(module, WindowData(train, validation, settings, seed))
    found = Eigenfunctions(train.signature, observables.requires_grad_(False), module.coefficients())
    found.coefficients /= found.values(train.x).std()
    (drift,) = found.info["validation_drift"] = found.drift(validation)
    if drift > tolerance:
        warn(
            f"The learned function drifts by {drift:.2g} on the validation data, above the tolerance of "
            f"{tolerance:g}. Train for longer or on more episodes; or the plant may have no invariant."
        )
    return found.fit_inputs(train) if train.u.any() else found
