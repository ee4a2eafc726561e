"""A controller's step, recorded between the checks and safeguards that its C promises."""

import copy
from collections.abc import Sized
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from koopnet._arrays import Array, check_choice
from koopnet._registry import recipe
from koopnet.codegen import Untraceable, map_leaves, qp  # noqa: F401  (qp registers the solvers)
from koopnet.codegen.arrays import Recorder
from koopnet.codegen.arrays.writer import Code, write
from koopnet.codegen.scalar import trace
from koopnet.control import Controller
from koopnet.control.cache import Snapshot
from koopnet.control.law import Given, Law
from koopnet.control.laws.eigenfunction import EigenfunctionController
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout
from koopnet.geometry.layout import _UNIT_TOLERANCE
from koopnet.observables import Observables
from koopnet.solvers.status import Status

_LARGEST = 1e300
_MARGIN = 1 - 1e-6  # so that rounding to float takes no input past a limit on its length, or in a phase


class Outcome(IntEnum):
    """The statuses of the C. NO_INPUT asks for `restart`, and is then reported as OVERFLOW."""

    SOLVED = 0
    BAD_STATE = 1
    OVERFLOW = 2
    ITERATION_LIMIT = 3
    INFEASIBLE = 4
    BAD_ARGUMENT = 5
    NO_INPUT = 6


OUTCOMES = {
    Status.SOLVED: Outcome.SOLVED,
    Status.ITERATION_LIMIT: Outcome.ITERATION_LIMIT,
    Status.INFEASIBLE: Outcome.INFEASIBLE,
    Status.FAILED: Outcome.OVERFLOW,
}


class Memory(NamedTuple):
    """The recordings that make up the start of the C's memory. All zeros is a cold start.

    Attributes:
        flown: Whether `u` is the input of an earlier step.
        has_applied: Whether `applied` was set since the last step. `has_disturbance` likewise, but it stays.
    """

    x: Any
    u: Any
    status: Any
    flown: Any
    has_applied: Any
    applied: Any
    has_disturbance: Any
    disturbance: Any
    reference: Any
    carry: Any


class Step(NamedTuple):
    """The C of a step.

    For each variant it has two functions. check_VARIANT gives a status, and the safe input if that is not
    SOLVED. Only otherwise is step_VARIANT to be called. There is also `restart`.

    Attributes:
        private: Where in the memory m the solvers' part begins. That and mi may be zeroed at any time.
    """

    code: Code
    memory: Memory
    private: int
    most_iterations: int

    def places(self) -> str:
        """The C declaration of where each array is in m."""
        arrays = zip(Memory._fields[:-1], self.memory, strict=False)
        places = {name: array.buffer.offset for name, array in arrays} | {"private": self.private}
        return (
            "enum {\n" + ",\n".join(f"    AT_{name.upper()} = {at}" for name, at in places.items()) + "\n};"
        )


def is_single(precision: str) -> bool:
    check_choice(precision, "precision", ("double", "single"))
    return precision == "single"


def require_controller(controller: object, verb: str) -> None:
    if not isinstance(controller, Controller):
        raise ArgumentError(
            f"Cannot {verb} {named(controller)}: it is not a controller. Build one on a model with "
            f"`koopnet control`, and {verb} that."
        )


def record(controller: Controller, variants: list[str], disturbed: bool, single: bool, hosted: bool) -> Step:
    """Trace a controller's law.

    Args:
        controller: It is left as it is.
        variants: "target" for the step without a reference, and "reference" for the step with one.
        disturbed: Whether the step reads measured disturbances.
        single: Whether it computes in float.
        hosted: Whether it is for this machine.

    Raises:
        ArgumentError: Some part of the controller has no C. The message names it.
    """
    if batch := next((part for part in controller.modules() if _is_batch(part)), None):
        raise ArgumentError(
            f"Cannot write C for {named(batch)}: it is a batch of controllers. Build one of them."
        )
    scripted = [part for part in controller.modules() if _has_own_act(part)]
    if scripted:  # a user's `act` may change its controller, so a copy is traced and watched
        controller = copy.deepcopy(controller)
        scripted = [part for part in controller.modules() if _has_own_act(part)]
    law, recorder = Controller.design(controller), Recorder(single)
    watched = [(part, Snapshot(part), _attributes(part)) for part in scripted]
    guard = _Guard(controller, law, recorder, disturbed)
    try:
        with np.errstate(all="ignore"):
            for variant in variants:
                with recorder.entry(f"check_{variant}"):
                    guard.check(variant == "reference")
                with recorder.entry(f"step_{variant}"):
                    guard.step(variant == "reference")
    except Untraceable as failure:
        culprit = next(filter(_untraceable, reversed(list(controller.modules()))), [*scripted, controller][0])
        raise ArgumentError(
            f"Cannot write C for {named(culprit)}: {failure}. Write it in plain torch, or do without it."
        ) from None
    for part, snapshot, attributes in watched:
        if not snapshot.is_current() or _attributes(part) != attributes:
            raise ArgumentError(
                f"Cannot write C for {named(part)}: its act changes its own attributes, which the C would "
                "not do. Make act depend on the state alone."
            )
    with recorder.entry("restart"):
        recorder.store(guard.memory.carry, law.restarted(guard.memory.carry))
    private = sum(buffer.size for buffer in recorder.interface)
    return Step(write(recorder, hosted), guard.memory, private, recorder.most_iterations)


