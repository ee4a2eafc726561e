"""What `koopnet control --tune` and `koopnet check` do."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch

from koopnet._files import PathLike, write_atomically
from koopnet.checkpoint import load
from koopnet.codegen import Untraceable
from koopnet.control import Controller, PoseController
from koopnet.control.laws.model_based import ModelController
from koopnet.control.objectives.named import Named, input_bounds, named_state
from koopnet.control.tuning.assessment import STARTS, Assessment, assess
from koopnet.control.tuning.evidence import FORECASTS_ONLY, Evidence
from koopnet.control.tuning.hard_limits import HardLimits
from koopnet.control.tuning.task import THIN, Group, Task, default_track, groups
from koopnet.control.tuning.trials import Flights, window
from koopnet.control.tuning.tuner import Tuned, Tuner, step_time
from koopnet.deployment import native
from koopnet.errors import ArgumentError, KoopnetError, OutputError, warn
from koopnet.experiments.components import build
from koopnet.experiments.control import build_controller, default_kind, default_limits, open_model
from koopnet.models import Model
from koopnet.report import checks
from koopnet.report.figures import png

Say = Callable[[str], None]
Outcome = TypeVar("Outcome", Tuned, Assessment)

_ROOM = 1.5  # for the flights of the final check, which are more


def tune_controller(
    checkpoint: PathLike, kind: str | None, options: Mapping[str, Any], tolerance: Named, say: Say
) -> tuple[Controller, dict[str, Any]]:
    """A controller that passes `check_controller`, and all the options that it was built with.

    Raises:
        KoopnetError: None passes.
    """
    loaded, model = open_model(checkpoint)
    if model.info.get(FORECASTS_ONLY):
        say(
            "This model's response to the inputs is not the one that the log supports, so the controller is "
            "built on the log's sparse model. The flags that it prints are for sparse.safetensors."
        )
        supported = Evidence.of(model)
        supported.add_to(model := supported.model)
    if isinstance(loaded, PoseController) and "target" in options:
        raise ArgumentError(
            "A pose controller is tuned at the identity. Leave --target out, and assign it later."
        )
    if kind is None:  # a model that is linear in the state itself loses nothing by being lifted once
        lifted, layout = model.lifted(), model.state_layout
        plain = lifted and len(lifted.names) <= layout.size + 1 and not (layout.rotations or layout.angles)
        kind = default_kind(model, options) if plain else "mpc"
    given = {**default_limits(model, options, say), **options}

    def make(settings: Mapping[str, Any]) -> ModelController:
        return build({"type": kind, **settings}, ModelController, kind, model=model)

    asked, evidence = make(given), _evidence(model, say)
    if evidence.faults:
        raise KoopnetError(f"No controller was tuned. {' '.join(evidence.faults)}")
    among = _weighted(asked) if "weights" in given else groups(model.layout)
    task = _task(asked, evidence, None, among, tolerance)
    judged = [group.name for group in task.judged]
    say(f"Tuning for {', '.join(judged)}, on the plants that the log leaves plausible.")
    accelerate = _accelerator(say)
    tuned = _first_pass(task, lambda attempt: Tuner(attempt, make, accelerate, given, say).run(), say)
    say(checks.summary(tuned.assessment))
    if tuned.faults:
        raise KoopnetError(
            f"No controller passed, so none was saved. Of the best: {' '.join(tuned.faults)} "
            + _remedy(tuned.assessment.flights)
        )
    controller = build_controller(loaded, model, kind, tuned.options)
    inner = _inner(controller)
    controller.info["tuned"] = {"judged": judged, "tolerance": tolerance}
    seconds = step_time(inner, task)
    timing = f"In Python a step takes {1e3 * seconds:.2g} ms of the {1e3 * model.dt:.3g} ms period."
    say(f"{_verdict(tuned.assessment)} {timing}")
    if seconds > model.dt:
        warn(
            "In Python a step takes longer than the period. Fly it through koopnet.native, or export it to C."
        )
    return controller, {"type": kind, **tuned.options}


class CheckSettings(NamedTuple):
    """The flags of `koopnet check`. None is for the default."""

    model: PathLike | None
    track: Sequence[str] | None
    target: Named
    tolerance: Named
    starts: int | None
    duration: float | None


def check_controller(checkpoint: PathLike, settings: CheckSettings, plot: PathLike, say: Say) -> None:
    """Fly a saved controller on the plausible plants of its own model, or of another.

    Raises:
        KoopnetError: It does not pass.
    """
    source, track, target, tolerance, starts, duration = settings
    loaded, starts = load(checkpoint), starts or STARTS
    if not isinstance(loaded, Controller):
        raise ArgumentError(
            f"{checkpoint} holds a {type(loaded).__name__}. Build a controller with `koopnet control`."
        )
    controller = _inner(loaded) if source is None else loaded
    if source is None and not any(isinstance(module, Model) for module in controller.modules()):
        raise ArgumentError(f"{checkpoint} holds no model to fly on. Name one of the plant with --model.")
    model = open_model(source)[1] if source else next(m for m in controller.modules() if isinstance(m, Model))
    ours, theirs = controller.signature, model.signature
    same = (ours.layout.size, len(ours.inputs)) == (
        theirs.layout.size,
        len(theirs.inputs) - len(theirs.disturbances),
    )
    if not same or ours.layout.labels != theirs.layout.labels or abs(ours.dt / theirs.dt - 1) > 1e-6:
        raise ArgumentError(f"The controller is for {ours}, but the model has {theirs}.")
    if target is not None and hasattr(controller, "target"):
        controller.target = target
    tuned = loaded.info.get("tuned", {})
    task = _task(
        controller,
        _evidence(model, say),
        track or tuned.get("judged"),
        _weighted(controller),
        tuned.get("tolerance") if tolerance is None else tolerance,
        target,
    )
    steps = None if duration is None else round(duration / model.dt)
    if steps is not None and steps < window(task):
        raise ArgumentError(
            f"--duration must be at least {window(task) * model.dt:.3g} s, to take a steady error."
        )
    quick, follow = _accelerator(say)(controller), isinstance(controller, ModelController)
    assessment = _first_pass(task, lambda attempt: assess(quick, attempt, starts, steps, follow), say)
    seconds = assessment.flights.errors.shape[1] * model.dt
    say(f"{starts} flights of {seconds:.3g} s, on the plants that the log leaves plausible:")
    say(checks.summary(assessment))
    try:
        write_atomically(plot, png(checks.figure(assessment)))
        say(f"The flights are plotted in {plot}.")
    except (OSError, OutputError) as failure:
        warn(f"The plot was not written. {failure} Name another file with --out.")
    say(_verdict(assessment))
    if assessment.faults:
        raise KoopnetError(f"{checkpoint} is not fit to fly. {' '.join(assessment.faults)}")


def _first_pass(task: Task, attempt: Callable[[Task], Outcome], say: Say) -> Outcome:
    """The outcome with the usual margins, or if that fails on a very unstable plant, with thin ones."""
    outcome = attempt(task)
    if outcome.faults and (thin := task.with_thin_margins()) is not None:
        say("The usual margins were not met. The plant is very unstable, so thin ones are tried.")
        return attempt(thin)
    return outcome


def _remedy(flights: Flights) -> str:
    """A tolerance that these flights would meet, if they all stayed near the target."""
    task, worst = flights.task, flights.steady.amax(0).tolist()
    spreads = [float(group.norm(task.evidence.spread)) for group in task.judged]
    if not flights.arrived.all() and all(map(operator.lt, worst, spreads)):
        wider = zip(task.judged, worst, task.tolerance.tolist(), strict=True)
        sizes = " ".join(f"{g.name}={_ROOM * size:.2g}" for g, size, now in wider if _ROOM * size > now)
        return (
            f"Every flight stayed near the target. If that is near enough, add --tolerance {sizes}; if not, "
            "record more data near the target."
        )
    return (
        "Check the target, the limits and --track, or record more data near the target. Another model of the "
        "log may also do better: koopman.safetensors is the best, and sparse.safetensors the smallest."
    )


def _verdict(assessment: Assessment) -> str:
    if assessment.faults:
        return "Verdict: fail."
    task, conditions = assessment.flights.task, ""
    if task.demands is THIN:
        warn(
            f"The unstable modes together grow {task.growth:.2g} times in a step, so the trials asked "
            f"for input gains from {THIN.gains[0]} to {THIN.gains[1]} only, and for no delay beyond the "
            "log's. For wider margins, log and control at a shorter period."
        )
        conditions += ", with thin margins"
    if not assessment.follows:
        warn(
            "It holds a target, but does not keep to a moving reference within the tolerance. Do not give it "
            "one; for tracking, try another model of the log, such as sparse.safetensors."
        )
        conditions += ", for a fixed target only"
    return f"Verdict: pass{conditions}."


def _inner(controller: Controller) -> Controller:
    """The controller that commands the model's own inputs."""
    return controller.controller if isinstance(controller, PoseController) else controller


