"""A controller that steps through its own C."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.codegen import compiler
from koopnet.control import Controller
from koopnet.control.base import Run
from koopnet.control.law import Given, Law, Plan
from koopnet.deployment.machine import Machine, Program, build
from koopnet.deployment.step import OUTCOMES, Outcome, is_single, require_controller
from koopnet.errors import ArgumentError, SolverError, warn
from koopnet.geometry import StateLayout
from koopnet.solvers.algebra import as_array
from koopnet.solvers.status import Status, explain

_STATUSES = np.full(len(Outcome), Status.FAILED.value)
_STATUSES[list(OUTCOMES.values())] = list(OUTCOMES)
_DOUBLE = np.dtype(float)


def native(controller: Controller, precision: str = "double") -> "NativeController":
    """A controller with the same interface, which runs the C that `export_c` writes.

    It is compiled with the system's compiler, and cached. Controllers that differ only in their weights,
    limits or targets share their compiled code.

    Args:
        controller: Any that can be exported. It keeps a run of its own.
        precision: "double", or "single" to compute in float, as `export_c` then does.

    Raises:
        CompilerError: There is no C compiler. The message says what to install.
        ArgumentError: A part of the controller has no C.
    """
    return NativeController(controller, precision)


@dataclasses.dataclass
class _Loaded:
    """What is compiled for one law. `machine` holds the run's carry, unless it is None. A copy is empty."""

    law: Law | None = None
    programs: dict[tuple[bool, bool], Program] = dataclasses.field(default_factory=dict)
    machine: Machine | None = None
    variant: tuple[bool, bool] = (False, False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Loaded, ()


class NativeController(Controller):
    """What `native` returns. It gives no gradients.

    Its settings, such as `target`, are those of the controller that it wraps, and assigning one changes both.
    A change that is made in any other way takes effect at the next `reset`.

    Attributes:
        controller: The one that it wraps.
    """

    controller: Controller

    def __init__(self, controller: Controller, precision: str = "double") -> None:
        require_controller(controller, "compile")
        controller = controller.controller if isinstance(controller, NativeController) else controller
        super().__init__(controller.signature)
        self._single, self._loaded, self.info = is_single(precision), _Loaded(), controller.info
        self._restarts = controller._restarts
        self.controller = controller
        compiler.command()
        self._reset()
        self._program((False, bool(self.disturbances)))

    @property
    def precision(self) -> str:
        """Either "double" or "single"."""
        return "single" if self._single else "double"

    @property
    def measured_layout(self) -> StateLayout:
        return self.controller.measured_layout

    @property
    def disturbances(self) -> tuple[str, ...]:
        return self.controller.disturbances

    @property
    def takes_dropouts(self) -> bool:
        return self.controller.takes_dropouts

    @property
    def plan(self) -> Plan | None:
        with self._lent():
            return self.controller.plan

    def _current(self, tensors: bool) -> Law:  # noqa: ARG002
        return Controller.design(self.controller)

    def _design(self, like: Array, earlier: Law | None) -> Law:  # noqa: ARG002
        """Inside another controller, the wrapped one's law stands in for the C."""
        return self.controller._nested(like)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self._modules or "controller" not in self._modules:
            return super().__getattr__(name)
        with self._lent():
            found = getattr(self.controller, name)
        if name != "remember":
            return found

        def remember(*arguments: Array, **named: Array) -> None:
            with self._lent(changes=True):
                found(*arguments, **named)

        return remember

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or name == "training" or "controller" not in self._modules:
            return super().__setattr__(name, value)
        if name in ("controller", "precision"):
            raise AttributeError(f"{name} cannot be changed. Call koopnet.native again.")
        with self._lent(changes=True):
            setattr(self.controller, name, value)

    def __getstate__(self) -> dict[str, Any]:
        self._fetch()
        return super().__getstate__()

    @contextmanager
    def _lent(self, changes: bool = False) -> Iterator[None]:
        """The wrapped controller takes this one's run as its own."""
        with self._guard.lock, self.controller._guard.lock:
            self._fetch()
            own, self.controller._run = self.controller._run, self._run
            try:
                yield
            finally:
                self._run, self.controller._run = self.controller._run, own
                if changes:
                    self._loaded.machine = None
                    self._follow_changes()

    def _fetch(self) -> None:
        if (machine := self._loaded.machine) is not None:
            self._run.carry = machine.carry()

    def _follow_changes(self) -> None:
        if (law := Controller.design(self.controller)) is not self._loaded.law:
            self._loaded = _Loaded(law)

    def _reset(self) -> None:
        self._run, self._loaded.machine = Run(), None
        self._follow_changes()

    def _program(self, variant: tuple[bool, bool]) -> Program:
        if variant not in self._loaded.programs:
            self._fetch()
            self._loaded.machine = None
            self._follow_changes()
            self._loaded.programs[variant] = build(self.controller, *variant, self._single)
        return self._loaded.programs[variant]

    def forward(
        self, x: Array, reference: Any = None, applied: Array = None, disturbance: Array = None
    ) -> Array:
        """As `Controller.forward`. It is quickest on float64 NumPy arrays."""
        loaded, lock = self._loaded, self._guard.lock
        if type(x) is np.ndarray and x.dtype is _DOUBLE and lock.acquire(False):
            try:
                machine, run = loaded.machine, self._run
                usual = loaded.variant == (reference is not None, disturbance is not None)
                if machine is not None and usual and x.shape == (*run.batch, machine.x.shape[1]):
                    machine.x[...] = x if x.ndim < 3 else x.reshape(machine.x.shape)
                    if reference is None and applied is None and disturbance is None:
                        failures = machine.run(machine.address)
                    else:
                        failures = self._run_if_plain(machine, reference, applied, disturbance)
                    if failures >= 0:
                        return self._report(machine, failures)
            finally:
                lock.release()
        return super().forward(x, reference, applied, disturbance)

    def _run_if_plain(self, machine: Machine, reference: Any, applied: Array, disturbance: Array) -> int:
        """Run on arguments that need no conversion. -1 leaves all others to the general checks."""
        batch, (_, preview, size) = self._run.batch, machine.program.step.memory.reference.shape
        if applied is not None:
            if not _is_plain(applied) or applied.shape != (*batch, machine.u.shape[1]):
                return -1
            applied = applied.reshape(machine.u.shape)
        if disturbance is not None:
            count = machine.program.step.memory.disturbance.shape[2]
            if _is_plain(disturbance) and disturbance.shape == (*batch, count):
                disturbance = disturbance[..., None, :]
            if not _are_rows(disturbance, batch, count):
                return -1
            disturbance = disturbance[..., :preview, :].reshape(machine.count, -1, count)
        if reference is not None:
            rows = np.full((*batch, preview, size), np.nan)
            for name, part in reference.items() if type(reference) is dict else [("", reference)]:
                if (where := self._where(name)) is None or not _are_rows(
                    part, batch, where.stop - where.start
                ):
                    return -1
                if not math.isfinite((part := part[..., :preview, :]).sum()):
                    return -1
                rows[..., : part.shape[-2], where], rows[..., part.shape[-2] :, where] = (
                    part,
                    part[..., -1:, :],
                )
            reference = rows.reshape(machine.count, preview, size)
        return machine.run_with(reference, applied, disturbance)

    def _where(self, name: str) -> slice | None:
        return self.layout.slices.get(name) if name else slice(0, self.layout.size)

    def _advance(self, x: Array, given: Given, own: bool = False, traced: bool = False) -> Array:  # noqa: ARG002
        is_tensor, batch = isinstance(x, Tensor), tuple(x.shape[:-1])
        if is_tensor and torch.is_grad_enabled() and (traced or x.requires_grad):
            raise ArgumentError(
                "A native controller gives no gradients. Detach its arguments, or use its .controller."
            )
        if 0 in batch:
            return x.new_zeros(*batch, len(self.signature.inputs))
        y, arguments = as_array(x).reshape(-1, x.shape[-1]), [as_array(each) for each in given[:3]]
        variant = (given.reference is not None, given.disturbance is not None)
        program, loaded, run = self._program(variant), self._loaded, self._run
        if loaded.machine is None or loaded.machine.program is not program or batch != run.batch:
            self._fetch()
            assert loaded.law is not None
            self._adopt(loaded.law, y, batch)
            loaded.machine, loaded.variant, run.law = Machine(program, len(y), run.carry), variant, loaded.law
        machine = loaded.machine
        machine.x[...] = y
        preview = program.step.memory.reference.shape[1]
        arguments[::2] = [None if rows is None else rows[:, :preview] for rows in arguments[::2]]
        if (failures := machine.run_with(*arguments)) < 0:
            raise ArgumentError(f"An argument is too large for {self.precision} precision. Check its units.")
        u = self._report(machine, failures)
        if run.steps == 1:
            self.controller._after_first_step(machine.carry(), given)
        return torch.tensor(u, device=x.device) if is_tensor else u

    def _report(self, machine: Machine, failures: int) -> np.ndarray:
        run = self._run
        run.steps += 1
        run.status = _STATUSES[machine.status] if failures else machine.status
        if failures:
            if Outcome.NO_INPUT in machine.status:
                run.carry = run.law = self._loaded.machine = None
                raise SolverError(
                    f"{type(self.controller).__name__} has no finite input for this state, which is far "
                    "outside the range that it was built for. Check the state's order and units."
                )
            run.failures += failures
            warn(f"MPC was not solved, and returned a safe input within its limits. {explain(run.status)}")
        return machine.u.reshape(*run.batch, -1).copy() if run.batch else machine.u[0].copy()


def _is_plain(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype is _DOUBLE


def _are_rows(value: Any, batch: tuple[int, ...], size: int) -> bool:
    """Whether it is an array (*batch, k, size) with at least one row."""
    shape: tuple[int, ...] = value.shape if _is_plain(value) else ()
    return len(shape) == len(batch) + 2 and shape[:-2] == batch and shape[-1] == size and shape[-2] > 0
