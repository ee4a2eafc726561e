"""A bilinear Koopman model of a mechanical system's velocities, with exact kinematics."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from koopnet._arrays import check_count
from koopnet._batches import outer
from koopnet._registry import register
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.models.base import Model
from koopnet.models.families.kinematics import Kinematics
from koopnet.models.fitting.least_squares import LeastSquares
from koopnet.models.fitting.ridges import choose_ridge, ridges_of
from koopnet.models.fitting.scoring import choose_mode, scoring_windows
from koopnet.models.fitting.transitions import transitions, warn_if_unexcited
from koopnet.observables import Observables
from koopnet.observables.base import MOST_OBSERVABLES

_SCALING_ROWS = 2000


@register("second-order")
class SecondOrderModel(Model):
    """v⁺ = v + A φ(x) + Σ u_i N_i ψ(x), and the positions move at the mean of v and v⁺.

    These are the velocities' rows of a bilinear Koopman model that lifts at every step. Nothing is added to
    the dictionaries, so if φ is zero at rest, rest is an exact equilibrium. Both read the positions half a
    step ahead. Learned observables have no weight until training, which starts from the fit of the others.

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

    def _has_initial_weights(self) -> bool:
        return not self.K.any()

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        drift, gains = self._lift(x)
        A, N = self.K.tensor_split([drift.shape[-1]], -1)
        B = (gains @ N.reshape(-1, gains.shape[-1]).T).unflatten(-1, (len(N), u.shape[-1]))
        change, velocity = drift @ A.T + (B * u.unsqueeze(-2)).sum(-1), self.kinematics.velocity(x)
        return self.kinematics.moved(x, (velocity + change / 2) * self.dt, velocity + change)

    @torch.no_grad()
    def fit(
        self,
        train: Trajectories,
        validation: Trajectories | None = None,
        *,
        ridge: float | Sequence[float] | None = None,
    ) -> Self:
        """Fit one step in closed form. `ridge` is as for `KoopmanModel.fit`."""
        self.check_data(train, validation)
        ridges = ridges_of(ridge, validation)
        windows = None if validation is None else scoring_windows(validation)
        warn_if_unexcited(train)
        self.info = {}
        for dictionary in (self.drift, self.gains):
            dictionary.calibrate(train.x.to(self._like))
        fixed = self._fixed(train.x[0].to(self._like), train.u[0].to(self._like))
        problem = LeastSquares(len(fixed), len(self.K))
        for x, u, following in transitions(train, lambda x: x.to(self._like)):
            self.note_range(x, u)
            problem.add(self._regressors(x, u)[:, fixed], self.kinematics.velocity(following - x))
        assign = partial(self.K.zero_().index_copy_, 1, fixed)
        self.info["fit"] = choose_ridge(self, problem, assign, ridges, windows)
        self.info["unread"] = self._unread(train.x[0].to(self._like))
        if windows is not None:
            choose_mode(self, windows)
        return self

    @contextmanager
    def conditioned(self, train: Trajectories) -> Iterator[None]:
        """Scale K entry by entry. Whitening would not last, as learned observables move far in training."""
        self.check_data(train)
        with torch.no_grad():
            rows = train.starts(1)  # drawn at random, as a stride could land on every episode's start
            rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:_SCALING_ROWS]]
            x, u, following = (t.to(self._like) for t in (train.x[rows], train.u[rows], train.x[rows + 1]))
            regressors = self._regressors(x, u)
            missed = (self.kinematics.velocity(following - x) - regressors @ self.K.T).norm(dim=0)
            sizes = regressors.norm(dim=0) * math.sqrt(self.K.shape[1])
            scale = missed[:, None] / sizes.where(sizes > 0, math.inf)
        parametrize.register_parametrization(self, "K", _Scaled(self.K.detach().clone(), scale))
        try:
            yield
        finally:
            parametrize.remove_parametrizations(self, "K")

    @property
    def invariant_to(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.info.get("unread", ()))

    def _lift(self, x: Tensor) -> tuple[Tensor, Tensor]:
        velocity = self.kinematics.velocity(x)
        halfway = self.kinematics.moved(x, velocity * (self.dt / 2), velocity)
        return self.drift(halfway), self.gains(halfway)

    def _regressors(self, x: Tensor, u: Tensor) -> Tensor:
        drift, gains = self._lift(x)
        return torch.cat([drift, outer(u, gains)], -1)

    def _fixed(self, x: Tensor, u: Tensor) -> Tensor:
        """The columns of K whose observables have no parameters: NaN in those leaves them finite."""
        spoiled = copy.deepcopy(self)
        for parameter in spoiled.parameters():
            parameter.fill_(math.nan)
        fixed = (spoiled._regressors(x, u).isnan() == self._regressors(x, u).isnan()).nonzero()[:, 0]
        if not len(fixed):
            raise ArgumentError(
                "Every observable is learned, so there is nothing to fit. Add a constant to gains."
            )
        return fixed

    def _unread(self, x: Tensor) -> list[str]:
        """The errors of those positions that neither dictionary reads: a NaN there reaches no observable."""
        names: list[str] = []
        for part in self.kinematics.positions:
            spoiled = x.clone()
            spoiled[self.layout.slices[part.name]] = math.nan
            if torch.cat([self.drift(spoiled), self.gains(spoiled)]).isfinite().all():
                names += StateLayout([part]).error_units
        return names


class _Scaled(nn.Module):
    """K = start + scale ∘ Θ."""

    start: Tensor
    scale: Tensor

    def __init__(self, start: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("start", start, persistent=False)
        self.register_buffer("scale", scale, persistent=False)

    def forward(self, theta: Tensor) -> Tensor:
        return self.start + self.scale * theta

    def right_inverse(self, start: Tensor) -> Tensor:
        return torch.zeros_like(start)
