"""What every controller offers: a thin shell that checks arguments and keeps the carry of its law."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, check_finite, check_last_axis
from koopnet.codegen import map_leaves
from koopnet.control.arguments import check_given
from koopnet.control.cache import Derived
from koopnet.control.law import Given, Law, Plan, Scripted, cast
from koopnet.control.settings import Configured
from koopnet.errors import ArgumentError, SolverError, warn
from koopnet.geometry import Signature, StateLayout
from koopnet.solvers.algebra import as_array
from koopnet.solvers.status import Status, explain

_NOTHING = Given()


@dataclass
class Run:
    """What a controller keeps from `reset` on. The carry has a row for each state of the batch."""

    carry: Any = None
    law: Law | None = None
    batch: tuple[int, ...] = ()
    status: Array = None
    failures: int = 0
    steps: int = 0
    skipped: list[float] | None = None  # the last measurement, if a shortcut left the carry behind
    tensors: bool = False
    recorded: bool = False
    graph: Derived[Law] = field(default_factory=Derived)

    def detach(self, _gradient: Tensor | None = None) -> None:
        """Let go of the graph, which a backward pass frees."""
        self.carry, self.tensors, self.graph = map_leaves(as_array, self.carry), False, Derived()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "carry": map_leaves(_only_arrays, self.carry), "law": None, "tensors": False}


def _only_arrays(leaf: Any) -> np.ndarray | None:
    return as_array(leaf) if isinstance(leaf, Tensor | np.ndarray) else None


def _carried_over(cold: Any, old: Any) -> Any:
    """The old carry, as arrays of the cold one's kind. A record in it that no longer fits starts cold."""

    def kept(new: Array, value: Array) -> Array:
        if value is not None and value.shape != new.shape:
            raise ValueError
        return new if value is None else cast(new, value)

    try:
        return map_leaves(kept, cold, old)
    except (AttributeError, TypeError, ValueError):
        nested = (
            type(cold) is type(old) and hasattr(cold, "_fields") and any(isinstance(f, tuple) for f in cold)
        )
        return type(cold)(*map(_carried_over, cold, old)) if nested else cold


class _Guard:
    """A lock of which a copy is a new lock."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Guard, ()


class _Overridable(property):
    """A read-only property that a subclass with its own `act` may use as an attribute of its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, controller: Any, owner: type | None = None) -> Any:
        if controller is not None and self.name in vars(controller):
            return vars(controller)[self.name]
        return super().__get__(controller, owner)

    def __set__(self, controller: Any, value: Any) -> None:
        if not controller._scripted:
            raise AttributeError(f"{self.name} reports on the run, and cannot be assigned.")
        vars(controller)[self.name] = value


