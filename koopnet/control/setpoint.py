"""The steady state and input that hold a target, by weighted least squares within the input limits."""

from typing import NamedTuple

import numpy as np

from koopnet._arrays import Array
from koopnet.control.dynamics import Dynamics
from koopnet.control.law import cast
from koopnet.errors import SolverError, warn
from koopnet.solvers.algebra import as_array, identity, namespace, transpose

_NEWTON_STEPS = 12
_DAMPINGS = (1e-12, 1e-8, 1e-5)  # on the free states, the least that keeps them within their training range
_HIDDEN = 1e-2  # how far a delayed or latent state strays from its steady value, over its size
_UNWEIGHTED, _LEAST_WEIGHT = 0.03, 1e-2
_HOLDS = {False: 1e-6, True: 0.05}  # the drift of a held target over the usual change, for a fitted model


class Scales(NamedTuple):
    """Typical sizes, which make the least-squares problems independent of units.

    Attributes:
        x: Of each tangent coordinate: half its training range, or else as far as the inputs move it.
        u: Of each input.
        change: Of each coordinate's change in one step.
        basis: From the scaled unknowns to changes in (x, u). Delays follow the values that they remember.
        fitted: Whether they come from training data.
    """

    x: np.ndarray
    u: np.ndarray
    change: np.ndarray
    basis: np.ndarray
    fitted: bool

    @property
    def tie(self) -> np.ndarray:
        """`basis` without the scaling: a unit change of each value, and of the delays that remember it."""
        return self.basis / self.basis.diagonal()


class Response(NamedTuple):
    """How a steady state moves.

    Attributes:
        gain: The change in (x, u) that cancels a drift, shape (B, size + m, size).
        give: How (x, u) best follow when inputs are forced to change, shape (B, size + m, m).
    """

    gain: Array
    give: Array


class Setpoint(NamedTuple):
    """A steady state x (1, 1, N) under u and d, with [A B] (1, size, size + m) in the tangent there."""

    x: Array
    u: Array
    d: Array
    jacobian: Array
    response: Response
    scales: Scales
    held: bool


def drift_jacobian(jacobian: Array) -> Array:
    """[A - I, B]."""
    return jacobian - identity(jacobian, jacobian.shape[-1])[: jacobian.shape[-2]]


def respond(jacobian: Array, basis: Array, rows: Array, damping: Array) -> Response:
    """The damped least-squares response. `rows` weights the drift, and `basis` spans what may move."""
    xp, size = namespace(jacobian), jacobian.shape[-2]
    J = rows[:, None] * drift_jacobian(jacobian) @ basis
    right = xp.concatenate([-transpose(J) * rows, transpose(basis[:, size:])], -1)
    both = basis @ xp.linalg.solve(transpose(J) @ J + damping * identity(J, J.shape[-1]), right)
    return Response(both[..., :size], both[..., size:])


