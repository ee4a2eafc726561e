"""A linear Koopman model whose latent state is a learned, nonlinear function of the recent past."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from koopnet._arrays import check_count
from koopnet._networks import Standardise, feed_forward
from koopnet._registry import register
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.models.delay_line import DelayLine
from koopnet.models.families.koopman.model import KoopmanModel
from koopnet.models.fitting.scoring import choose_mode, scoring_windows
from koopnet.models.fitting.transitions import warn_if_unexcited
from koopnet.models.latent.model import is_plain
from koopnet.models.latent.multistep import MultiStepFit, Predictor
from koopnet.observables import Observables

_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_MOST_WINDOWS = 24_000
_BATCH = 256
_CHECK_EVERY = 50
_WORTH = 0.97
_OUTLYING = 3.0  # times the median error of a window
_SLOW_GROWTH = 1.5  # over a horizon; the fit can hardly tell less from none


class _Encoder(Observables):
    """The constant, and the latent state: a linear map of the state plus a network of it."""

    def __init__(self, layout: StateLayout, order: int, hidden: Sequence[int]) -> None:
        super().__init__(layout, ["1", *(f"latent[{i}]" for i in range(order))])
        self.standardise = Standardise(layout.size)
        self.linear = nn.Linear(layout.size, order, dtype=torch.float64)
        self.network = feed_forward(layout.size, hidden, order, "silu")

    def forward(self, x: Tensor) -> Tensor:
        seen = self.standardise(x)
        return torch.cat([torch.ones_like(x[..., :1]), self.linear(seen) + self.network(seen)], -1)


@register("deep-koopman")
class DeepKoopmanModel(KoopmanModel):
    """A network encodes the state and its delays once. From there, the prediction is linear.

    Build it on `with_delays(signature, delays)`, and wrap it in a `DelayModel`. The response to the inputs is
    fitted before the network is, so that the network cannot take over what the inputs explain.

    Args:
        signature: Plain states and their delays, the inputs' names and the step.
        order: The number of latent states.
        hidden: The widths of the network's layers.
    """

    modes = ("once",)  # type: ignore[assignment]
    mutable_arguments = ()
    observables: _Encoder

    def __init__(self, signature: Signature, order: int = 12, hidden: Sequence[int] = (64, 64)) -> None:
        check_count(order, "order", most=256)
        check_count(len(hidden), "The number of hidden layers")
        if not is_plain(signature.layout.present()):
            raise ArgumentError(
                "A DeepKoopmanModel takes no attitude or angle. Use a StructuredModel for those."
            )
        super().__init__(signature, _Encoder(signature.layout, order, hidden), mode="once")
        self.order = order

    @torch.no_grad()
    def fit(  # type: ignore[override]
        self,
        train: Trajectories,
        validation: Trajectories | None = None,
        *,
        horizon: int = 50,
        steps: int = 1200,
    ) -> Self:
        """Minimise the error over a horizon: subspace identification, L-BFGS, and then Adam on the network.

        Args:
            train: The data to fit.
            validation: Data that stops the network's training, or leaves the network out if it does not help.
            horizon: The steps ahead to predict.
            steps: Those of Adam.
        """
        self.check_data(train, validation)
        check_count(horizon, "horizon", least=2)
        check_count(steps, "steps", least=0)
        warn_if_unexcited(train)
        scaling = _Scaling(train, horizon)
        self.observables.standardise.load_state_dict(scaling.states.state_dict())
        fitted, held_out = scaling.rows(train), scaling.rows(validation or train)
        weights = _rarity(fitted, horizon)
        predictor = _linear_predictor(fitted, weights, held_out, self.order, horizon)
        self.observables.linear.weight.copy_(predictor.E[:, :-1] @ scaling.whitening(1e-8).T)
        self.observables.linear.bias.copy_(predictor.E[:, -1])
        used = self._fit_network(predictor, scaling, fitted, held_out, steps)
        self._assemble(predictor, scaling)
        self.info = {
            "fit": {"order": self.order, "network": used, "episodes_too_short": train.too_short(horizon)}
        }
        self.note_range(train.x, train.u[train.starts(1)])
        if validation is not None:
            choose_mode(self, scoring_windows(validation, horizon))
        return self

    def _fit_network(
        self,
        predictor: Predictor,
        scaling: "_Scaling",
        fitted: Sequence[Tensor],
        held_out: Sequence[Tensor],
        steps: int,
    ) -> bool:
        """Regress the start that would have cancelled each window's error. Returns whether that helped."""
        directions, sizes, back = torch.linalg.svd(
            predictor.responses(scaling.horizon)[0], full_matrices=False
        )
        directions = directions * (sizes > 1e-6 * sizes[0])
        errors = [predictor.errors(*rows) for rows in (fitted, held_out)]
        spread = (errors[0] @ directions).std() + 1e-300
        targets, checks = ((own @ directions / spread).float() for own in errors)
        damping = (scaling.variances + 1e-8).sqrt() / (scaling.variances + 1e-2).sqrt()
        seen, unseen = ((rows[0][:, :-1] * damping).float() for rows in (fitted, held_out))
        layers: Any = self.observables.network
        network = feed_forward(
            seen.shape[1], [layer.out_features for layer in layers[:-1:2]], len(sizes), "silu"
        )
        total = errors[1].square().sum() / spread**2
        least = checks.square().sum() - (1 - _WORTH**2) * total
        trained: Any = _trained(network.float(), seen, targets, unseen, checks, steps, float(least))
        if trained is None:
            layers[-1].weight.zero_()
            layers[-1].bias.zero_()
            return False
        trained.double()
        to_latent = back.T * torch.where(sizes > 1e-6 * sizes[0], spread / sizes, 0.0)
        trained[0].weight.copy_(trained[0].weight @ scaling.whitening(1e-2).T)
        trained[-1].weight.data, trained[-1].bias.data = (
            to_latent @ trained[-1].weight,
            to_latent @ trained[-1].bias,
        )
        layers.load_state_dict(trained.state_dict())
        return True

    def _assemble(self, predictor: Predictor, scaling: "_Scaling") -> None:
        """K, on (x, delays, 1, latent state, u)."""
        p, size, m = len(scaling.moves), self.layout.size, len(self.signature.inputs)
        B = predictor.B / scaling.inputs.scale
        driven = torch.cat([-(B @ scaling.inputs.mean)[:, None], torch.eye(self.order).to(B), B], 1)
        self.K.zero_()
        self.K[:p, size:] = scaling.moves[:, None] * predictor.C @ driven
        self.K[:p, size] += scaling.states.mean[:p]
        self.K[size, size] = 1
        self.K[size + 1 :, size:] = predictor.A @ driven
        if size > p:
            line, basis = DelayLine(self.signature), torch.eye(self.K.shape[1]).to(B)
            s, u = basis[:, :size], basis[:, len(basis) - m :]
            self.K[p:size] = line.shifted(line.taps(s), line.signals(s, u)).flatten(1).T


