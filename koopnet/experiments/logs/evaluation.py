"""A saved model's errors on other logs."""

from typing import Any

from rich.console import Console

from koopnet.data import History, Log
from koopnet.errors import warn
from koopnet.experiments.logs.records import held_out_windows
from koopnet.models import HoldModel, Model
from koopnet.report import score
from koopnet.report.metrics import coverage_line, interval_coverage, labelled
from koopnet.report.tables import comparison_table


def evaluate(
    model: Model, name: str, log: Log, horizon: int, stride: int | None, console: Console
) -> dict[str, Any]:
    """Print the model's errors beside those of holding the state, and return them in full."""
    windows = held_out_windows(log, horizon, model.delays, stride)
    own, hold = score(model, windows), score(HoldModel(model.signature), windows)
    scores = {labelled(name, model, model.mode): own}
    metrics: dict[str, Any] = {"units": model.layout.error_units, "mode": model.mode, "model": own.summary()}
    if model.delays:
        bare = score(model, windows._replace(history=History(*(past[:, :0] for past in windows.history))))
        scores["the same, given no history"], metrics["without_history"] = bare, bare.summary()
    console.print(comparison_table({**scores, "hold": hold}, final=True))
    metrics["hold"] = hold.summary()
    if covered := interval_coverage(model, own):
        metrics["coverage_90"] = covered
        console.print(coverage_line(covered), markup=False, highlight=False, soft_wrap=True)
    model.warn_if_outside(windows.x[:, 0], windows.u)
    if worse := [part for part, error in own.final.items() if not error <= hold.final[part]]:
        warn(
            f"A baseline wins: holding the state predicts the {' and '.join(worse)} better. "
            "Do not trust the model here."
        )
    return metrics
