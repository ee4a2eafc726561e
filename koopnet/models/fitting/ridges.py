"""Choosing the regularisation of a closed-form fit by rollout error."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from koopnet._distributed import team
from koopnet.data import Trajectories, Windows
from koopnet.errors import ArgumentError
from koopnet.models.base import Model
from koopnet.models.fitting.least_squares import LeastSquares
from koopnet.models.fitting.scoring import relative_errors

RIDGES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
_UNVALIDATED_RIDGE = 1e-12


def ridges_of(
    ridge: float | Sequence[float] | None, validation: Trajectories | None, *for_validation: object
) -> list[float]:
    """The ridges to try, largest first. `for_validation` are options that must be None without that data."""
    if ridge is None:
        ridge = _UNVALIDATED_RIDGE if validation is None else RIDGES
    ridges = list(ridge) if isinstance(ridge, Sequence) else [ridge]
    if not ridges or not all(isinstance(r, int | float) and 0 <= r < math.inf for r in ridges):
        raise ArgumentError(f"ridge must be a non-negative number or a list of them; got {ridge!r}.")
    if validation is None and (len(ridges) > 1 or any(option is not None for option in for_validation)):
        raise ArgumentError("Several ridges, a horizon and a mode all need validation data. Pass some.")
    return sorted(ridges, reverse=True)


def choose_ridge(
    model: Model,
    problem: LeastSquares,
    assign: Callable[[Tensor], object],
    ridges: Sequence[float],
    windows: Windows | None,
    mode: str | None = None,
) -> dict[str, Any]:
    """`assign` to the model the solution that predicts `windows` best, and return the facts of that fit."""
    best, least = ridges[0], math.inf
    if windows is not None and len(ridges) > 1:
        for candidate in ridges:
            assign(problem.solve(candidate))
            error = min(relative_errors(model, windows, None if mode is None else (mode,)).values())
            if error < 0.99 * least:  # a near tie goes to the better-conditioned model
                best, least = candidate, error
    best = team().agree(best)  # machines may round differently
    assign(team().agree(problem.solve(best)))
    return {
        "ridge": best,
        "rank": problem.rank,
        "regressors": problem.regressors,
        "transitions": problem.rows,
    }
