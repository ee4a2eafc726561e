"""A small model for control: exact kinematics, actuator lag, and the few terms that a log supports."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from koopnet._arrays import check_count
from koopnet._networks import Standardise
from koopnet._registry import register
from koopnet.data import History, Trajectories
from koopnet.errors import DataError
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.models.base import Model
from koopnet.models.delay_line import DelayLine, with_delays
from koopnet.models.families.body import BodyFrame, View
from koopnet.models.fitting.prediction_error import Noise, Rows, robust_weights, select_terms, whiten
from koopnet.models.fitting.scoring import choose_mode, scoring_windows
from koopnet.models.fitting.transitions import warn_if_unexcited
from koopnet.models.ranges import extremes, widened
from koopnet.observables import Polynomial

MOST_DELAYS = 8
_MOST_TERMS = 300
_MARGIN = 1.0
_LONGEST_WARM_UP = 48
_SETTLED = 5  # time constants
_ROUNDS = 4
_ROUNDING = 1e-12  # all that is left of a signal that never moves


@register("sparse")
class SparseModel(Model):
    """A step is exact kinematics plus a sparse polynomial of the state and input, in the body frame.

    It is fitted by the prediction-error method, so sensor noise does not bias its response to the inputs, in
    open or closed loop. With few terms it holds far from the training data, and a controller's step is cheap.

    Args:
        signature: The state layout, input names and step.
        degree: Of the monomials. It is lowered until there are at most 300. Their factors saturate one range
            beyond the training data; linear terms do not.
        state_delays: The number of earlier states that it reads. One supplies velocities that are not
            measured.
        input_delays: The number of earlier inputs that it reads, for dead time.
        actuator_lag: Pass each input through a first-order lag, whose time constant is fitted.
        symmetric: Make it the same at every position, and at every heading about the reference z axis.
        midpoint: Evaluate the polynomial halfway through the step, as the explicit midpoint rule does. It is
            then the plant's differential equation, which has fewer terms than its step if the state turns
            quickly, as under gyroscopic torques. A step costs twice as much.

    Attributes:
        names: The candidate terms, which are the columns of `K`.
        K: Their weights in the change of each degree of freedom. Most are zero.
        time_constants: Of the actuators, in steps.
    """

    bounds: Tensor
    time_constants: Tensor

    def __init__(
        self,
        signature: Signature,
        degree: int = 3,
        state_delays: int = 0,
        input_delays: int = 0,
        actuator_lag: bool = False,
        symmetric: bool = True,
        midpoint: bool = False,
    ) -> None:
        super().__init__(signature)
        check_count(degree, "degree", most=8)
        check_count(state_delays, "state_delays", least=0, most=MOST_DELAYS)
        check_count(input_delays, "input_delays", least=0, most=MOST_DELAYS)
        unforced, inputs = Signature(self.layout, (), self.dt), signature.inputs
        self.line = DelayLine(with_delays(unforced, state_delays) if state_delays else unforced)
        self.body = BodyFrame(self.line, symmetric)
        self.invariant_to, self.midpoint = self.body.unread, midpoint
        self.input_delays, self.actuator_lag = input_delays, actuator_lag and bool(inputs)
        earlier = [f"{name}[-{lag}]" for lag in range(1, input_delays + 1) for name in inputs]
        held = earlier + [f"lagged {name}" for name in inputs if actuator_lag]
        own = [Part("past inputs", "past", held)] if held else []
        self._state_layout = StateLayout([*self.line.signature.layout.parts, *own])

        observed = self.body.signals
        commanded = [f"commanded {name}" for name in inputs if actuator_lag]
        signals = StateLayout.plain([*observed.labels, *inputs, *earlier, *commanded])
        factors = [*observed.labels[: observed.slices["now"].stop + self.line.size], *inputs]
        while degree > 1 and math.comb(len(factors) + degree, degree) > _MOST_TERMS:
            degree -= 1
        self.monomials = Polynomial(signals, degree, factors, min_degree=2) if degree > 1 else None
        self.names = ("1", *signals.labels, *(self.monomials.names if self.monomials else ()))
        self.standardise = Standardise(signals.size)
        self.K = nn.Parameter(torch.zeros(self.body.size, len(self.names), dtype=torch.float64))
        self.register_buffer("bounds", self.K.new_tensor([[-math.inf], [math.inf]]).repeat(1, signals.size))
        self.register_buffer("time_constants", self.K.new_zeros(len(inputs)))

    @property
    def delays(self) -> int:  # type: ignore[override]
        settling = math.ceil(_SETTLED * float(self.time_constants.max())) if self.actuator_lag else 0
        return max(self.line.reach, self.input_delays, settling)

    @property
    def state_layout(self) -> StateLayout:
        return self._state_layout

    def _split(self, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The delayed states (..., lags, size), and the past inputs: earlier ones and then lagged ones."""
        shape = (len(self.line.lags), self.line.size)
        return memory[..., : math.prod(shape)].unflatten(-1, shape), memory[..., math.prod(shape) :]

    def _held(self, x: Tensor, u: Tensor) -> Tensor:
        states = [self.line.signals(x, u[..., :0])] * len(self.line.lags)
        return torch.cat([x[..., :0], *states, *[u] * (self.input_delays + self.actuator_lag)], -1)

    def first_memory(self, x: Tensor, u: Tensor, history: History | None = None) -> Tensor:
        if history is None or not self.delays:
            return self._held(x, u)
        states, inputs = (past[..., -self.delays :, :].to(x) for past in history)
        memory, started = self._held(x, u), torch.zeros_like(x[..., :1], dtype=torch.bool)
        for earlier, applied in zip(states.unbind(-2), inputs.unbind(-2), strict=True):
            known, earlier, applied = earlier[..., :1].isfinite(), earlier.nan_to_num(), applied.nan_to_num()
            before = torch.where(started, memory, self._held(earlier, applied))
            memory, started = torch.where(known, self.next_memory(before, earlier, applied), memory), known
        return memory

    def next_memory(self, memory: Tensor, x: Tensor, u: Tensor) -> Tensor:
        taps, past = self._split(memory)
        taps = self.line.updated(taps, x, u[..., :0]) if self.line.lags else taps
        return torch.cat([taps.flatten(-2), self._shifted(past, u)], -1)

    def state(self, x: Tensor, memory: Tensor) -> Tensor:
        taps, past = self._split(memory)
        x = self.line.joined(x, self.line.unwrapped(taps, x)) if self.line.lags else x
        return torch.cat([x, past], -1)

    def steady_state(self, x: Tensor, u: Tensor) -> Tensor:
        return self.state(x, self._held(x, u))

    def _retention(self) -> Tensor:
        """The share of an actuator's error that is left after a step."""
        return torch.exp(-1 / self.time_constants.clamp(min=1e-3))

    def _shifted(self, past: Tensor, u: Tensor) -> Tensor:
        count = self.input_delays * u.shape[-1]
        earlier = torch.cat([u, past], -1)[..., :count]
        if not self.actuator_lag:
            return earlier
        return torch.cat([earlier, u + self._retention() * (past[..., count:] - u)], -1)

    def _signals(self, now: View, past: Tensor, u: Tensor) -> Tensor:
        """What the body shows, the actuators' mean over the step, and how other inputs differ from it."""
        count, acting = self.input_delays * u.shape[-1], u
        if self.actuator_lag:
            acting = u + self.time_constants * (1 - self._retention()) * (past[..., count:] - u)
        others = (past[..., :count].split(u.shape[-1], -1) if count else ()) + (u,) * self.actuator_lag
        body, inputs = self.body.observe(now), [acting, *(other - acting for other in others)]
        if self.midpoint:
            end = self.body.moved(now, self._terms(torch.cat([body, *inputs], -1)) @ self.K.T)
            body = (body + self.body.observe(self.body.view(end, u[..., :0]))) / 2
        return torch.cat([body, *inputs], -1)

    def _terms(self, signals: Tensor) -> Tensor:
        signals = self.standardise(signals)
        products = [self.monomials(signals.clamp(*self.bounds))] if self.monomials else []
        return torch.cat([torch.ones_like(signals[..., :1]), signals, *products], -1)

    def transition(self, s: Tensor, u: Tensor) -> Tensor:
        size = self.line.signature.layout.size
        now, past = self.body.view(s[..., :size], u[..., :0]), s[..., size:]
        change = self._terms(self._signals(now, past, u)) @ self.K.T
        return torch.cat([self.body.moved(now, change), self._shifted(past, u)], -1)

    def _features(self, x: Tensor, u: Tensor) -> Tensor:
        none = x[..., :0]
        return torch.cat([self.body.observe(self.body.view(self.line.settled(x, none), none)), u.to(x)], -1)

    def _has_initial_weights(self) -> bool:
        return not self.K.any()

    def equations(self) -> dict[str, dict[str, float]]:
        """The terms in use, by degree of freedom, with their weights. Each signal is standardised."""
        return {
            freedom: {name: weight for name, weight in zip(self.names, row, strict=True) if weight}
            for freedom, row in zip(self.body.freedoms, self.K.tolist(), strict=True)
        }

    @torch.no_grad()
    def fit(
        self,
        train: Trajectories,
        validation: Trajectories | None = None,
        *,
        horizon: int | None = None,
        keep_terms: bool = False,
    ) -> Self:
        """Choose the terms, and fit their weights, the time constants and the noise, which `info` then holds.

        Args:
            train: The data to fit.
            validation: Data on which to calibrate the intervals.
            horizon: How far those reach. The default is up to 100 steps.
            keep_terms: Refit the terms of an earlier fit, without choosing again. This is several times
                quicker.
        """
        self.check_data(train, validation)
        if keep_terms:
            self.require_fitted()
        warn_if_unexcited(train)
        fit = _Fit(self, train, keep_terms)
        self.info = {"fit": fit.facts(), "noise": fit.noise_by_part()}
        self.note_range(train.x, train.u[train.starts(1)])
        if validation is not None:
            choose_mode(self, scoring_windows(validation, horizon, self.delays))
        return self