class _Guard:
    def __init__(self, controller: Controller, law: Law, recorder: Recorder, disturbed: bool) -> None:
        self.controller, self.law, self.recorder, self.disturbed = controller, law, recorder, disturbed
        m, rows = len(controller.signature.inputs), law.preview
        shapes = [(controller.measured_layout.size,), (m,), (), (), (), (m,), ()]
        shapes += [(rows, len(controller.disturbances)), (rows, controller.layout.size)]
        arrays = [recorder.kept((1, *shape)) for shape in shapes]
        carry = map_leaves(lambda leaf: recorder.kept(leaf.shape, leaf.dtype), law.start(np.zeros(0), 1))
        self.memory = Memory._make([*arrays, carry])
        self.limits = law.limits and _inward(law.limits, recorder.single)
        inner = (
            getattr(part, name, None) for part in controller.modules() for name in ("limit", "input_limits")
        )
        self.margin = _MARGIN if recorder.single and any(limit is not None for limit in inner) else 1.0

    def check(self, following: bool) -> None:
        memory, controller = self.memory, self.controller
        sound = ~(abs(memory.x) >= _LARGEST) if controller.takes_dropouts else abs(memory.x) < _LARGEST
        state = sound.all() & _unit(controller.measured_layout, memory.x)
        given = (memory.has_applied == 0) | (abs(memory.applied) < _LARGEST).all()
        memory.has_applied[...] = (memory.has_applied != 0) & given
        if self.disturbed:
            given = given & (abs(memory.disturbance) < _LARGEST).all()
        if following:
            given = given & _is_reference(controller.layout, memory.reference[0])
        memory.status[...] = np.where(state, np.where(given, 0, Outcome.BAD_ARGUMENT), Outcome.BAD_STATE)
        with self.recorder.only_if(memory.status != 0):
            self._hold()

    def step(self, following: bool) -> None:
        memory, disturbance = self.memory, None
        if self.disturbed:
            disturbance = np.where(
                memory.has_disturbance != 0, memory.disturbance, self.law.usual_disturbance
            )
        applied = np.where(memory.has_applied != 0, memory.applied, np.nan)
        given = Given(memory.reference if following else None, applied, disturbance)
        u, carry, status = self.law.step(memory.carry, memory.x, given)
        outcome = sum((status == ours.value) * theirs.value for ours, theirs in OUTCOMES.items() if theirs)
        memory.status[...] = np.where(np.isfinite(u).all(), outcome, Outcome.NO_INPUT)
        u = self.recorder.full(memory.u.shape, self._limited(u))
        self.recorder.store(memory.carry, carry)
        with self.recorder.only_if(memory.status == Outcome.NO_INPUT):
            self._hold()
        with self.recorder.only_if(memory.status != Outcome.NO_INPUT):
            self.recorder.store([memory.u, memory.flown, memory.has_applied], [u, 1.0, 0.0])

    def _hold(self) -> None:
        """Give the safe input, or move towards it as fast as allowed. The next step is told that it acted."""
        memory, safe = self.memory, self.law.safe_input
        if self.law.rate_limits is not None:
            last = np.where(
                memory.has_applied != 0, memory.applied, np.where(memory.flown != 0, memory.u, safe)
            )
            safe = np.clip(safe, last + self.law.rate_limits[0], last + self.law.rate_limits[1])
        memory.u[...] = self._limited(safe)
        self.recorder.store([memory.applied, memory.flown, memory.has_applied], [memory.u, 1.0, 1.0])

    def _limited(self, u: Array) -> Array:
        return np.clip(u, *self.limits) if self.limits else u * self.margin


def _inward(limits: tuple[np.ndarray, np.ndarray], single: bool) -> tuple[np.ndarray, np.ndarray]:
    """Limits that are still met after they are rounded to the precision of the C."""
    if not single:
        return limits
    low, high = limits
    with np.errstate(over="ignore"):
        below, above = low.astype(np.float32), high.astype(np.float32)
    below = np.where(below < low, np.nextafter(below, np.float32(np.inf)), below)
    above = np.where(above > high, np.nextafter(above, np.float32(-np.inf)), above)
    return np.minimum(below, above).astype(float), above.astype(float)


def _unit(layout: StateLayout, x: Array) -> Array:
    """Whether no quaternion is far from unit length. One with NaN passes."""
    sound = np.True_
    for part in layout.rotations:
        length = np.linalg.norm(x[..., layout.slices[part.name]][..., :4], axis=-1)
        sound = sound & ~(abs(length - 1) > _UNIT_TOLERANCE).any()
    return sound


def _is_reference(layout: StateLayout, rows: Array) -> Array:
    """Whether some components are given in every row, and the others, as whole rotations, in none."""
    absent = np.isnan(rows[0])
    sound = np.where(absent, np.isnan(rows), abs(rows) < _LARGEST).all() & ~absent.all() & _unit(layout, rows)
    for where in (layout.slices[part.name] for part in layout.rotations):
        sound = sound & (absent[where].all() | ~absent[where].any())
    return sound


def _is_batch(module: nn.Module) -> bool:
    return isinstance(module, EigenfunctionController) and bool(module._batch)


def _has_own_act(module: nn.Module) -> bool:
    return isinstance(module, Controller) and type(module).act is not Controller.act


def _attributes(module: nn.Module) -> list[tuple[str, object]]:
    """What changes if an attribute is assigned, or if a list among them grows."""
    return [
        (name, (id(value), len(value) if isinstance(value, Sized) and not hasattr(value, "shape") else None))
        for name, value in vars(module).items()
    ]


def _untraceable(module: nn.Module) -> bool:
    try:
        if isinstance(module, Observables):
            trace(module, module.layout.size)
    except Untraceable:
        return True
    return False


def named(value: object) -> str:
    found = recipe(value)
    return type(value).__name__ + (f" (type: {found[0]})" if found else "")
