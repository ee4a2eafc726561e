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


def with_a_model_each(values: list[torch.Tensor]) -> list[torch.Tensor]:
    """The same problems, with each entry of each one's A and B changed by about 1%."""
    A, B, *rest = values
    A, B = (
        value.detach() * (1 + 0.01 * torch.randn(len(rest[-1]), *value.shape).double()) for value in (A, B)
    )
    return [A.requires_grad_(), B.requires_grad_(), *rest]


def condense(A, B, Q, R, x0):
    """H and f, once for each distinct model, so that the QP layers see 60 variables and not 880."""
    responses, free = [B], [A @ (x0.T if A.ndim == 2 else x0[..., None])]
    for _ in range(HORIZON - 1):
        responses.append(A @ responses[-1])
        free.append(A @ free[-1])
    last, size = torch.cat(responses[::-1], -1), HORIZON * len(R)
    forced = torch.nn.functional.pad(last, (0, size)).unfold(-1, size, len(R))[..., :HORIZON, :].flip(-2)
    forced = forced.transpose(-3, -2)  # (..., step, state, variable)
    weighted = (Q @ forced).flatten(-3, -2).mT
    H, f = (
        weighted @ forced.flatten(-3, -2) + torch.block_diag(*[R] * HORIZON),
        weighted @ torch.cat(free, -2),
    )
    return (H + H.mT) / 2, f.T if A.ndim == 2 else f[..., 0]


def with_proxsuite() -> Callable:
    from proxsuite.torch.qplayer import QPFunction

    def solve(A, B, Q, R, x0):
        H, f = condense(A, B, Q, R, x0)
        ones, none = f.new_ones(f.shape[1]), f.new_zeros(0)
        U = QPFunction()(H.expand(len(f), -1, -1), f, none, none, torch.diag(ones), -ones, ones)[0]
        return U.unflatten(1, (HORIZON, -1))

    return solve


def with_qpth() -> Callable:
    from qpth.qp import QPFunction

    def solve(A, B, Q, R, x0):
        H, f = condense(A, B, Q, R, x0)
        G, none = torch.cat([torch.eye(f.shape[1]), -torch.eye(f.shape[1])]).double(), H.new_zeros(0)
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
    shared = {
        "proxsuite": with_proxsuite(),
        "qpth": with_qpth(),
        "cvxpylayers": with_cvxpylayers(3 * HORIZON),
        "mpc.pytorch": with_mpc_pytorch(),
    }
    for batch, values, target, rounds in (  # the first also warms the others up
        ("1", problem(1), 5, 8),
        ("128", problem(128), 15, 3),
        ("128, a model each", with_a_model_each(problem(128)), None, 2),
    ):
        solvers = shared if target else {name: shared[name] for name in ("proxsuite", "qpth")}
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
