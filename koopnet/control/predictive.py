"""What the MPC controllers share: their limits, their memory, and what they do when a solve fails."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, check_count
from koopnet.codegen.scalar import Untraceable, trace
from koopnet.control.base import TargetController
from koopnet.control.layers.mpc import MOST_VARIABLES
from koopnet.control.linearise import Equilibrium, equilibrium, linearise
from koopnet.control.objective import Named, input_bounds, state_bounds, state_penalties
from koopnet.errors import ArgumentError, SolverError, warn
from koopnet.models import Model
from koopnet.solvers.algebra import SINGULAR, as_array, namespace, zeros
from koopnet.solvers.problem import Problem
from koopnet.solvers.riccati import riccati_step
from koopnet.solvers.stateful import StatefulSolver as RecedingSolver
from koopnet.solvers.status import Status, explain

_NEARLY_UNIT = 1e-2


class Design(NamedTuple):
    """All that is fixed while the weights and the target are: a problem without a start, and its centre."""

    problem: Problem
    steady: Equilibrium


@dataclass
class Memory:
    """What one run carries from step to step. `values` are arrays or tensors with a row per state."""

    solver: RecedingSolver
    status: Any = Status.SOLVED
    failures: int = 0
    batch: tuple[int, ...] | None = None
    values: dict[str, Array] = field(default_factory=dict)
    design: Design | None = None
    """The design with gradients, while a run records them."""

    def detach(self, _gradient: Tensor | None = None) -> None:
        self.values, self.design = {name: as_array(value) for name, value in self.values.items()}, None


class PredictiveController(TargetController):
    """An MPC controller. A subclass defines `_plan`, once for arrays and for tensors that carry gradients.

    The arguments are `LinearMPC`'s.
    """

    def __init__(
        self,
        model: Model,
        weights: Named = 1.0,
        input_weights: Named = 1.0,
        target: Named = None,
        horizon: int = 20,
        input_limits: Named = None,
        input_rate_limits: Named = None,
        state_limits: Named = None,
        soft: Named = None,
        terminal_steps: int = 100,
    ) -> None:
        super().__init__(model, weights, input_weights, target)
        check_count(horizon, "horizon", most=min(1000, MOST_VARIABLES // len(self.signature.inputs)))
        check_count(terminal_steps, "terminal_steps", least=0, most=10_000)
        self._horizon, self._terminal_steps = horizon, terminal_steps
        rates = input_bounds(self.signature, input_rate_limits, "input_rate_limits")
        if (rates[0] > 0).any() or (rates[1] < 0).any():
            raise ArgumentError("input_rate_limits must allow the input to stay as it is. Include 0 in them.")
        bounds = {
            "u": input_bounds(self.signature, input_limits),
            "du": (rates[0] * self.dt, rates[1] * self.dt),
            "x": state_bounds(self.model.layout, state_limits),
        }
        self._limits = {
            f"{name}_{side}": bound
            for name, pair in bounds.items()
            for side, bound in zip(("min", "max"), pair, strict=True)
            if name == "u" or torch.cat(pair).isfinite().any()
        }
        if soft is not None:
            if "x_min" not in self._limits:
                raise ArgumentError("soft has no limit to soften. Give state_limits, or leave soft out.")
            self._limits["x_soft"] = state_penalties(self.model.layout, soft)
        self._memory = Memory(RecedingSolver(self.horizon))
        self._compiled: _Compiled | None = None

    @property
    def horizon(self) -> int:
        """The number of steps planned. For another, build another controller."""
        return self._horizon

    @property
    def status(self) -> Any:
        """How the last call's solve ended: a `Status`, or for a batch an array of them. 0 means solved."""
        return self._memory.status

    @property
    def failures(self) -> int:
        """The number of solves that have failed since `reset`."""
        return self._memory.failures

    def reset(self) -> None:
        """Forget earlier calls, and do now whatever would slow the first one."""
        super().reset()
        self._memory = Memory(RecedingSolver(self.horizon))
        if self._compiled is not None and self._compiled.identities != list(map(id, self._tensors())):
            self._compiled = None
        self._ready()

    def retarget(self) -> None:
        self._memory.design = None
        if self._compiled is not None:
            self._compiled.design = None
            self._ready()

    def forward(self, x: Array) -> Array:
        """The inputs (..., m) to hold over the next step, for states (..., n). They are within their limits.

        If no input can keep the hard state limits, it is the one that crosses them least. If the solver
        fails, it is the one that holds the target. Both set `status`, and warn.
        """
        if type(x) is np.ndarray and x.dtype == np.float64 and x.shape == (compiled := self._ready()).shape:
            values = [] if compiled.read is None else compiled.read(x.tolist() + compiled.target)
            if values and values.pop() < _NEARLY_UNIT and math.isfinite(sum(values)):
                if self._memory.batch != ():
                    self._begin(torch.tensor(x.tolist(), dtype=torch.float64))
                return self._act_once(values)
        return super().forward(x)

    def act(self, x: Tensor) -> Tensor:
        memory, shape = self._memory, (*x.shape[:-1], len(self.signature.inputs))
        if x.numel() == 0:
            return x.new_zeros(shape)
        if memory.batch != x.shape[:-1]:
            self._begin(x)
        features = self._features(
            x.reshape(-1, x.shape[-1]).to(self.model._like.device), self.objective.target.double()
        )
        if not (torch.is_grad_enabled() and any(t.requires_grad for t in (x, *self.parameters()))):
            memory.detach()
            return torch.tensor(self._act(as_array(features), self._design())).reshape(shape).to(x)
        memory.values = {
            name: torch.as_tensor(value).to(features.device) for name, value in memory.values.items()
        }
        memory.design = memory.design or self._build_design()
        u = self._act(features, memory.design).reshape(shape).to(x, copy=True)
        if u.requires_grad:
            u.register_hook(memory.detach)  # a backward pass frees the graph that the memory belongs to
        return u

    def _features(self, x: Tensor, target: Tensor) -> Tensor:  # noqa: ARG002
        """What `_plan` reads of states (..., n). It is the same for q and -q."""
        x = self.model.layout.project(x)
        return x * self.model.layout.signs(x)

    def _plan(self, features: Array, design: Design) -> tuple[Array, Array]:
        """The planned inputs (B, T, m), and the status (B,)."""
        raise NotImplementedError

    def _prepare(self, design: Design, earlier: Any) -> Any:
        """Whatever makes `_plan` quick on arrays. `earlier` is the last result for this model, or None."""
        raise NotImplementedError

    def _act_once(self, features: list[float]) -> np.ndarray:
        """`_act` for one state."""
        assert self._compiled is not None
        assert self._compiled.design is not None
        if self._memory.design is not None:
            self._memory.detach()
        return self._act(np.array([features]), self._compiled.design)[0].copy()

    def _act(self, features: Array, design: Design) -> Array:
        memory, p, xp = self._memory, design.problem, namespace(features)
        lower, upper = p.u_min[0], p.u_max[0]
        if p.du_min is not None:
            previous: Array = memory.values.setdefault(
                "previous", p.u_target[0] + zeros(features, len(features), 1)
            )
            lower, upper = (
                xp.maximum(lower, previous + p.du_min[0]),
                xp.minimum(upper, previous + p.du_max[0]),
            )
            design = design._replace(problem=p._replace(u_previous=previous[:, None]))
        with np.errstate(all="ignore"):
            plan, status = self._plan(features, design)
        memory.solver.advance()
        u = plan[:, 0]
        u = memory.values["previous"] = xp.where(u < lower, lower, xp.where(u > upper, upper, u))
        status = as_array(status)
        memory.status = status.reshape(memory.batch) if memory.batch else Status(status[0])
        if status.any():
            memory.failures += int(np.count_nonzero(status))
            warn(f"MPC was not solved, and returned a safe input within its limits. {explain(status)}")
        return u

    def _begin(self, x: Tensor) -> None:
        """Start a run: the first call after `reset`, or after one with another batch shape."""
        memory = self._memory
        memory.batch, memory.values, memory.solver = tuple(x.shape[:-1]), {}, RecedingSolver(self.horizon)
        self._warn_if_outside(x)

    def _build_design(self) -> Design:
        steady = equilibrium(self.model, self.objective)
        limits = {name: value.to(steady.x) for name, value in self._limits.items()}
        held = steady.u.clamp(limits["u_min"], limits["u_max"])
        _, A, B = linearise(self.model, steady.x, held)
        Q, R = self.objective.Q().to(A), self.objective.R().to(A)
        terminal = _cost_to_go((A, B, Q, R), self._terminal_steps)
        if not (terminal.isfinite().all() and held.isfinite().all()):
            raise SolverError(
                "The model has no finite prediction near the target. Check it, or lower terminal_steps."
            )
        values = {"A": A, "B": B, "Q": Q, "R": R, "terminal": terminal, "x0": steady.x, "reference": steady.x}
        values |= {"u_target": held, **limits}
        return Design(Problem(**{name: value[None, None] for name, value in values.items()}), steady)

    def _tensors(self) -> list[Tensor]:
        return [*self.parameters(), *self.model.buffers()]

    def _ready(self) -> "_Compiled":
        """The NumPy form of the controller, rebuilt if training or loading has changed a weight."""
        compiled = self._compiled
        if compiled is None or compiled.versions != [tensor._version for tensor in compiled.watched]:
            compiled = self._compiled = _Compiled(self)
        if compiled.design is None:
            self._memory.solver.condensed = None
            with torch.no_grad():
                problem, steady = self._build_design()
                design = Design(Problem(*map(as_array, problem)), Equilibrium(*map(as_array, steady)))
                compiled.prepared = self._prepare(design, compiled.prepared)
            compiled.design, compiled.target = design, self.objective.target.tolist()
            self._warn_if_outside(steady.x)
        return compiled

    def _design(self) -> Design:
        design = self._ready().design
        assert design is not None
        return design

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._compiled = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        self._memory.detach()
        self._memory.solver.condensed = None
        return {**super().__getstate__(), "_compiled": None}