def solve_setpoint(
    dynamics: Dynamics,
    target: Array,
    weights: np.ndarray,
    input_weights: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    tracked: np.ndarray | None,
    known_input: np.ndarray | None = None,
) -> Setpoint:
    """The inputs and the free states that come nearest to holding the rest on a target (N,).

    A model of noisy data has no exact equilibrium, and a slightly nearer one may need a wild input. So the
    input is regularised towards the middle of its training range, weighted by the equilibrium residual.

    Args:
        weights: The state cost's diagonal, in the tangent at the target.
        tracked: The coordinates to hold. None for all that have a weight.
        known_input: The steady input, if it is not to be solved for.
    """
    xp, tangent, (lower, upper) = namespace(target), dynamics.tangent, limits
    m, size = dynamics.m, tangent.size
    low, high = _input_range(dynamics)
    middle = np.nan_to_num((low + high) / 2)
    # Zero at the edge of the range is a poor start: a rotor that stands still has no effect to linearise.
    start = np.where(abs(middle) < (high - low) / 4, 0.0, middle)[:m].clip(lower, upper)
    u, d = (cast(target, v[None, None]) for v in (start if known_input is None else known_input, middle[m:]))
    x = dynamics.steady(target[None, None, : dynamics.n], u, d)
    following, jacobian = _linearise(dynamics, x, u, d)
    scales = _scales(dynamics, [as_array(v) for v in (x, u, d, jacobian)], weights, input_weights, limits)
    unsettled = abs(as_array(tangent.reduce(x, following - x))[0, 0])
    scales = scales._replace(change=np.maximum(scales.change, unsettled))
    pinned = weights > 0 if tracked is None else tracked
    rows = _rows(dynamics, scales, weights) if tracked is None else balanced_rows(dynamics, scales, weights)
    basis = scales.basis * np.r_[~pinned, lower < upper]
    strength = np.nan_to_num(
        np.r_[np.zeros(size), (6 * basis.diagonal()[size:] / (high - low)[:m]) ** 2], posinf=0
    )
    moved = np.zeros(size)
    for count in range(_NEWTON_STEPS + 1):
        drift = tangent.reduce(x, following - x)[0, 0] * cast(x, rows)
        J = cast(x, rows[:, None]) * drift_jacobian(jacobian)[0] @ cast(x, basis)
        for least in _DAMPINGS:
            damping = cast(x, np.r_[np.full(size, least), np.full(m, _DAMPINGS[0])])
            normal = J.T @ J + xp.diag(damping)
            step = -xp.linalg.solve(normal, J.T @ drift)
            if (
                not scales.fitted
                or abs(moved + as_array(step)[:size])[tangent.members[: dynamics.n].any(0)].max() <= 1
            ):
                break
        prior = ((drift + J @ step) ** 2).sum() * cast(x, strength)
        if known_input is not None or count == _NEWTON_STEPS:
            break
        unit = cast(x, scales.basis.diagonal()[size:].copy())
        offset = xp.concatenate([0 * drift, (u[0, 0] - cast(x, middle[:m])) / unit])
        room = [(cast(x, bound) - u[0, 0]) for bound in limits]
        step = _bounded_step(normal + xp.diag(prior), J.T @ drift + prior * offset, room, unit)
        change, moved = cast(x, basis) @ step, moved + as_array(step)[:size]
        if abs(as_array(step)).max() < 1e-11 and (
            count or xp is np
        ):  # a tensor needs one step for its gradient
            break
        x = dynamics.project(x + tangent.expand(x, change[None, None, :size]))
        u = xp.clip(u + change[size:], cast(x, lower), cast(x, upper))
        following, jacobian = _linearise(dynamics, x, u, d)
    held = known_input is not None or _holds(
        dynamics, scales, weights, as_array(drift) / rows, as_array(u)[0, 0], limits
    )
    if tracked is not None and scales.fitted:
        damping = cast(x, np.full(size + m, _DAMPINGS[-1]))
    return Setpoint(
        x,
        u,
        d,
        jacobian,
        respond(jacobian, cast(x, basis[None]), cast(x, rows), damping + prior),
        scales,
        held,
    )


def _linearise(dynamics: Dynamics, x: Array, u: Array, d: Array) -> tuple[Array, Array]:
    following, jacobian = dynamics.linearise(x, u, d)
    if not all(np.isfinite(as_array(value)).all() for value in (following, jacobian)):
        raise SolverError(
            "The model has no finite prediction near the target. Check the target and its units."
        )
    return following, jacobian


def _bounded_step(normal: Array, gradient: Array, room: list[Array], unit: Array) -> Array:
    """Minimises v' normal v / 2 + gradient' v, with the last entries times `unit` within `room`."""
    xp, size = namespace(normal), len(gradient) - len(unit)
    step = -xp.linalg.solve(normal, gradient)
    low, high = (
        np.r_[np.full(size, side * np.inf), as_array(r / unit)] for side, r in zip((-1, 1), room, strict=True)
    )
    if ((low <= as_array(step)) & (as_array(step) <= high)).all():
        return step
    from scipy.optimize import lsq_linear

    values, vectors = np.linalg.eigh(as_array(normal))
    root = np.sqrt(values.clip(_DAMPINGS[0]))
    bounds = (low, np.maximum(high, np.nextafter(low, np.inf)))
    found = lsq_linear((vectors * root).T, -(as_array(gradient) @ vectors) / root, bounds, "bvls", tol=1e-14)
    free, sides = cast(normal, (found.active_mask == 0) * 1.0), cast(normal, found.active_mask[size:])
    held = xp.where(sides < 0, room[0], xp.where(sides > 0, room[1], 0.0)) / unit
    held = xp.concatenate([0 * gradient[:size], held])
    return held - xp.linalg.solve(
        free[:, None] * normal * free + xp.diag(1 - free), free * (gradient + normal @ held)
    )


def _input_range(dynamics: Dynamics) -> np.ndarray:
    """The least and greatest inputs and disturbances in training, or NaN."""
    seen = dynamics.model.info.get("range", {}).get("")
    return np.full((2, dynamics.m + dynamics.d), np.nan) if seen is None else as_array(seen).astype(float)


def _first_known(*choices: np.ndarray | float) -> np.ndarray:
    """For each entry, the first choice that is finite and above zero."""
    arrays = np.array(np.broadcast_arrays(*choices))
    return np.take_along_axis(arrays, ((arrays > 0) & (arrays < np.inf)).argmax(0)[None], 0)[0]


