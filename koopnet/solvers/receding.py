"""The solves of a closed loop: warm-started, and with an answer whatever goes wrong."""

import math
from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.errors import ArgumentError, SolverError
from koopnet.solvers.affine import AFFINE_FIELDS, AffineSolver, probes
from koopnet.solvers.algebra import as_array
from koopnet.solvers.condensed import (
    MOST_VARIABLES,
    Condensed,
    batch_size,
    fallback,
    prefers_stagewise,
    safe_inputs,
)
from koopnet.solvers.dense import DenseQP
from koopnet.solvers.implicit import Job, Solved, solve_differentiably
from koopnet.solvers.problem import MPCSolution, Problem, Rows
from koopnet.solvers.status import Status

RECOVERY = 1e6
"""The cost of crossing a hard limit that cannot hold, over the least cost of moving its quantity as far."""
_FACTORISED = ("A", "B", "Q", "R", "terminal", "C", "D", "S", "N", "u_soft", "du_soft", "x_soft", "g_soft")
_LARGEST_MAP, _SOLVES_PER_DESIGN = 500_000, 1000


class Plan(NamedTuple):
    """A solution as in `MPCSolution`, and the `factors` that a solve with the same matrices can reuse."""

    u: Array
    x: Array
    status: Array
    iterations: Array
    multipliers: Array
    factors: Any


