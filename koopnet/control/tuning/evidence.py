"""What a log says about its plant beyond one model. `koopnet fit` saves it in every checkpoint."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet.codegen import Kernel, Untraceable
from koopnet.codegen.hosted import compiled
from koopnet.control.dynamics import Dynamics
from koopnet.control.tangent import Tangent
from koopnet.control.tuning.excitation import Excitation, phasors
from koopnet.data import Trajectories
from koopnet.errors import ArgumentError, CheckpointError, CompilerError
from koopnet.geometry import StateLayout, dual_quaternion, quaternion
from koopnet.models import Model

FORECASTS_ONLY = "forecasts only"
"""The key in a model's `info` which says that the log contradicts its response to the inputs."""

REFITS = 8
STARTS = 32
_BLOCKS = 40
_MOST_ROWS = 20_000
_RIDGE = 1e-6
_STEPS_PER_WEIGHT = 20
_GAP, _SMOOTHING = 3, 9
_TAPER_LOSS = 1.5**0.5  # interpolated counts have two thirds of the variance
_LEAST_ERROR = 0.01
_ASSUMED_NOISE = 1e-3  # of a coordinate's spread, for a model without a log
_ASSUMED_TIMESCALE = 50


@dataclass(frozen=True)
class Evidence:
    """Vectors of length k are in the tangent coordinates of the plant's state, as `difference` gives them.

    Attributes:
        model: The log's best model, which need not be the one that a controller uses.
        corrections: What each refit adds to its next state, per unit of `regressors`: (refits, k, r).
        centre: The mean state (n,).
        spread: The RMS distance (k,) from it.
        reach: The greatest distance (k,) from it.
        timescale: The steps (k,) after which the state has moved by its spread.
        sensor: The standard deviation (k,) of the measurement noise.
        process: That of the white noise that a step adds.
        drift: That of the model's persistent error in one step.
        inputs: The least, mean and greatest of each input, (3, m).
        starts: States (32, n) from the log. Those before any row are as far apart as they can be.
        excitation: That of the log, or None if there was no log and the rest is assumed.
    """

    model: Model
    corrections: Tensor
    centre: Tensor
    spread: Tensor
    reach: Tensor
    timescale: Tensor
    sensor: Tensor
    process: Tensor
    drift: Tensor
    inputs: Tensor
    starts: Tensor
    excitation: Excitation | None

    @classmethod
    @torch.no_grad()
    def gather(cls, model: Model, data: Trajectories, excitation: Excitation) -> "Evidence":
        """From the log that `model` was fitted to."""
        layout, model = model.layout, _in_double(model)
        centre = _mean_state(layout, data.x)
        deviations = difference(layout, data.x, centre)
        spread = _positive(deviations.square().mean(0).sqrt())
        timescale = _timescale(data, spread)
        inputs, residuals = _one_step(model, data, centre)
        noise = _noise(model, residuals.square().mean(0).sqrt() / 2)
        drift = _persistent(residuals, max(8, int(timescale.median()) // 4))
        drift = drift.maximum(_least_drift(layout, inputs[:, -len(drift) :]))
        u = data.u[data.starts(1)]
        excitation = excitation.confirmed_by(model, data)
        return cls(
            model=model,
            corrections=_refits(inputs, residuals),
            centre=centre,
            spread=spread,
            reach=deviations.abs().amax(0).maximum(spread),
            timescale=timescale,
            drift=drift,
            inputs=torch.stack([u.amin(0), u.mean(0), u.amax(0)]),
            starts=_far_apart(layout, data.x, spread),
            excitation=excitation,
            **noise,
        )

    @property
    def faults(self) -> list[str]:
        """A sentence for each reason why trials on these plants prove nothing."""
        if self.excitation is None:
            return []
        found = [self.excitation.complaint()] if self.excitation.undetermined.any() else []
        if is_overfitted(self.model):
            found.append(
                f"The log is too short: it has under {_STEPS_PER_WEIGHT} steps for each weight of a state's "
                "equation in its best model. Record more, or fit a smaller model."
            )
        return found

    @cached_property
    def step(self) -> Callable[..., np.ndarray]:
        """A plant's next state, from its state (N), input (m), flattened correction and disturbance (k)."""
        dynamics = Dynamics.of(self.model)
        n, disturbances = dynamics.n, self.inputs[1, dynamics.m :]

        def step(s: Tensor, u: Tensor, correction: Tensor, kick: Tensor) -> Tensor:
            d = disturbances.expand(*u.shape[:-1], -1)
            following = dynamics.step.function(s, u, d)
            terms = regressors(self.model, s[..., :n], following[..., :n], torch.cat([u, d], -1), self.centre)
            kick = kick + (correction.unflatten(-1, self.corrections.shape[1:]) * terms[..., None, :]).sum(-1)
            return dynamics.tangent.moved(following, torch.cat([kick, 0 * s[..., n:]], -1))

        return quickest(Kernel(step, dynamics.N, dynamics.m, self.corrections[0].numel(), len(self.spread)))

    def add_to(self, model: Model) -> None:
        """Keep it in a model's `info`, with the weights of the best model unless that is this one."""
        saved: dict[str, Any] = {name: getattr(self, name) for name in _ARRAYS}
        saved["corrections"] = self.corrections.float()
        if model is not self.model:
            saved |= {"model": self.model, "weights": dict(self.model.state_dict())}
            saved["facts"] = {
                key: self.model.info[key] for key in ("fit", "range", "noise") if key in self.model.info
            }
        assert self.excitation is not None
        model.info |= {"plausible": saved, "excitation": self.excitation.plain()}

    @classmethod
    def of(cls, model: Model) -> "Evidence":
        """What was saved with a model, or else assumptions that are scaled by its training range."""
        if (saved := model.info.get("plausible")) is None:
            return cls._assumed(_in_double(model))
        try:
            if (best := saved.get("model", model)) is not model:
                best = copy.deepcopy(best)
                best.load_state_dict(saved["weights"])
                best.info = {"fit": {}, **saved["facts"]}
            arrays = {name: saved[name].double() for name in _ARRAYS}
            return cls(_in_double(best), excitation=Excitation.saved_in(model), **arrays)
        except (AttributeError, KeyError, RuntimeError, TypeError) as failure:
            message = (
                f"The checkpoint's record of its plausible plants is damaged ({failure!s:.200}). Fit again."
            )
            raise CheckpointError(message) from None

    @classmethod
    def _assumed(cls, model: Model) -> "Evidence":
        layout, box = model.layout, model.info.get("range", {})
        if not set(box) >= {"", *layout.error_units}:
            raise ArgumentError(
                "This model does not record the range of its training data, which trials need. Fit it with "
                "`koopnet fit`, or in Python call its note_range(states, inputs) before saving it."
            )
        centre, reach = _box(layout, {name: value.double() for name, value in box.items()})
        spread, (low, high) = reach / 3**0.5, box[""].double()
        draws = torch.rand(200, len(reach), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        states = Tangent(layout).moved(centre.expand(len(draws), -1), (draws - 0.5) * reach)
        count = regressors(model, centre, centre, low, centre).shape[-1]
        return cls(
            model=model,
            corrections=spread.new_zeros(REFITS, len(spread), count),
            centre=centre,
            spread=spread,
            reach=reach,
            timescale=torch.full_like(spread, _ASSUMED_TIMESCALE),
            drift=torch.zeros_like(spread),
            inputs=torch.stack([low, (low + high) / 2, high]),
            starts=_far_apart(layout, states, spread),
            excitation=None,
            **_noise(model, _ASSUMED_NOISE * spread, 0.1),
        )


_ARRAYS = [field.name for field in fields(Evidence)][1:-1]


def is_overfitted(model: Model) -> bool:
    """Whether a model has too many weights for its data. It may then validate well, and fail off the log."""
    weights = sum(int(parameter.count_nonzero()) for parameter in model.parameters())
    steps = model.info.get("fit", {}).get("transitions", math.inf)
    return bool(steps < _STEPS_PER_WEIGHT * weights / model.layout.size)


def quickest(kernel: Kernel) -> Callable[..., np.ndarray]:
    """The kernel in C if it can be compiled, and otherwise itself."""
    try:
        return compiled(kernel)
    except (CompilerError, Untraceable):
        return kernel


def difference(layout: StateLayout, x: Tensor, reference: Tensor) -> Tensor:
    """`layout.differences` side by side, shape (..., k)."""
    return torch.cat(list(layout.differences(x, reference).values()), -1)


def regressors(model: Model, x: Tensor, following: Tensor, u: Tensor, centre: Tensor) -> Tensor:
    """What a refit is linear in: 1, the state, the input, and the change that the model predicts."""
    layout = model.layout
    plain = [p.name for p in layout.of_kind("vector", "position", "velocity", "rate")]
    where = layout.indices([name for name in plain if name not in model.invariant_to])
    state = (x - centre)[..., where], phasors(layout, x)
    return torch.cat([torch.ones_like(x[..., :1]), *state, u, difference(layout, following, x)], -1)


def _in_double(model: Model) -> Model:
    on_host = all(p.dtype == torch.float64 and p.device.type == "cpu" for p in model.parameters())
    return model if on_host else copy.deepcopy(model).to("cpu", torch.float64)


def _positive(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 1e-300, sizes, 1.0)


def _mean_state(layout: StateLayout, x: Tensor) -> Tensor:
    """The mean on the manifold: circular for an angle, and the principal axis for a rotation."""
    reference = x.mean(0)
    for part in layout.rotations:
        q, first = layout.attitude(x, part), layout.slices[part.name].start
        reference[first : first + 4] = torch.linalg.eigh(q.T @ q).eigenvectors[:, -1]
    mean = (x * layout.signs(x, reference)).mean(0)
    mean[layout.angles] = torch.atan2(x[:, layout.angles].sin().mean(0), x[:, layout.angles].cos().mean(0))
    return layout.project(mean)


def _box(layout: StateLayout, box: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """The middle (n,) and the half-widths (k,) of a model's training range."""
    centre, reach, names = [], [], iter(layout.error_units)
    for part in layout.parts:
        low, high = box[next(names)]
        if not part.is_rotation:
            centre.append((low + high) / 2)
            reach.append(((high - low) / 2).clamp(max=math.pi if part.kind == "angle" else math.inf))
            continue
        centre.append(low.new_tensor([1.0, 0, 0, 0]))
        reach.append(low[::4].min().clamp(-1, 1).acos().expand(3))
        if part.kind == "dual_quaternion":
            low, high = box[next(names)]
            centre[-1] = dual_quaternion.from_pose(quaternion.normalise(centre[-1]), (low + high) / 2)
            reach.append((high - low) / 2)
    return torch.cat(centre), _positive(torch.cat(reach))


def _timescale(data: Trajectories, spread: Tensor) -> Tensor:
    longest, lag = max(1, int(data.lengths.max()) // 2), 1
    found = torch.full_like(spread, longest)
    while lag < longest:
        rows = data.starts(lag)
        rows = rows[:: -(-len(rows) // 2000)]
        moved = difference(data.signature.layout, data.x[rows + lag], data.x[rows]).square().mean(0).sqrt()
        found, lag = torch.where(moved >= spread, found.clamp(max=lag), found), math.ceil(1.3 * lag)
    return found


def _one_step(model: Model, data: Trajectories, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The regressors and the model's residuals at consecutive rows, but for the first few of each episode."""
    rows, layout, found = data.starts(1), model.layout, []
    if len(rows) > _MOST_ROWS:
        size = _MOST_ROWS // _BLOCKS
        rows = rows[
            (torch.linspace(0, len(rows) - size, _BLOCKS).long()[:, None] + torch.arange(size)).ravel()
        ]
    for chunk in rows.split(1024):
        windows = data.cut(chunk, 1, model.delays)
        x, u = windows.x[:, 0], windows.u[:, 0]
        following = model.forecast(windows, "relift" if "relift" in model.modes else None)[:, 1]
        both = regressors(model, x, following, u, centre), difference(layout, windows.x[:, 1], following)
        known = windows.history.x[:, model.delays // 2 :].isfinite().flatten(1).all(1)
        found.append((*both, known))
    inputs, residuals, known = (torch.cat(pieces) for pieces in zip(*found, strict=True))
    kept = residuals.isfinite().all(1) & (known if 2 * known.sum() > len(known) else True)
    return inputs[kept], residuals[kept]


def _refits(inputs: Tensor, residuals: Tensor) -> Tensor:
    """How the regression of the residuals changes when blocks of the log are drawn with replacement.

    The rows are smoothed and the blocks tapered, or differences of sensor noise would pass for uncertainty.
    """
    mean, scale = inputs.mean(0), inputs.std(0, correction=0)
    scale = torch.where(scale > 1e-9 * mean.abs(), scale, math.inf)
    whiten = torch.diag(1 / scale)
    whiten[0] = -mean / scale
    whiten[0, 0] = 1
    width = min(_SMOOTHING, len(inputs))
    a, b = (rows.unfold(0, width, 1) @ _taper(width) for rows in (inputs @ whiten, residuals))
    draws = np.random.default_rng(0).multinomial(_BLOCKS, np.full(_BLOCKS, 1 / _BLOCKS), REFITS)
    places, fits = np.linspace(0, _BLOCKS - 1, len(a)), []
    ridge = _RIDGE * len(a) * torch.eye(len(scale), dtype=torch.float64)
    for counts in (np.ones(_BLOCKS), *draws):
        weighted = a.T * torch.tensor(np.interp(places, np.arange(_BLOCKS), counts))
        fits.append(torch.linalg.solve(weighted @ a + ridge, weighted @ b))
    return (whiten @ (torch.stack(fits[1:]) - fits[0])).mT * _TAPER_LOSS


def _taper(width: int) -> Tensor:
    window = torch.hann_window(width + 2, periodic=False, dtype=torch.float64)[1:-1]
    return window / window.sum()


def _noise(model: Model, default: Tensor, process_share: float = 1.0) -> dict[str, Tensor]:
    """The sensor and process noise that the model records, or else the default."""
    found, parts = (
        {"sensor": default.clone(), "process": process_share * default},
        Tangent(model.layout).parts,
    )
    for kind, values in found.items():
        for name, size in model.info.get("noise", {}).get(kind, {}).items():
            values[parts[name]] = torch.as_tensor(size, dtype=torch.float64).cpu()
    return found


def _persistent(residuals: Tensor, width: int) -> Tensor:
    """The size of what the means of neighbouring windows have in common, beyond twice its standard error.

    The windows are tapered and lie apart, so sensor noise, which enters a few residuals in a row, drops out.
    """
    if (count := len(residuals) // (width + _GAP)) < 3:
        return residuals.mean(0).abs()
    means = _taper(width) @ residuals[: count * (width + _GAP)].unflatten(0, (count, -1))[:, :width]
    products = means[1:] * means[:-1]
    return (products.mean(0) - 2 * products.std(0) / count**0.5).clamp(min=0).sqrt()


def _least_drift(layout: StateLayout, changes: Tensor) -> Tensor:
    """On a new path, accelerations are taken to be wrong by at least 1%, however well the log is fitted."""
    least, parts = torch.zeros_like(changes[0]), Tangent(layout).parts
    for where in (parts[part.name] for part in layout.of_kind("velocity", "rate")):
        least[where] = _LEAST_ERROR * changes[:, where].abs().median()
    return least


def _far_apart(layout: StateLayout, x: Tensor, spread: Tensor) -> Tensor:
    """Farthest-point samples of 200 evenly spaced states. They span the log, but miss rare extremes."""
    x = x[torch.linspace(0, len(x) - 1, 200).round().long()]
    distances = (difference(layout, x[:, None], x) / spread).norm(dim=-1)
    chosen = [int(distances.mean(0).argmax())]
    while len(chosen) < STARTS:
        chosen.append(int(distances[chosen].amin(0).argmax()))
    return x[chosen]
