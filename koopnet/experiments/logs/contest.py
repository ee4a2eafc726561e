"""Fitting and training the models of a log, with most of the time going to those that can still win."""

import math
from typing import Any

from pydantic import PositiveFloat, PositiveInt

from koopnet.data import Trajectories
from koopnet.errors import ConfigError
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import BEST, Models, ModelSettings, learn
from koopnet.experiments.logs.choice import SPARSE, Incumbent, scorable_horizon
from koopnet.experiments.logs.search import Search, summary
from koopnet.models import Model, calibrate
from koopnet.models.fitting.scoring import relative_errors, scoring_windows, with_history
from koopnet.models.latent.deep import lags_for
from koopnet.training.settings import OptimiserSettings, TrainingSettings

_BRIEF = 1 / 4
_TOKEN = 1 / 32
_PASSES = 100  # over a small log, at most
_SHORT_LOG = 9000  # rows, beyond which training takes time in proportion to the log
_ROWS_PER_BATCH = 550
_ROWS_PER_ROLLOUT = 140
_FEWEST_ROLLOUTS = 64  # in a batch
_FEWEST_STEPS = 350  # of rollouts in an epoch
_MOST_OFFSET = 0.25
_NONLINEAR = 0.8


class LogTraining(OptimiserSettings):
    """For "learned" and "nn". Others get a quarter of the epochs, and small logs fewer rollouts."""

    epochs: PositiveInt = 32
    batches: PositiveInt = 40
    learning_rate: PositiveFloat = 1e-2

    def settings(self, share: float, train: Trajectories, horizon: int, error: float) -> TrainingSettings:
        """For this share of the epochs, on a log where a linear model leaves this error.

        The less of a log its inputs explain, the less their exact values are trusted.
        """
        rows = len(train.x)
        batches = min(self.batches, math.ceil(_PASSES * rows / (self.epochs * self.batch_size)))
        size = self.batch_size
        if train.signature.layout.rotations:  # whose steps cost three times as much
            earned = max(0, rows - _SHORT_LOG) / _ROWS_PER_BATCH
            batches = min(batches, math.ceil(_FEWEST_STEPS / horizon + earned))
            size = min(size, max(_FEWEST_ROLLOUTS, rows // _ROWS_PER_ROLLOUT))
        own = {
            "epochs": math.ceil(share * self.epochs),
            "batches": batches,
            "batch_size": size,
            "input_offset": round(min(_MOST_OFFSET, 2 * error**2), 3),
        }
        return TrainingSettings(
            **{**self.model_dump(), **own}, horizon=horizon, validation_horizon=horizon, robust=True
        )


class Contest:
    """The models of one run, and which of them becomes koopman.safetensors.

    Args:
        search: It finds the candidates.
        given: The user's own models, which replace or remove candidates of the same name.
        train: All the training data.
        folder: Where the models are saved.
    """

    def __init__(self, search: Search, given: Models, train: Trajectories, folder: RunFolder) -> None:
        self.search, self.given, self.train, self.folder = search, given, train, folder
        self.models: dict[str, Model] = {}
        self._known: dict[str, Any] = {}
        self._incumbent: Incumbent | None = None

    def add(self, name: str, values: dict[str, Any]) -> None:
        """Fit, train and save a candidate, or what the user gave in its place."""
        if settings := self.given[name] if name in self.given else ModelSettings(**values):
            data = (self.train, self.search.validation)
            self.models[name] = learn(
                name, settings, *data, self.folder, self.search.horizon, False, self._known
            )

    def error(self, name: str) -> float:
        """The robust validation error, on windows that have the history that the sparse model reads."""
        model, needed = self.models[name], self.models[SPARSE].delays if SPARSE in self.models else 0
        windows = scoring_windows(self.search.validation, self.search.horizon, max(model.delays, needed))
        return relative_errors(model, with_history(windows, needed), (model.mode,), robust=True)[model.mode]

    def fit_sparse(self, fixed_horizon: bool) -> None:
        """Fit the sparse model, which also measures the noise, and shorten a horizon that it swamps."""
        search, say = self.search, self.folder.say
        with self.folder.progress("Choosing the order of the sparse model"):
            candidate = {} if SPARSE in self.given else search.sparse()
        if candidate is not None:
            self.add(SPARSE, candidate)
        if (model := self.models.get(SPARSE)) is None or "noise" not in model.info:
            return
        if "innovations" not in model.info["fit"]:  # the user gave the name to another kind of model
            return
        self._known = {"noise": model.info["noise"]}
        if candidate:
            say(f"  {SPARSE}: {model.info['fit']['terms']} terms, {summary(candidate)}")
        if (horizon := scorable_horizon(model, search.validation, search.horizon)) < search.horizon:
            say(f"The plant is unstable: beyond {horizon} steps, sensor noise swamps even an exact forecast.")
            search.horizon = search.horizon if fixed_horizon else horizon

    def learn(self, budget: LogTraining | None, weak: bool) -> dict[str, Model]:
        """Every other model. `weak` says that the log has too little excitation."""
        search = self.search
        with self.folder.progress("Choosing delays, dictionaries and ridges"):
            found = search.structured()
            edmd = {} if "edmd" in self.given else search.edmd()
        for name, candidate in {**found, "edmd": edmd}.items():
            if name not in self.given:
                self.folder.say(f"  {name}: {summary(candidate)}")
        for name in (name for name in found if name not in self.given):
            self.add(name, found[name])
        if self._known:
            rival = self.models.get("structured")
            self._incumbent = Incumbent.of(
                self.models[SPARSE], rival, search.validation, search.horizon, weak
            )
        if budget:
            self._train(found, budget)
            self._add_lifted(budget)
        self.add("edmd", edmd)
        self.add("lti", {"type": "lti", "fit": {"horizon": search.horizon}})
        for name in [name for name in self.given if name not in self.models]:
            self.add(name, {})
        if not self.models:
            raise ConfigError("Every model is left out. Keep one.")
        for name, model in self.models.items():
            calibrate(model, search.validation, search.horizon, self.train)
            self.folder.save(name, model)
        return self.models

    def _train(self, found: dict[str, dict[str, Any]], budget: LogTraining) -> None:
        def trained(name: str, values: dict[str, Any], share: float, error: float = 0.0) -> None:
            training = budget.settings(share, self.train, self.search.horizon, error)
            self.add(name, {**values, "training": training})

        errors = {name: self.error(name) for name in found if name in self.models}
        hopeful = self._incumbent is None or self._incumbent.may_be_beaten(errors)
        if hopeful:
            for name in list(errors):
                trained(name, found[name], _BRIEF)
                errors[name] = self.error(name)
        else:
            self.folder.say("Training cannot repay its time against the sparse model, so it is cut short.")
        best = min(errors, key=errors.__getitem__, default="structured")
        base, error = found[best], errors.get(best, 0.0)
        if encoder := self.search.settings.encoder:
            kinds = {part.kind for part in self.train.signature.layout.parts}
            anchored = self.search.settings.anchored and {"velocity", "rate"} <= kinds
            own = {"encoder": encoder, "anchored": anchored, "course_units": anchored * (encoder // 2)}
            trained("learned", {**base, **own}, 1.0 if hopeful else _TOKEN, error)
        network: dict[str, Any] = {key: base[key] for key in ("delays", "symmetric", "fit") if key in base}
        trained("nn", {"type": "structured-nn", **network}, 1.0 if hopeful else 0.5, error)

    def _add_lifted(self, budget: LogTraining) -> None:
        """The models that are linear in a learned lifted state, if the log has plain states."""
        own, horizon, m = self.search.settings, self.search.horizon, len(self.train.signature.inputs)
        longest = max(max(lags, default=0) if isinstance(lags, list) else lags for lags in own.delays)
        fit = {"horizon": horizon, "steps": budget.epochs * budget.batches}
        plain, lifted = (
            lags_for(self.train, self.search.validation, horizon, longest, inputs) if own.encoder else None
            for inputs in (m, m * (m + 3) // 2)
        )
        if plain is not None:
            self.add("lifted", {"type": "deep-koopman", "delays": plain, "fit": fit})
        # Lifting the inputs is worth its time only where a nonlinear model does clearly better.
        if (
            m
            and lifted
            and {"lifted", "learned"} <= self.models.keys()
            and self.error("learned") < _NONLINEAR * self.error("lifted")
        ):
            self.add("lifted-inputs", {"type": "lifted-inputs", "lags": lifted, "fit": fit})

    def _sparse_runs_away(self) -> bool:
        """Whether it forecasts its own training data worse than holding the state, with no excuse."""
        if self._incumbent is None or self._incumbent.reason:
            return False
        model = self.models[SPARSE]
        windows = with_history(scoring_windows(self.train, self.search.horizon, model.delays))
        return relative_errors(model, windows)[model.mode] > 1

    def winner(self) -> tuple[str | None, str]:
        """Save the model to use as koopman.safetensors. Returns its name, and why it was chosen."""
        errors = {name: self.error(name) for name, model in self.models.items() if not model.baseline}
        if not errors:
            return None, ""
        if SPARSE in errors and len(errors) > 1 and self._sparse_runs_away():
            del errors[SPARSE]
            self._incumbent = None
        best, reason = min(errors, key=errors.__getitem__), "which validated best"
        if best != SPARSE and self._incumbent and not self._incumbent.beaten_by(errors[best]):
            why = self._incumbent.reason or "the gain is too small to repay a larger model"
            best, reason = SPARSE, f"although {best} forecasts the validation data better: {why}"
        self.folder.save(BEST, self.models[best])
        return best, reason
