"""A controller's hard constraints on the state, and how far a flight crosses them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet.control.base import Controller
from koopnet.control.laws.predictive import PredictiveController
from koopnet.control.objectives.constraints import Cone, chords, parse_constraints
from koopnet.control.objectives.named import state_bounds, state_penalties
from koopnet.control.tangent import Tangent
from koopnet.geometry import quaternion

_CONE_ALLOWANCE = math.radians(1)
_ALLOWANCE = 0.1  # of the log's spread, since a plant that differs from the model overshoots a little
_BEYOND = (0.3, 0.9)  # how far beyond a cone's far edge a crossing starts, in radians
_ASIDE = 0.1


class HardLimits(NamedTuple):
    """lower ≤ rows x ≤ upper, with each row in units of its allowance, and cones with their half-angles."""

    rows: Tensor
    lower: Tensor
    upper: Tensor
    cones: list[tuple[Cone, float]]

    @classmethod
    def of(cls, controller: Controller, spread: Tensor) -> "HardLimits | None":
        """None if there are none. Constraints that involve the inputs are kept by the solver, or it fails."""
        if not isinstance(controller, PredictiveController):
            return None
        layout, cones = controller.layout, []
        rows, (lower, upper) = np.eye(layout.size), state_bounds(layout, controller.state_limits)
        soft = (
            np.full(layout.size, np.inf)
            if controller.soft is None
            else state_penalties(layout, controller.soft)
        )
        columns = [np.asarray(each) for each in (rows, lower, upper, soft)]
        if found := parse_constraints(controller.constraints, controller.signature, layout.size):
            count, own = len(found.following), (found.following, found.lower, found.upper, found.soft)
            columns = [np.concatenate([old, new[:count]]) for old, new in zip(columns, own, strict=True)]
            turned = zip(found.cones, found.lower[count:], found.soft[count:], strict=True)
            cones = [(cone, 2 * math.asin(chord / 2)) for cone, chord, cost in turned if cost == np.inf]
        rows, low, high, cost = columns
        hard = np.isinf(cost) & rows.any(1) & (np.isfinite(low) | np.isfinite(high))
        allowance = _ALLOWANCE * abs(rows[hard]) @ Tangent(layout).members @ spread.numpy()
        scaled = (rows[hard] / allowance[:, None], low[hard] / allowance, high[hard] / allowance)
        matrix, lower, upper = map(torch.tensor, scaled)
        return cls(matrix, lower, upper, cones) if hard.any() or cones else None

    def excess(self, x: Tensor) -> Tensor:
        """The most (...) by which states (..., n) cross any limit, in allowances. At most 0 if none."""
        values = x @ self.rows.T
        found = [self.lower - values, values - self.upper]
        for cone, angle in self.cones:
            found.append((angle - 2 * (chords([cone], x) / 2).clamp(max=1).asin()) / _CONE_ALLOWANCE)
        return torch.cat(found, -1).amax(-1)

    def crossings(self, rest: Tensor) -> list[Tensor]:
        """States like the steady one (n,), but turned so that the short way back crosses a cone."""
        found = []
        for (start, axis, towards), angle in self.cones:
            q, direction = rest[start : start + 4], rest.new_tensor(towards)
            pointing = quaternion.rotate(q, rest.new_tensor(axis))
            normal = torch.linalg.cross(pointing, direction)
            apart = math.atan2(normal.norm(), pointing @ direction)
            for beyond in (each for each in _BEYOND if apart + angle + each < math.pi):
                about = torch.nn.functional.normalize(normal + _ASIDE * normal.norm() * pointing, dim=0)
                turned = quaternion.multiply(
                    quaternion.from_rotation_vector((apart + angle + beyond) * about), q
                )
                found.append(torch.cat([rest[:start], turned, rest[start + 4 :]]))
        return found