def lags_for(
    train: Trajectories, validation: Trajectories, horizon: int, longest: int, inputs: int
) -> list[int] | None:
    """Lags of up to `longest` steps for a `DeepKoopmanModel` of so many inputs, or None if it is unsuited."""
    width = train.x.shape[1] + inputs
    if not is_plain(train.signature.layout) or len(train.x) < 2000 or horizon < 5 or horizon * width > 600:
        return None
    room = min(int(data.lengths.median()) for data in (train, validation)) - horizon
    return [lag for lag in _LAGS[: 100 // width] if lag <= min(longest, room / 2)] if room > 0 else None


class _Scaling:
    """Whitens the starts, standardises the inputs, and scales each output by its moves in a horizon."""

    def __init__(self, train: Trajectories, horizon: int) -> None:
        self.horizon, self._outputs = horizon, train.signature.layout.present().size
        self.states, self.inputs = Standardise(train.x.shape[1]), Standardise(train.u.shape[1])
        self.states.calibrate(train.x)
        if train.signature.inputs:
            self.inputs.calibrate(train.u[train.starts(1)])
        variances, self._axes = torch.linalg.eigh(torch.atleast_2d(self.states(train.x).T.cov()))
        self.variances = variances.clamp(min=0)
        _, _, y = self._windows(train)
        moves = (y - y[:, :1]).square().mean((0, 1)).sqrt()
        self.moves = torch.where(moves > 0, moves, 1.0)

    def whitening(self, floor: float) -> Tensor:
        """From standardised states to uncorrelated ones. A variance below `floor` stays small."""
        return self._axes / (self.variances + floor).sqrt()

    def _windows(self, data: Trajectories) -> tuple[Tensor, Tensor, Tensor]:
        starts = data.starts(self.horizon)
        starts = starts[:: -(-len(starts) // _MOST_WINDOWS)]
        rows = starts[:, None] + torch.arange(self.horizon)
        return data.x[starts], data.u[rows], data.x[:, : self._outputs][rows + 1]

    def rows(self, data: Trajectories) -> tuple[Tensor, Tensor, Tensor]:
        """The windows as `MultiStepFit` takes them."""
        s, u, y = self._windows(data)
        s = nn.functional.pad(self.states(s) @ self.whitening(1e-8), (0, 1), value=1.0)
        return s, self.inputs(u).flatten(1), ((y - self.states.mean[: self._outputs]) / self.moves).flatten(1)


def _rarity(windows: Sequence[Tensor], horizon: int) -> Tensor:
    """Weights (N, 1) of mean 1 that make operating regions count alike, however rarely each is seen."""
    points = torch.cat([rows[:, : rows.shape[1] // horizon] for rows in windows[1:]], 1)
    points = (points - points.mean(0)) / (points.std(0) + 1e-12)
    density = (
        (-torch.cdist(points, points[:: -(-len(points) // 400)]).square() / 2).exp().mean(1, keepdim=True)
    )
    weights = 1 / density.clamp(min=density.median() / 4 + 1e-300)
    return weights / weights.mean()


def _linear_predictor(
    fitted: Sequence[Tensor], weights: Tensor, held_out: Sequence[Tensor], order: int, horizon: int
) -> Predictor:
    """By reweighted least squares, so that a few violent windows do not outweigh all the rest."""
    problem = MultiStepFit([weights.sqrt() * rows for rows in fitted], horizon)
    predictor = problem.improved(problem.subspace(order), 150)
    for _ in range(3):
        sizes = predictor.errors(*fitted).norm(dim=1, keepdim=True) + 1e-300
        trust = (_OUTLYING * sizes.median() / sizes).clamp(max=1)
        problem = MultiStepFit([weights.sqrt() * trust * rows for rows in fitted], horizon)
        predictor = problem.improved(predictor, 40)
    if 1 < torch.linalg.eigvals(predictor.A).abs().max() ** horizon < _SLOW_GROWTH:
        stable = problem.improved(predictor, 80, stable=True)
        errors = [own.errors(*held_out).norm() for own in (predictor, stable)]
        return stable if _WORTH * errors[1] < errors[0] else predictor
    return predictor


def _trained(
    network: nn.Module, x: Tensor, y: Tensor, x_check: Tensor, y_check: Tensor, steps: int, least: float
) -> nn.Module | None:
    """The network at its lowest squared error on the checks, if that is below `least`."""
    optimiser, best = torch.optim.AdamW(network.parameters(), 1e-2, weight_decay=0.1, foreach=True), None
    for step in range(1, steps + 1):
        optimiser.param_groups[0]["lr"] = 1e-2 * min(10 * step / steps, 1.01 - step / steps)
        rows = torch.randint(len(x), (_BATCH,))
        with torch.enable_grad():
            optimiser.zero_grad()
            (network(x[rows]) - y[rows]).norm(dim=1).mean().backward()
        optimiser.step()
        if (step % _CHECK_EVERY == 0 or step == steps) and (
            error := (network(x_check) - y_check).square().sum()
        ) < least:
            best, least = copy.deepcopy(network), float(error)
    return best
