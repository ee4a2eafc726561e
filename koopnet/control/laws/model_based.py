"""The settings of a controller on a model, and the parts of its design that follow from them."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor, check_finite, check_rows
from koopnet.control.base import Controller
from koopnet.control.dynamics import Dynamics
from koopnet.control.estimators import KalmanFilter, Observer
from koopnet.control.goals import ErrorLimits, Goals
from koopnet.control.law import Given, cast
from koopnet.control.layers._checks import check_semidefinite
from koopnet.control.objectives.named import Named, fill, input_bounds, numbers
from koopnet.control.objectives.objective import Objective, as_matrix
from koopnet.control.setpoint import Setpoint, balanced_rows, solve_setpoint
from koopnet.control.settings import Setting
from koopnet.control.tangent import Tangent
from koopnet.errors import ArgumentError, warn
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.models import Model
from koopnet.solvers.algebra import as_array, namespace, zeros

_ASSUMED_NOISE = 1e-3  # of a coordinate's typical size, where neither the user nor the log gives one
_REACH = 3.0  # how far a derived part of a reference may go, in half-widths of its training range


class Common(NamedTuple):
    """The parts of a design that LQR and MPC share. Q, R and N are in the state's own coordinates."""

    observer: Observer
    goals: Goals
    Q: Array
    R: Array
    N: Array


