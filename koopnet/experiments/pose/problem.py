"""What every part of a pose experiment shares: the body, its data, the cost and the manoeuvre."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.control import ClosedLoop, Controller, Objective, PoseController
from koopnet.control.loop import run_loop
from koopnet.control.objectives.named import Named
from koopnet.data import Trajectories
from koopnet.experiments.simulation import SimulationSettings, Splits, Spread
from koopnet.geometry import Signature
from koopnet.systems import RigidBody

_RUNAWAY = 100.0


class PoseCost(Objective):
    """The cost of each state and the modified input applied at it, from the start on. It takes wrenches."""

    def __init__(self, body: RigidBody, dt: float, weights: Named, input_weights: Named) -> None:
        super().__init__(body.modified_signature(dt), weights, input_weights)
        self.body = body

    def cost(self, x: Tensor, u: Tensor) -> Tensor:
        return super().cost(x.roll(1, -2), self.body.modified_input(x[..., :-1, :], u))


@dataclass(frozen=True)
class PoseProblem:
    """Bring a body to rest at the identity.

    Attributes:
        body: The plant.
        data: How to simulate it for fitting.
        objective: The cost.
        start: The manoeuvre's first state.
        spread: The half-widths of random starts.
        steps: The length of a flight.
    """

    body: RigidBody
    data: SimulationSettings
    objective: PoseCost
    start: Tensor
    spread: Spread
    steps: int

    @property
    def signature(self) -> Signature:
        """That of the models, whose input is the modified one."""
        return self.body.modified_signature(self.data.dt)

    @property
    def weights(self) -> tuple[list[float], list[float]]:
        """A controller's `weights` and `input_weights`."""
        return self.objective.weights.tolist(), self.objective.input_weights.tolist()

    def simulate(self, seed: int, spread: Spread | None = None) -> Splits:
        """Data with modified inputs, from starts within `spread` if not the usual ones."""
        settings = self.data if spread is None else self.data.model_copy(update={"start": spread})
        splits = []
        for data in settings.simulate(self.body, seed):
            x, wrench, _ = data.windows(settings.steps)
            splits.append(Trajectories(self.signature, x, self.body.modified_input(x[:, :-1], wrench)))
        return Splits(*splits)

    def physical(self, controller: Controller) -> PoseController:
        """A controller of the modified input, made one of the wrench."""
        return PoseController(controller, self.body.mass, self.body.inertia)

    @torch.no_grad()
    def fly(
        self,
        law: Callable[[int, Tensor], Tensor],
        count: int = 1,
        steps: int | None = None,
        starts: Tensor | None = None,
    ) -> ClosedLoop:
        """`count` flights from the manoeuvre's start, or from `starts`, under law(step, x) = modified inputs.

        The result holds wrenches. A flight that runs away is NaN from then on, and the others go on.
        """
        body, bound = self.body, _RUNAWAY * max(1.0, self.start.abs().max().item())
        x = (self.start[None] if starts is None else starts).repeat(count, 1)

        def wrench(step: int, x: Tensor) -> Tensor:
            x, lost = torch.where(x.isnan(), self.start, x), x.isnan().any(-1, keepdim=True)
            u = law(step, x)
            lost = lost | ~(torch.cat([x, u * self.data.dt], -1).abs() < bound).all(-1, keepdim=True)
            return body.wrench(x, u.masked_fill(lost, 0)).masked_fill(lost, torch.nan)

        def advance(x: Tensor, u: Tensor) -> Tensor:
            x, lost = torch.where(u[:, :1].isnan(), self.start, x), u[:, :1].isnan()
            path = body.simulate(x, u.nan_to_num()[:, None], self.data.dt, method="rk4")
            return path[:, -1].masked_fill(lost, torch.nan)

        return run_loop(wrench, advance, x, steps or self.steps)

    def outcome(self, flights: ClosedLoop) -> tuple[Tensor, Tensor]:
        """Each flight's cost, and the largest error of any part at each step. Infinite once it runs away."""
        errors = torch.stack(list(self.body.layout.errors(flights.x, self.objective.target).values())).amax(0)
        cost = self.objective.cost(*flights)
        return cost.nan_to_num(torch.inf, torch.inf), errors.nan_to_num(torch.inf, torch.inf)
