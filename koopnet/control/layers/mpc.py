"""Linear-quadratic MPC with limits: the solver, and the same as a layer."""

import inspect
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._arrays import Array, Kind, as_tensor, broadcast_batch, check_choice, check_count, check_finite
from koopnet.control.layers._checks import check_semidefinite
from koopnet.errors import ArgumentError, warn
from koopnet.solvers.algebra import as_array, namespace, symmetric
from koopnet.solvers.condensed import Condensed
from koopnet.solvers.implicit import solve_differentiably
from koopnet.solvers.problem import MPCSolution, Problem, Rows
from koopnet.solvers.status import explain

MOST_VARIABLES = 4000
_LIMITS = ("u", "du", "x")
_AXES = {"A": "nn", "B": "nm", "Q": "nn", "R": "mm", "terminal": "nn", "c": "n", "x0": "n", "reference": "n"}
_AXES |= {name: "n" if name[0] == "x" else "m" for name in Problem._fields if name not in _AXES}
_LABELS = {name: "soft" if name.endswith("soft") else name for name in Problem._fields}
_WEIGHTS = ("Q", "R", "terminal")
_MAY_VARY = ("A", "B", "c", "Q", "R", "u_target", "u_min", "u_max", "du_min", "du_max", "x_min", "x_max")


def solve_mpc(
    A: Array,
    B: Array,
    Q: Array,
    R: Array,
    x0: Array,
    horizon: int = 20,
    u_min: Array = None,
    u_max: Array = None,
    *,
    du_min: Array = None,
    du_max: Array = None,
    u_previous: Array = None,
    x_min: Array = None,
    x_max: Array = None,
    soft: Array = None,
    terminal: Array = None,
    target: Array = None,
    reference: Array = None,
    u_target: Array = None,
    c: Array = None,
    time_varying: bool | Collection[str] = False,
    warm_start: MPCSolution | None = None,
    max_iterations: int | None = None,
    backend: str | None = None,
) -> MPCSolution:
    """Minimise Σ x_k' Q x_k over k = 1..T plus Σ u_k' R u_k over k = 0..T-1, for x⁺ = A x + B u + c.

    Each array is shared by the batch or has its leading shape. Tensors get exact first derivatives. A limit
    is one number or one per component, and is infinite for a component that has none.

    Args:
        A: Shape (..., n, n).
        B: Shape (..., n, m).
        Q: Positive semidefinite, shape (..., n, n). Only its symmetric part counts.
        R: Likewise, shape (..., m, m). It may be singular if the solution stays unique.
        x0: The start, shape (..., n).
        horizon: T.
        u_min: The least input; `u_max` likewise.
        du_min: The least change of the input in one step; `du_max` likewise.
        u_previous: The input before u_0, shape (..., m). Without it, the first change is free.
        x_min: The least state, from x_1 on; `x_max` likewise.
        soft: Lets the state limits be crossed by s, at a cost of soft × s². One number or one per component,
            infinite for a hard limit. A dict with the keys "u", "du" or "x" softens those limits.
        terminal: The weight on x_T, in place of Q.
        target: Weigh x - target, shape (..., n).
        reference: A target for each of x_1 to x_T, shape (..., T, n).
        u_target: Weigh u - u_target, shape (..., m).
        c: The model's constant term, shape (..., n).
        time_varying: True if A, B and c have a time axis, as in (..., T, n, n). Or the names of the arguments
            that have one, which may also be Q, R, u_target and the limits.
        warm_start: The solution of a similar problem, whose active limits are tried first.
        max_iterations: The most that the solver may take on one problem.
        backend: "daqp", an active-set solver and the default on the CPU; or "torch", a batched
            interior-point solver and the default on other devices. Both work in float64.

    Returns:
        u (..., T, m), x (..., T + 1, n) and status (...). An unsolved problem brings a warning and gets
        `u_target`, moved inside the input limits. Differentiating a loss that depends on one is an error.
    """
    check_count(horizon, "horizon")
    if max_iterations is not None:
        check_count(max_iterations, "max_iterations", most=10**9)
    if target is not None and reference is not None:
        raise ArgumentError("Give a target or a reference, not both.")
    if u_previous is not None and du_min is None and du_max is None:
        raise ArgumentError("u_previous serves only the input-rate limits. Give du_min or du_max too.")
    given = Problem(
        A, B, Q, R, x0, c, terminal, target if reference is None else reference, u_target, u_previous
    )
    given = given._replace(u_min=u_min, u_max=u_max, du_min=du_min, du_max=du_max, x_min=x_min, x_max=x_max)
    given = given if soft is None else given._replace(**_penalties(soft, given))
    kind = Kind.of(*(value for value in given if value is not None))
    backend = ("daqp" if kind.device.type == "cpu" else "torch") if backend is None else backend
    check_choice(backend, "backend", ("daqp", "torch"))
    arguments = _Arguments(
        given, horizon, _varying(time_varying, given) | ({"reference"} if target is None else set())
    )

    def solver(values: Problem) -> tuple[Problem, Condensed, MPCSolution]:
        problem = arguments.flatten(values, kind.device if backend == "torch" else None)
        condensed = Condensed(problem, Rows(problem, horizon))
        shape = (*arguments.batch, condensed.qp.G.shape[1])
        guess = None if warm_start is None else _guess(warm_start, shape, problem.A)
        solution = condensed.solve(problem, guess, max_iterations)
        if solution.status.any():
            warn(f"MPC was not solved. {explain(solution.status)}")
        return problem, condensed, solution

    if kind.numpy:
        flat = map(np.ascontiguousarray, solver(arguments.values)[2])
        found = MPCSolution(*(value.reshape((*arguments.batch, *value.shape[1:])) for value in flat))
    else:
        found = solve_differentiably(solver, arguments.values, arguments.batch)
    if kind.dtype == torch.float64:
        return found
    return found._replace(u=kind.restore(torch.as_tensor(found.u)), x=kind.restore(torch.as_tensor(found.x)))