class ModelController(Controller):
    """A controller that uses a model to bring the state to a target, or along a reference."""

    model: Model
    input_limits = Setting()
    disturbance_gain = Setting(
        "The share of each prediction error that is added to the disturbance estimate."
    )
    track, error_limits, cross_weights = Setting(), Setting(), Setting()
    measured, sensor_noise, process_noise = Setting(), Setting(), Setting()
    _replaceable = ("model", "target")
    _fixed = ("signature",)
    _only_clips = False  # whether a target beyond the limits is aimed at as if there were none

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        """`arguments` are those of the subclass's constructor, by name."""
        if not isinstance(model := arguments["model"], Model):
            raise ArgumentError(
                f"{type(self).__name__} is built on a model, such as koopnet.load('attitude'); got a "
                f"{type(model).__name__}."
            )
        super().__init__(_chosen(model.signature, model.layout))
        self.model = model
        costs = (arguments[name] for name in ("weights", "input_weights", "target"))
        self.objective = Objective(_chosen(model.signature, model.state_layout), *costs)
        self._configure(
            **{k: v for k, v in arguments.items() if isinstance(getattr(type(self), k, 0), Setting)}
        )

    def _check_settings(self) -> None:
        if _chosen(self.model.signature, self.model.state_layout) != self.objective.signature:
            raise ArgumentError(
                f"Another model must have the same state, delays and inputs: {self.signature}."
            )
        if not isinstance(gain := self.disturbance_gain, Real) or not 0 <= float(gain) <= 1:
            raise ArgumentError(f"disturbance_gain must be a number from 0 to 1; got {gain!r}.")
        tangent = Tangent(self.layout)
        input_bounds(self.signature, self.input_limits)
        self._tracked(tangent)
        self._cross(self.layout.size)
        for name in ("error_limits", "sensor_noise", "process_noise"):
            _sizes(getattr(self, name), name, tangent, np.ones(tangent.size))
        self._measured = _measured_layout(self.layout, self.measured)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        for key in [key for key in state_dict if key.startswith(f"{prefix}delayed.")]:  # as format 1 has them
            state_dict[key.replace(f"{prefix}delayed.", f"{prefix}model.", 1)] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *others)

    @property
    def measured_layout(self) -> StateLayout:
        return self._measured

    @property
    def disturbances(self) -> tuple[str, ...]:
        return tuple(self.model.signature.disturbances)

    @property
    def takes_dropouts(self) -> bool:
        return not (self.measured is None and self.sensor_noise is None and self.process_noise is None)

    @property
    def target(self) -> Any:
        """The state to reach, as a read-only array (n,). Assign a state, or a dict by name, at any time."""
        return read_only(self.objective.target[: self.layout.size])

    @target.setter
    def target(self, target: Named) -> None:
        self.objective.target = target

    @property
    def weights(self) -> Any:
        return read_only(self.objective.weights[(slice(self.layout.size),) * self.objective.weights.ndim])

    @weights.setter
    def weights(self, weights: Named) -> None:
        self.objective.weights = weights

    @property
    def input_weights(self) -> Any:
        return read_only(self.objective.input_weights)

    @input_weights.setter
    def input_weights(self, weights: Named) -> None:
        self.objective.input_weights = weights

    def steady(self) -> tuple[Tensor, Tensor]:
        """The model's equilibrium at the target: its state, and the input (m,) that holds it."""
        law: Any = self._current(False)
        return torch.tensor(law.goals.setpoint.x[0, 0]), torch.tensor(law.goals.setpoint.u[0, 0])

    def remember(self, states: Array, inputs: Array) -> None:
        """After `reset`, give the earlier states (..., d, n) and inputs (..., d, m), oldest first.

        Without them, a model with delays guesses its past from the first state, and rate limits start from
        the input that holds the target. Measured disturbances may follow the inputs in each row.
        """
        x, u = as_tensor(states, "states"), as_tensor(inputs, "inputs")
        whole = u.ndim > 1 and u.shape[-1] == len(self.model.signature.inputs)
        x = check_rows(x, "states", self.measured_layout.labels)
        u = check_rows(u, "inputs", (self.model if whole else self).signature.inputs)
        if x.shape[:-1] != u.shape[:-1] or not x.shape[-2]:
            raise ArgumentError(
                f"Give one input for each state; got shapes {tuple(x.shape)} and {tuple(u.shape)}."
            )
        law: Any = self._current(False)
        y, rows = (as_array(v.double()).reshape(-1, *v.shape[-2:]) for v in (x, u))
        chosen, d = np.split(rows.copy(), [len(self.signature.inputs)], -1)
        d = d if whole else law.goals.setpoint.d + 0 * y[..., :1]
        carry = law.start(y, len(y))
        belief = carry.belief
        for k in range(y.shape[1]):
            last = slice(max(k - 1, 0), max(k, 1))
            belief = law.observer.update(belief, y[:, k : k + 1], chosen[:, last], d[:, last])
        carry = carry._replace(belief=belief, flown=carry.flown + 1, u=chosen[:, -1:], d=d[:, -1:])
        run = self._run
        run.carry, run.law, run.batch, run.tensors, run.steps = carry, law, tuple(x.shape[:-2]), False, 0

    def _after_first_step(self, carry: Any, given: Given) -> None:
        self._warn_if_outside(carry.belief.state)
        if self.disturbances and given.disturbance is None:
            warn(f"No disturbance= was given, so {', '.join(self.disturbances)} is taken to be mid-range.")

    def _warn_if_outside(self, state: Array) -> None:
        x = torch.tensor(as_array(state)[..., : self.layout.size])
        self.model.warn_if_outside(x, x.new_zeros(0, len(self.model.signature.inputs)))

    def _tracked(self, tangent: Tangent) -> np.ndarray | None:
        if self.track is None:
            return None
        names = [self.track] if isinstance(self.track, str) else self.track
        if not isinstance(names, tuple | list) or not names:
            raise ArgumentError(f"track must be a list of parts or components; got {self.track!r:.80}.")
        return np.isin(np.arange(tangent.size), [i for name in names for i in tangent.indices(name)])

    def _cross(self, size: int) -> np.ndarray | None:
        if self.cross_weights is None:
            return None
        cross, shape = (
            as_tensor(self.cross_weights, "cross_weights"),
            (self.layout.size, len(self.signature.inputs)),
        )
        if cross.shape != shape:
            raise ArgumentError(
                f"cross_weights must have shape {shape}, states by inputs; got {tuple(cross.shape)}."
            )
        check_finite(cross, "cross_weights")
        Q, R = (as_array(w.double()) for w in (self.objective.Q(shape[0]), self.objective.R()))
        check_semidefinite(
            np.block([[Q, cross.numpy()], [cross.numpy().T, R]]), "The cost with its cross_weights"
        )
        return np.pad(cross.numpy(), ((0, size - shape[0]), (0, 0)))

    def _extra_weights(self, given: Array, size: int) -> np.ndarray:
        """The weights (size,) that `lifted_weights` adds to a lifted state."""
        extra = size - self.model.state_layout.size
        if given is None:
            return np.zeros(size)
        if not extra:
            raise ArgumentError("lifted_weights needs a linear Koopman model with observables. Leave it out.")
        weights = numbers(given, "lifted_weights", extra).numpy()
        if not ((weights >= 0) & (weights < np.inf)).all():
            raise ArgumentError(f"lifted_weights must be finite, and none negative; got {given!r:.80}.")
        return np.r_[np.zeros(size - extra), weights]

    def _lifted_costs(self, Q: Array, cross: Array, extra: Array, size: int) -> tuple[Array, Array]:
        """Weights on the model's state, as weights on a lifted state of this size."""
        Q = padded(padded(Q, size).T, size) + cast(Q, np.diag(self._extra_weights(extra, size)))
        return Q, None if cross is None else padded(cross.T, size).T

    def _common(self, like: Array, known_input: np.ndarray | None = None) -> Common:
        self.objective.check()
        dynamics, objective = Dynamics.of(self.model), self.objective
        tangent, layout = dynamics.tangent, dynamics.layout
        Q, R, target = (
            cast(like, value.double()) for value in (objective.Q(), objective.R(), objective.target)
        )
        target = dynamics.canonical(target)
        W, r = (as_array(as_matrix(w.double())) for w in (objective.weights, objective.input_weights))
        weights = tangent.reduce_weight(as_array(target)[None, None], W[None])[0].diagonal()
        lower, upper = (bound.numpy() for bound in input_bounds(self.signature, self.input_limits))
        tracked = self._tracked(tangent)
        setpoint = solve_setpoint(
            dynamics, target, weights, r.diagonal(), (lower, upper), tracked, known_input
        )
        if self._only_clips and not setpoint.held and self.input_limits is not None:
            free = (np.full_like(lower, -np.inf), np.full_like(upper, np.inf))
            setpoint = solve_setpoint(dynamics, target, weights, r.diagonal(), free, tracked)
        self._warn_if_outside(setpoint.x)
        scales, plain = setpoint.scales, layout.of_kind("vector", "position", "velocity", "rate")
        unweighted = tangent.members @ (weights > 0 if tracked is None else (weights > 0) | tracked) == 0
        loose = unweighted & np.isin(np.arange(dynamics.N), layout.indices([part.name for part in plain]))
        goals = Goals(
            dynamics,
            setpoint,
            (cast(like, lower), cast(like, upper)),
            cast(like, loose) if loose.any() and (self.disturbance_gain or tracked is not None) else None,
            cast(like, balanced_rows(dynamics, scales, weights)),
            cast(like, scales.basis * np.r_[np.ones(tangent.size), lower < upper]),
            cast(like, _reach(dynamics, setpoint)),
            cast(like, (tangent.members * scales.x).max(1)),
            self._error_limits(like, dynamics, setpoint),
        )
        cross = self._cross(dynamics.N)
        return Common(
            self._observer(like, dynamics, setpoint),
            goals,
            Q,
            R,
            None if cross is None else cast(like, cross),
        )

    def _error_limits(self, like: Array, dynamics: Dynamics, setpoint: Setpoint) -> ErrorLimits | None:
        if self.error_limits is None:
            return None
        tangent, size = dynamics.tangent, dynamics.tangent.size
        sizes = _sizes(self.error_limits, "error_limits", tangent, np.full(size, np.inf))
        groups = [
            group
            for where in tangent.parts.values()
            for group in ([where] if len(set(sizes[where])) == 1 else [[i] for i in where])
            if sizes[group[0]] < np.inf
        ]
        members = np.array([np.isin(np.arange(size), group) for group in groups], float).reshape(-1, size)
        tie = setpoint.scales.tie[:size, :size].T
        return (
            ErrorLimits(*(cast(like, v) for v in (members.T, sizes[[g[0] for g in groups]], tie)))
            if groups
            else None
        )

    def _observer(self, like: Array, dynamics: Dynamics, setpoint: Setpoint) -> Observer:
        gain = cast(like, np.full(1, float(self.disturbance_gain))) if self.disturbance_gain else None
        if not self.takes_dropouts:
            return Observer(dynamics, gain)
        tangent, scales, logged = dynamics.tangent, setpoint.scales, self.model.info.get("noise", {})
        size, shown = tangent.size, tangent.members[: dynamics.n].any(0)
        deviations = []
        for kind in ("sensor", "process"):
            known = as_array(
                fill(logged.get(kind, {}), "noise", size, tangent.indices, _ASSUMED_NOISE * scales.x)
            )
            given = _sizes(
                getattr(self, f"{kind}_noise"), f"{kind}_noise", tangent, known.clip(1e-6 * scales.x)
            )
            deviations.append(given * shown)
        tie = scales.tie[:size, :size]
        inherited = (
            1e-2 * (tie**2 @ deviations[1] ** 2) * ~shown
        )  # so that a latent state too can be corrected
        placement = np.eye(dynamics.N)[
            [self.layout.labels.index(label) for label in self.measured_layout.labels]
        ]
        coordinates = np.flatnonzero((placement @ tangent.members).any(0)).tolist()
        unknown = np.where(
            np.isin(np.arange(size), coordinates), np.minimum(scales.x, 30 * deviations[0]), scales.x
        )
        spread = tie * np.where(shown, unknown, scales.basis.diagonal()[:size])
        matrices = deviations[0][coordinates] ** 2, np.diag(deviations[1] ** 2 + inherited), spread @ spread.T
        place, members, sensor, process, initial = (
            cast(like, v) for v in (placement, tangent.members, *matrices)
        )
        return KalmanFilter(dynamics, gain, setpoint.x, place, members, coordinates, sensor, process, initial)


