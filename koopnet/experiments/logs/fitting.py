"""From logs to compared, saved models."""

import math
from typing import Any

from pydantic import Field, PositiveFloat, PositiveInt, PrivateAttr

from koopnet.data import Log, LogSettings, Trajectories, read_logs
from koopnet.data.logs.cleaning.glitches import glitch_bounds
from koopnet.errors import ConfigError
from koopnet.estimation import CausalRates
from koopnet.experiments.comparison import compare_models
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import Models, ModelSettings, check_models, learn, learn_all, save_best
from koopnet.experiments.logs.free_runs import (
    IdentificationSettings,
    compare_free_runs,
    end_spans,
    identified,
    warn_of_runaway,
)
from koopnet.experiments.logs.records import Preparation, held_out_windows, pieces
from koopnet.experiments.logs.search import Search, SearchSettings, summary
from koopnet.experiments.logs.splits import SplitSettings, default_horizon
from koopnet.models import Model
from koopnet.models.fitting.scoring import validation_error
from koopnet.models.latent.model import is_plain
from koopnet.training.settings import OptimiserSettings, TrainingSettings

_PASSES = 100  # over a small log, at most
_MOST_OFFSET = 0.25


class LogTraining(OptimiserSettings):
    """For "learned" and "nn". Others get a quarter of the epochs, and small logs fewer batches."""

    epochs: PositiveInt = 32
    batches: PositiveInt = 40
    learning_rate: PositiveFloat = 1e-2

    def settings(self, share: float, rows: int, horizon: int, error: float) -> TrainingSettings:
        """For this share of the epochs, on a log of these many rows, where a linear model leaves this error.

        The less of a log its inputs explain, the less their exact values are trusted.
        """
        own = {
            "epochs": math.ceil(share * self.epochs),
            "batches": min(self.batches, math.ceil(_PASSES * rows / (self.epochs * self.batch_size))),
            "input_offset": round(min(_MOST_OFFSET, 2 * error**2), 3),
        }
        return TrainingSettings(
            **{**self.model_dump(), **own}, horizon=horizon, validation_horizon=horizon, robust=True
        )


