"""A bilinear Koopman model of a mechanical system's velocities, with exact kinematics."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from koopnet._arrays import check_count
from koopnet._registry import register
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.models._ridges import RIDGES
from koopnet.models._transitions import transitions, warn_if_unexcited
from koopnet.models.base import Model
from koopnet.models.kinematics import Kinematics
from koopnet.models.least_squares import LeastSquares
from koopnet.models.scoring import choose_mode, relative_errors, scoring_windows
from koopnet.observables import Observables
from koopnet.observables.base import MOST_OBSERVABLES


@register("second-order")
class SecondOrderModel(Model):
    """v⁺ = v + A φ(x) + Σ u_i N_i ψ(x), and the positions move at the mean of v and v⁺.

    These are the velocities' rows of a bilinear Koopman model that lifts at every step. Nothing is added to
    the dictionaries, so if φ is zero at rest, rest is an exact equilibrium. Both are read half a step ahead.

    Args:
        signature: The state layout, input names and step.
        velocities: The parts that are the derivatives of all the others, in those others' order.
        drift: φ.
        gains: ψ.

    Attributes:
        K: [A N_1 ... N_m], the only parameter beside the dictionaries'.
    """

    def __init__(
        self, signature: Signature, velocities: Sequence[str], drift: Observables, gains: Observables
    ) -> None:
        super().__init__(signature)
        if not all(isinstance(each, Observables) and each.layout == self.layout for each in (drift, gains)):
            raise ArgumentError("drift and gains must be Observables built on the signature's state layout.")
        self.kinematics, self.drift, self.gains = Kinematics(self.layout, velocities), drift, gains
        regressors = len(drift.names) + len(signature.inputs) * len(gains.names)
        check_count(regressors, "The size of drift plus gains times the inputs", most=MOST_OBSERVABLES)
        self.K = nn.Parameter(torch.zeros(self.kinematics.size, regressors, dtype=torch.float64))

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        drift, gains = self._lift(x)
        A, N = self.K.tensor_split([drift.shape[-1]], -1)
        B = (gains @ N.reshape(-1, gains.shape[-1]).T).unflatten(-1, (len(N), u.shape[-1]))
        change, velocity = drift @ A.T + (B * u.unsqueeze(-2)).sum(-1), self.kinematics.velocity(x)
        return self.kinematics.moved(x, (velocity + change / 2) * self.dt, velocity + change)

    @torch.no_grad()
    def fit(self, train: Trajectories, validation: Trajectories | None = None) -> Self:
        """Fit in closed form. Rollouts on `validation` choose the ridge, which is otherwise negligible."""
        self.check_data(train, validation)
        warn_if_unexcited(train)
        self.info, problem = {}, LeastSquares(self.K.shape[1], len(self.K))
        for dictionary in (self.drift, self.gains):
            dictionary.calibrate(train.x.to(self._like))
        for x, u, following in transitions(train, lambda x: x.to(self._like)):
            self.note_range(x, u)
            drift, gains = self._lift(x)
            regressors = torch.cat([drift, (u.unsqueeze(-1) * gains.unsqueeze(-2)).flatten(-2)], -1)
            problem.add(regressors, self.kinematics.velocity(following - x))
        windows, errors = None if validation is None else scoring_windows(validation), {}
        for ridge in RIDGES if windows else ():
            self.K.copy_(problem.solve(ridge))
            errors[ridge] = relative_errors(self, windows)[self.mode]
        least = min(errors.values(), default=math.inf)
        ridge = next((ridge for ridge, error in errors.items() if error <= 1.01 * least), RIDGES[-1])
        self.K.copy_(problem.solve(ridge))
        self.info["fit"] = {
            "ridge": ridge,
            "rank": problem.rank,
            "regressors": problem.regressors,
            "transitions": problem.rows,
        }
        self.info["unread"] = self._unread(train.x[0].to(self._like))
        if windows:
            choose_mode(self, windows)
        return self

    @property
    def invariant_to(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.info.get("unread", ()))

    def _lift(self, x: Tensor) -> tuple[Tensor, Tensor]:
        velocity = self.kinematics.velocity(x)
        halfway = self.kinematics.moved(x, velocity * (self.dt / 2), velocity)
        return self.drift(halfway), self.gains(halfway)

    def _unread(self, x: Tensor) -> list[str]:
        """The errors of those positions that neither dictionary reads: a NaN there reaches no observable."""
        names = []
        for part in self.kinematics.positions:
            spoiled = x.clone()
            spoiled[self.layout.slices[part.name]] = math.nan
            if torch.cat([self.drift(spoiled), self.gains(spoiled)]).isfinite().all():
                names += StateLayout([part]).error_units
        return names