def _evidence(model: Model, say: Say) -> Evidence:
    evidence = Evidence.of(model)
    if evidence.excitation is None:
        say(
            "The model was not saved by `koopnet fit`, so the plausible plants are the model itself with "
            "errors of gain and delay, from starts in its training range. Its own errors are not tested."
        )
    elif evidence.excitation.weak.any() and not evidence.excitation.undetermined.any():
        warn(
            f"{evidence.excitation.complaint()} Meanwhile, fits to the two halves of the log agree on the "
            "response, so the trials go ahead, with larger gain errors in those directions."
        )
    return evidence


def _weighted(controller: Controller) -> list[Group]:
    """The groups that a controller's cost concerns, or all if it has none."""
    every = groups(controller.layout)
    if not isinstance(controller, ModelController):
        return every
    return [group for group in every if controller.objective.weighs(group.name)]


def _task(
    controller: Controller,
    evidence: Evidence,
    names: Sequence[str] | None,
    among: list[Group],
    tolerance: Named,
    target: Named = None,
) -> Task:
    """For these names; or those that the controller tracks; or the default ones among some groups."""
    target = getattr(controller, "target", {} if target is None else target)
    state = named_state(controller.layout, target, "target")
    limits = torch.stack(input_bounds(controller.signature, getattr(controller, "input_limits", None)))
    state, track = state * controller.layout.signs(state), getattr(controller, "track", None)
    names = names or ([track] if isinstance(track, str) else track)
    task = Task.build(
        evidence, names or default_track(evidence, among, state, limits), state, limits, tolerance
    )
    return replace(task, hard_limits=HardLimits.of(controller, evidence.spread))


def _accelerator(say: Say) -> Callable[[Controller], Controller]:
    """Compiles controllers until one cannot be, and says once that trials then run in Python."""
    failed: list[Exception] = []

    def accelerate(controller: Controller) -> Controller:
        if not failed:
            try:
                return native(controller)
            except (KoopnetError, Untraceable) as failure:
                failed.append(failure)
                say(f"The trials run in Python, which is slower than C. {failure}")
        return controller

    return accelerate
