"""Choosing the C solver for a problem, and recording the call to it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from koopnet.codegen.arrays import ITERATIONS, Kept, Out, Recorder, Scratch
from koopnet.codegen.arrays.recording import FUNCTIONS
from koopnet.codegen.qp.condensing import MATRICES, Affine, Condensation
from koopnet.codegen.qp.stages import Stages
from koopnet.codegen.scalar import Untraceable
from koopnet.solvers.receding import Plan, RecedingSolver

_MOST_CONDENSED = 3e7  # numbers in the largest array that condensing makes
_WORST_CONDITION = 1e10
_WORST_SINGLE_CONDITION = 1e3


class _Recorded(NamedTuple):
    """Recordings of the inputs (T, m), states (T + 1, n), multipliers (T, width) and status (1,)."""

    u: Any
    x: Any
    multipliers: Any
    status: Any


def record_solve(
    recorder: Recorder,
    solver: RecedingSolver,
    guess: Any,
    states: bool,
    _reuse: Any,
    varying: Mapping[str, Any],
) -> Plan:
    """Record `solver.solve` for one problem. No factors are kept, since they depend on the active limits."""
    fields = {
        name: value for name, value in (solver.arrays._asdict() | dict(varying)).items() if value is not None
    }
    if any(len(value) != 1 for value in (guess, *fields.values())):
        raise Untraceable("it solves several MPC problems at once")
    stages = Stages(fields, solver.horizon, solver.limits.limited)
    u, x, multipliers, status = _record(recorder, stages, stages.by_step(guess))
    return Plan(u[None], x[None] if states else None, status, None, stages.by_kind(multipliers), None)


FUNCTIONS[RecedingSolver.solve] = record_solve


def _record(recorder: Recorder, stages: Stages, guess: Any) -> _Recorded:
    """Record a solve from the multipliers `guess` (T, width)."""
    if not _worth_condensing(stages):
        return _stagewise(recorder, stages, guess)
    condensation = Condensation(stages)
    least, most = condensation.eigenvalues
    if _is_box(stages) and least * (_WORST_SINGLE_CONDITION if recorder.single else _WORST_CONDITION) > most:
        return _box(recorder, stages, condensation)
    if least * _WORST_CONDITION > most:
        return _condensed(recorder, stages, condensation, guess)
    return _stagewise(recorder, stages, guess)


def _is_box(stages: Stages) -> bool:
    """Whether the only limits are constant, hard ones on the inputs."""
    constant = all(isinstance(each, np.ndarray) for each in (stages.lower, stages.upper, stages.compliance))
    return stages.width == stages.m and constant and not stages.compliance.any()


def _worth_condensing(stages: Stages) -> bool:
    """Whether the matrices are constants, and a table of rows × rows costs less than the recursion."""
    T, n, rows = stages.horizon, stages.n, stages.rows
    if not all(isinstance(stages.fields[name], np.ndarray) for name in MATRICES if name in stages.fields):
        return False
    small = rows <= max(64, 8 * n) or (_is_box(stages) and rows**2 <= 2 * T * n**2 * (n + stages.m))
    return small and rows * max(rows, T * n) <= _MOST_CONDENSED


def _most_iterations(stages: Stages) -> int:
    return 400 + 2 * stages.rows


def _limits(stages: Stages) -> list[Any]:
    previous = stages.fields.get("u_previous", np.zeros(stages.m))
    return [previous, stages.components, stages.lower, stages.upper, stages.compliance]


def _stagewise(recorder: Recorder, stages: Stages, guess: Any) -> _Recorded:
    T, n, m = stages.horizon, stages.n, stages.m
    matrices = ("A", "B", "c", "Q", "terminal", "R", "S", "N", "C", "D")
    fields, constants = stages.passed(*matrices, "x0", "reference0", "reference", "u_target")
    carried = m * ("du" in stages.limited or "S" in stages.fields)
    constants |= {"STAGEWISE": 1, "W": carried, "HAS_PREVIOUS": int("u_previous" in stages.fields)}
    prefix, source = stages.source(["vectors", "rows", "riccati", "stagewise", "active_set"], constants)
    nx, nz = n + carried, n + carried + m
    size = (nx + nz + T * m) * _padded(nz) + nz * _padded(nx) + 2 * T * m + stages.rows * (m + 6)
    results = [Out(T, m), Out(T + 1, n), Out(T, stages.width), Out(1)]
    arguments = [*fields, *_limits(stages), guess, *results, Kept(stages.width), Scratch(size), ITERATIONS]
    return _Recorded(*recorder.call(f"{prefix}_plan", arguments, [source], _most_iterations(stages)))


def _condensed(recorder: Recorder, stages: Stages, condensation: Condensation, guess: Any) -> _Recorded:
    T, rows = stages.horizon, stages.rows
    response = np.linalg.solve(condensation.H, condensation.G.T)
    M, unlimited = condensation.G @ response, _affine(recorder, stages, condensation.affine(-response, True))
    target, constants = stages.passed("u_target")
    constants["STAGEWISE"] = 0
    prefix, source = stages.source(["vectors", "rows", "condensed", "active_set"], constants)
    problem = [(M + M.T) / 2, unlimited, *target, *_limits(stages)]
    memory = [Kept(stages.width), Scratch(rows * (rows - 1) // 2 + 7 * rows), Scratch(rows, int)]
    arguments = [*problem, guess, Out(T, stages.m), Out(T, stages.width), Out(1), *memory, ITERATIONS]
    u, multipliers, status = recorder.call(f"{prefix}_plan", arguments, [source], _most_iterations(stages))
    return _Recorded(u, _predicted(recorder, stages, u), multipliers, status)


def _box(recorder: Recorder, stages: Stages, condensation: Condensation) -> _Recorded:
    """This solver keeps its own warm start, so it takes no multipliers and gives zeros."""
    T, m, rows, padded = stages.horizon, stages.m, stages.rows, _padded(stages.rows)
    scale, hessian = condensation.scale, condensation.scaled
    inverse = np.linalg.inv(hessian)
    tables = [np.pad(each, ((0, 0), (0, padded - rows))) for each in (hessian, -(inverse + inverse.T) / 2)]
    bounds = [np.broadcast_to(each, (T, m)).ravel() / scale for each in (stages.lower, stages.upper)]
    # A gradient this small, relative to the plan, is rounding or moves the plan by 1e-10 of itself.
    epsilon = float(np.finfo(np.float32 if recorder.single else float).eps)
    tolerance = max(1e-10 * condensation.eigenvalues[0], 4 * epsilon * np.abs(hessian).sum(0).max())
    f = _affine(recorder, stages, condensation.affine(np.diag(scale), False))
    target, constants = stages.passed("u_target")
    prefix, source = stages.source(["vectors", "box"], constants | {"PADDED": padded})
    memory = [Kept((rows + 2) * padded), Kept(rows + 2, int), Scratch(3 * padded), ITERATIONS]
    arguments = [*tables, *bounds, scale, np.array([tolerance]), f, *target, Out(T, m), Out(1), *memory]
    u, status = recorder.call(f"{prefix}_plan", arguments, [source], 10 * rows + 20)
    return _Recorded(u, _predicted(recorder, stages, u), recorder.full((T, m), 0.0), status)


def _affine(recorder: Recorder, stages: Stages, affine: Affine) -> Any:
    """Its value, padded."""
    if not affine.values:
        return affine.constant
    padded = _padded(size := len(affine.constant))
    start, table = np.pad(affine.constant, (0, padded - size)), np.concatenate(affine.tables)
    prefix, source = stages.source(["vectors", "affine"], {"PADDED": padded, "COUNT": len(table)})
    arguments = [start, np.concatenate(affine.values), np.pad(table, ((0, 0), (0, padded - size)))]
    return recorder.call(f"{prefix}_affine", [*arguments, Out(padded)], [source])[0]


def _predicted(recorder: Recorder, stages: Stages, u: Any) -> Any:
    """The states. The recorder drops this call if nothing reads them."""
    fields, constants = stages.passed("A", "B", "c", "x0")
    prefix, source = stages.source(["predict"], constants)
    return recorder.call(f"{prefix}_predict", [*fields, u, Out(stages.horizon + 1, stages.n)], [source])[0]


def _padded(size: int) -> int:
    return -(-size // 4) * 4
