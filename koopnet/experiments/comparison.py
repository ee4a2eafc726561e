"""Scoring models side by side: the table, the figures, TensorBoard and the metrics."""

from collections.abc import Mapping
from typing import Any

from koopnet._registry import recipe
from koopnet.data import Trajectories, Windows
from koopnet.errors import warn
from koopnet.experiments.folder import RunFolder
from koopnet.models import HoldModel, Model, spectrum
from koopnet.models.fitting.scoring import NEGLIGIBLE_ERROR
from koopnet.report import Score, figures, score
from koopnet.report.metrics import coverage_line, interval_coverage, labelled
from koopnet.report.tables import comparison_table, example_table


def compare_models(
    models: Mapping[str, Model],
    best: str | None,
    windows: Windows,
    folder: RunFolder,
    *,
    final: bool = False,
    examples: int = 0,
    reason: str = "which validated best",
) -> dict[str, Any]:
    """Score each model, in each of its modes, beside holding the state.

    Args:
        models: By name.
        best: The Koopman model that validated best. It is a warning if a baseline beats it.
        windows: The held-out data.
        folder: Where results go.
        final: Print the mean errors at the horizon's end, not the RMS errors over it.
        examples: Also print the best model's error per channel on this many windows.
        reason: Why `best` was chosen.
    """
    signature = next(iter(models.values())).signature
    models = {**models, "hold": HoldModel(signature)}
    metrics: dict[str, Any] = {}
    everything: dict[str, Score] = {}
    defaults: dict[str, Score] = {}
    with folder.progress("Scoring and drawing", len(models)) as update:
        for done, (name, model) in enumerate(models.items()):
            update(done, name)
            scores = {mode: score(model, windows, mode) for mode in model.modes}
            named = {labelled(name, model, mode): result for mode, result in scores.items()}
            everything |= named
            defaults[name] = scores[model.mode]
            facts: dict[str, Any] = {
                key: model.info[key] for key in ("fit", "training", "validation") if key in model.info
            }
            tests = {mode: result.summary() for mode, result in scores.items()}
            metrics[name] = {"mode": model.mode, "form": model.form(), **facts, "test": tests}
            if (covered := interval_coverage(model, defaults[name])) is not None:
                metrics[name]["coverage_90"] = covered
            folder.board(name).score(defaults[name], _hyperparameters(name, model, folder.config.seed))
            if not isinstance(model, HoldModel):
                folder.figure(f"predictions-{name}", figures.predictions(named), name, "predictions")
        folder.figure("error-against-horizon", figures.error_against_horizon(everything))
        if signature.layout.rotations:
            folder.figure("euler-errors", figures.euler_errors(everything))
    folder.console.print(comparison_table(everything, final))
    if best is not None:
        chosen = models[best]
        for label in (labelled(best, chosen, mode) for mode in chosen.modes if examples):
            folder.console.print(example_table(label, everything[label], examples))
        folder.say(f"koopman.safetensors is {best} ({chosen.form()}), {reason}.")
        if covered := metrics[best].get("coverage_90"):
            folder.say(coverage_line(covered))
        linear = [name for name in (best, *models) if models[name].lifted() and not models[name].baseline]
        if linear and windows.x.shape[1] > models[linear[0]].delays + 1:
            found = spectrum(models[linear[0]], Trajectories(signature, windows.x, windows.u))
            folder.figure("spectrum", figures.eigenvalues(found, linear[0]), linear[0])
        baselines = [name for name, model in models.items() if model.baseline]
        error = defaults[best].relative
        if winners := [name for name in baselines if max(defaults[name].relative, NEGLIGIBLE_ERROR) < error]:
            warn(
                f"A baseline wins: {', '.join(winners)} predicted the held-out data better than the best "
                "Koopman model. Use that, or try other observables or more data."
            )
    return {"best": best, "units": signature.layout.error_units, "models": metrics}


def _hyperparameters(name: str, model: Model, seed: int) -> dict[str, Any]:
    """The same keys for every model, since TensorBoard takes its columns from the first run that it reads."""
    kind, arguments = recipe(model) or (type(model).__name__, {})
    kind, _ = recipe(arguments.get("model")) or (kind, None)
    return {
        "model": name,
        "type": kind,
        "mode": model.mode,
        "bilinear": (lifted := model.lifted()) is not None and lifted.N is not None,
        "observables": len(model.names),
        "delays": model.delays,
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "ridge": float(model.info.get("fit", {}).get("ridge", 0)),
        "epochs": model.info.get("training", {}).get("epochs", 0),
        "seed": seed,
    }
