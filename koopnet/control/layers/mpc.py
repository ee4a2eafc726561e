"""Linear-quadratic MPC with limits: the solver, and the same as a layer."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._arrays import Array, ArrayKind, as_tensor, check_choice, check_count
from koopnet.control.layers.arguments import Arguments, penalties, varying_names
from koopnet.errors import ArgumentError, warn
from koopnet.solvers.condensed import MOST_VARIABLES, Condensed, batch_size, prefers_stagewise
from koopnet.solvers.implicit import Job, Solved, solve_differentiably
from koopnet.solvers.invariant import Invariant, is_invariant
from koopnet.solvers.problem import MPCSolution, Problem, Rows
from koopnet.solvers.status import explain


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
    C: Array = None,
    D: Array = None,
    g_min: Array = None,
    g_max: Array = None,
    S: Array = None,
    N: Array = None,
    reference0: Array = None,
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
            infinite for a hard limit. A dict with the keys "u", "du", "x" or "g" softens those limits.
        terminal: The weight on x_T, in place of Q.
        target: Weigh x - target, shape (..., n).
        reference: A target for each of x_1 to x_T, shape (..., T, n).
        u_target: Weigh u - u_target, shape (..., m).
        c: The model's constant term, shape (..., n).
        time_varying: True if A, B and c have a time axis, as in (..., T, n, n). Or the names of the arguments
            that have one, which may also be Q, R, S, N, C, D, u_target and the limits.
        warm_start: The solution of a similar problem, whose active limits are tried first.
        max_iterations: The most that the solver may take on one problem.
        backend: "daqp", a dense active-set solver; "piqp", a stage-wise solver whose time and memory are
            linear in the horizon; or "torch", a batched interior-point solver. The default is the quicker of
            the first two on the CPU, and "torch" on other devices. All work in float64.
        C: With D, the rows g_k = C x_k + D u_k for k = 0..T-1. Shape (..., r, n). Either may be left out.
        D: Shape (..., r, m).
        g_min: The least g; `g_max` likewise.
        S: Adds du_k' S du_k for each change of input. Positive semidefinite, shape (..., m, m).
        N: Adds 2 x_k' N u_k for k = 0..T-1, with both measured from their targets. Shape (..., n, m).
        reference0: What that term measures x_0 from, shape (..., n). The default is the reference of x_1.

    Returns:
        u (..., T, m), x (..., T + 1, n) and status (...). An unsolved problem brings a warning and gets
        `u_target`, moved inside the input limits. Differentiating a loss that depends on one is an error.
    """
    check_count(horizon, "horizon")
    if max_iterations is not None:
        check_count(max_iterations, "max_iterations", most=10**9)
    if target is not None and reference is not None:
        raise ArgumentError("Give a target or a reference, not both.")
    if u_previous is not None and du_min is None and du_max is None and S is None:
        raise ArgumentError("u_previous serves only changes of input. Give S, du_min or du_max too.")
    if (C is None and D is None) != (g_min is None and g_max is None):
        raise ArgumentError("The limits g_min ≤ C x + D u ≤ g_max need C or D, and g_min or g_max.")
    if reference0 is not None and N is None:
        raise ArgumentError("reference0 serves only the cross term. Give N too.")
    aims = (target if reference is None else reference, u_target, u_previous)
    limits = (u_min, u_max, None, du_min, du_max, None, x_min, x_max, None, C, D, g_min, g_max, None)
    given = Problem._make((A, B, Q, R, x0, c, terminal, *aims, *limits, S, N, reference0))
    given = given if soft is None else given._replace(**penalties(soft, given))
    kind = ArrayKind.of(*[value for value in given if value is not None])
    backend = "torch" if backend is None and kind.device.type != "cpu" else backend
    if backend is not None:
        check_choice(backend, "backend", ("daqp", "torch", "piqp"))
    varying = varying_names(time_varying, given) | ({"reference"} if target is None else set())
    arguments = Arguments(given, horizon, varying, warm_start)
    if backend in ("daqp", "torch") and horizon * arguments.inputs > MOST_VARIABLES:
        raise ArgumentError(
            f'With backend="{backend}" the horizon times the number of inputs must be at most '
            f'{MOST_VARIABLES}; got {horizon * arguments.inputs}. Use backend="piqp".'
        )
    plain = backend in (None, "daqp") and warm_start is None and max_iterations is None

    def solve(*values: Array) -> Solved:
        problem, guess = arguments.flatten(values, kind.device if backend == "torch" else None)
        if plain and is_invariant(problem, horizon) and (quick := Invariant(problem, horizon)).solved:
            solution = quick.solution()
            return Solved(problem, quick, solution, solution.status.copy())
        rows = Rows(problem, horizon)
        arguments.check_guess(len(rows.later))
        stagewise = backend == "piqp" if backend else prefers_stagewise(problem, rows, batch_size(problem))
        condensed = Condensed(problem, rows, stagewise)
        solution = condensed.solve(problem, guess, max_iterations)
        if solution.status.any():
            warn(f"MPC was not solved. {explain(solution.status)}")
        return Solved(problem, condensed, solution, solution.status)

    if kind.numpy:
        flat = map(np.ascontiguousarray, solve(*arguments.values).solution)
        found = MPCSolution(*(value.reshape((*arguments.batch, *value.shape[1:])) for value in flat))
    else:
        found = solve_differentiably(Job(arguments.shapes, arguments.batch, solve), *arguments.values)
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
        kind = ArrayKind.of(A, B, x0, *options.values())
        with kind.gradients():
            found = solve_mpc(A, B, x0=x0, **{name: getattr(self, name) for name in self._options} | options)
        if kind.numpy and isinstance(found.u, Tensor):
            return MPCSolution(*(value.cpu().numpy() for value in found))
        return found


def _held(value: Array) -> nn.Parameter:
    return value if isinstance(value, nn.Parameter) else nn.Parameter(as_tensor(value, "soft"), False)
