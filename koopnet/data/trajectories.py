"""Evenly sampled episodes, and the windows that are cut from them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor, check_count, check_finite, check_last_axis, pad_steps
from koopnet.errors import DataError
from koopnet.geometry import Signature


class History(NamedTuple):
    """The d samples before a start, oldest first: states (..., d, n) and their inputs (..., d, m).

    Rows from before the episode began are NaN.
    """

    x: Tensor
    u: Tensor


class Windows(NamedTuple):
    """Equal stretches of episodes: states (W, T + 1, n), inputs (W, T, m), and what came before each."""

    x: Tensor
    u: Tensor
    history: History


class Trajectories:
    """Episodes of any lengths with one signature. Every value is finite, and no quaternion flips sign.

    Args:
        signature: The state layout, input names and step.
        states: An array (E, T + 1, n), or a list of E arrays (T_e + 1, n).
        inputs: Likewise (E, T, m) or a list of (T_e, m), each held over its step. None if there are none.

    Attributes:
        x: Every state, episode after episode, shape (N, n), float64.
        u: The input applied at each row of `x`, shape (N, m). Zero at an episode's last row.
        lengths: The number of states in each episode, shape (E,).
        first_rows: The row of `x` at which each episode starts, shape (E,).
    """

    def __init__(self, signature: Signature, states: Array, inputs: Array = None) -> None:
        self.signature = signature
        if inputs is None and signature.inputs:
            raise DataError(
                f"The signature names the inputs {', '.join(signature.inputs)}, but none were given."
            )
        if len(states) == 0:
            raise DataError("There are no episodes. Give at least one.")
        if inputs is not None and len(inputs) != len(states):
            raise DataError(f"There are {len(states)} episodes of states and {len(inputs)} of inputs.")
        if isinstance(states, list | tuple):
            blocks = [self._block(x, None if inputs is None else inputs[e], e) for e, x in enumerate(states)]
        else:
            blocks = [self._block(states, inputs, None)]
        self.x = torch.cat([x.flatten(0, 1) for x, _ in blocks])
        self.u = torch.cat([u.flatten(0, 1) for _, u in blocks])
        self.lengths = torch.tensor([x.shape[1] for x, _ in blocks for _ in range(len(x))])
        self.first_rows = self.lengths.cumsum(0) - self.lengths

    def _block(self, states: Array, inputs: Array, episode: int | None) -> tuple[Tensor, Tensor]:
        """One episode, or a stack of them, checked and shaped (E, T + 1, n) and (E, T + 1, m)."""
        layout, where = self.signature.layout, "" if episode is None else f" of episode {episode}"
        x = as_tensor(states, f"The states{where}").detach().double()
        if x.ndim != (3 if episode is None else 2) or x.shape[-2] == 0:
            raise DataError(
                f"States must be an array (episodes, T + 1, {layout.size}) or a list of arrays "
                f"(T + 1, {layout.size}); got {tuple(x.shape)}{where}. Put a single episode in a list."
            )
        expected = (*x.shape[:-2], x.shape[-2] - 1, len(self.signature.inputs))
        u = (
            x.new_zeros(expected)
            if inputs is None
            else as_tensor(inputs, f"The inputs{where}").detach().to(x)
        )
        check_last_axis(x, f"The states{where}", layout.labels)
        if u.shape != expected:
            raise DataError(
                f"The inputs{where} must have shape {expected}, one row fewer than the states; "
                f"got {tuple(u.shape)}."
            )
        check_finite(x, f"The array of states{where}")
        check_finite(u, f"The array of inputs{where}")
        layout.check_rotations(x, f"the states{where}")
        x, u = layout.continuous(layout.project(x)), pad_steps(u, 1)
        return (x, u) if episode is None else (x[None], u[None])

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, episode: int) -> tuple[Tensor, Tensor]:
        """One episode's states (T + 1, n) and inputs (T, m)."""
        first, length = int(self.first_rows[episode]), int(self.lengths[episode])
        return self.x[first : first + length], self.u[first : first + length - 1]

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return (self[episode] for episode in range(len(self)))

    @classmethod
    def from_episodes(cls, signature: Signature, episodes: Iterable[tuple[Array, Array]]) -> "Trajectories":
        """Collect (states, inputs) pairs, as iterating over trajectories gives them."""
        pairs = list(episodes)
        return cls(signature, [x for x, _ in pairs], [u for _, u in pairs])

    def select(self, episodes: Sequence[int]) -> "Trajectories":
        """These episodes alone."""
        return self.from_episodes(self.signature, (self[episode] for episode in episodes))

    def starts(self, horizon: int, stride: int = 1) -> Tensor:
        """Rows of `x`, every `stride`, with `horizon` more samples in their episode."""
        check_count(horizon, "horizon")
        check_count(stride, "stride")
        counts = ((self.lengths - horizon - 1) // stride + 1).clamp(min=0)
        if not counts.any():
            raise DataError(
                f"No episode has the {horizon + 1} samples that a horizon of {horizon} needs; the longest "
                f"has {int(self.lengths.max())}. Shorten the horizon."
            )
        origin = self.first_rows - stride * (counts.cumsum(0) - counts)
        return origin.repeat_interleave(counts) + stride * torch.arange(int(counts.sum()))

    def cut(self, starts: Tensor, horizon: int, delays: int = 0) -> Windows:
        """The windows at rows that `starts` returned, each with a history of `delays` samples."""
        check_count(delays, "delays", least=0)
        rows, earlier = (
            starts[:, None] + torch.arange(horizon + 1),
            starts[:, None] + torch.arange(-delays, 0),
        )
        first = self.first_rows[torch.searchsorted(self.first_rows, starts.contiguous(), right=True) - 1]
        unknown = (earlier < first[:, None]).unsqueeze(-1)
        history = (
            values[earlier.clamp(min=0)].masked_fill(unknown, torch.nan) for values in (self.x, self.u)
        )
        return Windows(self.x[rows], self.u[rows[:, :-1]], History(*history))

    def windows(self, horizon: int, stride: int = 1, delays: int = 0, most: int | None = None) -> Windows:
        """Every window of `horizon` steps, thinned evenly to at `most` that many. None spans two episodes."""
        starts = self.starts(horizon, stride)
        if most is not None and len(starts) > most:
            starts = starts[torch.linspace(0, len(starts) - 1, most, dtype=torch.float64).round().long()]
        return self.cut(starts, horizon, delays)

    def too_short(self, horizon: int) -> int:
        """How many episodes hold no window."""
        return int((self.lengths <= horizon).sum())
