"""Time delays as extra parts of the state, and how they move."""

from collections.abc import Container, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import check_count
from koopnet.data import History, Trajectories
from koopnet.errors import ArgumentError, DataError
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.geometry.euler import wrap

_LONGEST = 256
_PREFIX = "lag-"


def with_delays(signature: Signature, delays: int | Sequence[int]) -> Signature:
    """A signature whose state also holds earlier states and inputs, in parts called lag-1, lag-2 and so on.

    Attitudes are left out, as are positions that have a velocity: their past follows from the rest. An
    earlier angle is held as its difference from the present one.

    Args:
        signature: The plant's.
        delays: A count, for the lags 1 to that; or rising lags, in steps. A lag more than one step behind
            the one before is a running average of that mean age, so [1, 2, 4, 8, 16] remembers far with few.
    """
    if not isinstance(delays, Sequence):
        check_count(delays, "delays", most=_LONGEST)
    lags = list(delays) if isinstance(delays, Sequence) else list(range(1, delays + 1))
    for lag in lags:
        check_count(lag, "A lag", most=_LONGEST)
    if not lags or any(a >= b for a, b in pairwise(lags)) or signature.layout.of_kind("past"):
        raise ArgumentError(f"delays must be a count or rising lags, and added once; got {delays!r:.80}.")
    labels = [label for part in _remembered(signature.layout) for label in part.labels]
    labels += signature.inputs
    if not labels:
        raise ArgumentError("Delays need a rate, a plain state or an input. An attitude alone has none.")
    past = [Part(f"{_PREFIX}{lag}", "past", [f"{label}[-{lag}]" for label in labels]) for lag in lags]
    return replace(signature, layout=StateLayout([*signature.layout.parts, *past]))


def _remembered(layout: StateLayout) -> list[Part]:
    integrated = {part.size for part in layout.of_kind("velocity")}
    parts = layout.of_kind("vector", "angle", "position", "velocity", "rate")
    return [part for part in parts if not (part.kind == "position" and part.size in integrated)]


class DelayLine:
    """The delays of a signature from `with_delays`, or the lack of them in any other.

    The remembered signals s are states and inputs. Their taps h, one per lag, follow h⁺ = F h + g s.

    Attributes:
        plant: The signature without delays.
        lags: The mean age of each tap, in steps.
        parts: The parts of the state that are remembered.
        is_angle: 1 for each signal that is an angle, and otherwise 0.
        reach: How many earlier samples settle the taps.
    """

    def __init__(self, signature: Signature) -> None:
        self.signature, past = signature, signature.layout.of_kind("past")
        self.plant = replace(signature, layout=signature.layout.present())
        ages = [part.name.removeprefix(_PREFIX) for part in past]
        self.lags = [int(age) for age in ages if age.isdecimal() and len(age) < 9]
        if past and (len(self.lags) < len(past) or with_delays(self.plant, self.lags) != signature):
            raise ArgumentError('Parts of the kind "past" must be as `with_delays` makes them.')
        self.parts = _remembered(self.plant.layout)
        self._columns = torch.tensor(signature.layout.indices([part.name for part in self.parts])).long()
        self.size = len(self._columns) + len(signature.inputs)
        columns = [column in signature.layout.angles for column in self._columns.tolist()]
        self.is_angle = torch.tensor(columns + [False] * len(signature.inputs), dtype=torch.float64)
        self._has_angles = any(columns)
        self._gains = 1 / torch.tensor(np.diff([0, *self.lags]), dtype=torch.float64)
        self.reach = 0 if not past else self.lags[-1] * (1 if self.lags[-1] == len(past) else 2)

    def signals(self, x: Tensor, u: Tensor) -> Tensor:
        """s, shape (..., size)."""
        return torch.cat([x.index_select(-1, self._columns.to(x.device)), u], -1)

    def taps(self, x: Tensor) -> Tensor:
        """h within a state that has delays, shape (..., lags, size)."""
        taps = x[..., self.plant.layout.size :].unflatten(-1, (len(self.lags), self.size))
        return taps + self._angles(x) if self._has_angles else taps

    def joined(self, x: Tensor, taps: Tensor) -> Tensor:
        """The state with its delays: the inverse of `taps`."""
        return torch.cat([x, (taps - self._angles(x) if self._has_angles else taps).flatten(-2)], -1)

    def unwrapped(self, taps: Tensor, x: Tensor) -> Tensor:
        """The taps, with their angles moved by the full turns that a sensor has just added to x."""
        if not self._has_angles:
            return taps
        step = self._angles(x) - taps[..., :1, :] * self.is_angle.to(x)
        return taps + (step - wrap(step))

    def _angles(self, x: Tensor) -> Tensor:
        """The signals that are angles, and zero for the others, shape (..., 1, size)."""
        signals = self.signals(x, x.new_zeros(*x.shape[:-1], len(self.plant.inputs)))
        return (signals * self.is_angle.to(x)).unsqueeze(-2)

    def settled(self, x: Tensor, u: Tensor) -> Tensor:
        """The state with its delays, after x and u have held for ever."""
        taps = self.signals(x, u).unsqueeze(-2).expand(*x.shape[:-1], len(self.lags), self.size)
        return self.joined(x[..., : self.plant.layout.size], taps)

    def rotated(self, rows: Tensor, frame: Tensor, names: Container[str]) -> Tensor:
        """Rows of signals (..., k, size), with the named parts times `frame` (..., 3, 3)."""
        if not any(part.name in names for part in self.parts):
            return rows
        *own, inputs = rows.split([*(part.size for part in self.parts), len(self.plant.inputs)], -1)
        own = [v @ frame if part.name in names else v for part, v in zip(self.parts, own, strict=True)]
        return torch.cat([*own, inputs], -1)

    def shifted(self, taps: Tensor, signals: Tensor) -> Tensor:
        """h⁺."""
        newer = torch.cat([signals.unsqueeze(-2), taps[..., :-1, :]], -2)
        return torch.lerp(taps, newer, self._gains.to(taps)[:, None])

    def updated(self, taps: Tensor, x: Tensor, u: Tensor) -> Tensor:
        """h⁺ after a measurement, whose angles may have wrapped."""
        return self.shifted(self.unwrapped(taps, x), self.signals(x, u))

    def recalled(self, oldest: Tensor, history: History) -> Tensor:
        """h after a history (..., d, ·), given h (..., lags, size) at its first known row."""
        taps = oldest
        for x, u in zip(history.x.unbind(-2), history.u.unbind(-2), strict=True):
            if (known := x[..., :1, None].isfinite()).any():
                taps = torch.where(known, self.updated(taps, x.nan_to_num(), u.nan_to_num()), taps)
        return taps

    def over(self, data: Trajectories) -> Trajectories:
        """The episodes with their taps, from the first row that has every lag. Short ones are left out."""
        from scipy.signal import lfilter

        episodes, skipped = [], self.lags[-1]
        for x, u in data:
            if len(u) > skipped:
                newer, taps = self.signals(x, torch.cat([u, u[-1:]])).numpy(), []
                for gain in self._gains.tolist():
                    newer = newer[0] + lfilter([0, gain], [1, gain - 1], newer - newer[0], axis=0)
                    taps.append(torch.from_numpy(newer))
                episodes.append((self.joined(x, torch.stack(taps, -2))[skipped:], u[skipped:]))
        if not episodes:
            raise DataError(
                f"No episode has the {skipped + 2} samples that a lag of {skipped} needs; the longest has "
                f"{int(data.lengths.max())}. Use fewer delays."
            )
        return Trajectories.from_episodes(self.signature, episodes)
