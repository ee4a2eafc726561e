"""The checks, the loop over a batch and the result that both estimators share."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, as_tensor, broadcast_batch, check_positive
from koopnet.errors import ArgumentError, DataError, warn
from koopnet.estimation._segments import Fit, Segment, longest, split

UNKNOWN = "No rate is known"
_COUNTS = ("missing", "repeated", "held", "alone", "gaps", "jumps", "mistimed", "unknown")


class NoSegmentError(DataError):
    """No two samples belong together."""


@dataclass(frozen=True)
class Rates:
    """Estimated angular velocity. For a batch, every attribute but `counts` has the batch's leading shape.

    Attributes:
        omega: The body rate in rad/s at each time, shape (N, 3). NaN where it is unknown.
        std: The standard error of `omega`, shape (N, 3).
        sigma: The strength in rad/√s of the diffusion that would explain the samples' quadratic variation.
        alpha: The strength of the penalty on the longest segment, in s². Motion at 1/√α rad/s is halved.
        order: Which derivative of the rate was penalised there.
        modes: The number of cosines there.
        segment: The number of the unbroken segment of each row, or -1 where the rate is unknown, shape (N,).
        counts: How many rows were not used because they were "missing", "repeated" in time, "held" or
            "alone" between breaks; at how many "gaps" and "jumps" the rest were split; how many steps were
            "mistimed", and so scaled to the speed around them; and how many rows are "unknown" in the end.
            A repeated or briefly held row gets the rate at its time.
    """

    omega: Array
    std: Array
    sigma: Array
    alpha: Array
    order: Array
    modes: Array
    segment: Array
    counts: dict[str, int]


def unit(vectors: Tensor) -> Tensor:
    """Unit vectors, and NaN with no gradient for those that are zero or not finite."""
    length = torch.linalg.vector_norm(vectors.detach(), dim=-1, keepdim=True)
    usable = (length > 0) & (length < math.inf)
    safe = torch.where(usable, vectors, 1.0)
    return torch.where(usable, safe / torch.linalg.vector_norm(safe, dim=-1, keepdim=True), math.nan)


def times_of(t: Array) -> np.ndarray:
    """Times (..., N) in double precision, whatever that of the samples."""
    if isinstance(t, np.ndarray) and t.dtype.kind in "mM":
        raise ArgumentError('t must be in seconds. Pass (t - t[0]) / np.timedelta64(1, "s").')
    times = as_tensor(t, "t")
    if times.requires_grad:
        raise ArgumentError("Rates are differentiable in the samples, but not in t. Pass t.detach().")
    if times.ndim == 0:
        raise ArgumentError("t must hold the time of each sample, shape (N,); got one number.")
    return times.cpu().double().numpy()


def kind_of(t: Array, samples: Array) -> ArrayKind:
    """The samples decide the precision: times often need more."""
    return replace(ArrayKind.of(samples, t), dtype=ArrayKind.of(samples).dtype)


def estimate(
    kind: ArrayKind,
    t: np.ndarray,
    values: Tensor,
    axes: int,
    turns_of: Callable[[Tensor], Tensor],
    fit: Callable[[list[Segment]], Fit],
    max_gap: float | None,
) -> Rates:
    """Run `fit` on the segments of each series in a batch. A sample takes up the last `axes` of `values`."""
    if max_gap is not None:
        check_positive(max_gap, "max_gap")
    shape = values.shape[-axes - 1 :]
    batch = broadcast_batch(t=t.shape[:-1], samples=values.shape[: -axes - 1])
    if not batch.numel() or shape[0] < 2:
        raise NoSegmentError(f"A rate needs two samples or more; got shape {tuple(values.shape)}.")
    counts = Counter(dict.fromkeys(_COUNTS, 0))
    results = [
        _estimate_series(times, series, turns_of, fit, max_gap, counts)
        for times, series in zip(
            np.broadcast_to(t, (*batch, shape[0])).reshape(-1, shape[0]),
            values.expand(*batch, *shape).reshape(-1, *shape),
            strict=True,
        )
    ]
    omega, std, sigma, alpha, order, modes, segment = (
        torch.stack(field).reshape((*batch, *field[0].shape)) for field in zip(*results, strict=True)
    )
    if lost := counts["unknown"] - counts["missing"]:
        warn(
            f"{UNKNOWN} at {lost:,} rows that repeat a stale value or stand alone. They are NaN; see .counts."
        )

    def plain(value: Tensor) -> Array:
        return value.item() if not value.ndim else value.numpy() if kind.numpy else value.to(kind.device)

    sigma = plain(sigma) if kind.numpy else kind.restore(sigma)
    return Rates(
        kind.restore(omega),
        kind.restore(std),
        sigma,
        plain(alpha),
        plain(order),
        plain(modes),
        plain(segment),
        dict(counts),
    )


def _estimate_series(
    t: np.ndarray,
    values: Tensor,
    turns_of: Callable[[Tensor], Tensor],
    fit: Callable[[list[Segment]], Fit],
    max_gap: float | None,
    counts: Counter[str],
) -> tuple[Tensor, ...]:
    present = np.flatnonzero(np.isfinite(t) & values.flatten(1).isfinite().all(1).numpy())
    t, total = t[present], len(t)
    if len(back := np.flatnonzero(np.diff(t) < 0)):
        raise DataError(
            f"t goes back from {t[back[0]]} to {t[back[0] + 1]} at row {present[back[0] + 1]}. Sort the "
            "rows by time, or pass each recording by itself."
        )
    spans, parts = split(t, values if len(t) == total else values[present], turns_of, max_gap, counts)
    if not parts:
        raise NoSegmentError(
            f"No two of the {total:,} rows follow each other with a value and distinct times; "
            f"{total - len(t):,} are empty or zero. Check the samples and their times, or bridge longer gaps "
            "with max_gap."
        )
    found = fit(parts)

    rows, omegas, stds, segment = [], [], [], np.full(total, -1)
    for number, (span, part) in enumerate(zip(spans, parts, strict=True)):
        times = t[span] - t[span.start]
        omegas.append(part.grid.sample(found.segments[number].omega, times))
        stds.append(part.grid.sample(found.segments[number].std, times, cubic=False))
        rows.append(present[span])
        segment[present[span]] = number
    known, empty = torch.from_numpy(np.concatenate(rows)), values.new_full((total, 3), math.nan)
    counts.update(missing=total - len(t), unknown=total - len(known))
    grid = longest(parts)
    penalty = next(
        each.penalty for each, part in zip(found.segments, parts, strict=True) if part.grid is grid
    )
    return (
        empty.index_copy(0, known, torch.cat(omegas)),
        empty.index_copy(0, known, torch.cat(stds)),
        found.sigma,
        torch.tensor(penalty.alpha, dtype=torch.float64),
        torch.tensor(penalty.order),
        torch.tensor(grid.modes_below(penalty.band)),
        torch.from_numpy(segment),
    )