class MPC(nn.Module):
    """`solve_mpc` as a layer: `layer(A, B, x0)` returns its solution.

    Args:
        Q: The state weight.
        R: The input weight.
        horizon: The number of steps.
        options: Any other arguments of `solve_mpc`. A call may add to them or replace them.

    Each argument becomes an attribute. An `nn.Parameter` is trained, and another tensor is a buffer.
    """

    def __init__(self, Q: Array, R: Array, horizon: int = 20, **options: Any) -> None:
        super().__init__()
        check_count(horizon, "horizon")
        known = [name for name in inspect.signature(solve_mpc).parameters if name not in ("A", "B", "x0")]
        if unknown := [name for name in options if name not in known]:
            raise ArgumentError(f"MPC has no option {unknown[0]}. It takes {', '.join(known)}.")
        options = {"Q": Q, "R": R, "horizon": horizon, **options}
        self._options = tuple(options)
        for name, value in options.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            elif isinstance(value, Mapping):
                setattr(self, name, nn.ParameterDict({key: _held(item) for key, item in value.items()}))
            else:
                setattr(self, name, value)

    def forward(self, A: Array, B: Array, x0: Array, **options: Any) -> MPCSolution:
        """Solve from the starts x0 (..., n). The result is NumPy if A, B and x0 all are."""
        kind = Kind.of(A, B, x0, *options.values())
        with kind.gradients():
            found = solve_mpc(A, B, x0=x0, **{name: getattr(self, name) for name in self._options} | options)
        if kind.numpy and isinstance(found.u, Tensor):
            return MPCSolution(*(value.cpu().numpy() for value in found))
        return found


def _held(value: Array) -> nn.Parameter:
    return value if isinstance(value, nn.Parameter) else nn.Parameter(as_tensor(value, "soft"), False)


def _penalties(soft: Array, given: Problem) -> dict[str, Array]:
    penalties = dict(soft.items()) if isinstance(soft, Mapping | nn.ParameterDict) else {"x": soft}
    for name in penalties:
        check_choice(name, "A key of soft", _LIMITS)
        if getattr(given, f"{name}_min") is None and getattr(given, f"{name}_max") is None:
            raise ArgumentError(
                f"soft has no limit to soften. Give {name}_min or {name}_max, or name another."
            )
    return {f"{name}_soft": value for name, value in penalties.items()}


def _varying(time_varying: bool | Collection[str], given: Problem) -> set[str]:
    if isinstance(time_varying, bool):
        return {"A", "B", "c"} if time_varying else set()
    names = {time_varying} if isinstance(time_varying, str) else set(time_varying)
    for name in names:
        check_choice(name, "A name in time_varying", [n for n in _MAY_VARY if getattr(given, n) is not None])
    return names


