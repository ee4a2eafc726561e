"""Latent Koopman models, and their nonlinear baseline."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._arrays import check_choice, check_count, check_positive
from koopnet._networks import Standardise
from koopnet._registry import register
from koopnet.data import History, Trajectories, Windows
from koopnet.errors import ArgumentError, DataError
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.models.base import Lifted, Model
from koopnet.models.fitting.scoring import choose_mode, scoring_windows
from koopnet.models.fitting.transitions import warn_if_unexcited
from koopnet.models.latent import structures
from koopnet.models.latent.candidates import MANY_ROWS, Candidate, Workbench
from koopnet.models.latent.segments import Record
from koopnet.models.latent.system import LatentSystem

DYNAMICS = ("linear", "bilinear", "polynomial", "network")
_LARGEST = 1024
_FEWEST_STEPS = 12


def is_plain(layout: StateLayout) -> bool:
    """Whether a state is a point of a vector space, as the outputs of a latent model must be."""
    return not (layout.rotations or layout.of_kind("angle", "past"))


@register("latent")
class LatentModel(Model):
    """z⁺ = A z + B u + b + F φ and x = C z + D u + d + G φ, for a state z that is not measured.

    Its encoder is an observer: along the history, it adds K times the error in x to z⁺.

    Args:
        signature: The outputs, the inputs' names and the step. No output may be an attitude or an angle.
        order: The size of z.
        dynamics: "linear" has no φ. In "bilinear", φ is every u_i z_j and G is zero. Those two are Koopman
            models, lifted once. In "polynomial" and "network", φ is the monomials or the tanh of `units`
            learned projections of (z, u).
        units: The default is 2 for "polynomial" and 12 for "network".
        feedthrough: Whether x depends on the input of the same instant. Only `simulate` knows that input.
            `predict` and controllers take x just before the input changes.
        terms: The factors of each monomial, as indices of projections, where `units` stands for 1. The
            default is all of degree 2 and 3.
        saturating: Whether x is clipped at the limits where the data dwells. For the nonlinear dynamics.
        delays: The most samples of a history that the observer reads.
    """

    limits: Tensor

    def __init__(
        self,
        signature: Signature,
        order: int,
        dynamics: str = "linear",
        units: int | None = None,
        feedthrough: bool = False,
        terms: Sequence[Sequence[int]] | None = None,
        saturating: bool = False,
        delays: int = 100,
    ) -> None:
        super().__init__(signature)
        if not is_plain(self.layout):
            raise ArgumentError(
                "A LatentModel takes no attitude, angle or delay in its state. Use a StructuredModel."
            )
        check_count(order, "order", most=_LARGEST)
        check_count(delays, "delays", least=0, most=100 * _LARGEST)
        check_choice(dynamics, "dynamics", DYNAMICS)
        p, m, koopman = self.layout.size, len(signature.inputs), dynamics in DYNAMICS[:2]
        if (koopman and (units is not None or saturating)) or (
            terms is not None and dynamics != "polynomial"
        ):
            raise ArgumentError(
                'units and saturating are for the dynamics "polynomial" and "network", and terms for '
                f'"polynomial". Leave them out for "{dynamics}".'
            )
        if dynamics == "bilinear" and not m:
            raise ArgumentError('A bilinear model needs an input. Use dynamics="linear".')
        projections, self._terms = _features(dynamics, order, m, units, terms)
        self.order, self.dynamics, self.feedthrough, self.delays = order, dynamics, feedthrough, delays
        self.saturating, self.mode = saturating, "once" if koopman else "relift"
        self.modes, self.names = (self.mode,), (*self.state_layout.labels, "1") if koopman else ()
        width = order + m + 1
        features = projections if self._terms is None else len(self._terms)
        shapes = ((order + p, width + features), (projections, width), (order, p), (order, p + m + 1))
        self.M, self.W, self.K, self.E = (
            nn.Parameter(torch.zeros(shape, dtype=torch.float64)) for shape in shapes
        )
        self.W.requires_grad_(not koopman)
        self.outputs, self.inputs = Standardise(p), Standardise(m)
        self.register_buffer("limits", torch.tensor([[-1e30], [1e30]], dtype=torch.float64).repeat(1, p))

    @cached_property
    def state_layout(self) -> StateLayout:
        """x, z and, with feedthrough, the input that was acting when x was measured."""
        labels = [f"latent[{i}]" for i in range(self.order)]
        labels += [f"{name}[-1]" for name in self.signature.inputs if self.feedthrough]
        return StateLayout([*self.layout.parts, Part("latent-state", "past", labels)])

    def _maps(self, z: Tensor, u: Tensor, rows: slice) -> Tensor:
        """These rows of the standardised (z⁺, x)."""
        regressors = torch.cat([z, self.inputs(u), torch.ones_like(z[..., :1])], -1)
        if self.dynamics != "linear":
            v = regressors @ self.W.T
            if self._terms is None:
                features = v.tanh()
            else:
                factors = torch.cat([v, torch.ones_like(z[..., :1])], -1)
                first, *others = (
                    factors.index_select(-1, torch.from_numpy(c).to(z.device)) for c in self._terms.T
                )
                features = first
                for other in others:
                    features = features * other
            regressors = torch.cat([regressors, features], -1)
        return regressors @ self.M[rows].T

    def _output(self, z: Tensor, u: Tensor) -> Tensor:
        y = self._maps(z, u, slice(self.order, None))
        y = torch.minimum(torch.maximum(y, self.limits[0]), self.limits[1]) if self.saturating else y
        return self.outputs.mean + self.outputs.scale * y

    def _observed(self, z: Tensor, x: Tensor, acting: Tensor, u: Tensor) -> Tensor:
        """z⁺ under u, after x was measured while the input `acting` held."""
        error = (x - self._output(z, acting)) / self.outputs.scale
        return self._maps(z, u, slice(self.order)) + error @ self.K.T

    def _guess(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.cat([self.outputs(x), self.inputs(u), torch.ones_like(x[..., :1])], -1) @ self.E.T

    def _memory(self, z: Tensor, u: Tensor) -> Tensor:
        return torch.cat([z, u], -1) if self.feedthrough else z

    def first_memory(self, x: Tensor, u: Tensor, history: History | None = None) -> Tensor:
        if history is None or not history.x.shape[-2]:
            return self._memory(self._guess(x, u), u)
        past_x, past_u = (past[..., max(0, past.shape[-2] - self.delays) :, :].to(x) for past in history)
        z, known = self._guess(x, u), past_x[..., :1].isfinite()
        started = torch.zeros_like(x[..., :1], dtype=torch.bool)
        for row in range(past_x.shape[-2]):
            if known[..., row, :].any():
                here, acting = past_x[..., row, :].nan_to_num(), past_u[..., row, :].nan_to_num()
                earlier = z if started.all() else torch.where(started, z, self._guess(here, acting))
                started = known[..., row, :]
                z = torch.where(started, self._observed(earlier, here, acting, acting), z)
        return self._memory(z, u)

    def next_memory(self, memory: Tensor, x: Tensor, u: Tensor) -> Tensor:
        # Without feedthrough, the output reads no input. A constant in its place keeps traced code small.
        acting = memory[..., self.order :] if self.feedthrough else torch.zeros_like(u)
        return self._memory(self._observed(memory[..., : self.order], x, acting, u), u)

    def steady_state(self, x: Tensor, u: Tensor) -> Tensor:
        return self.state(x, self.first_memory(x, u))

    def transition(self, s: Tensor, u: Tensor) -> Tensor:
        memory = self.next_memory(s[..., self.layout.size :], s[..., : self.layout.size], u)
        acting = u if self.feedthrough else torch.zeros_like(u)
        return self.state(self._output(memory[..., : self.order], acting), memory)

    def advance(self, x: Tensor, u: Tensor) -> Tensor:
        """One step with no history. A chain of these forgets the past, which `forward` does not."""
        return self.transition(self.steady_state(x, u), u)[..., : self.layout.size]

    def lifted(self) -> Lifted | None:
        """The matrices on (s, 1). They hold the observer, so A has a zero eigenvalue for each output."""
        if self.mode != "once":
            return None
        size, m = self.state_layout.size, len(self.signature.inputs)
        s, u = (torch.eye(count + 1, count).to(self._like) for count in (size, m))
        values = self.transition(s.expand(m + 1, -1, -1), u[:, None].expand(-1, size + 1, -1))
        slopes = torch.cat([values[:, :-1] - values[:, -1:], values[:, -1:]], 1).mT
        slopes = nn.functional.pad(slopes, (0, 0, 0, 1))
        A, coupled = slopes[-1] + torch.diag(1 - s.sum(1)), slopes[:-1] - slopes[-1]
        N = nn.functional.pad(coupled[..., :-1], (0, 1)) if self.dynamics == "bilinear" else None
        return Lifted(A, coupled[..., -1].T, N, self.names)

    def lift_state(self, s: Tensor) -> Tensor:
        return torch.cat([s, torch.ones_like(s[..., :1])], -1) if self.mode == "once" else s

    def _has_initial_weights(self) -> bool:
        return not self.M.any()

    def _states(self, windows: Windows, u: Tensor) -> Tensor:
        """z (W, T, order) after each of the inputs u (W, T, m)."""
        if not u.shape[1]:
            return u.new_zeros(len(u), 0, self.order)
        x0 = windows.x[:, 0].to(self._like)
        z = self.next_memory(self.first_memory(x0, u[:, 0], windows.history), x0, u[:, 0])[:, : self.order]
        if z.requires_grad or z.device.type != "cpu":
            states = [z]
            for held in u[:, 1:].unbind(1):
                states.append(self._maps(states[-1], held, slice(self.order)))
            return torch.stack(states, 1)
        inputs, unseen = self.inputs(u).roll(-1, 1).transpose(0, 1).numpy(), np.zeros((0, len(u), 1))
        run = self.system().run(z.numpy(), inputs, unseen, unseen)
        return torch.from_numpy(run.regressors[..., : self.order]).transpose(0, 1).to(u)

    def forecast(self, windows: Windows, mode: str | None = None) -> Tensor:
        self.resolve_mode(mode)
        u = windows.u.to(self._like)
        return torch.cat([windows.x[:, :1].to(u), self._output(self._states(windows, u), u)], 1)

    def free_run(self, windows: Windows, mode: str | None = None) -> Tensor:
        self.resolve_mode(mode)
        u = windows.u.to(self._like)
        return self._output(self._states(windows, u[:, :-1]), u[:, 1:])

    def forward(self, x0: Tensor, u: Tensor, mode: str | None = None) -> Tensor:
        batch = x0.shape[:-1]
        x0, u = x0.reshape(batch.numel(), 1, -1), u.reshape(batch.numel(), *u.shape[-2:])
        states = self.forecast(Windows(x0, u, History(x0[:, :0], u[:, :0])), mode)
        return states.reshape(*batch, *states.shape[1:])

    def system(self) -> LatentSystem:
        """The equations on NumPy arrays, for standardised signals."""
        M, W, K, E, limits = (own.detach().cpu().double().numpy() for own in (*self._matrices, self.limits))
        return LatentSystem(
            M, W, K, E, self._terms, self.feedthrough, limits=limits if self.saturating else None
        )

    @property
    def _matrices(self) -> tuple[Tensor, ...]:
        return self.M, self.W, self.K, self.E

    @torch.no_grad()
    def adopt(self, system: LatentSystem, train: Trajectories) -> Self:
        """Take the weights of a system of this model's shape, fitted to `records(train, train)`."""
        for own, values in zip(self._matrices, (system.M, system.W, system.K, system.E), strict=True):
            own.copy_(torch.from_numpy(values.copy()))
        if system.limits is not None:
            self.limits.copy_(torch.from_numpy(system.limits))
        rows = train.starts(1)
        self.outputs.calibrate(train.x[rows])
        if self.signature.inputs:
            self.inputs.calibrate(train.u[rows])
        sizes = {"order": system.order, "integrators": system.integrators, "features": system.features}
        self.info = {"fit": sizes}
        self.note_range(train.x, train.u[rows])
        # The observer's errors do not tell sensor noise from process noise, so each gets half the variance.
        windows = train.cut(rows[len(rows) // 8 :: -(-len(rows) // 512)], 1, self.delays)
        errors = self.layout.differences(self.forecast(windows)[:, 1], windows.x[:, 1])
        noise = {
            part: (own.abs().median(0).values / 0.6745 / 2**0.5).tolist() for part, own in errors.items()
        }
        self.info["noise"] = {"sensor": noise, "process": dict(noise)}
        return self

    def fit(
        self, train: Trajectories, validation: Trajectories | None = None, *, budget: float = 20.0
    ) -> Self:
        """Start from subspace identification, and minimise the simulation error by Levenberg-Marquardt.

        Args:
            train: The data to fit.
            validation: Data that picks the best iterate and calibrates the intervals.
            budget: About the most work to spend, in seconds of one core. It is counted, not timed.
        """
        self.check_data(train, validation)
        check_positive(budget, "budget")
        bench = workbench(train, validation or train, int(torch.randint(2**31, ())))
        segments = bench.segments(MANY_ROWS)
        system = bench.linear_start(self.feedthrough, np.zeros(0, int), self.order).system(self.order)
        if system.order < self.order:
            system = structures.with_states(system, self.order - system.order, bench.generator)
        candidate = Candidate(system, bench, segments).train(30, budget / 5)
        if self.dynamics != "linear":
            system = structures.with_gentle_observer(candidate.system, segments)
            system = replace(system, limits=bench.saturation_limits() if self.saturating else None)
            if self.dynamics == "bilinear":
                system = structures.with_products(system)
            elif self._terms is None:
                system = structures.with_units(system, len(self.W), bench.generator)
            else:
                system = structures.with_monomials(system, len(self.W), self._terms, bench.generator)
            candidate = Candidate(system, bench, segments, bilinear=self.dynamics == "bilinear")
            candidate.train(200, 0.6 * budget)
        self.adopt(bench.with_stable_observer(candidate.lengthened(budget / 5).system)[0], train)
        if validation is not None:
            choose_mode(self, scoring_windows(validation, None, self.delays))
        return self


def _features(
    dynamics: str, order: int, inputs: int, units: int | None, terms: Sequence[Sequence[int]] | None
) -> tuple[int, np.ndarray | None]:
    """The number of projections, and the factors of the monomials if the features are those."""
    if dynamics in DYNAMICS[:2]:
        return (
            (0, None) if dynamics == "linear" else (order + inputs, structures.product_terms(order, inputs))
        )
    units = {"polynomial": 2, "network": 12}[dynamics] if units is None else units
    check_count(units, "units", most=_LARGEST if dynamics == "network" else 32)
    if dynamics == "network" or terms is None:
        return units, None if dynamics == "network" else structures.cubic_terms(units)
    if len({len(term) for term in terms}) != 1 or not len(terms[0]):
        raise ArgumentError(f"terms must be lists of one length. Pad the shorter ones with {units}, for 1.")
    for term in terms:
        for factor in term:
            check_count(factor, "A factor in terms", least=0, most=units)
    return units, np.array(terms)


def records(data: Trajectories, train: Trajectories) -> list[Record]:
    """The episodes, standardised on `train`, without their last rows, whose inputs are not known."""
    rows, p = train.starts(1), train.x.shape[1]
    standardise = Standardise(p + train.u.shape[1])
    standardise.calibrate(torch.cat([train.x[rows], train.u[rows]], -1))
    signals = (standardise(torch.cat([x[:-1], u], -1)).numpy() for x, u in data if len(u) > 1)
    return [Record(own[:, :p], own[:, p:]) for own in signals]


def workbench(train: Trajectories, validation: Trajectories, seed: int) -> Workbench:
    for name, data in (("training", train), ("validation", validation)):
        if (longest := int(data.lengths.max())) <= _FEWEST_STEPS:
            raise DataError(
                f"A latent model needs a {name} episode of over {_FEWEST_STEPS} samples; the longest has "
                f"{longest}. Record for longer, or use a KoopmanModel."
            )
    warn_if_unexcited(train)
    return Workbench(records(train, train), records(validation, train), seed)
