"""From the `models` section of a config to trained, saved models."""

from collections.abc import Mapping
from typing import Any

from pydantic import ConfigDict, NonNegativeInt, PositiveFloat, PositiveInt

from koopnet._settings import Settings
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, ConfigError, TrainingError, warn
from koopnet.experiments.components import build, check_arguments
from koopnet.experiments.folder import RunFolder, check_name
from koopnet.experiments.seeds import derive, seeded
from koopnet.geometry import Signature
from koopnet.models import (
    DelayModel,
    Model,
    bound_radius,
    debias,
    with_delays,
)
from koopnet.models.families.koopman.refits import require_koopman
from koopnet.models.fitting.scoring import choose_mode, scoring_windows, validation_error
from koopnet.training import TrainingSettings, train

BEST = "koopman"


class ModelSettings(Settings):
    """One model. Keys other than these are the arguments of the class that `type` names.

    Attributes:
        type: koopman, lti, nn, or another registered model.
        delays: Time delays of the states and inputs: a count, or a list of lags, as for `with_delays`.
        fit: Keyword arguments of its closed-form `fit`.
        debias: Then correct that fit for measurement noise.
        training: Multi-step training after that, if any.
        max_radius: At the end, bound the size of the eigenvalues of A by this.
    """

    model_config = ConfigDict(extra="allow")

    type: str
    delays: NonNegativeInt | list[PositiveInt] = 0
    fit: dict[str, Any] = {}  # noqa: RUF012
    debias: bool = False
    training: TrainingSettings | None = None
    max_radius: PositiveFloat | None = None

    def build(self, name: str, signature: Signature) -> Model:
        """The unfitted model."""
        check_name(name)
        try:
            signature = with_delays(signature, self.delays) if self.delays else signature
        except ArgumentError as failure:
            raise ConfigError(f"models.{name}.delays: {failure}") from None
        spec = {"type": self.type, **(self.model_extra or {})}
        model = build(spec, Model, f"models.{name}", signature=signature, layout=signature.layout)
        check_arguments(model.fit, self.fit, f"models.{name}.fit", {"train": None, "validation": None})
        if model.form() == "network" and model.baseline and self.training is None:
            raise ConfigError(
                f"models.{name}.training is missing: an untrained network is only an LTI model."
            )
        if self.debias and self.delays:
            raise ConfigError(f"models.{name} has both debias and delays. Leave one out.")
        if self.debias or self.max_radius:
            require_koopman(model, f"In models.{name}, debias or max_radius")
        return DelayModel(model) if self.delays else model


Models = dict[str, ModelSettings | None]
"""Models by name. Null leaves one out."""


def check_models(models: Models, signature: Signature, steps: int | None = None) -> None:
    """Build each model once, to find mistakes before any work is done. `steps` is the episodes' length."""
    for name, settings in models.items():
        if steps and settings and settings.training and settings.training.horizon > steps:
            raise ConfigError(
                f"models.{name}.training.horizon exceeds the {steps} steps of a trajectory. Lower it."
            )
    built = {name: settings.build(name, signature) for name, settings in models.items() if settings}
    if not built:
        raise ConfigError("models is empty. Add one, such as `lti: {type: lti}`.")
    if "hold" in built:
        raise ConfigError('The name "hold" belongs to the baseline that holds the state. Rename models.hold.')
    if BEST in built and set(_koopman_models(built)) != {BEST}:
        raise ConfigError(
            f'The name "{BEST}" goes to the Koopman model that validates best. Rename models.{BEST}.'
        )


def learn(
    name: str,
    settings: ModelSettings,
    training: Trajectories,
    validation: Trajectories,
    folder: RunFolder,
    horizon: int | None = None,
    strict: bool = True,
    known: Mapping[str, Any] | None = None,
) -> Model:
    """Fit, train and save one model. In a resumed run, its training goes on from the last whole epoch.

    Its default mode and its intervals come from validation rollouts of `horizon` steps. Unless `strict`, a
    training that fails is a warning, and the run goes on with the best weights. What is `known` of the data
    joins the model's `info`.
    """
    seed = folder.config.seed
    with seeded(seed, f"model {name}"):
        model = settings.build(name, training.signature)
        with folder.progress(f"Fitting {name}"):
            model.fit(training, validation, **settings.fit)
            if settings.debias:
                debias(model, training)
        if settings.training is not None:
            try:
                with folder.training(name, settings.training.epochs) as observer:
                    options: dict[str, Any] = {"resume_file": folder.resume_file(name), "observer": observer}
                    written = settings.training.model_copy(update={"refit": settings.training.refit})
                    train(model, training, validation, written, seed=derive(seed, name), **options)
            except TrainingError as failure:
                if strict:
                    folder.save(f"{name}-stopped", model)
                    kept = folder.checkpoint_path(f"{name}-stopped")
                    raise TrainingError(f"models.{name}: {failure} The kept model is {kept}.") from None
                warn(f"The training of {name} stopped early. {failure}")
    if settings.max_radius:
        bound_radius(model, training, settings.max_radius)
    choose_mode(model, scoring_windows(validation, horizon or settings.fit.get("horizon"), model.delays))
    model.info |= known or {}
    folder.save(name, model)
    return model


def learn_all(
    models: Models,
    training: Trajectories,
    validation: Trajectories,
    folder: RunFolder,
    horizon: int | None = None,
) -> dict[str, Model]:
    """`learn` each model."""
    wanted = {name: settings for name, settings in models.items() if settings}
    return {
        name: learn(name, settings, training, validation, folder, horizon)
        for name, settings in wanted.items()
    }


def save_best(
    models: Mapping[str, Model],
    validation: Trajectories,
    folder: RunFolder,
    horizon: int | None = None,
    robust: bool = False,
) -> str | None:
    """Save the Koopman model that validates best as koopman.safetensors, and return its name."""
    candidates = _koopman_models(models)
    if not candidates:
        return None
    errors = {
        name: validation_error(model, validation, horizon, robust) for name, model in candidates.items()
    }
    best = min(errors, key=errors.__getitem__)
    folder.save(BEST, candidates[best])
    return best


def _koopman_models(models: Mapping[str, Model]) -> dict[str, Model]:
    return {name: model for name, model in models.items() if not model.baseline}