class RecedingSolver:
    """Solves problems that differ from a template in some fields. It holds no state, so threads may share it.

    Args:
        template: It fixes the shapes, which limits exist, and every field that does not vary. If no matrix
            varies it is factorised here, which raises SolverError if its cost has no unique minimum.
        horizon: The number of steps.
        varying: The names of the fields that `solve` takes.

    Attributes:
        arrays: The template as NumPy arrays.
        limits: What each row limits.
        rows: The number of rows, and so of multipliers.
    """

    def __init__(self, template: Problem, horizon: int, varying: Collection[str]) -> None:
        self.template, self.horizon, self.varying = template, horizon, tuple(varying)
        self.arrays = Problem(*(v if v is None else np.array(as_array(v), float) for v in template))
        self.limits = Rows(self.arrays, horizon)
        self.rows = len(self.limits.later)
        self._differentiable = any(isinstance(v, Tensor) for v in template)
        fixed = not any(name in _FACTORISED for name in varying)
        self._stagewise = prefers_stagewise(
            self.arrays, self.limits, _SOLVES_PER_DESIGN if fixed else 1, True
        )
        self._factors = Condensed(self.arrays, self.limits, self._stagewise) if fixed else None
        self._affine: dict[tuple[Any, ...], AffineSolver | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_affine": {}}

    def shifted(self, multipliers: Array) -> Array:
        """The guess (B, rows) for the problem that starts one step later."""
        later = self.limits.later
        return multipliers.take(later, 1) if type(multipliers) is np.ndarray else multipliers[:, later]

    def solve(self, guess: Array, states: bool = True, reuse: Any = None, **varying: Array) -> Plan:
        """Solve, as arrays or as tensors with gradients. A failure neither raises nor warns.

        Where the hard limits on x and g cannot hold, the status is INFEASIBLE and the plan crosses them
        least. After any other failure the plan is `u_target`, moved inside the input limits.

        Args:
            guess: Multipliers (B, rows), whose signs say which limits are likely to be active.
            states: Whether to return x.
            reuse: The `factors` of a solve with the same matrices and weights.
            varying: The fields that differ from the template's.
        """
        plain = not self._differentiable
        for value in (guess, *varying.values()):
            if type(value) is not np.ndarray:
                if hasattr(value, "record_solve"):  # the tracer's recording, which turns the solve into C
                    return value.record_solve(self, guess, states, reuse, varying)
                plain = False
        quick = self._affine_solver(varying) if plain and not states and len(guess) == 1 else None
        if quick and (found := quick.solve(np.concatenate(tuple(varying.values()), None), guess)):
            u, y, iterations = found
            return Plan(u, None, np.zeros(1, np.int64), np.array([iterations]), y, self._factors)
        if unknown := [name for name in varying if name not in self.varying]:
            raise ArgumentError(f"{unknown[0]} is fixed by the template. Name it in varying.")
        if plain or not any(isinstance(v, Tensor) for v in (guess, *self.template, *varying.values())):
            solved = self._solve(self.arrays._replace(**varying), guess, reuse)
            solution = solved.solution
        else:
            solved, solution = self._solve_tensors(guess, reuse, varying)
        u, x, status, iterations, y = solution
        if not status.any():
            return Plan(u, x if states else None, status, iterations, y, solved.condensed)
        return Plan(u, x if states else None, status, iterations, y * (status == 0)[:, None], None)

    def quadratic(self) -> tuple[Array, dict[str, Array], Array]:
        """H, F and f0 of half the cost, U'HU / 2 + (Σ F[name] field + f0)'U, in the plan's inputs U.

        Each field that varies is flattened from its shape in the template. The matrices must be fixed.
        """
        condensed, p = self._factors, self.arrays
        if self._stagewise and self.horizon * p.B.shape[-1] <= MOST_VARIABLES:
            condensed = Condensed(p, self.limits)
        if condensed is None or condensed.gains is not None or not isinstance(condensed.qp, DenseQP):
            raise ArgumentError("The QP in the inputs alone is too ill-conditioned. Shorten the horizon.")
        shapes = {name: getattr(p, name).shape for name in self.varying if name in AFFINE_FIELDS}
        f = condensed.origin(*probes(p, shapes))[2].T
        *blocks, f0 = np.split(f, np.cumsum([math.prod(shape) for shape in shapes.values()]), 1)
        return condensed.qp.H[0].copy(), dict(zip(shapes, blocks, strict=True)), f0[:, 0]

    def _affine_solver(self, varying: dict[str, Array]) -> AffineSolver | None:
        """The quick solver for fields of these shapes, if there is one. It is built when first needed."""
        key = (*varying, *[value.shape for value in varying.values()])
        try:
            return self._affine[key]
        except KeyError:
            quick, entries = None, sum(value.size for value in varying.values())
        if (
            self._factors is not None
            and not self._stagewise
            and all(name in AFFINE_FIELDS and name in self.varying for name in varying)
            and batch_size(self.arrays._replace(**varying)) == 1
            and 0 < entries * max(entries / 4, self.rows) <= _LARGEST_MAP
        ):
            with np.errstate(all="ignore"):
                quick = AffineSolver(self.arrays, self._factors, {k: v.shape for k, v in varying.items()})
        return self._affine.setdefault(key, quick)

    def _solve(self, p: Problem, guess: Array, reuse: Condensed | None) -> Solved:
        if len(guess) > len(p.x0):
            p = p._replace(x0=np.broadcast_to(p.x0, (len(guess), *p.x0.shape[1:])))
        try:
            condensed = self._factors or reuse or Condensed(p, self.limits.at(p), self._stagewise)
        except SolverError:
            return self._without_singular(p, guess)
        found = condensed.solve(p, guess if len(guess) == len(p.x0) and guess.any() else None)
        if not found.status.any():
            return Solved(p, condensed, found, found.status)
        infeasible = found.status == Status.INFEASIBLE.value
        on_states = [where.start for name, where in self.limits.slices.items() if name in ("x", "g")]
        if not (on_states and infeasible.any()):
            return Solved(p, condensed, found, found.status)
        compliance, reach = condensed.rows.compliance, self.limits.largest(condensed.qp.norms)
        softened = infeasible[:, None] & (compliance == 0) & (np.arange(self.rows) >= on_states[0])
        with np.errstate(all="ignore"):
            condensed = condensed.softened(
                np.where(softened, np.where(reach > 0, reach**2 / RECOVERY, 1), compliance)
            )
        recovered = condensed.solve(p, found.multipliers)
        status = np.maximum(found.status, recovered.status)
        return Solved(p, condensed, recovered._replace(status=status), recovered.status)

    @np.errstate(all="ignore")
    def _without_singular(self, p: Problem, guess: Array) -> Solved:
        """Solve a batch that cannot be factorised. Each problem that is at fault fails alone."""
        count = batch_size(p)

        def factorises(i: int) -> bool:
            single = Problem(*(v if v is None or len(v) == 1 else v[i : i + 1] for v in p))
            try:
                return bool(Condensed(single, self.limits.at(single), self._stagewise))
            except SolverError:
                return False

        bad, (u, x) = (
            np.array([count == 1 or not factorises(i) for i in range(count)]),
            fallback(p, count, self.horizon),
        )
        failed = np.full(count, Status.FAILED.value)
        if bad.all() or not bad.any():
            return Solved(
                p, None, MPCSolution(u, x, failed, 0 * failed, np.zeros((count, self.rows))), failed
            )
        stand_in = np.where(bad, np.argmin(bad), np.arange(count))
        solved = self._solve(
            Problem(*(v if v is None or len(v) == 1 else v[stand_in] for v in p)), guess, None
        )
        found = solved.solution
        found.u[bad], found.x[bad], found.multipliers[bad] = u[bad], x[bad], 0
        found.status[bad] = solved.unsolved[bad] = Status.FAILED
        return solved

    def _solve_tensors(
        self, guess: Array, reuse: Any, varying: dict[str, Array]
    ) -> tuple[Solved, MPCSolution]:
        p = self.template._replace(**varying)
        given = {name: value for name, value in p._asdict().items() if value is not None}
        batch = max(batch_size(p), len(guess))
        given["guess"] = torch.as_tensor(guess).expand(batch, -1)
        shapes = {name: tuple(value.shape[1:]) for name, value in given.items()}
        job = Job(shapes, (batch,), partial(self._solve_values, shapes, reuse))
        found = solve_differentiably(job, *given.values())
        assert job.solved is not None
        if job.solved.unsolved.any():  # the fallback is no optimum, and is differentiated as it is
            unsolved = torch.as_tensor(job.solved.unsolved != 0, device=found.u.device)[:, None, None]
            held = Problem(*(v if v is None else torch.as_tensor(v).to(found.u) for v in p))
            u = torch.where(unsolved, safe_inputs(held, batch, self.horizon), found.u)
            found = found._replace(u=u, x=torch.where(unsolved, found.x.detach(), found.x))
        return job.solved, found

    def _solve_values(self, shapes: dict[str, tuple[int, ...]], reuse: Any, *values: Array) -> Solved:
        pairs = zip(shapes.items(), values, strict=True)
        flat = {name: as_array(value).astype(float).reshape(-1, *shape) for (name, shape), value in pairs}
        guess = flat.pop("guess")
        return self._solve(Problem(**flat), guess, reuse)