@np.errstate(all="ignore")
def _scales(
    dynamics: Dynamics,
    point: list[np.ndarray],
    weights: np.ndarray,
    input_weights: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
) -> Scales:
    x, u, d, jacobian = point
    tangent, box, size = dynamics.tangent, dynamics.model.info.get("range", {}), dynamics.tangent.size
    shown = size - (dynamics.N - dynamics.n)
    inputs = _first_known(
        np.ptp(_input_range(dynamics), axis=0)[: dynamics.m] / 2,
        np.ptp(limits, axis=0) / 2,
        input_weights**-0.5,
    )
    pushes, reach, seen = jacobian[0, :, size:] * inputs, np.zeros(size), np.zeros(size)
    for _ in range(size + 10):
        reach, pushes = reach + (pushes**2).sum(1), jacobian[0, :, :size] @ pushes
    for name, where in tangent.parts.items():
        turns = dynamics.layout.error_units[name] == "rad" and tangent.members[:, where[0]].sum() > 1
        if turns or name in (part.name for part in dynamics.layout.of_kind("angle")):
            seen[where] = 1
        elif name in box:
            seen[where] = np.ptp(as_array(box[name]), axis=0) / 2
    states = _first_known(seen, np.sqrt(reach), weights**-0.5, 1.0)
    cheapness = input_weights**-0.5 / inputs
    tie = np.eye(size + dynamics.m)
    if shown < size:
        steady = dynamics.steady.linearise(x[..., : dynamics.n], u, d, wrt=2)[1][:, 0, dynamics.n :]
        on_state = np.concatenate([steady[..., : dynamics.n], np.zeros((1, size - shown, size - shown))], -1)
        tie[shown:size] += np.c_[tangent.reduce_gradient(x, on_state)[0], steady[0, :, dynamics.n :]]
        inherited = np.linalg.norm(
            tie[shown:size] * np.r_[states[:shown], np.zeros(size - shown), inputs], axis=1
        )
        states[shown:] = _first_known(inherited, states[shown:])
    spread = np.r_[states[:shown], _HIDDEN * states[shown:], inputs]
    change = np.linalg.norm(drift_jacobian(jacobian)[0] @ tie * spread, axis=1).clip(1e-6 * states)
    spread[size:] *= (cheapness / cheapness.max()).clip(_UNWEIGHTED)
    if not box:  # the inputs' scales are then guesses, which must not hide an input
        effect = abs(jacobian[0, :, size:] * spread[size:] / change[:, None]).max(0)
        spread[size:] *= _first_known(_UNWEIGHTED / effect, 1.0).clip(1)
    return Scales(states, inputs, change, tie * spread, bool(box))


def balanced_rows(dynamics: Dynamics, scales: Scales, weights: np.ndarray) -> np.ndarray:
    """Weights on the drift that treat all weighted states alike, and let the unweighted ones yield."""
    hidden = ~dynamics.tangent.members[: dynamics.n].any(0)
    return np.where((weights > 0) | hidden, 1.0, _UNWEIGHTED) / scales.change


def _rows(dynamics: Dynamics, scales: Scales, weights: np.ndarray) -> np.ndarray:
    """Weights on the drift that follow the cost, as far as the arithmetic allows."""
    members = dynamics.tangent.members
    share = np.sqrt(np.where((weights == 0) & (members.sum(0) > 1), 0.25, weights)) * scales.change
    share = np.where(
        share > 0, (share / share.max()).clip(_LEAST_WEIGHT), _UNWEIGHTED if scales.fitted else 1e-3
    )
    return np.where(members[: dynamics.n].any(0), share, 1.0) / scales.change


def _holds(
    dynamics: Dynamics,
    scales: Scales,
    weights: np.ndarray,
    drift: np.ndarray,
    u: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
) -> bool:
    """Whether every weighted part stays where it is. If not, it warns."""
    limited = [
        name
        for name, at in zip(
            dynamics.model.signature.inputs, (u <= limits[0]) | (u >= limits[1]), strict=False
        )
        if at
    ]
    tolerance = _HOLDS[scales.fitted] * (0.02 if limited else 1)
    drifting = (weights > 0) & (abs(drift) > tolerance * scales.change)
    if names := [name for name, where in dynamics.tangent.parts.items() if drifting[where].any()]:
        cause = (
            f" with {', '.join(limited)} at a limit. Widen the limits,"
            if limited
            else ". Weight fewer parts,"
        )
        warn(
            f"The model cannot hold this target: its {' and '.join(names)} would drift{cause} or choose "
            "another target. The controller will settle away from it."
        )
    return not names
