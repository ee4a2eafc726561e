"""The task of a trial: which parts must reach the target, from where, and how closely."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

from koopnet.codegen import Kernel
from koopnet.control.dynamics import Dynamics
from koopnet.control.objectives.named import Named, fill
from koopnet.control.setpoint import Setpoint, drift_jacobian, solve_setpoint
from koopnet.control.tangent import Tangent
from koopnet.control.tuning.evidence import Evidence, difference, quickest
from koopnet.control.tuning.hard_limits import HardLimits
from koopnet.control.tuning.plants import Plants, half_range
from koopnet.errors import ArgumentError, KoopnetWarning
from koopnet.geometry import StateLayout

POSE_KINDS = ("position", "dual_quaternion", "angle", "quaternion")
"""The kinds of part that matter by default, in the order in which they are held exactly."""

_SHARES_OF_SPREAD, _TIMES_NOISE = (0.05, 0.5), 25.0
_HALVINGS, _CLEARANCE = 8, 3.0
_PATH_STEPS, _MOST_SWAY = (120, 3000), 0.3
_FULL_CIRCLE = 2.5  # rad from the log's centre
_STEADY, _ANGLES_FIRST = 1e-6, 10.0
_GROWING, _VERY_UNSTABLE = 1.05, 1.35  # the growth in a step: of one mode, and of all such modes together


class Demands(NamedTuple):
    """The input gains and the steps of delay that a controller must withstand, and the gains designed for."""

    gains: tuple[float, float]
    delay: int
    design_gains: tuple[float, float]


USUAL, THIN = Demands((0.7, 1.4), 1, (0.6, 1.7)), Demands((0.85, 1.2), 0, (0.85, 1.2))


class Group(NamedTuple):
    """Tangent coordinates that share a unit: a part, or one component of a plain vector or of the angles."""

    name: str
    where: list[int]
    kind: str
    unit: str

    def norm(self, values: Tensor) -> Tensor:
        """The length (...) of its share of vectors (..., k)."""
        return values[..., self.where].norm(dim=-1)


def groups(layout: StateLayout, names: Sequence[str] | None = None) -> list[Group]:
    """The groups of the whole state, or of these parts and components."""
    tangent, keys, found = Tangent(layout), iter(layout.error_units.items()), []
    chosen = (
        set(range(tangent.size)) if names is None else {i for name in names for i in tangent.indices(name)}
    )
    for part in layout.parts:
        for _ in range(1 + (part.kind == "dual_quaternion")):
            name, unit = next(keys)
            where = tangent.parts[name]
            if part.is_rotation or (part.kind not in ("vector", "angle") and chosen >= set(where)):
                found += [Group(name, where, part.kind, unit)] * bool(chosen & set(where))
            else:
                pairs = zip(part.labels, where, strict=True)
                found += [Group(label, [i], part.kind, unit) for label, i in pairs if i in chosen]
    return found


def membership(found: Sequence[Group], size: int) -> np.ndarray:
    """Shape (size, groups): 1 where a coordinate belongs to a group."""
    return np.array([np.isin(np.arange(size), group.where) for group in found], float).T


def default_track(evidence: Evidence, among: Sequence[Group], target: Tensor, limits: Tensor) -> list[str]:
    """The positions, attitudes and angles among these groups, or else all of them.

    An angle that can rest at only one value, as a balanced pole's, leaves its input free to hold a plain
    state, such as the cart's position. That state is added, since it would otherwise drift away.
    """
    pose = [group for group in among if group.kind in POSE_KINDS]
    plain = [group for group in among if group.kind == "vector"]
    if plain and {group.kind for group in pose} == {"angle"}:
        setpoint = _setpoint(evidence, pose + plain, target, limits)
        freest = _freest(pose + plain, setpoint, setpoint.u.shape[-1])
        if any(group not in freest for group in pose):
            pose += [group for group in freest if group in plain]
    return [group.name for group in pose or among]


@dataclass(frozen=True)
class Task:
    """Bring the `judged` groups to a target, within `tolerance`, and stay there.

    Attributes:
        held: Those of `judged` that the inputs can hold independently. The others settle where they must.
        setpoint: The best model's steady state there.
        limits: The inputs' lower and upper limits (2, m).
        timescale: The steps in which the log moved the held groups by their spread.
        hard_limits: The constraints on the state that flights must keep.
    """

    evidence: Evidence
    judged: list[Group]
    held: list[Group]
    tolerance: Tensor
    target: Tensor
    setpoint: Setpoint
    limits: Tensor
    timescale: int
    hard_limits: HardLimits | None = None
    demands: Demands = USUAL

    @classmethod
    def build(
        cls, evidence: Evidence, names: Sequence[str], target: Tensor, limits: Tensor, tolerance: Named = None
    ) -> "Task":
        """For these parts. The default tolerance is 5% of their spread, or more if they are noisy."""
        layout, judged = evidence.model.layout, groups(evidence.model.layout, names)
        held = _holdable(judged, _setpoint(evidence, judged, target, limits))
        noise, setpoint = evidence.sensor.maximum(evidence.process), _setpoint(evidence, held, target, limits)
        sizes = _TIMES_NOISE * _growth(setpoint) * noise
        sizes = sizes.clamp(*(share * evidence.spread for share in _SHARES_OF_SPREAD)).maximum(3 * noise)
        given = torch.full_like(sizes, math.inf)
        if tolerance is not None:
            given = fill(tolerance, "tolerance", len(sizes), Tangent(layout).indices, math.inf)
        if not (given > 0).all():
            raise ArgumentError(f"tolerance must be above zero; got {tolerance!r:.80}.")
        own = [(given[group.where].min(), group.norm(sizes)) for group in judged]
        within = torch.stack([asked if asked.isfinite() else default for asked, default in own])
        timescale = int(max(evidence.timescale[group.where].median() for group in held))
        return cls(evidence, judged, held, within, target, setpoint, limits, timescale)

    @property
    def growth(self) -> float:
        """The product of the unstable modes' growth in one step."""
        return _growth(self.setpoint)

    def with_thin_margins(self) -> "Task | None":
        """The same with lower demands, or None unless the plant is too unstable for the usual ones."""
        return replace(self, demands=THIN) if self.growth > _VERY_UNSTABLE else None

    def plants(self, count: int) -> Plants:
        """These many of those that the log leaves plausible."""
        return Plants.plausible(self.evidence, count, self.demands.delay)

    @property
    def trim(self) -> Tensor:
        """The input (m,) that holds the target."""
        return torch.tensor(self.setpoint.u[0, 0])

    @property
    def authority(self) -> Tensor:
        """How far (m,) each input may go from the trim: to its nearer limit, within the log's range."""
        room = (self.limits - self.trim).abs().amin(0)
        return room.maximum(self.limits.diff(dim=0)[0].nan_to_num(posinf=0) / 10).minimum(
            half_range(self.evidence)
        )

    @property
    def translated(self) -> list[int]:
        """The positions that the model does not depend on. In these the log is moved to the target."""
        model = self.evidence.model
        return model.layout.indices(
            [p.name for p in model.layout.of_kind("position") if p.name in model.invariant_to]
        )

    @cached_property
    def observe(self) -> Callable[..., np.ndarray]:
        """A state's measurement and its differences from two points, given it, the noise and those."""
        layout, k = self.evidence.model.layout, len(self.evidence.spread)
        tangent, n = Tangent(layout), layout.size

        def observe(x: Tensor, noise: Tensor, *points: Tensor) -> Tensor:
            return torch.cat(
                [tangent.moved(x, noise), *(difference(layout, x, point) for point in points)], -1
            )

        return quickest(Kernel(observe, n, k, n, n))

    def starts(self, count: int) -> Tensor:
        """Model states (count, N): the log's at half its speeds, then the hardest starts at rest.

        With hard limits all are at rest, and moved towards the target until they are clear of the limits.
        """
        evidence, dynamics, hard = self.evidence, Dynamics.of(self.evidence.model), self.hard_limits
        model, layout, names = evidence.model, evidence.model.layout, [group.name for group in self.judged]
        tangent, rest = Tangent(layout), torch.tensor(self.setpoint.x[0, 0, : dynamics.n])
        x = evidence.starts[torch.arange(count) % len(evidence.starts)].clone()
        moving = layout.indices([p.name for p in layout.of_kind("velocity", "rate") if p.name not in names])
        x[:, moving] = rest[moving] if hard else (x[:, moving] + evidence.centre[moving]) / 2
        x[:, self.translated] += (self.target - evidence.centre)[self.translated]
        hardest = [*(hard.crossings(rest) if hard else ()), *self._half_turns(rest)][: count // 2]
        x = torch.stack([*x[: count - len(hardest)], *hardest])
        for _ in range(_HALVINGS):
            if hard is None or not (near := hard.excess(x)[:, None] > -_CLEARANCE).any():
                break
            x = torch.where(near, tangent.moved(rest.expand_as(x), tangent.difference(x, rest) / 2), x)
        x, u = x * layout.signs(x), torch.cat([self.trim, evidence.inputs[1, dynamics.m :]]).expand(count, -1)
        s, logged = model.steady_state(x, u).clone(), 0 if hard else count - len(hardest)
        s[:logged] = model.state(x, model.first_memory(x, u))[:logged]
        return s.detach()

    @property
    def followed(self) -> list[Group]:
        """The held positions and attitudes. A path is not tried for other parts, or with hard limits."""
        return [] if self.hard_limits else [g for g in self.held if g.kind in ("position", "quaternion")]

    def path(self) -> Tensor:
        """States (T, n) that sway about the target in the `followed` groups, by the log's spread.

        The motion grows from rest over the first half, to about the log's greatest speed.
        """
        steps = min(max(12 * self.timescale, _PATH_STEPS[0]), _PATH_STEPS[1])
        t = torch.arange(steps, dtype=torch.float64)[:, None]
        grown, offsets = torch.sin(math.pi * (t / steps).clamp(max=0.5)) ** 4, 0 * t * self.evidence.spread
        for group in self.followed:
            sizes = self.evidence.spread[group.where].clamp(
                max=_MOST_SWAY if group.unit == "rad" else math.inf
            )
            speeds = torch.linspace(1.4, 2.0, len(sizes), dtype=torch.float64) / self.timescale
            offsets[:, group.where] = grown * sizes * torch.sin(speeds * t)
        return Tangent(self.evidence.model.layout).moved(self.target.expand(steps, -1), offsets)

    def _half_turns(self, rest: Tensor) -> list[Tensor]:
        """The steady state turned by π, in each attitude or angle in which the log goes right round."""
        turn = torch.zeros(2, len(self.evidence.spread), dtype=torch.float64)
        for group in (group for group in self.judged if group.unit == "rad" and group.kind != "vector"):
            if self.evidence.reach[group.where].max() > _FULL_CIRCLE:
                turn[[0, 1], [group.where[0], group.where[-1]]] = math.pi
        return list(Tangent(self.evidence.model.layout).moved(rest.expand(2, -1), turn)) if turn.any() else []


def _setpoint(evidence: Evidence, held: list[Group], target: Tensor, limits: Tensor) -> Setpoint:
    dynamics = Dynamics.of(evidence.model)
    weights = np.zeros(dynamics.tangent.size)
    for group in held:
        weights[group.where] = float(group.norm(evidence.spread)) ** -2
    state = np.r_[target.numpy(), np.zeros(dynamics.N - dynamics.n)]
    lower, upper = limits.numpy()
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", KoopnetWarning
        )  # the controller itself warns of a target it cannot hold
        return solve_setpoint(
            dynamics, state, weights, half_range(evidence).numpy() ** -2, (lower, upper), weights > 0
        )


