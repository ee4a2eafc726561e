"""The settings of the optimiser and of multi-step training."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from koopnet._settings import Settings


class OptimiserSettings(Settings):
    """Adam with a cosine schedule, validated after every epoch.

    Attributes:
        epochs: The most epochs.
        batches: Optimiser steps per epoch.
        batch_size: Rollouts per step.
        learning_rate: The peak of the schedule.
        patience: Stop after this many epochs without a better validation loss.
        accelerator: Lightning's name for the hardware.
    """

    epochs: PositiveInt = 20
    batches: PositiveInt = 50
    batch_size: PositiveInt = 128
    learning_rate: PositiveFloat = 3e-3
    patience: PositiveInt = 10
    accelerator: Literal["cpu", "cuda"] = "cpu"


class TrainingSettings(OptimiserSettings):
    """Training a model on its multi-step error.

    Attributes:
        horizon: Steps per training window.
        validation_horizon: Steps per validation window. The default is up to 100.
        mode: The prediction mode to train. The default is the model's.
        refit: Train a Koopman model's observables alone, solving for its matrices on each batch.
        robust: Minimise the mean of the windows' RMS errors, not of their squares, to resist outliers.
        input_offset: Add a random constant to each window's inputs, of this many standard deviations. The
            model then relies less on trims and biases, which change from one recording to the next.
    """

    horizon: PositiveInt = 20
    validation_horizon: PositiveInt | None = None
    mode: Literal["once", "relift"] | None = None
    refit: bool = False
    robust: bool = False
    input_offset: NonNegativeFloat = 0.0
