"""The least cost of the manoeuvre, by iterative LQR on the true plant."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from koopnet.control import ClosedLoop
from koopnet.control.dynamics import Dynamics
from koopnet.errors import warn
from koopnet.experiments.pose.problem import PoseProblem
from koopnet.models import PlantModel
from koopnet.solvers.algebra import apply
from koopnet.solvers.riccati import riccati_step
from koopnet.systems import RigidBody

_FRACTIONS = torch.tensor([0.03, 0.1, 0.3, 0.5, 0.7, 0.85, 1.0], dtype=torch.float64)
_MOST_ITERATIONS, _TOLERANCE = 50, 1e-6


class _ModifiedPlant(PlantModel):
    system: RigidBody

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        return super().advance(x, self.system.wrench(x, u))


@torch.no_grad()
def optimum(problem: PoseProblem, guess: ClosedLoop) -> ClosedLoop:
    """The locally optimal flight near `guess`. Each is a batch of one."""
    best, least = guess, problem.outcome(guess)[0].item()
    for _ in range(_MOST_ITERATIONS):
        x = best.x[0, :-1]
        u = problem.body.modified_input(x, best.u[0])
        flights = problem.fly(partial(_corrected, x, u, *_correction(problem, x, u)), len(_FRACTIONS))
        cost, index = problem.outcome(flights)[0].min(0)
        if not cost < least * (1 - _TOLERANCE):
            return best
        best, least = ClosedLoop(flights.x[index, None], flights.u[index, None]), cost.item()
    warn(f"The search for the optimum was still improving after {_MOST_ITERATIONS} iterations.")
    return best


def _correction(problem: PoseProblem, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The change (T, m) of the inputs, and the gains (T, m, n), that are best for the linearised flight."""
    objective, n = problem.objective, x.shape[-1]
    step = Dynamics(_ModifiedPlant(problem.body, problem.data.dt)).step
    following, jacobian = step.linearise(x, u, u[:, :0], wrt=2)
    A, B = jacobian.tensor_split([n], -1)
    error = x - objective.aligned(x)
    offset = (
        following - objective.aligned(following) - apply(A[None], error[None])[0] - apply(B[None], u[None])[0]
    )
    A = pad(torch.cat([A, offset[..., None]], -1), (0, 0, 0, 1))  # the state is (error, 1)
    A[:, n, n] = 1
    B, Q, R = pad(B, (0, 0, 0, 1)), objective.Q(n + 1), objective.R()
    P, gains = torch.zeros_like(Q), []
    for k in reversed(range(len(x))):
        gain, P = riccati_step(A[k], B[k], Q, R, P)
        gains.append(gain)
    K = torch.stack(gains[::-1])
    return apply(K[None], pad(error, (0, 1), value=1)[None])[0] - u, K[..., :n]


def _corrected(path: Tensor, u: Tensor, change: Tensor, K: Tensor, step: int, x: Tensor) -> Tensor:
    return u[step] + _FRACTIONS[:, None] * change[step] + (x - path[step]) @ K[step].T
