"""From logs to compared, saved models."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

from pydantic import Field, PositiveInt, PrivateAttr

from koopnet.data import Log, LogSettings, Trajectories, read_logs
from koopnet.data.logs.cleaning.glitches import glitch_bounds
from koopnet.errors import ConfigError
from koopnet.estimation import CausalRates
from koopnet.experiments.comparison import compare_models
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import Models, ModelSettings, check_models, learn_all
from koopnet.experiments.logs.contest import Contest, LogTraining
from koopnet.experiments.logs.free_runs import (
    IdentificationSettings,
    compare_free_runs,
    end_spans,
    identified,
    warn_of_runaway,
)
from koopnet.experiments.logs.plausible import report_excitation, save_evidence
from koopnet.experiments.logs.records import Preparation, held_out_windows, pieces
from koopnet.experiments.logs.search import Search, SearchSettings
from koopnet.experiments.logs.splits import SplitSettings, default_horizon
from koopnet.models import Model
from koopnet.models.fitting.scoring import with_history
from koopnet.models.latent.model import is_plain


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
        stand_ins = {name: ModelSettings(type="structured") for name in ("sparse", "structured", "edmd")}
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
        sets["whole"] = replace(log, report=deepcopy(log.report))  # so that nothing is counted twice
        if self.test:
            sets["test"] = read_logs(self.test, self.read.updated({}), log.trajectories.signature)
            _check_apart(log.trajectories, sets["test"].trajectories)
        train = sets["train"].trajectories
        rates = CausalRates.fit(train) if CausalRates.applies_to(train.signature) else None
        seen = Trajectories.from_episodes(train.signature, [*train, *sets["validation"].trajectories])
        preparation = held_out = Preparation(self.read, glitch_bounds(seen), rates, horizon)
        if not self.test:  # a glitch may lie in a test block alone, on which nothing may be chosen
            held_out = replace(preparation, glitches=glitch_bounds(seen, precaution=True))
        sets = {
            name: (held_out if name in ("test", "whole") else preparation).applied(own)
            for name, own in sets.items()
        }
        sets["test"].trajectories.starts(horizon)  # refuses now what would be refused after the training
        return sets, preparation

    def run(self, folder: RunFolder) -> dict[str, Any]:
        (sets, preparation), self._sets = self._sets or self.read_sets(), None
        whole, train = sets.pop("whole"), sets["train"].trajectories
        folder.say(str(sets["train"].report))
        if self.test:
            folder.say(f"In the test logs:\n{sets['test'].report}")
        steps = {name: len(log.trajectories.x) - len(log.trajectories) for name, log in sets.items()}
        folder.say(
            f"{steps['train']:,} steps train, {steps['validation']:,} validate and {steps['test']:,} test."
        )
        folder.facts["log"] = preparation.plain()
        excitation = report_excitation(train, folder)
        weak = excitation is not None and bool(excitation.weak.any())
        models, metrics = self._compare(sets, whole, preparation, weak, folder)
        if excitation is not None:
            save_evidence(models, train, excitation, folder)
            metrics["excitation"] = excitation.plain()
        return {**metrics, "steps": steps}

    def _compare(
        self, sets: dict[str, Log], whole: Log, preparation: Preparation, weak: bool, folder: RunFolder
    ) -> tuple[dict[str, Model], dict[str, Any]]:
        """Fit and save the models, and score them."""
        train, validation = sets["train"].trajectories, sets["validation"].trajectories
        horizon = preparation.horizon
        if self.free_run and is_plain(train.signature.layout):
            found = identified(self.identification, sets, horizon, folder)
            models: dict[str, Model] = {n: model for n, model in found.models.items() if n not in self.models}
            models |= learn_all(self.models, train, validation, folder, horizon)
            return models, {**compare_free_runs(models, found, sets, folder), "search": found.tried}
        search = Search(self.search, train, validation, horizon, self.seed)
        contest = Contest(search, self.models, train, folder)
        contest.fit_sparse(fixed_horizon=self.horizon is not None)
        horizon = search.horizon
        folder.say(f"The horizon is {horizon} steps, or {horizon * train.signature.dt:.3g} s.")
        folder.facts["log"] = replace(preparation, horizon=horizon).plain()
        models = contest.learn(self.training, weak)
        if self.free_run:
            return models, {**compare_free_runs(models, None, sets, folder), "search": search.tried}
        best, reason = contest.winner()
        windows = held_out_windows(sets["test"], horizon, max(model.delays for model in models.values()))
        metrics = compare_models(models, best, with_history(windows), folder, final=True, reason=reason)
        if best is not None:
            records = [sets["test"], whole] if self.test else [whole]
            warn_of_runaway(models[best], records, train, "To simulate whole records, fit with --free-run.")
        return models, {**metrics, "search": search.tried}


def _check_apart(fitted: Trajectories, test: Trajectories) -> None:
    seen = {x.numpy().tobytes() for x, _ in fitted}
    if any(x.numpy().tobytes() in seen and (x != x[0]).any() for x, _ in test):
        raise ConfigError(
            "A test episode is also among the logs to fit, so its score would flatter. Name the logs to fit "
            "one by one, without it."
        )