class LogFit(Experiment):
    """`kind: log`, which `koopnet fit` runs.

    Attributes:
        logs: Files, or folders of them.
        test: Logs to score on, in place of a share of `logs`.
        read: Their columns and conventions.
        horizon: The steps ahead to select, train and score for. The default is 50, or less on short logs.
        free_run: Select and score by the error of simulating whole records. Plain states get latent models.
        identification: The search among those.
        split: What is held out.
        search: The candidates.
        training: The multi-step training. Null keeps the closed-form fits, and leaves out "learned" and "nn".
        models: More models, as in `kind: compare`. One with the name of a chosen model replaces
            that model, and null leaves it out.
    """

    logs: list[str] = Field(min_length=1)
    test: list[str] = []  # noqa: RUF012
    read: LogSettings = LogSettings()
    horizon: PositiveInt | None = None
    free_run: bool = False
    identification: IdentificationSettings = IdentificationSettings()
    split: SplitSettings = SplitSettings()
    search: SearchSettings = SearchSettings()
    training: LogTraining | None = LogTraining()
    models: Models = {}  # noqa: RUF012
    _sets: tuple[dict[str, Log], Preparation] | None = PrivateAttr(None)

    def check(self) -> None:
        self._sets = sets, _ = self.read_sets()
        signature = sets["train"].trajectories.signature
        for delays in self.search.delays:
            ModelSettings(type="lti", delays=delays).build("search.delays", signature)
        stand_ins = {name: ModelSettings(type="structured") for name in ("structured", "edmd")}
        check_models({**stand_ins, "lti": ModelSettings(type="lti"), **self.models}, signature)

    def read_sets(self) -> tuple[dict[str, Log], Preparation]:
        """The train, validation and test data, the whole of `logs`, and how they were prepared."""
        log = read_logs(self.logs, self.read)
        steps = (log.trajectories.lengths - 1).tolist()
        horizon = self.horizon or default_horizon(steps)
        divide = end_spans if self.free_run else SplitSettings.spans
        sets = {
            name: pieces(log, own) for name, own in divide(self.split, steps, horizon, not self.test).items()
        }
        sets["whole"] = log
        if self.test:
            sets["test"] = read_logs(self.test, self.read.updated({}), log.trajectories.signature)
            _check_apart(log.trajectories, sets["test"].trajectories)
        train = sets["train"].trajectories
        rates = CausalRates.fit(train) if CausalRates.applies_to(train.signature) else None
        preparation = Preparation(self.read, glitch_bounds(log.trajectories), rates, horizon)
        sets = {name: preparation.applied(own) for name, own in sets.items()}
        sets["test"].trajectories.starts(horizon)  # refuses now what would be refused after the training
        return sets, preparation

    def run(self, folder: RunFolder) -> dict[str, Any]:
        (sets, preparation), self._sets = self._sets or self.read_sets(), None
        whole = sets.pop("whole")
        train, validation, horizon = (
            sets["train"].trajectories,
            sets["validation"].trajectories,
            preparation.horizon,
        )
        folder.say(str(sets["train"].report))
        if self.test:
            folder.say(f"In the test logs:\n{sets['test'].report}")
        steps = {name: len(log.trajectories.x) - len(log.trajectories) for name, log in sets.items()}
        folder.say(
            f"{steps['train']:,} steps train, {steps['validation']:,} validate and {steps['test']:,} test. "
            f"The horizon is {horizon} steps, or {horizon * train.signature.dt:.3g} s."
        )
        folder.facts["log"] = preparation.plain()
        search = Search(self.search, train, validation, horizon, self.seed)
        if self.free_run and is_plain(train.signature.layout):
            found = identified(self.identification, sets, horizon, folder)
            models: dict[str, Model] = {n: model for n, model in found.models.items() if n not in self.models}
            models |= learn_all(self.models, train, validation, folder, horizon)
            return {**compare_free_runs(models, found, sets, folder), "steps": steps, "search": found.tried}
        models = self._learn(search, train, folder)
        if self.free_run:
            return {**compare_free_runs(models, None, sets, folder), "steps": steps, "search": search.tried}
        best = save_best(models, validation, folder, horizon, robust=True)
        windows = held_out_windows(sets["test"], horizon, max(model.delays for model in models.values()))
        metrics = compare_models(models, best, windows, folder, final=True)
        if best is not None:
            records = [sets["test"], whole] if self.test else [whole]
            warn_of_runaway(models[best], records, train, "To simulate whole records, fit with --free-run.")
        return {**metrics, "steps": steps, "search": search.tried}

    def _learn(self, search: Search, train: Trajectories, folder: RunFolder) -> dict[str, Model]:
        with folder.progress("Choosing delays, dictionaries and ridges"):
            found = search.structured()
            edmd = {} if "edmd" in self.models else search.edmd()
        for name, candidate in {**found, "edmd": edmd}.items():
            if name not in self.models:
                folder.say(f"  {name}: {summary(candidate)}")
        models: dict[str, Model] = {}
        validation, horizon, budget = search.validation, search.horizon, self.training

        def add(name: str, values: dict[str, Any], share: float = 0.0, error: float = 0.0) -> None:
            if budget and share:
                values = {**values, "training": budget.settings(share, len(train.x), horizon, error)}
            if settings := self.models[name] if name in self.models else ModelSettings(**values):
                models[name] = learn(name, settings, train, validation, folder, horizon, strict=False)

        for name, candidate in found.items():
            add(name, candidate, 0.25)
        if budget:
            errors = {n: validation_error(models[n], validation, horizon, True) for n in found if n in models}
            best = min(errors, key=errors.__getitem__, default="structured")
            base, error = found[best], errors.get(best, 0.0)
            if self.search.encoder:
                kinds = {part.kind for part in train.signature.layout.parts}
                anchored = self.search.anchored and {"velocity", "rate"} <= kinds
                add("learned", {**base, "encoder": self.search.encoder, "anchored": anchored}, 1.0, error)
            add("nn", {"type": "nn", "delays": base["delays"]}, 1.0, error)
        add("edmd", edmd)
        add("lti", {"type": "lti", "fit": {"horizon": horizon}})
        for name in [name for name in self.models if name not in models]:
            add(name, {})
        if not models:
            raise ConfigError("Every model is left out. Keep one.")
        return models


def _check_apart(fitted: Trajectories, test: Trajectories) -> None:
    seen = {x.numpy().tobytes() for x, _ in fitted}
    if any(x.numpy().tobytes() in seen and (x != x[0]).any() for x, _ in test):
        raise ConfigError(
            "A test episode is also among the logs to fit, so its score would flatter. Name the logs to fit "
            "one by one, without it."
        )
