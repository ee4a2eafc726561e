"""MPC on any model, by successive linearisation."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, check_count
from koopnet._registry import register
from koopnet.codegen.scalar import Untraceable, trace
from koopnet.control.linearise import difference_step, differentiate, smooth_step
from koopnet.control.objective import Named
from koopnet.control.predictive import Design, PredictiveController
from koopnet.errors import ArgumentError
from koopnet.models import Model
from koopnet.solvers.algebra import apply, namespace, zeros
from koopnet.solvers.status import Status

_CHUNK = 1024
_MOST_KEPT, _KEPT_ERROR, _ROUNDING = 10, 1e-3, 1e-13


@register("mpc")
class NonlinearMPC(PredictiveController):
    """MPC on any model. Each step linearises it along the last plan, and solves one QP for the next plan.

    This is the real-time iteration: the plan converges over successive steps, not within one. So an input
    depends on the earlier calls, and a new run needs `reset`. While the plan barely moves, its Jacobians are
    kept for up to 10 steps. The other arguments are `LinearMPC`'s.

    Args:
        iterations: How many times each step linearises and solves.
        disturbance_gain: Above 0, tracking is free of offset under a constant disturbance or model error.
            Each step, this fraction (at most 1) of the prediction's error is added to an estimate of it.
    """

    mutable_arguments = ("target", "disturbance_gain")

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
        iterations: int = 1,
        disturbance_gain: float = 0.0,
    ) -> None:
        limits = (input_limits, input_rate_limits, state_limits, soft)
        super().__init__(model, weights, input_weights, target, horizon, *limits, terminal_steps)
        check_count(iterations, "iterations", most=100)
        self._iterations: int = iterations
        self.disturbance_gain = disturbance_gain
        size = self.model.layout.size + len(self.signature.inputs)
        self._members: Array = np.zeros((size, size))
        self._identity: Array = np.zeros(size)
        for where in (self.model.layout.slices[part.name] for part in self.model.layout.rotations):
            self._members[where.start : where.start + 4, where], self._identity[where.start] = 1, 1

    @property
    def disturbance_gain(self) -> float:
        """As in the constructor. It may be changed at any time."""
        return self._gain

    @disturbance_gain.setter
    def disturbance_gain(self, gain: float) -> None:
        if not isinstance(gain, Real) or not 0 <= float(gain) <= 1:
            raise ArgumentError(f"disturbance_gain must be a number from 0 to 1; got {gain!r}.")
        self._gain: float = float(gain)

    def _prepare(self, design: Design, earlier: Any) -> Callable[[np.ndarray], np.ndarray]:  # noqa: ARG002
        """The model's step on arrays (..., n + m), without torch if it can be traced."""
        if earlier is not None:
            return earlier
        size = len(self._identity)

        @torch.no_grad()
        def in_torch(points: np.ndarray) -> np.ndarray:
            return smooth_step(self.model, torch.from_numpy(points)).numpy()

        try:
            on_columns = trace(partial(smooth_step, self.model), size).on_columns()
        except Untraceable:
            return in_torch

        def traced(points: np.ndarray) -> np.ndarray:
            columns = points.reshape(-1, size).T
            chunks = [on_columns(columns[:, i : i + _CHUNK]) for i in range(0, columns.shape[1], _CHUNK)]
            return np.concatenate(chunks, 1).T.reshape(*points.shape[:-1], -1)

        return traced

    def _sides(self, x: Array, reference: Array) -> Array:
        """±1 per component, to put each rotation of x on the side of `reference`. Ties go either way."""
        members = self._members[: x.shape[-1], : x.shape[-1]]
        if isinstance(x, Tensor):
            members, reference = (torch.as_tensor(value).to(x) for value in (members, reference))
        return namespace(x).where((x * reference) @ members < 0, -1.0, 1.0)

    def _plan(self, features: Array, design: Design) -> tuple[Array, Array]:
        xp, values, p, n = namespace(features), self._memory.values, design.problem, self.model.layout.size
        x = (features * self._sides(features, design.steady.x))[:, None]
        cold = xp.concatenate([x, p.u_target + zeros(x, len(x), 1, 1)], -1)
        disturbance = values.pop("disturbance", zeros(x, 1, 1, n))
        if "plan" in values:
            plan = xp.where(values["trusted"], values["plan"], cold)
            sides = self._sides(plan[:, :1, :n], x)
            states, inputs = plan[..., :n] * sides, plan[..., n:]
            disturbance = disturbance * sides + self._gain * (x - states[:, :1])
        else:
            plan = cold + zeros(x, self.horizon, 1)
            states, inputs = plan[..., :n], plan[..., n:]
        p = p._replace(x0=x, **(self._centre(design, disturbance) if self._gain else {}))
        states, solver = states[:, 1:], self._memory.solver
        for _ in range(self._iterations):
            points = xp.concatenate([xp.concatenate([x, states], 1), inputs], -1)
            following, jacobian, kept = self._linearise(points, p.terminal[0])
            c = following - apply(jacobian, points) + disturbance
            problem = p._replace(A=jacobian[..., :n], B=jacobian[..., n:], c=c)
            found = solver.solve(problem, solver.condensed if kept and xp is np else None)
            states, inputs = found.x[:, 1:-1], found.u
        shifted = xp.concatenate([inputs[:, 1:], inputs[:, -1:]], 1)
        trusted = ((found.status == 0) | (found.status == Status.INFEASIBLE.value))[:, None, None]
        values["plan"], values["trusted"] = xp.concatenate([found.x[:, 1:], shifted], -1), trusted
        if self._gain:
            values["disturbance"] = xp.where(trusted, disturbance, 0.0)
        return found.u, found.status

    def _centre(self, design: Design, disturbance: Array) -> dict[str, Array]:
        """The equilibrium under a disturbance (B, 1, n): its linear response, and then one correction."""
        (x, u, response), p, n = design.steady, design.problem, self.model.layout.size
        xp = namespace(disturbance)
        point = xp.concatenate([x, u]) + disturbance @ response.T
        point = point + (self._step(point) + disturbance - point[..., :n]) @ response.T
        return {"reference": point[..., :n], "u_target": xp.clip(point[..., n:], p.u_min, p.u_max)}

    def _step(self, points: Array) -> Array:
        if isinstance(points, Tensor):
            return smooth_step(self.model, points)
        assert self._compiled is not None
        return self._compiled.prepared(points)

    def _linearise(self, points: Array, weight: Array) -> tuple[Array, Array, bool]:
        """`linearise` of (x, u) side by side, (B, T, n + m), and whether the last step's Jacobians were kept.

        They are kept, for a few steps at most, while they explain how the model's predictions have moved.
        The predictions themselves are always new.
        """
        xp, values, sides = namespace(points), self._memory.values, self._sides(points, self._identity)
        rows, age = sides[..., : self.model.layout.size], values.get("age", _MOST_KEPT) + 1
        values["age"] = age = age if self._iterations == 1 and age < _MOST_KEPT else 0

        def explained(following: Array) -> Array:
            moved = following - values["following"]
            missed = moved - apply(values["jacobian"], points - values["points"])
            missed, moved = (((change @ weight) * change).sum((1, 2)) for change in (missed, moved))
            return missed <= _KEPT_ERROR**2 * moved + _ROUNDING**2 * ((following @ weight) * following).sum(
                (1, 2)
            )

        if age and values["calm"] and explained(following := self._step(points * sides) * rows).all():
            return following, values["jacobian"], True
        following, jacobian = differentiate(self._step, points * sides, difference_step(self.model))
        following, jacobian = following * rows, jacobian * (rows[..., None] * sides[..., None, :])
        fresh = {"points": points, "following": following, "jacobian": jacobian}
        keep = explained(following) if age else zeros(points, 1) > 0
        if keep.any():  # each state decides alone, so that a batch changes no input
            fresh = {
                k: xp.where(keep.reshape(-1, *[1] * (v.ndim - 1)), values[k], v) for k, v in fresh.items()
            }
        values.update(fresh, calm=keep.all() if age else values.get("calm", False))
        return following, values["jacobian"], False