def _guess(warm_start: MPCSolution, shape: tuple[int, ...], like: Array) -> Array:
    if not isinstance(warm_start, MPCSolution) or tuple(warm_start.multipliers.shape) != shape:
        raise ArgumentError(
            "warm_start must be a solution for the same batch shape, horizon and set of limits."
        )
    guess = torch.as_tensor(warm_start.multipliers).reshape(-1, shape[-1])
    return guess.to(like) if isinstance(like, Tensor) else guess.cpu().numpy()


class _Arguments:
    """The arrays of one call, with their shapes checked and their batch found."""

    def __init__(self, given: Problem, horizon: int, varying: set[str]) -> None:
        self.labels = _LABELS if "reference" in varying else _LABELS | {"reference": "target"}
        values: dict[str, Array] = {
            name: np.array(value, float) if isinstance(value, float) else as_tensor(value, self.labels[name])
            for name, value in zip(Problem._fields, given, strict=True)
            if value is not None or name not in Problem._field_defaults
        }
        if values["B"].ndim < 2 or 0 in values["B"].shape[-2:]:
            raise ArgumentError(
                f"B must have shape (..., n, m), with n and m above 0; got {tuple(values['B'].shape)}."
            )
        sizes = dict(zip("nm", values["B"].shape[-2:], strict=True))
        check_count(horizon * sizes["m"], "The horizon times the number of inputs", most=MOST_VARIABLES)
        self.shapes: dict[str, tuple[int, ...]] = {}
        batches = {}
        for name, value in values.items():
            core = (horizon,) * (name in varying) + tuple(sizes[axis] for axis in _AXES[name])
            if value.ndim == 0 and name not in varying and name != "x0" and len(core) == 1:
                core = ()
            elif value.shape[-len(core) :] != core:
                raise ArgumentError(
                    f"{self.labels[name]} must have shape (..., {', '.join(map(str, core))}), since B has "
                    f"{sizes['n']} states and {sizes['m']} inputs and the horizon is {horizon}; "
                    f"got {tuple(value.shape)}."
                )
            batches[name] = value.shape[: value.ndim - len(core)]
            self.shapes[name] = core if name in varying else (1, *(core or (1,)))
        self.batch = broadcast_batch(**{name: shape for name, shape in batches.items() if shape})
        if 0 in self.batch:
            raise ArgumentError(
                f"The batch, of shape {tuple(self.batch)}, is empty. Give at least one problem."
            )
        for name, shape in batches.items():
            if math.prod(shape) not in (1, math.prod(self.batch)):
                values[name] = values[name].expand(*self.batch, *values[name].shape[len(shape) :])
        self.values = Problem(**values)

    def flatten(self, values: Problem, device: torch.device | None) -> Problem:
        """The checked problem, as tensors on `device`, or as arrays for None."""
        flat = {}
        for name, shape in self.shapes.items():
            value = getattr(values, name)
            if device is None:
                flat[name] = as_array(value).astype(float, copy=False).reshape(-1, *shape)
            else:
                flat[name] = torch.as_tensor(value).detach().to(device, torch.float64).reshape(-1, *shape)
            self._check(name, flat[name], value)
            if name in _WEIGHTS:
                flat[name] = check_semidefinite(symmetric(flat[name]), name)
        for name in _LIMITS:
            low, high = flat.get(f"{name}_min"), flat.get(f"{name}_max")
            if low is not None and high is not None and (low > high).any():
                raise ArgumentError(f"{name}_min is above {name}_max. Swap or correct them.")
        return Problem(**flat)

    def _check(self, name: str, flat: Array, value: Array) -> None:
        if name.endswith("soft"):
            if not (flat > 0).all():
                raise ArgumentError("soft must be above zero. It is the cost of crossing a limit by 1.")
        elif name.endswith(("min", "max")):
            if not (flat < math.inf if name.endswith("min") else flat > -math.inf).all():
                free = "-inf" if name.endswith("min") else "inf"
                raise ArgumentError(
                    f"{name} holds NaN or a limit that nothing meets. For no limit, use {free}."
                )
        elif not namespace(flat).isfinite(flat).all():
            check_finite(torch.as_tensor(value), self.labels[name])
