"""Dividing logs among training, validation and test, by episode or by blocks of time."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from koopnet._settings import Settings
from koopnet.errors import DataError
from koopnet.experiments.logs.records import HORIZON

Span = tuple[int, int, int]
"""An episode, and its first and last row."""

_BLOCKS = 60
_HORIZONS_PER_BLOCK = 8
_FEWEST_STEPS = 30
_Share = Annotated[float, Field(gt=0, lt=0.5)]


class SplitSettings(Settings):
    """What is held out from training.

    Attributes:
        validation: The share of the steps that selects models, stops training and calibrates intervals.
        test: The share that is only scored on. None is taken if test logs are named.
        by: "blocks" cuts long episodes, so that every recording is trained on. "episodes" keeps them whole,
            which says more about other recordings, but needs many.
    """

    validation: _Share = 0.15
    test: _Share = 0.1
    by: Literal["blocks", "episodes"] = "blocks"

    def spans(self, steps: Sequence[int], horizon: int, tested: bool) -> dict[str, list[Span]]:
        """The spans of each set, spread evenly over episodes of these many steps. No step is in two."""
        shares = {"validation": self.validation} | ({"test": self.test} if tested else {})
        shares = {"train": 1 - sum(shares.values()), **shares}
        total = sum(steps)
        size = max(total // _BLOCKS, min(_HORIZONS_PER_BLOCK * horizon, max(total // 10, horizon + 1)))
        sets: dict[str, list[Span]] = {name: [] for name in shares}
        taken = dict.fromkeys(shares, 0.0)
        for episode, count in enumerate(steps):
            blocks = 1 if self.by == "episodes" else max(1, count // size)
            for first, last in pairwise(np.linspace(0, count, blocks + 1).round().astype(int).tolist()):
                # The set that is furthest behind its share, but for a block that is too short to score on.
                due = {name: (taken[name] + (last - first) / 2) / share for name, share in shares.items()}
                name = min(due, key=due.__getitem__) if last - first > horizon else "train"
                taken[name] += last - first
                if sets[name] and sets[name][-1][::2] == (episode, first):
                    first = sets[name].pop()[1]
                sets[name].append((episode, first, last))
        for name, spans in sets.items():
            if not any(last - first > horizon for _, first, last in spans):
                raise DataError(
                    f"The {len(steps)} episodes, with {total:,} steps, leave no {name} data that is longer "
                    f"than the horizon of {horizon}. Shorten --horizon, add logs, or use --split.by blocks."
                )
        return sets


def default_horizon(steps: Sequence[int]) -> int:
    """50 steps, or less if the typical step lies in a short episode or there are few."""
    if (total := sum(steps)) < _FEWEST_STEPS:
        raise DataError(f"The logs hold {total} steps, and a fit needs at least {_FEWEST_STEPS}. Add data.")
    lengths = np.sort(steps)
    typical = int(lengths[np.searchsorted(lengths.cumsum(), total / 2)])
    return max(1, min(HORIZON, typical // 4, total // 30))
