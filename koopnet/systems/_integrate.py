"""One call of torchdiffeq per held input, so that no solver stage ever sees the next input."""

from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint

from koopnet._arrays import all_finite, check_choice, check_count, check_positive
from koopnet.errors import ArgumentError, SimulationError

FIXED = ("euler", "midpoint", "rk4")
ADAPTIVE = ("dopri5", "dopri8", "bosh3")
_MOST_STEPS = 100_000


def _worst_component(error: Tensor) -> Tensor:
    """torchdiffeq's own norm averages over the batch, which lets easy trajectories hide a hard one."""
    return error.detach().abs().max().nan_to_num(nan=1e30, posinf=1e30)


class HeldInputIntegrator:
    """Advances a `System` by `dt` at a time, and says what went wrong and when."""

    def __init__(
        self, system: Any, dt: float, method: str | None, substeps: int, tolerance: float | None
    ) -> None:
        self.method = method or system.adaptive_method
        check_choice(self.method, "method", ADAPTIVE + FIXED)
        check_count(substeps, "substeps")
        if self.method in FIXED and tolerance is not None:
            raise ArgumentError(
                f"{self.method} takes fixed steps and has no tolerance. Raise substeps instead."
            )
        if self.method in ADAPTIVE and substeps != 1:
            raise ArgumentError(f"{self.method} chooses its own steps. Set tolerance instead of substeps.")
        self.tolerance = system.tolerance if tolerance is None else tolerance
        check_positive(self.tolerance, "tolerance")
        self.system, self.dt, self.substeps = system, dt, substeps
        self.elapsed = 0.0
        self._next_step = dt

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        """The state one step later."""
        if x.numel() == 0:
            return x
        self._start, self._input, self._reached, self._attempts = x, u, (0.0, x), 0
        if self.elapsed == 0:
            self._check_clearances(x, 0.0)
            self._check_field(x)
        x = self.system.layout.project(self._fixed(x) if self.method in FIXED else self._adaptive(x))
        self.elapsed += self.dt
        if not all_finite(x):
            raise SimulationError(
                f"The state{_which(~x.isfinite().all(-1))} stopped being finite by t = {self.elapsed:.6g}. "
                f"The solution blows up, or {self.method} is unstable at this step: try the default method.",
                self.elapsed,
            )
        self._check_clearances(x, self.elapsed)
        return x

    def __call__(self, _time: Tensor, change: Tensor) -> Tensor:
        """The unknown is the change over the step, so that rounding scales with it and not with the state."""
        return self.system.vector_field(self._start + change, self._input)

    def callback_step(self, time: Tensor, change: Tensor, step: Tensor) -> None:
        """torchdiffeq calls this before it tries each step. Its own checks are assertions, which -O drops."""
        now, self._next_step = float(time), float(step)
        self._attempts += 1
        if now > self._reached[0] and all_finite(change):
            self._reached = (now, self._start + change)
            self._check_clearances(self._reached[1], self.elapsed + now)
        stalled = not now + self._next_step > now or now > self._reached[0] or self._attempts > _MOST_STEPS
        if stalled and self.method in ADAPTIVE:
            now, size = self.elapsed + self._reached[0], self._reached[1].detach().abs().amax(-1)
            raise SimulationError(
                f"The integrator could not get past t = {now:.6g}, where the state"
                f"{_which(size == size.max())} had reached {size.max():.3g}. The solution blows up or is "
                "singular there, or the plant is too stiff. Check the start and the inputs, or stop earlier.",
                now,
            )

    def _fixed(self, x: Tensor) -> Tensor:
        grid = torch.linspace(0, self.dt, self.substeps + 1, dtype=x.dtype, device=x.device)
        field = self if self.substeps > 1 else self.__call__  # one step has nothing to check on the way
        return x + odeint(field, torch.zeros_like(x), grid, method=self.method)[-1]

    def _adaptive(self, x: Tensor) -> Tensor:
        span = torch.tensor([0, self.dt], dtype=torch.float64, device=x.device)
        floor = 10 * torch.finfo(x.dtype).eps
        rtol = max(self.tolerance, floor)
        atol = rtol * (x.detach().abs() + 0.01)
        options: dict[str, Any] = {
            "norm": _worst_component,
            "step_t": span[1:],  # land on the end: the interpolant is less accurate than the steps
            "first_step": min(self.dt, self._next_step),
        }
        change = odeint(
            self, torch.zeros_like(x), span, rtol=rtol, atol=atol, method=self.method, options=options
        )
        return x + change[-1]

    def _check_field(self, x: Tensor) -> None:
        with torch.no_grad():
            rate = self.system.vector_field(x, self._input)
        if not isinstance(rate, Tensor) or rate.shape != x.shape:
            got = tuple(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
            raise ArgumentError(
                f"The dynamics of {type(self.system).__name__} must return a tensor shaped like the state, "
                f"{tuple(x.shape)}; got {got}. Index with x[..., i] and join with torch.stack([...], -1)."
            )
        if not rate.isfinite().all():
            raise SimulationError(
                f"The dynamics of {type(self.system).__name__} are singular at the starting state"
                f"{_which(~rate.isfinite().all(-1))}, at t = 0. Change the start or the inputs."
            )

    def _check_clearances(self, x: Tensor, time: float) -> None:
        for event, margin in self.system.clearances(x.detach()).items():
            if (margin < 0).any():
                raise SimulationError(
                    f"The state{_which(margin < 0)} {event} at t = {time:.6g}. "
                    "Change the start or the inputs, or stop earlier.",
                    time,
                )


def _which(failed: Tensor) -> str:
    if failed.ndim == 0:
        return ""
    return f" of trajectory {', '.join(map(str, failed.nonzero()[0].tolist()))}"
