"""MPC on a linear model, condensed once."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from koopnet._arrays import Array
from koopnet._registry import register
from koopnet.control.predictive import Design, PredictiveController
from koopnet.errors import ArgumentError
from koopnet.models import KoopmanModel
from koopnet.solvers.problem import Rows
from koopnet.solvers.stateful import Condensed, Workspace
from koopnet.solvers.status import Status


class CondensedQP(NamedTuple):
    """Minimise U'HU / 2 + (F z + F_target t + f0)'U within lower ≤ U ≤ upper, over the plan's inputs U.

    z is the lifted state, after its rotations are made unit and put on the side of the identity, and t is
    the target on its side. The input is the start of U, or `fallback` if the solve fails.
    """

    H: np.ndarray
    F: np.ndarray
    F_target: np.ndarray
    f0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fallback: np.ndarray


@register("linear-mpc")
class LinearMPC(PredictiveController):
    """MPC on a linear Koopman or LTI model. The state is lifted once, and each step solves one convex QP.

    Args:
        model: What predicts.
        weights: On the squared error of each state component: one number, one each, or a dict by the names
            of parts and components, such as {"rate": 1.0}. What a dict leaves out has no weight.
        input_weights: Likewise, on each input's distance from the value that holds the target.
        target: A state, or a dict by name. The default is rest at the identity.
        horizon: The number of steps planned.
        input_limits: ± one number or one each, {"min": ..., "max": ...}, or a dict of those by name.
        input_rate_limits: Likewise, per unit of time. Runs start at the input that holds the target.
        state_limits: Likewise, for any parts but rotations.
        soft: Lets the state limits be crossed by s, at a cost of soft × s². A number, or a dict by name.
        terminal_steps: The last state is weighted by the cost of this many more steps without limits, on the
            model linearised at the target. It lets a short horizon act like a long one.
    """

    model: KoopmanModel

    def condensed(self) -> CondensedQP:
        """The QP of each step, for a controller whose only limits are on its inputs."""
        for limit, argument in (("du_min", "input_rate_limits"), ("x_min", "state_limits")):
            if limit in self._limits:
                raise ArgumentError(f"The controller has {argument}, so it is not a QP with bounds alone.")
        form = self._ready().prepared.form
        if form is None:
            raise ArgumentError("The QP in the inputs alone is too ill-conditioned. Shorten the horizon.")
        return CondensedQP(*map(np.copy, form))

    def _check_model(self) -> None:
        if not isinstance(self.model, KoopmanModel) or self.model.bilinear:
            what = "bilinear" if isinstance(self.model, KoopmanModel) else f"a {type(self.model).__name__}"
            raise ArgumentError(
                f"Linear MPC needs a linear Koopman or LTI model, and this one is {what}. Use NonlinearMPC "
                "(type: mpc), which takes any model."
            )

    def _features(self, x: Tensor, target: Tensor) -> Tensor:
        x = super()._features(x, target)
        z = self.model.lift(x.to(self.model._like)).to(x)
        return torch.cat([z, target * self.model.layout.signs(target, x), torch.ones_like(x[..., :1])], -1)

    def _build_design(self) -> Design:
        """The problem in the lifted state. Its reference is what the equilibrium adds to the target."""
        p, steady = super()._build_design()
        extra = len(self.model.names) - self.model.layout.size
        lifted = {name: getattr(self.model, name).to(p.A)[None, None] for name in ("A", "B")}
        lifted |= {name: pad(getattr(p, name), (0, extra, 0, extra)) for name in ("Q", "terminal")}
        lifted |= {name: pad(p.x0 - self.objective.aligned(p.x0), (0, extra)) for name in ("x0", "reference")}
        for name, free in (("x_min", -np.inf), ("x_max", np.inf), ("x_soft", np.inf)):
            if name in self._limits:
                lifted[name] = pad(getattr(p, name), (0, extra), value=free)
        return Design(p._replace(**lifted), steady)

    def _prepare(self, design: Design, earlier: Any) -> "_Prepared":  # noqa: ARG002
        return _Prepared(design, self.horizon, self.model.layout.size)

    def _plan(self, features: Array, design: Design) -> tuple[Array, Array]:
        condensed = None if isinstance(features, Tensor) else self._ready().prepared.condensed
        found = self._memory.solver.solve(
            design.problem._replace(**_start(design, features, self.model.layout.size)), condensed
        )
        return found.u, found.status

    def _act_once(self, features: list[float]) -> np.ndarray:
        assert self._compiled is not None
        quick = self._compiled.prepared.quick
        if quick is None or (u := quick(features)) is None:
            return super()._act_once(features)
        self._memory.status = Status.SOLVED
        return u


def _start(design: Design, features: Array, n: int) -> dict[str, Array]:
    """x0 and the reference, from rows of z, the target and 1."""
    reference = design.problem.reference * features[:, None, -1:]
    reference[:, 0, :n] += features[:, -n - 1 : -1]
    return {"x0": features[:, None, : -n - 1], "reference": reference}


class _Prepared:
    """The condensed problem. With bounds alone, only the QP's linear term changes from step to step."""

    def __init__(self, design: Design, horizon: int, n: int) -> None:
        p = design.problem
        self.condensed, self.form = Condensed(p, Rows(p, horizon)), None
        if list(self.condensed.rows.limited) == ["u"] and self.condensed.gains is None:
            basis, qp = np.eye(p.A.shape[-1] + n + 1), self.condensed.qp
            linear = p._replace(**_start(design, basis, n), u_target=p.u_target * basis[:, None, -1:])
            *_, F, lower, upper = self.condensed.vectors(linear)
            H = qp.H[0]
            self.form = CondensedQP(
                H, F[: -n - 1].T, F[-n - 1 : -1].T, F[-1], lower[0], upper[0], p.u_target[0, 0]
            )
        self.quick = None if self.form is None else _BoxSolver(self.condensed, self.form)


class _BoxSolver:
    """One state's input, by one matrix product and one warm DAQP solve, all scaled beforehand."""

    def __init__(self, condensed: Condensed, form: CondensedQP) -> None:
        qp, m = condensed.qp, condensed.m
        bounds = np.array([form.lower, form.upper]) * qp.scale
        size = abs(bounds[np.isfinite(bounds)]).max(initial=0) or 1.0
        self.F = qp.basis[0].T @ np.column_stack([form.F, form.F_target, form.f0]) / size
        self.first, self.lower, self.upper = qp.basis[0, :m] * size, form.lower[:m], form.upper[:m]
        self.workspace = Workspace(qp, 0)
        self.workspace.solve(blower=bounds[0] / size, bupper=bounds[1] / size)

    def __call__(self, features: list[float]) -> np.ndarray | None:
        v, _, status, _ = self.workspace.solve(f=self.F.dot(features))
        u = np.minimum(np.maximum(self.first.dot(v), self.lower), self.upper)
        if status is Status.SOLVED and math.isfinite(sum(u.tolist())):
            return u
        self.workspace.solve(f=np.zeros_like(v), sense=np.zeros(len(v), np.intc))
        return None
