"""A Koopman model for logs: lifted at every step, with the layout's kinematics and symmetries built in."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Self

import torch
from torch import Tensor, nn

from koopnet._arrays import check_count
from koopnet._batches import outer
from koopnet._networks import Standardise, feed_forward
from koopnet._registry import register
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature
from koopnet.models.base import Model
from koopnet.models.delay_line import DelayLine
from koopnet.models.families.body import BodyFrame, View
from koopnet.models.fitting.conditioning import whitened
from koopnet.models.fitting.least_squares import LeastSquares
from koopnet.models.fitting.ridges import choose_ridge, ridges_of
from koopnet.models.fitting.scoring import choose_mode, scoring_windows
from koopnet.models.fitting.stepwise import few_terms
from koopnet.models.fitting.transitions import transitions, warn_if_unexcited
from koopnet.models.ranges import widened
from koopnet.observables import Encoder, Observables, Polynomial, RandomFourier
from koopnet.observables.base import check_size

_MARGIN = 0.25
_LINEAR_MARGIN = 3.0
_WINDOWS = 4096
_MOST_PAIRED = 24
_NETWORK_OUTPUTS = 32


@register("structured")
class StructuredModel(Model):
    """A step is exact kinematics plus K z, where z lifts the state, input and delays in the body frame.

    z holds 1 and the signals themselves, and then the nonlinear observables that are asked for. So that
    nothing runs away, those read signals that saturate a quarter of their range beyond the training data, and
    the signals themselves saturate three times their range beyond it.

    Args:
        signature: The state layout, input names and step. It may come from `with_delays`.
        degree: Of the monomials in the present signals.
        fourier: The number of random Fourier features.
        encoder: The number of learned observables. Their weights are zero until training.
        symmetric: Make it the same at every position, and at every heading about the reference z axis.
        anchored: Reduce overfitting to a flying body's training trajectories. The translational dynamics are
            fitted by sparse quadratic regression and then frozen, since training would bend them to hide
            errors of attitude. Half of each batch trains without the encoder, so that the remaining terms
            are a good model where the encoder has seen no data.
        course_units: The width of a network that corrects what an anchored model freezes. It reads only the
            attitude and the velocity, which are too few signals to recognise a training path by.

    Attributes:
        names: One name per component of z, the learned ones aside.
    """

    bounds: Tensor
    linear_bounds: Tensor
    input_bounds: Tensor
    error_scale: Tensor
    pairs: Tensor

    def __init__(
        self,
        signature: Signature,
        degree: int = 2,
        fourier: int = 0,
        encoder: int = 0,
        symmetric: bool = True,
        anchored: bool = False,
        course_units: int = 0,
    ) -> None:
        super().__init__(signature)
        check_count(degree, "degree")
        check_count(fourier, "fourier", least=0)
        check_count(encoder, "encoder", least=0)
        check_count(course_units, "course_units", least=0)
        self.body = BodyFrame(DelayLine(signature), symmetric)
        signals, self.invariant_to = self.body.signals, self.body.unread
        fixed: list[Observables] = [Polynomial(signals, degree, ["now"], min_degree=2)] if degree > 1 else []
        fixed += [RandomFourier(signals, fourier)] if fourier else []
        self.names = ("1", *signals.labels, *(name for each in fixed for name in each.names))
        check_size(len(self.names))
        self.standardise, self.fixed = Standardise(signals.size), nn.ModuleList(fixed)
        self.encoder = Encoder(signals, encoder, [encoder], activation="silu") if encoder else None
        self.K = nn.Parameter(torch.zeros(self.body.size, len(self.names), dtype=torch.float64))
        self.K_learned = nn.Parameter(self.K.new_zeros(self.body.size, encoder))
        everything = self.K.new_tensor([[-torch.inf], [torch.inf]])
        self.register_buffer("bounds", everything.repeat(1, signals.size))
        self.register_buffer("linear_bounds", self.bounds.clone())
        self.register_buffer("input_bounds", everything.repeat(1, len(signature.inputs)))
        self.register_buffer("error_scale", self.K.new_ones(self.body.size))
        self.anchored, self._now = anchored, signals.slices["now"].stop
        self._paired = self._now if anchored and self._now <= _MOST_PAIRED else 0
        self.register_buffer("pairs", self.K.new_zeros(self.body.size, self._paired, self._paired))
        self._free = torch.tensor(
            [not anchored or kind not in ("position", "velocity", "quaternion") for kind in self.body.kinds]
        )
        if not self._free.any():
            raise ArgumentError(
                "An anchored model needs a rate or a plain state to train. Leave anchored out."
            )
        if course_units and not (anchored and self.body.course):
            raise ArgumentError(
                "course_units is for an anchored model with an attitude or a velocity. Leave it out."
            )
        self.course = _Course(self.body, course_units) if course_units else None

    def _lift(self, now: View) -> tuple[Tensor, Tensor]:
        """z without its learned part, and the saturated signals."""
        signals = self.standardise(self.body.observe(now)).clamp(*self.linear_bounds)
        saturated = signals.clamp(*self.bounds)
        constant = torch.ones_like(signals[..., :1])
        return torch.cat([constant, signals, *(each(saturated) for each in self.fixed)], -1), saturated

    def _features(self, x: Tensor, u: Tensor) -> Tensor:
        u = u.to(x)
        return self.body.observe(self.body.view(self.steady_state(x, u), u))[..., : self._now]

    def _products(self, saturated: Tensor) -> Tensor:
        now = saturated[..., : self._paired]
        return outer(now, now)

    def _has_initial_weights(self) -> bool:
        return not self.K.any()

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        now = self.body.view(x, u.clamp(*self.input_bounds))
        z, saturated = self._lift(now)
        change = z @ self.K.T
        if self._paired:
            change = change + self._products(saturated) @ self.pairs.flatten(1).T
        if self.encoder is not None:
            change = change + (self.encoder(saturated) @ self.K_learned.T) * self.error_scale
        if self.course is not None:
            change = change + self.course(saturated)
        return self.body.moved(now, change)

    def step(self, x: Tensor, u: Tensor) -> Tensor:
        return self.advance(x, u)  # which is on the manifold, and the same for q and -q

    @torch.no_grad()
    def fit(
        self,
        train: Trajectories,
        validation: Trajectories | None = None,
        *,
        ridge: float | Sequence[float] | None = None,
        horizon: int | None = None,
    ) -> Self:
        """Fit one step in closed form. The options are those of `KoopmanModel.fit`."""
        self.check_data(train, validation)
        ridges = ridges_of(ridge, validation, horizon)
        windows = None if validation is None else scoring_windows(validation, horizon)
        warn_if_unexcited(train)
        self.info = {}
        self._calibrate(train)
        problem = self._least_squares(train)
        self.K_learned.zero_()
        if self.course is not None:
            self.course.reset(self.K.new_zeros(()))
        rows, law = self._fit_translation(train, horizon)
        self.info["fit"] = choose_ridge(
            self, problem, lambda K: self.K.copy_(K).index_copy_(0, rows, law), ridges, windows
        )
        self.error_scale.copy_(problem.residuals(self.K) * self._free)
        if self.course is not None:
            self.course.reset(problem.residuals(self.K) * ~self._free)
        if windows is not None:
            choose_mode(self, windows)
        return self

    def _fit_translation(self, train: Trajectories, horizon: int | None) -> tuple[Tensor, Tensor]:
        """Set `pairs`, and return the rows of K that get a law of few terms, with their weights.

        The fit is to means over whole windows, in which a term counts for what it adds to a forecast.
        """
        kinds = ("position", "velocity") if self.anchored else ()
        rows = self.K.new_tensor([kind in kinds for kind in self.body.kinds]).nonzero()[:, 0]
        law, linear = self.K.new_zeros(len(rows), len(self.names)), 1 + self._now
        if len(rows):
            windows, means = scoring_windows(train, horizon, most=_WINDOWS), []
            for x, u in zip(*(each.to(self._like).split(64) for each in windows[:2]), strict=True):
                now = self.body.view(x[:, :-1], u)
                z, saturated = self._lift(now)
                terms = torch.cat([z[..., :linear], self._products(saturated)], -1)
                change = self.body.change(x[:, :-1], x[:, 1:], now.frame)
                means.append((terms.mean(1), change[..., rows].mean(1)))
            columns, targets = (
                torch.cat(pieces).cpu().double().numpy() for pieces in zip(*means, strict=True)
            )
            weights = torch.from_numpy(few_terms(columns, targets)).to(law)
            law[:, :linear], self.pairs.flatten(1)[rows] = weights.tensor_split([linear], 1)
        return rows, law

    def _calibrate(self, train: Trajectories) -> None:
        x, u = (values[train.starts(1)].to(self._like) for values in (train.x, train.u))
        self.note_range(x, u)
        signals = self.body.observe(self.body.view(x, u))
        self.standardise.calibrate(signals)
        self.bounds.copy_(widened(self.standardise(signals), _MARGIN))
        self.linear_bounds.copy_(widened(self.standardise(signals), _LINEAR_MARGIN))
        self.input_bounds.copy_(widened(u, _LINEAR_MARGIN))

    def _least_squares(self, train: Trajectories) -> LeastSquares:
        problem = LeastSquares(len(self.names), self.body.size)
        for x, u, following in transitions(train, lambda x: x.to(self._like)):
            now = self.body.view(x, u)
            problem.add(self._lift(now)[0], self.body.change(x, following, now.frame))
        return problem

    @contextmanager
    def conditioned(self, train: Trajectories) -> Iterator[None]:
        self.check_data(train)
        with ExitStack() as stack:
            stack.enter_context(whitened(self, self._least_squares(train), free=self._free))
            if self.anchored and self.encoder is not None:
                stack.enter_context(self.encoder.register_forward_hook(_drop_every_other_row))
            yield


@register("structured-nn")
class StructuredNetwork(StructuredModel):
    """The network baseline for logs: a linear model plus a feed-forward network, in the body frame.

    It has the kinematics, symmetries and saturation of a `StructuredModel`, so a comparison shows only what
    the dictionary adds. `fit` sets the linear part; `koopnet.training.train` then trains the network.
    """

    baseline = True

    def __init__(
        self, signature: Signature, hidden: Sequence[int] = (128, 128), symmetric: bool = True
    ) -> None:
        super().__init__(signature, degree=1, encoder=_NETWORK_OUTPUTS, symmetric=symmetric)
        self.encoder = Encoder(self.body.signals, _NETWORK_OUTPUTS, hidden, activation="silu")

    def form(self, mode: str | None = None) -> str:  # noqa: ARG002
        return "network"


class _Course(nn.Module):
    """A change that depends on the attitude and the velocity alone."""

    columns: Tensor
    scale: Tensor

    def __init__(self, body: BodyFrame, units: int) -> None:
        super().__init__()
        self.network = feed_forward(len(body.course), [units], body.size, "silu")
        self.register_buffer("columns", torch.tensor(body.course), persistent=False)
        self.register_buffer("scale", torch.zeros(body.size, dtype=torch.float64))

    def reset(self, scale: Tensor) -> None:
        """Start from no change. Training then moves each entry in units of `scale`."""
        self.scale.copy_(scale)
        for parameter in self.network[-1].parameters():
            parameter.zero_()

    def forward(self, signals: Tensor) -> Tensor:
        return self.network(signals.index_select(-1, self.columns)) * self.scale


def _drop_every_other_row(_encoder: nn.Module, _inputs: object, learned: Tensor) -> Tensor:
    """Dropout of the whole encoder for half of a training batch."""
    if not torch.is_grad_enabled() or learned.ndim != 2:
        return learned
    return learned * (torch.arange(len(learned), device=learned.device) % 2)[:, None]
