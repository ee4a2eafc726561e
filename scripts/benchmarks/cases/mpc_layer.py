"""MPC forward and backward: the satellite's linear model of 41 observables, under torque limits.

Every solver gets the torque in units of its limit, and returns gradients to A, B, Q, R and the starts.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from cases._satellite import TORQUE, starts_and_torques
from harness import Growth, Row, measure, measure_in_turn

import koopnet
from koopnet.control import solve_mpc

HORIZON = 20


def problem(batch: int) -> list[torch.Tensor]:
    """A, B, Q, R and x0, as the shipped detumbling controller has them."""
    controller = koopnet.load("attitude-detumble")
    model, objective = controller.model, controller.objective
    x0 = torch.from_numpy(starts_and_torques(batch, 1)[0])
    z0 = model.lift(x0 * model.layout.signs(x0))
    values = (model.A, model.B * TORQUE, objective.Q(len(model.A)) * 1e4, objective.R() * 1e4 * TORQUE**2, z0)
    return [value.detach().clone().requires_grad_() for value in values]


def forward_and_backward(solve: Callable, values: list[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    u = solve(*values)
    return u.detach(), *torch.autograd.grad((u - 0.3).square().sum(), values)


def ours(A, B, Q, R, x0, horizon=HORIZON):
    return solve_mpc(A, B, Q, R, x0, horizon, -1.0, 1.0).u


def condense(A, B, Q, R, x0):
    """H and f, once for the batch, so that the QP layers see 60 variables and not 880."""
    forced, free, H, F = B.new_zeros(len(A), 0), A, torch.block_diag(*[R] * HORIZON), 0
    for _ in range(HORIZON):
        forced = torch.cat([A @ forced, B], 1)
        response = torch.nn.functional.pad(forced, (0, len(H) - forced.shape[1]))
        weighted = response.T @ Q
        H, F, free = H + weighted @ response, F + weighted @ free, A @ free
    return (H + H.T) / 2, x0 @ F.T


def with_qpth() -> Callable:
    from qpth.qp import QPFunction

    def solve(A, B, Q, R, x0):
        H, f = condense(A, B, Q, R, x0)
        G, none = torch.cat([torch.eye(len(H)), -torch.eye(len(H))]).double(), H.new_zeros(0)
        layer = QPFunction(verbose=-1, check_Q_spd=False)
        return layer(H.expand(len(f), -1, -1), f, G, H.new_ones(len(G)), none, none).unflatten(
            1, (HORIZON, -1)
        )

    return solve


def with_cvxpylayers(size: int) -> Callable:
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    U, root, linear = cvxpy.Variable(size), cvxpy.Parameter((size, size)), cvxpy.Parameter(size)
    qp = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(root @ U) / 2 + linear @ U), [U >= -1, U <= 1])
    layer = CvxpyLayer(qp, [root, linear], [U])

    def solve(A, B, Q, R, x0):
        H, f = condense(A, B, Q, R, x0)
        options = {"solve_method": "Clarabel", "n_jobs_forward": 1, "n_jobs_backward": 1}
        return layer(torch.linalg.cholesky(H).T, f, solver_args=options)[0].unflatten(1, (HORIZON, -1))

    return solve


def with_mpc_pytorch() -> Callable:
    from mpc import mpc

    def solve(A, B, Q, R, x0):
        (n, m), batch = B.shape, len(x0)
        C = torch.block_diag(Q, R).expand(HORIZON + 1, batch, -1, -1)  # its last input has no effect
        F = torch.cat([A, B], 1).expand(HORIZON, batch, -1, -1)
        layer = mpc.MPC(
            n,
            m,
            HORIZON + 1,
            -1.0,
            1.0,
            lqr_iter=20,
            verbose=-1,
            exit_unconverged=False,
            detach_unconverged=False,
        )
        _, u, _ = layer(x0, mpc.QuadCost(C, C.new_zeros(C.shape[:-1])), mpc.LinDx(F, None))
        return u[:-1].transpose(0, 1)

    return solve


def rows() -> Iterator[Row | Growth]:
    warnings.simplefilter("ignore")
    solvers = {
        "qpth": with_qpth(),
        "cvxpylayers": with_cvxpylayers(3 * HORIZON),
        "mpc.pytorch": with_mpc_pytorch(),
    }
    for batch, target, rounds in ((1, 10, 8), (128, 100, 4)):  # the first also warms the second up
        values = problem(batch)
        calls = {name: partial(forward_and_backward, solve, values) for name, solve in solvers.items()}
        (u, _, on_B, *_), theirs = forward_and_backward(ours, values), calls["qpth"]()
        peers = measure_in_turn({"koopnet": partial(forward_and_backward, ours, values), **calls}, rounds)
        gap = (u - theirs[0]).abs().max().item()
        gradient_gap = ((on_B - theirs[2]).norm() / on_B.norm()).item()
        active = np.mean(u.abs().numpy() > 1 - 1e-9)
        yield Row(
            f"MPC forward and backward, batch {batch}",
            peers.pop("koopnet"),
            peers,
            target,
            f"inputs {gap:.0e} and gradient {gradient_gap:.0e} from qpth's; {active:.0%} of limits active",
            gap < 1e-4 and gradient_gap < 1e-2,
        )

    def timed(batch: int, horizon: int):
        return measure(
            partial(forward_and_backward, partial(ours, horizon=horizon), problem(batch)), 0.5, memory=True
        )

    base = timed(128, HORIZON)
    yield Growth("MPC forward and backward, batch 128", "batch", base, timed(1280, HORIZON))
    yield Growth("MPC forward and backward, batch 128", "horizon", base, timed(128, 10 * HORIZON))
