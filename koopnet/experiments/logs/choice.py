"""Which model of a log to use: the small one, unless forecasts show that a larger one is clearly better."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch

from koopnet.data import Trajectories
from koopnet.models import Model
from koopnet.models.diagnostics.noise import noise_floor, one_step_errors
from koopnet.models.fitting.scoring import NEGLIGIBLE_ERROR, relative_errors, scoring_windows, with_history

SPARSE = "sparse"

_UNSTABLE = 0.5  # a noise floor that leaves nothing to score
_SCORABLE = 0.15
_NEAR_FLOOR = 2.0
_AS_GOOD = 1.1
_SMALL_GAIN = 0.03  # of the error of holding the state
_POOR = 0.5  # an error from which a small size earns no preference
_WORTH = 0.9
_LEAP = 0.2


@dataclass(frozen=True)
class Incumbent:
    """The sparse model's standing, which the larger models have to beat.

    Attributes:
        error: Its robust relative error on the validation data.
        reason: Why forecasts cannot show that another model is better for control, or None if they can.
    """

    error: float
    reason: str | None

    @classmethod
    def of(
        cls, sparse: Model, rival: Model | None, validation: Trajectories, horizon: int, weak: bool
    ) -> "Incumbent":
        """`weak` says that the log was flown under feedback with too little excitation."""
        windows = with_history(scoring_windows(validation, horizon, sparse.delays))
        error, reason = relative_errors(sparse, windows, robust=True)[sparse.mode], None
        if error < NEGLIGIBLE_ERROR:
            reason = "both are exact but for rounding"
        elif rival is None or predicts_a_step_as_well(sparse, rival, validation):
            floor = noise_floor(sparse, windows)
            if error < _NEAR_FLOOR * floor:
                reason = "sensor noise explains its errors"
            elif weak and (error < 1 or floor > _UNSTABLE):
                reason = "with so little excitation, a forecast can copy the pilot in place of the plant"
        return cls(error, reason)

    def beaten_by(self, error: float) -> bool:
        """Whether this validation error repays a larger state, a slower step and poorer extrapolation."""
        clearly = error < _WORTH * self.error - _SMALL_GAIN or error < _LEAP * self.error
        return self.reason is None and (clearly or self.error > max(_POOR, error))

    def may_be_beaten(self, errors: Mapping[str, float]) -> bool:
        """Whether training is worth its time, given the errors of the larger models before it."""
        return any(self.beaten_by(min(error, self.error) / 3) for error in errors.values())


def predicts_a_step_as_well(sparse: Model, rival: Model, validation: Trajectories) -> bool:
    """Whether the sparse model and its noise model leave no larger one-step errors than the rival does."""
    theirs = one_step_errors(rival, validation) + 1e-300
    ours = theirs.new_tensor(sparse.info["fit"]["innovations"])
    return bool(torch.log(ours / theirs).clamp(min=-1).mean().exp() < _AS_GOOD)


def scorable_horizon(sparse: Model, validation: Trajectories, horizon: int) -> int:
    """The horizon, or a shorter one if the plant is so unstable that sensor noise swamps any forecast."""

    def floor(steps: int) -> float:
        return noise_floor(sparse, with_history(scoring_windows(validation, steps, sparse.delays)))

    floors = {horizon: floor(horizon)}
    if floors[horizon] < _UNSTABLE:
        return horizon
    steps = horizon
    while steps > 2 and floors[steps] > _SCORABLE:
        steps = max(2, 2 * steps // 3)
        floors[steps] = floor(steps)
    best = min(floors, key=floors.__getitem__)
    windows = with_history(scoring_windows(validation, best, sparse.delays))
    error = relative_errors(sparse, windows, robust=True)[sparse.mode]
    credible = error < 2 * _NEAR_FLOOR * floors[best]  # or else it may be the model alone that is unstable
    return best if credible and floors[best] < floors[horizon] / 3 else horizon
