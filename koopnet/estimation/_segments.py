"""Splitting samples into continuous segments, and the types of an estimator's input and output."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet.data import segments
from koopnet.estimation._cosine import Grid
from koopnet.estimation._penalty import Penalty


class Segment(NamedTuple):
    """Two or more samples of continuous motion, and the turns between them, shape (N - 1, ..., 3)."""

    grid: Grid
    values: Tensor
    turns: Tensor


class Smoothed(NamedTuple):
    """A segment's rate and its standard error at the edges of the cells, both (n + 1, 3)."""

    omega: Tensor
    std: Tensor
    penalty: Penalty


class Fit(NamedTuple):
    segments: list[Smoothed]
    sigma: Tensor


def longest(parts: Sequence[Segment]) -> Grid:
    return max((part.grid for part in parts), key=lambda grid: grid.duration)


def variation(parts: Sequence[Segment], freedom: int) -> Tensor:
    """σ from the quadratic variation of turns with this many free components.

    Differencing neighbouring rates first takes out the drift, which would add |ω|² times the step to σ².
    """
    terms = []
    for part in parts:
        steps = torch.from_numpy(np.diff(part.grid.t))[:, None]
        terms.append((part.turns.flatten(1) / steps).diff(dim=0) / (1 / steps[1:] + 1 / steps[:-1]).sqrt())
    changes = torch.cat(terms)
    return torch.linalg.vector_norm(changes) / math.sqrt(freedom * max(len(changes), 1))


def split(
    t: np.ndarray,
    values: Tensor,
    turns_of: Callable[[Tensor], Tensor],
    max_gap: float | None,
    counts: Counter[str],
) -> tuple[list[slice], list[Segment]]:
    """The segments of sorted, finite samples, and the rows that each one spans."""
    distinct = segments.last_at_each_time(t)
    if distinct.sum() < 2:
        return [], []
    times, values = (t, values) if distinct.all() else (t[distinct], values[distinct])
    turns = turns_of(values)
    stale = segments.held(times, _plain(turns))
    if stale.any():
        times, values = times[~stale], values[~stale]
        if len(times) < 2:
            return [], []
        turns = turns_of(values)
    steps = np.diff(times)
    usual = np.maximum(np.quantile(steps, 0.75, method="lower"), segments.running_percentile(steps, 50, 9))
    gaps = segments.gaps(times, usual, max_gap)
    jumps = segments.jumps(times, _plain(turns)) & ~gaps
    stretches = np.where(gaps | jumps, 1.0, segments.stretches(times, _plain(turns)))
    turns = turns / torch.from_numpy(stretches).reshape(-1, *[1] * (turns.ndim - 1))
    runs = list(pairwise([0, *(np.flatnonzero(gaps | jumps) + 1), len(times)]))
    kept = [(a, b) for a, b in runs if b - a > 1]
    counts.update(repeated=int((~distinct).sum()), held=int(stale.sum()), alone=len(runs) - len(kept))
    counts.update(gaps=int(gaps.sum()), jumps=int(jumps.sum()), mistimed=int((stretches != 1).sum()))
    spans = [slice(np.searchsorted(t, times[a]), np.searchsorted(t, times[b - 1], "right")) for a, b in kept]
    return spans, [Segment(Grid.over(times[a:b]), values[a:b], turns[a : b - 1]) for a, b in kept]


def _plain(turns: Tensor) -> np.ndarray:
    return turns.detach().flatten(1).numpy()