def _growth(setpoint: Setpoint) -> float:
    """By Bode's sensitivity integral, any loop that is stable amplifies some noise by at least this."""
    jacobian = setpoint.jacobian[0]
    sizes = abs(np.linalg.eigvals(jacobian[:, : len(jacobian)]))
    return float(sizes[sizes > _GROWING].prod())


def _holdable(judged: list[Group], setpoint: Setpoint) -> list[Group]:
    """As many coordinates as there are inputs: whole parts by kind, and then the components that move most
    freely among the model's steady states."""
    left = setpoint.u.shape[-1]
    held: list[Group] = []
    if sum(len(group.where) for group in judged) <= left:
        return judged
    order = (*POSE_KINDS, "velocity", "rate")
    for group in sorted((g for g in judged if len(g.where) > 1), key=lambda g: order.index(g.kind)):
        if len(group.where) <= left:
            held, left = [*held, group], left - len(group.where)
    held += _freest([group for group in judged if len(group.where) == 1], setpoint, left)
    return [group for group in judged if group in held] or judged


def _freest(single: list[Group], setpoint: Setpoint, count: int) -> list[Group]:
    """The components that move most freely and independently among the steady states, angles preferred."""
    if not single or not count:
        return []
    scales = setpoint.scales
    _, drifts, directions = np.linalg.svd(
        drift_jacobian(setpoint.jacobian)[0] @ scales.basis / scales.change[:, None]
    )
    steady = directions[(drifts > _STEADY).sum() :, [group.where[0] for group in single]]
    preference = [_ANGLES_FIRST if group.kind == "angle" else 1 for group in single]
    return [single[i] for i in qr(steady * preference, pivoting=True)[2][:count]]