class _Compiled:
    """What was derived from the controller's tensors, and how to tell that they have changed."""

    def __init__(self, controller: PredictiveController) -> None:
        self.tensors = controller._tensors()
        self.identities = list(map(id, self.tensors))
        self.watched = [tensor for tensor in self.tensors if not tensor.is_inference()]
        self.versions = [tensor._version for tensor in self.watched]
        self.shape = None if controller.delayed else (controller.layout.size,)
        self.design: Design | None = None
        self.target: list[float] = []
        self.read = _traced(partial(_checked_features, controller), 2 * controller.model.layout.size)
        self.prepared: Any = None


@np.errstate(all="ignore")
def _cost_to_go(stage: tuple[Tensor, Tensor, Tensor, Tensor], steps: int) -> Tensor:
    """The weight on a state that `steps` unconstrained steps of (A, B, Q, R) follow."""
    A, B, Q, R = stage if torch.is_grad_enabled() else map(as_array, stage)
    P = Q
    try:
        for _ in range(steps):
            _, P = riccati_step(A, B, Q, R, P)
    except SINGULAR:
        P = P * math.nan
    return torch.as_tensor(P).to(stage[0])


def _checked_features(controller: PredictiveController, pair: Tensor) -> Tensor:
    """The features of a state beside a target, and then how far its quaternions are from unit length."""
    layout, error = controller.model.layout, pair.new_zeros(1)
    x, target = pair[: layout.size], pair[layout.size :]
    for part in layout.rotations:
        error = error + (layout.attitude(x, part).square().sum(-1, keepdim=True) - 1).abs()
    return torch.cat([controller._features(x, target), error])


def _traced(function: Callable[[Tensor], Tensor], size: int) -> Callable[[list[float]], list[float]] | None:
    try:
        return trace(function, size).on_floats()
    except Untraceable:
        return None