class Controller(Configured):
    """Maps the plant's state to its input, once every `dt`. A subclass defines `act`.

    Attributes:
        signature: The plant's state layout and the names of the inputs that it chooses, and the step.
        info: Plain facts that are saved with it, such as the config.
    """

    _restarts = True  # whether another batch shape begins a new run

    def __init__(self, signature: Signature) -> None:
        super().__init__()
        self.signature = signature
        self.info: dict[str, Any] = {}
        self._law: Derived[Law] = Derived()
        self._run, self._guard = Run(), _Guard()

    @property
    def layout(self) -> StateLayout:
        return self.signature.layout

    @property
    def dt(self) -> float:
        return self.signature.dt

    @property
    def measured_layout(self) -> StateLayout:
        """The parts of the state that a call takes."""
        return self.layout

    @_Overridable
    def disturbances(self) -> tuple[str, ...]:
        """The names of the measured disturbances."""
        return ()

    @property
    def takes_dropouts(self) -> bool:
        return False

    @property
    def _scripted(self) -> bool:
        """Whether a subclass defines `act`."""
        return type(self).act is not Controller.act

    def design(self) -> Law:
        if self._scripted:
            return Scripted(self.act, np.zeros(len(self.signature.inputs)))
        return self._current(False)

    def _design(self, like: Array, earlier: Law | None) -> Law:
        """The law of the present weights, on arrays like this one. It may share parts of an earlier law."""
        raise NotImplementedError

    def _current(self, tensors: bool) -> Law:
        if not tensors:
            return self._law.get(self, self._design_arrays)
        like = next(self.parameters(), torch.zeros(0)).new_zeros(0, dtype=torch.float64)
        return self._run.graph.get(self, lambda: self._design(like, None))

    @torch.no_grad()
    def _design_arrays(self) -> Law:
        with torch.autocast("cpu", enabled=False):
            return self._design(np.zeros(0), self._law.value)

    def _nested(self, like: Array) -> Law:
        """The law as part of another controller's."""
        if isinstance(like, Tensor) and not self._scripted:
            return self._design(like, None)
        return Controller.design(self)

    def reset(self) -> None:
        """Forget earlier calls, and do now what would slow the first one. Call it before each run."""
        self._exclusively(self._reset)

    def _reset(self) -> None:
        training, self._run = self._run.recorded, Run()
        for inner in self._controllers():
            inner._run.recorded = training
            inner.reset()
        if type(self)._design is not Controller._design and not training:  # which needs no arrays
            _ = self._current(False).shortcut

    def _controllers(self) -> list["Controller"]:
        """Those that it wraps."""
        return []

    def act(self, x: Tensor) -> Tensor:
        """Inputs (..., m) for checked float64 states (..., n)."""
        return self._exclusively(self._advance, x, _NOTHING, True)

    def forward(
        self, x: Array, reference: Any = None, applied: Array = None, disturbance: Array = None
    ) -> Array:
        """The inputs (..., m) to hold over the next step, for states (..., n). Never NaN, and within limits.

        If no input can keep MPC's hard constraints, it is the one that violates them least. If the solver
        fails, it is the one that holds the target. Both set `status`, and warn.

        Args:
            x: The state, or its measured parts. With a state estimator, NaN is a dropout.
            reference: The states (..., k, n) wanted at the next k steps, or a dict of such rows by part. The
                last row is held after them. Other parts and the feed-forward input are derived.
            applied: The input (..., m) that really acted over the last step.
            disturbance: The measured disturbances now (..., d), or a forecast (..., k, d) from now on.
        """
        plain = reference is None and applied is None and disturbance is None
        if plain and type(x) is np.ndarray and (values := self._one_valid_state(x)):
            return self._exclusively(self._advance_one, x, values)
        others = reference.values() if isinstance(reference, Mapping) else [reference]
        kind, layout = ArrayKind.of(x), self.measured_layout
        x = kind.tensor(x, "x")
        check_last_axis(x, "x", layout.labels)
        check_finite(x.nan_to_num(0.0, math.inf, -math.inf) if self.takes_dropouts else x, "x")
        layout.check_rotations(x, "x")
        with kind.gradients(), torch.autocast("cpu", enabled=False):
            x = self._broadcast(x.double())
            given = _NOTHING if plain else check_given(self, x, reference, applied, disturbance)
            traced = any(isinstance(v, Tensor) and v.requires_grad for v in (*others, applied, disturbance))
            return kind.restore(self._exclusively(self._advance, x, given, False, traced))

    def _broadcast(self, x: Tensor) -> Tensor:
        return x

    def _one_valid_state(self, x: np.ndarray) -> list[float] | None:
        """Its numbers, if it plainly passes every check."""
        layout = self.measured_layout
        if x.shape != (len(layout.labels),) or x.dtype != np.float64:
            return None
        values = x.tolist()
        for part in layout.rotations:
            if not abs(math.hypot(*values[layout.slices[part.name]][:4]) - 1) < 0.01:
                return None
        return values if math.isfinite(sum(values)) else None

    def _advance_one(self, x: np.ndarray, values: list[float]) -> np.ndarray:
        run = self._run
        law = (
            run.law
            if run.steps and run.law is self._law.value and not (run.batch or self._scripted)
            else None
        )
        if law and law.shortcut and self._current(False) is law and (u := law.shortcut(values)) is not None:
            run.status, run.skipped = None, values
            return u
        return self._advance(x, _NOTHING)

    def _exclusively(self, work: Callable[..., Any], *arguments: Any) -> Any:
        lock = self._guard.lock
        if not lock.acquire(False):
            raise ArgumentError(
                "Another thread is using this controller, which follows one run at a time. Give each thread "
                "its own copy.deepcopy of it."
            )
        try:
            return work(*arguments)
        finally:
            lock.release()

    def _advance(self, x: Array, given: Given, own: bool = False, traced: bool = False) -> Array:
        """One step. `own` bypasses a subclass's `act`, which is calling this."""
        batch, is_tensor = tuple(x.shape[:-1]), type(x) is not np.ndarray
        if self._scripted and not own:
            return self._checked(
                Controller.design(self).step((), x.reshape(-1, x.shape[-1]), Given(batch=batch))[0], batch
            )
        if 0 in batch:
            return x.new_zeros(*batch, len(self.signature.inputs))
        tensors = is_tensor and torch.is_grad_enabled()
        tensors = tensors and (
            traced or any(t.requires_grad for t in (x, *self.parameters(), *self.buffers()))
        )
        law, y, run = self._current(tensors), x.reshape(-1, x.shape[-1]), self._run
        if is_tensor and not tensors:
            y, given = as_array(y), Given(*map(as_array, given))
        if law is not run.law or batch != run.batch or tensors != run.tensors:
            self._adopt(law, y, batch)
        carry, run.carry, run.law = run.carry, None, None  # so that a step that raises ends the run
        with np.errstate(all="ignore"):
            u, carry, status = law.step(carry, y, given._replace(batch=batch) if batch else given)
        u = self._checked(u, batch)
        run.carry, run.law, run.status, run.steps, run.skipped = carry, law, status, run.steps + 1, None
        if run.steps == 1:
            self._after_first_step(carry, given)
        if status.any() if batch else status[0]:
            run.failures += int(np.count_nonzero(as_array(status)))
            warn(f"MPC was not solved, and returned a safe input within its limits. {explain(status)}")
        if not tensors:
            return torch.tensor(u, device=x.device) if is_tensor else u.copy()
        if (u := u.clone()).requires_grad:
            u.register_hook(run.detach)
        return u

    def _adopt(self, law: Law, y: Array, batch: tuple[int, ...]) -> None:
        """Bring the carry to a new law, batch or kind of array. It starts cold if it no longer fits."""
        run, cold = self._run, law.start(y, len(y))
        if run.carry is not None and batch != run.batch and not self._restarts:
            raise ArgumentError(
                f"This run began with batch shape {run.batch}, but x has {batch}. Call reset() first."
            )
        fresh = run.carry is None or batch != run.batch
        run.carry, run.steps = (cold, 0) if fresh else (_carried_over(cold, run.carry), run.steps)
        run.batch, run.tensors = batch, isinstance(y, Tensor)
        run.recorded = run.tensors

    def _checked(self, u: Array, batch: tuple[int, ...]) -> Array:
        if not (math.isfinite(sum(u[0].tolist())) if not batch else np.isfinite(as_array(u)).all()):
            raise SolverError(
                f"{type(self).__name__} has no finite input for this state, which is far outside the range "
                "that it was built for. Check the state's order and units."
            )
        return u.reshape(*batch, u.shape[-1])

    def _after_first_step(self, carry: Any, given: Given) -> None:
        """Warn about whatever is doubtful in the start of a run."""

    @_Overridable
    def status(self) -> Any:
        """How the last call's solve ended: a `Status`, or for a batch an array of them. 0 means solved."""
        status, batch = as_array(self._run.status), self._run.batch
        if status is None or not batch:
            return Status(0 if status is None else int(status[0]))
        return status.astype(np.int64).reshape(batch)

    @_Overridable
    def failures(self) -> int:
        """The number of solves that have failed since `reset`."""
        return self._run.failures

    @_Overridable
    def plan(self) -> Plan | None:
        """MPC's last plan: states `.x` (..., T + 1, n) and inputs `.u` (..., T, m). None if there is none."""
        run = self._run
        if run.law and run.skipped:
            run.carry, run.skipped = run.law.step(run.carry, np.array([run.skipped]), _NOTHING)[1], None
        if run.law is None or not run.steps or (plan := run.law.plan(run.carry)) is None:
            return None
        return Plan(*(1 * rows.reshape(*run.batch, *rows.shape[1:]) for rows in plan))
