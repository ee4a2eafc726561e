"""Fitting and scoring by the error of simulating whole records."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import PositiveFloat
from rich.console import Console

from koopnet._settings import Settings
from koopnet.data import Log, Trajectories
from koopnet.errors import DataError, warn
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import BEST
from koopnet.experiments.logs.splits import Span, SplitSettings
from koopnet.experiments.seeds import seeded
from koopnet.models import HoldModel, Model, identify
from koopnet.models.latent.candidates import history_for
from koopnet.models.latent.identification import BUDGET, Identified
from koopnet.models.latent.stability import evidence_of_stability
from koopnet.report.free_runs import FreeRun, errors_table, free_run, free_run_figure, models_table

LIFTED = "lifted"
_LONGEST_CHECK = 30_000
_MOST_ROWS_SHOWN = 30


class IdentificationSettings(Settings):
    """The search of `free_run` among latent models.

    Attributes:
        budget: About the most work to spend, in seconds of one core. It is counted, not timed.
        feedthrough: Whether outputs depend on the inputs of the same instant. Null asks the data.
    """

    budget: PositiveFloat = BUDGET
    feedthrough: bool | None = None


def history_of(data: Trajectories) -> int:
    """How many samples of each record a model sees before it runs free."""
    return history_for((data.lengths - 1).tolist())


def end_spans(
    split: SplitSettings, steps: Sequence[int], horizon: int, tested: bool
) -> dict[str, list[Span]]:
    """Hold out the end of each long episode, or else whole episodes, since free runs need unbroken records.

    A held-out span begins with a history that overlaps the span before it, and is never scored.
    """
    history, shares = (
        history_for(steps),
        {"validation": split.validation} | ({"test": split.test} if tested else {}),
    )
    sets: dict[str, list[Span]] = {name: [] for name in ("train", *shares)}
    shortest = max(history, horizon) + 1
    long = [count * min(shares.values()) >= shortest for count in steps]
    if split.by == "episodes" or (len(steps) >= 8 and not any(long)):
        return split.model_copy(update={"by": "episodes"}).spans(steps, horizon, tested)
    for episode, count in enumerate(steps):
        last = count
        if long[episode] or (not any(long) and count >= 3 * shortest):
            for name, share in reversed(shares.items()):
                first = last - math.ceil(share * count)
                sets[name].append((episode, min(first - history, last - shortest), last))
                last = first
        sets["train"].append((episode, 0, last))
    if not sets["validation"]:
        raise DataError(
            f"--free-run holds out the ends of episodes, and the longest has only {max(steps)} steps. Record "
            "for longer, or shorten --horizon."
        )
    return sets


def identified(
    settings: IdentificationSettings, sets: Mapping[str, Log], horizon: int, folder: RunFolder
) -> Identified:
    """Run `identify`, with a progress bar."""
    train, validation = (sets[name].trajectories for name in ("train", "validation"))
    with seeded(folder.config.seed, "identify"), folder.progress("Identifying latent models") as update:
        options = {"horizon": horizon, "progress": lambda stage: update(0, stage), **settings.model_dump()}
        return identify(train, validation, **options)


def compare_free_runs(
    models: Mapping[str, Model], found: Identified | None, sets: Mapping[str, Log], folder: RunFolder
) -> dict[str, Any]:
    """Score the models, and save the one that validates best and the best of those that are lifted once.

    Args:
        models: By name, those of `found` included.
        found: The latent models. Their validation errors are those from before they trained on that data.
        sets: The logs, by "train", "validation" and "test".
        folder: Where results go.
    """
    history, test = min(history_of(sets["train"].trajectories), _longest(sets) // 2), sets["test"]
    latent = {
        name: model for name, model in (found.models if found else {}).items() if models.get(name) is model
    }
    errors = {name: model.info["fit"]["free_run_error"] for name, model in latent.items()}
    for name in models.keys() - latent.keys():
        errors[name] = free_run(models[name], sets["validation"].trajectories, history).relative
    errors = {name: math.inf if errors[name] is None else errors[name] for name in models}
    rivals = [n for n in models if not (found and found.best in latent) or n == found.best or n not in latent]
    rivals = [name for name in rivals if not models[name].baseline] or rivals
    once = [
        name for name, model in models.items() if model.form() in ("linear", "bilinear") and model.lifted()
    ]
    best, lifted = min(rivals, key=errors.__getitem__), min(once, key=errors.__getitem__, default=None)
    for name, model in models.items():
        folder.save(name, model)
    folder.save(BEST, models[best])
    if lifted is not None:
        folder.save(LIFTED, models[lifted])

    scored = {**models, "hold": HoldModel(test.trajectories.signature)}
    runs = {name: free_run(model, test.trajectories, history) for name, model in scored.items()}
    metrics = {}
    for name, run in runs.items():
        metrics[name] = {
            "mode": scored[name].mode,
            "form": scored[name].form(),
            "fit": scored[name].info.get("fit", {}),
        }
        metrics[name] |= {"validation": errors.get(name), "free_run": run.summary(_names(test))}
        values = {f"free_run/{part}_rms": error for part, error in run.rms.items()}
        facts = {"model": name, "mode": scored[name].mode, "seed": folder.config.seed}
        folder.board(name).hyperparameters(facts, {**values, "free_run/relative": run.relative})
    folder.figure("free-run", free_run_figure({name: runs[name] for name in (lifted, best) if name}))
    folder.console.print(models_table({_label(name, scored[name]): runs[name] for name in runs}, history))
    folder.say(f"{BEST}.safetensors is {_label(best, models[best])}, which validated best.")
    if lifted is not None:
        folder.say(f"{LIFTED}.safetensors is {_label(lifted, models[lifted])}, the best that is lifted once.")
    warn_of_runaway(
        models[best], [test], sets["train"].trajectories, "Add data, or try another model.", runs[best]
    )
    units = test.trajectories.signature.layout.error_units
    return {"best": best, "best_lifted_once": lifted, "units": units, "history": history, "models": metrics}


def _longest(sets: Mapping[str, Log]) -> int:
    """The samples of the longest episode, in the set where that is shortest."""
    return min(int(log.trajectories.lengths.max()) for log in sets.values())


def _names(log: Log) -> list[str]:
    return [origin.name for origin in log.origins]


def _label(name: str, model: Model) -> str:
    return f"{name} ({model.form()})"


def evaluate_free_run(
    model: Model, name: str, log: Log, history: int | None, console: Console
) -> dict[str, Any]:
    """Print the errors of simulating each whole episode, beside holding the state, and return them."""
    data, names = log.trajectories, _names(log)
    history = history or history_of(data)
    own, hold = (free_run(each, data, history) for each in (model, HoldModel(model.signature)))
    console.print(models_table({name: own, "hold": hold}, history))
    if 1 < len(own.episodes) <= _MOST_ROWS_SHOWN:
        rows = [
            (Path(names[episode]).name, row) for episode, row in zip(own.episodes, own.columns, strict=True)
        ]
        console.print(errors_table(f"RMS error of {name} on each record", "record", rows))
    if skipped := len(data) - len(own.episodes):
        warn(
            f"Left out {skipped} of {len(data)} episodes, which end within the history of {history} samples."
        )
    model.warn_if_outside(data.x[data.first_rows], data.u[data.starts(1)])
    if (where := _where(own, log)) is not None:
        warn(f"The model runs away: {where}. Do not trust it over whole records.")
    elif not own.relative <= hold.relative:
        warn("A baseline wins: holding the state predicts these records better. Do not trust the model.")
    summaries = {"model": own.summary(names), "hold": hold.summary(names)}
    return {"units": model.layout.error_units, "mode": model.mode, "history": history, **summaries}


def _where(run: FreeRun, log: Log) -> str | None:
    if (found := run.runaway()) is None:
        return None
    episode, step, label = found
    return (
        f'{step + 1:,} steps into a free run of {log.origins[episode].name}, "{label}" is far beyond the data'
    )


def warn_of_runaway(
    model: Model, logs: Sequence[Log], train: Trajectories, remedy: str, run: FreeRun | None = None
) -> None:
    """Warn if the model leaves the data behind over a whole record of a plant that seems stable.

    Args:
        model: The model.
        logs: The records to simulate.
        train: The data on which to judge the plant.
        remedy: What to advise.
        run: The simulation of the only log, if it is at hand.
    """
    costly = bool(model.layout.rotations)  # such a model is slow to run, and its plant mostly needs feedback
    if costly and evidence_of_stability(train) is None:
        return
    for log in logs:
        data = log.trajectories
        if data.lengths.max() > 3 and (
            where := _where(
                run or free_run(model, data, history_of(data), _LONGEST_CHECK // (1 + 9 * costly)), log
            )
        ):
            if reason := evidence_of_stability(train):
                warn(
                    f"The model runs away: {where}, although {reason}. "
                    f"Trust it only over short horizons. {remedy}"
                )
            return