def padded(rows: Array, size: int, value: float = 0.0) -> Array:
    """Rows, filled up to this size."""
    if rows.shape[-1] == size:
        return rows
    filling = zeros(rows, *rows.shape[:-1], size - rows.shape[-1])
    return namespace(rows).concatenate([rows, filling + value if value else filling], -1)


def _chosen(signature: Signature, layout: StateLayout) -> Signature:
    return Signature(
        layout, [name for name in signature.inputs if name not in signature.disturbances], signature.dt
    )


def read_only(values: Tensor) -> np.ndarray:
    """A copy that refuses changes, which would otherwise be lost."""
    array = np.array(values.tolist())
    array.flags.writeable = False
    return array


def _sizes(value: Named, name: str, tangent: Tangent, default: np.ndarray) -> np.ndarray:
    """Numbers above zero for each tangent coordinate of the plant's state, and `default` for the rest."""
    count = sum(map(len, tangent.parts.values()))
    sizes = (
        default[:count]
        if value is None
        else fill(value, name, count, tangent.indices, default[:count]).numpy()
    )
    if not ((sizes > 0) & (np.isfinite(sizes) | (name == "error_limits"))).all():
        raise ArgumentError(f"{name} must be finite and above zero; got {value!r:.80}.")
    return np.r_[sizes, default[count:]]


def _reach(dynamics: Dynamics, setpoint: Setpoint) -> np.ndarray:
    tangent, scales = dynamics.tangent, setpoint.scales
    reach = np.where(tangent.members[: dynamics.n].any(0), _REACH if scales.fitted else math.inf, math.inf)
    return np.where(tangent.members.sum(0) > 1, 1.0, reach * scales.x)


def _measured_layout(layout: StateLayout, names: Any) -> StateLayout:
    if names is None:
        return layout
    if not isinstance(names := [names] if isinstance(names, str) else names, tuple | list) or not names:
        raise ArgumentError(f"measured must be a list of parts or components; got {names!r:.80}.")
    labels, parts = {layout.labels[i] for i in layout.indices(names)}, []
    for part in layout.parts:
        own = [label for label in part.labels if label in labels]
        if part.is_rotation and 0 < len(own) < part.size:
            raise ArgumentError(f'measured must hold all of "{part.name}", or none of it.')
        if own:
            parts.append(part if len(own) == part.size else Part(part.name, "vector", own, part.unit))
    return StateLayout(parts)
