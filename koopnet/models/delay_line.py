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

_LONGEST = 256
_PREFIX = "lag-"


def with_delays(signature: Signature, delays: int | Sequence[int]) -> Signature:
    """A signature whose state also holds earlier states and inputs, in parts called lag-1, lag-2 and so on.

    Attitudes are left out, as are positions that have a velocity: their past follows from the rest.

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
    parts = layout.of_kind("vector", "position", "velocity", "rate")
    return [part for part in parts if not (part.kind == "position" and part.size in integrated)]


class DelayLine:
    """The delays of a signature from `with_delays`, or the lack of them in any other.

    The remembered signals s are states and inputs. Their taps h, one per lag, follow h⁺ = F h + g s.

    Attributes:
        plant: The signature without delays.
        lags: The mean age of each tap, in steps.
        parts: The parts of the state that are remembered.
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
        self._gains = 1 / torch.tensor(np.diff([0, *self.lags]), dtype=torch.float64)
        self.reach = 0 if not past else self.lags[-1] * (1 if self.lags[-1] == len(past) else 2)

    def signals(self, x: Tensor, u: Tensor) -> Tensor:
        """s, shape (..., size)."""
        return torch.cat([x.index_select(-1, self._columns.to(x.device)), u], -1)

    def taps(self, x: Tensor) -> Tensor:
        """h within a state that has delays, shape (..., lags, size)."""
        return x[..., self.plant.layout.size :].unflatten(-1, (len(self.lags), self.size))

    def settled(self, x: Tensor, u: Tensor) -> Tensor:
        """The state with its delays, after x and u have held for ever."""
        return torch.cat([x[..., : self.plant.layout.size], *[self.signals(x, u)] * len(self.lags)], -1)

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

    def recalled(self, oldest: Tensor, history: History) -> Tensor:
        """h after a history (..., d, ·), given h (..., lags, size) at its first known row."""
        signals, taps = self.signals(*history), oldest
        known = history.x[..., 0].isfinite()
        for row, valid in zip(signals.unbind(-2), known.unbind(-1), strict=True):
            if valid.any():
                taps = torch.where(valid[..., None, None], self.shifted(taps, row.nan_to_num()), taps)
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
                episodes.append((torch.cat([x, *taps], -1)[skipped:], u[skipped:]))
        if not episodes:
            raise DataError(
                f"No episode has the {skipped + 2} samples that a lag of {skipped} needs; the longest has "
                f"{int(data.lengths.max())}. Use fewer delays."
            )
        return Trajectories.from_episodes(self.signature, episodes)
