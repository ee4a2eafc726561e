"""A controller's C, loaded into this process, with the memory of a batch of runs."""

import ctypes
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from koopnet.codegen import compiler, map_leaves, syntax
from koopnet.codegen.hosted import load_kernel
from koopnet.control import Controller
from koopnet.deployment.step import Outcome, Step, record

FOLDER = Path(__file__).parent
_POINTERS = ("x", "applied", "reference", "disturbance", "u", "status", "m", "mi", "s", "si", "k", "kernels")
_ALIGNMENT = 64


class _Job(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in _POINTERS),
        *((name, ctypes.c_size_t) for name in ("count", "reference_rows", "disturbance_rows")),
    )


class Program(NamedTuple):
    """One variant of a step, compiled: `run` of templates/native.c, and its kernels' addresses."""

    step: Step
    run: Any
    kernels: np.ndarray


def dimensions(controller: Controller, step: Step) -> dict[str, object]:
    """The fields that all templates share."""
    return step.code.sizes | {
        "code": step.code.text,
        "places": step.places(),
        "measured": controller.measured_layout.size,
        "states": controller.layout.size,
        "inputs": len(controller.signature.inputs),
        "disturbances": len(controller.disturbances),
        "preview": step.memory.reference.shape[1],
        "most_iterations": step.most_iterations,
    }


def build(controller: Controller, following: bool, disturbed: bool, single: bool) -> Program:
    """The step of a controller as it is now, with or without a reference and measured disturbances."""
    variant = "reference" if following else "target"
    step = record(controller, [variant], disturbed, single, hosted=True)
    rows = syntax.template("rows.c", FOLDER, kind="double")
    fields = dimensions(controller, step) | {"variant": variant, "infeasible": int(Outcome.INFEASIBLE)}
    run = compiler.library(
        syntax.prelude(single) + syntax.template("native.c", FOLDER, rows=rows, **fields)
    ).run
    run.argtypes = [ctypes.c_void_p]
    kernels = [ctypes.cast(load_kernel(each, single), ctypes.c_void_p).value for each in step.code.kernels]
    return Program(step, run, np.array(kernels, np.uintp))


class Machine:
    """Write to `x` and call `run(address)`; it gives `u` and `status`. Each has a row for each state."""

    def __init__(self, program: Program, count: int, carry: Any) -> None:
        code, memory = program.step.code, program.step.memory
        self.program, self.run, self.count, real = program, program.run, count, code.numbers.dtype
        self.x, self.u, self.applied = (
            np.zeros((count, each.size)) for each in (memory.x, memory.u, memory.u)
        )
        self.status = np.zeros(count, np.intc)
        self._m = np.zeros((count, code.sizes["m"]), real)
        scratch = np.zeros(code.sizes["s"] + _ALIGNMENT, real)
        self._arrays = {
            **{"x": self.x, "u": self.u, "status": self.status, "m": self._m},
            **{"mi": np.zeros((count, code.sizes["mi"]), np.intc), "si": np.zeros(code.sizes["si"], np.intc)},
            **{"s": scratch[-scratch.ctypes.data % _ALIGNMENT // real.itemsize :]},
            **{"k": code.numbers, "kernels": program.kernels},
        }
        self._job = _Job(count=count, **{name: array.ctypes.data for name, array in self._arrays.items()})
        self.address, self._applied = ctypes.addressof(self._job), self.applied.ctypes.data
        self._rows = {
            name: np.zeros(count * getattr(memory, name).size) for name in ("reference", "disturbance")
        }
        self._job.reference, self._job.disturbance = (rows.ctypes.data for rows in self._rows.values())
        map_leaves(lambda place, value: np.copyto(self._view(place), value, "unsafe"), memory.carry, carry)

    def _view(self, place: Any) -> np.ndarray:
        return self._m[:, place.buffer.offset :][:, : place.size].reshape(self.count, *place.shape[1:])

    def carry(self) -> Any:
        """A copy of the law's carry, as Python has it."""
        return map_leaves(lambda place: self._view(place).astype(place.dtype), self.program.step.memory.carry)

    def run_with(self, reference: Any, applied: Any, disturbance: Any) -> int:
        """`run`, with None or arrays: `applied` (count, m), and the others at most (count, preview, ·)."""
        job = self._job
        if applied is not None:
            self.applied[...], job.applied = applied, self._applied
        if reference is not None:
            self._rows["reference"][: reference.size], job.reference_rows = (
                reference.ravel(),
                reference.shape[1],
            )
        if disturbance is not None:
            self._rows["disturbance"][: disturbance.size] = disturbance.ravel()
            job.disturbance_rows = disturbance.shape[1]
        try:
            return self.run(self.address)
        finally:
            job.applied, job.reference_rows, job.disturbance_rows = None, 0, 0