class _Fit:
    """Sets a model's weights by alternating between its terms, its time constants and its noise."""

    def __init__(self, model: SparseModel, train: Trajectories, keep_terms: bool) -> None:
        self.model, m = model, len(model.signature.inputs)
        self._read(train)
        self._first_input = 1 + model.body.signals.size
        self._inputs = list(range(self._first_input, self._first_input + m))
        self._linear = 1 + len(model.standardise.mean)
        attitudes = [f"{part.name}.R" for part in model.layout.rotations]
        self._likely = np.array([not any(each in name for each in attitudes) for name in model.names])
        if keep_terms:
            self.terms = [row.nonzero()[:, 0].tolist() for row in model.K]
            self.noises = [Noise(self._polynomial(i)) for i in range(len(model.K))]
        else:
            self._calibrate()
            self.terms = [list(range(self._linear)) for _ in model.K]
            integrator = np.array([1.0, -2.0, 1.0] if model.line.lags else [1.0, -1.0])
            self.noises = [Noise(integrator) for _ in model.K]
        for turn in range(2 * keep_terms, _ROUNDS):
            if model.actuator_lag and turn < _ROUNDS - 1:
                self._fit_time_constants(turn)
            columns = self._columns()
            for i in range(len(model.K)):
                steps = (0.5,) if turn == _ROUNDS - 1 else (2.0, 1.0)
                self._fit_component(i, columns, steps, choose=not keep_terms and turn > 0)
        if model.midpoint:  # the last weights have moved the midpoints
            residuals = self.targets - self._columns() @ model.K.double().numpy().T
            self.noises = [
                noise.scored(self.rows, e) for noise, e in zip(self.noises, residuals.T, strict=True)
            ]

    def _read(self, train: Trajectories) -> None:
        """Every model skips the same first steps of an episode, so that their likelihoods compare."""
        model, typical = self.model, int(train.lengths.sum() / len(train))
        self.warm_up = max(min(_LONGEST_WARM_UP, typical // 8), model.line.reach, model.input_delays)
        ages = torch.arange(len(train.x)) - train.first_rows.repeat_interleave(train.lengths) - self.warm_up
        starts = train.starts(1)
        starts = self._starts = starts[ages[starts] >= 0]
        self.rows = Rows(ages[starts].numpy())
        if len(self.rows.ages) < 2 * (1 + len(model.standardise.mean)):
            raise DataError(
                f"The data holds {len(self.rows.ages)} steps beyond the first {self.warm_up + 1} of each "
                f"episode, too few for {len(model.standardise.mean)} signals. Add data, or use fewer delays."
            )
        x, u, self._train = train.x.to(model.K), train.u.to(model.K), train
        s = x[starts]
        if model.line.lags:
            taps = [model.line.signals(x[starts - lag], u[starts, :0]) for lag in model.line.lags]
            s = model.line.joined(s, torch.stack(taps, -2))
        self._view, self._u = model.body.view(s, u[starts, :0]), u[starts]
        self._earlier = [u[starts - lag] for lag in range(1, model.input_delays + 1)]
        changes = model.body.change(x[starts], x[starts + 1], self._view.frame)
        self.targets = self.rows.filtered(changes.double().numpy())

    def _signals(self) -> Tensor:
        from scipy.signal import lfilter

        model, past = self.model, [self._u[:, :0], *self._earlier]
        if model.actuator_lag:
            u, lagged = self._train.u.numpy(), []
            first = np.repeat(self._train.first_rows.numpy(), self._train.lengths.numpy())
            for column, kept in zip(u.T, model._retention().tolist(), strict=True):
                run = lfilter(
                    [0, 1 - kept], [1, -kept], column
                )  # and each episode starts from its first input
                lagged.append(run + (column[first] - run[first]) * kept ** (np.arange(len(u)) - first))
            past.append(torch.from_numpy(np.stack(lagged, 1))[self._starts].to(self._u))
        return model._signals(self._view, torch.cat(past, -1), self._u)

    def _columns(self) -> np.ndarray:
        terms = self.model._terms(self._signals()).double().numpy()
        return self.rows.filtered(terms * (abs(terms).max(0) > _ROUNDING))

    def _calibrate(self) -> None:
        """A signal that passes through zero keeps that origin, about which physical laws have few terms."""
        model = self.model
        model.time_constants.zero_()
        model.K.zero_()
        signals = self._signals()
        model.standardise.calibrate(signals)
        low, high = extremes(signals)
        model.standardise.mean.mul_((low > 0) | (high < 0))
        scale, first, m = model.standardise.scale, model.body.signals.size, len(self._inputs)
        scale.copy_(torch.where(high > low, scale, high.abs().clamp(min=1.0)))
        if model.actuator_lag:  # with no lag yet, the command equals what acts
            scale[-m:] = scale[first : first + m].clone()
        model.bounds.copy_(widened(model.standardise(signals), _MARGIN))

    def _polynomial(self, i: int) -> np.ndarray:
        """How a component's own sensor noise enters its residual, by the linear terms."""
        model, label = self.model, self.model.body.freedoms[i]
        linear = model.K[i, 1 : self._linear] / model.standardise.scale
        slopes = dict(zip(model.names[1 : self._linear], linear.tolist(), strict=True))
        delayed = [slopes.get(f"{label}[-{lag}]", 0.0) for lag in model.line.lags]
        now = 1 + slopes.get(f"body {label}", slopes.get(label, 0.0)) - sum(delayed)
        return -np.array([-1.0, now, *delayed])

    def _fit_component(self, i: int, columns: np.ndarray, steps: tuple[float, ...], choose: bool) -> None:
        factor, weights = self.noises[i].factor(self.rows), np.zeros(columns.shape[1])
        target = whiten(factor, self.targets[:, i])
        if choose:
            self.terms[i] = select_terms(
                whiten(factor, columns), target, self._linear, self._inputs, self._likely
            )
        if terms := self.terms[i]:
            weights[terms] = robust_weights(whiten(factor, columns[:, terms]), target)
        self.model.K[i] = torch.from_numpy(weights)
        residuals = self.targets[:, i] - columns[:, terms] @ weights[terms]
        self.noises[i] = replace(self.noises[i], polynomial=self._polynomial(i)).fitted(
            self.rows, residuals, steps
        )

    def _fit_time_constants(self, turn: int) -> None:
        """First one for all the actuators. Then each its own, where that is clearly better."""
        from scipy.optimize import minimize_scalar

        model, longest = self.model, max(self.warm_up / 2, 1.0)
        chosen = len(self._inputs) - len(model.signature.disturbances)
        driven = [i for i, terms in enumerate(self.terms) if set(terms) & set(self._inputs)]
        factors = {i: self.noises[i].factor(self.rows) for i in driven}
        targets = {i: whiten(factors[i], self.targets[:, i]) for i in driven}
        used = sorted({term for i in driven for term in self.terms[i]})

        def cost(logarithm: float, actuators: slice) -> float:
            model.time_constants[actuators] = math.exp(logarithm)
            columns, total = self.rows.filtered(model._terms(self._signals())[:, used].double().numpy()), 0.0
            for i in driven:
                own = whiten(factors[i], columns[:, np.searchsorted(used, self.terms[i])])
                weights = np.linalg.lstsq(own.T @ own, own.T @ targets[i], rcond=1e-13)[0]
                total += math.log(np.square(targets[i] - own @ weights).sum() + 1e-300)
            return total

        def search(actuators: slice, low: float, high: float, worth: float = -math.inf) -> None:
            before = model.time_constants.clone()
            least = cost(math.log(before[actuators][0]), actuators) - worth if worth > 0 else math.inf
            bounds = np.log([max(low, 0.1), max(min(high, longest), 0.2)])
            options = {"xatol": 0.1 if turn == 0 else 0.01}
            found = minimize_scalar(cost, bounds=bounds, args=(actuators,), options=options)
            model.time_constants[actuators] = math.exp(found.x)
            if found.fun > least:
                model.time_constants.copy_(before)

        if not chosen or not driven:
            return
        present = float(model.time_constants[0])
        if turn == 0 or not present:
            search(slice(chosen), 0.0, longest)
        elif (model.time_constants[:chosen] == present).all():
            search(slice(chosen), present / 1.5, present * 1.5)
        for actuator in range(chosen) if turn == _ROUNDS - 2 and chosen > 1 else ():
            search(slice(actuator, actuator + 1), 0.0, longest, worth=0.02 + 20 / len(self.targets))

    def facts(self) -> dict[str, object]:
        model = self.model
        lag = {"time_constants": (model.time_constants * model.dt).tolist()} if model.actuator_lag else {}
        innovations = [float(noise.innovation) for noise in self.noises]
        return {"terms": sum(map(len, self.terms)), **lag, "innovations": innovations}

    def noise_by_part(self) -> dict[str, dict[str, list[float]]]:
        origin = self.model.layout.origin()
        found: dict[str, dict[str, list[float]]] = {"sensor": {}, "process": {}}
        noises = iter(self.noises)
        for part, difference in self.model.layout.differences(origin, origin).items():
            own = [next(noises) for _ in difference]
            found["sensor"][part] = [noise.sensor_deviation for noise in own]
            found["process"][part] = [noise.process_deviation for noise in own]
        return found
