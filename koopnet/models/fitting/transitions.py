"""One-step pairs, as closed-form fits consume them: a chunk at a time, whatever the size of the data."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice

import torch
from torch import Tensor

from koopnet._distributed import Team
from koopnet.data import Trajectories
from koopnet.errors import DataError, warn
from koopnet.geometry import Signature
from koopnet.models.ranges import extremes

_CHUNK = 4096
_BLOCK = 16 * _CHUNK


def distribute(
    data: Trajectories | Iterable[Trajectories], team: Team
) -> tuple[Trajectories, Iterator[tuple[Trajectories, slice]]]:
    """The first piece of the data, and this process's shares of it all, each a piece and rows of it.

    Shares are dealt out in turn, and are the same whatever the team's size: blocks of one `Trajectories`,
    or the pieces of an iterable. A sequence is asked for its first piece and for one's own only.
    """
    if isinstance(data, Trajectories):
        firsts = range(0, len(data.x), _BLOCK)[team.rank :: team.size]
        return data, ((data, slice(first, first + _BLOCK)) for first in firsts)
    if not isinstance(data, Iterable):
        raise DataError(f"Fit to Trajectories, or an iterable of them; got a {type(data).__name__}.")
    pieces = iter(data)
    head = list(islice(pieces, 1))
    if not head:
        raise DataError("The data holds no pieces. If it is a generator, it is used up: make a new one.")
    own: Iterable[Trajectories] = islice(chain(head, pieces), team.rank, None, team.size)
    if isinstance(data, Sequence):
        own = (data[index] if index else head[0] for index in range(team.rank, len(data), team.size))
    return _checked(head[0]), ((_checked(piece), slice(None)) for piece in own)


def _checked(piece: object) -> Trajectories:
    if not isinstance(piece, Trajectories):
        raise DataError(f"Each piece of the data must be Trajectories; got a {type(piece).__name__}.")
    return piece


def starts_on_both_sides(data: Trajectories) -> bool:
    """Whether episodes start from both q and -q.

    A model is only asked about starts on the side of the identity. Data that starts on both sides teaches
    that q and -q are alike, and is kept as it is. Any other data is moved to where it will be needed.
    """
    away = torch.zeros(data.x.shape[1], dtype=torch.long)
    for rows in data.first_rows.split(_CHUNK):
        away += (data.signature.layout.signs(data.x[rows]) < 0).sum(0)
        if (away > 1).any():
            return True
    return False


def _stretches(data: Trajectories, rows: slice, size: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """`rows`, `size` at a time: states (N + 1, n), inputs (N, m), and which of the N pairs are steps."""
    begin, end, _ = rows.indices(len(data.x) - 1)
    for first in range(begin, end, size):
        last = min(first + size, end)
        low, high = torch.searchsorted(data.first_rows, torch.tensor([first + 1, last + 1])).tolist()
        if high - low < last - first:
            paired = torch.ones(last - first, dtype=torch.bool)
            paired[data.first_rows[low:high] - (first + 1)] = False
            yield data.x[first : last + 1], data.u[first:last], paired


def samples(data: Trajectories, rows: slice = slice(None)) -> Iterator[tuple[Tensor, Tensor]]:
    """Chunks of the states at `rows`, and of the inputs that were applied there."""
    for x, u, paired in _stretches(data, rows, 4 * _CHUNK):
        yield x, u.index_select(0, paired.nonzero()[:, 0])


def neighbours(
    data: Trajectories, lift: Callable[[Tensor], Tensor], both_sides: bool, rows: slice = slice(None)
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Chunks of lift(x), u, lift(next row), and whether the two lie in one episode. Each is lifted once."""
    layout = data.signature.layout
    for x, u, paired in _stretches(data, rows, _CHUNK):
        signs = None if both_sides or not layout.rotations else layout.signs(x)
        lifted = lift(x if signs is None else x * signs)
        following = lifted[1:]
        if signs is not None and (crossing := (signs[:-1] != signs[1:]).any(-1) & paired).any():
            following = following.clone()
            following[crossing] = lift((x[1:] * signs[:-1])[crossing])
        yield lifted[:-1], u.to(lifted), following, paired.to(lifted.device)


def transitions(
    data: Trajectories, lift: Callable[[Tensor], Tensor] = lambda x: x
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Chunks of (lift(x), u, lift(next x)), each pair within one episode."""
    require_transitions(len(data.x) - len(data))
    for z, u, following, paired in neighbours(data, lift, starts_on_both_sides(data)):
        yield z[paired], u[paired], following[paired]


def require_transitions(count: int) -> None:
    if not count:
        raise DataError("No episode has the 2 samples that one step needs. Give longer episodes.")


class Excitation:
    """Finds the states and inputs that never move, since a fit can learn nothing about them."""

    def __init__(self, signature: Signature) -> None:
        self._names = [f'state "{name}"' for name in signature.layout.labels]
        self._names += [f'input "{name}"' for name in signature.inputs]
        self._extremes = torch.zeros(0, len(self._names), dtype=torch.float64)
        self._still = self._names

    def add(self, x: Tensor, u: Tensor) -> None:
        """Take in states (N, n) and inputs (M, m)."""
        if self._still:
            self._extend(torch.cat([extremes(x), extremes(u)], -1))

    def pool(self, team: Team) -> None:
        """Take in what a team's other processes saw."""
        self._extend(torch.cat(team.gather(self._extremes)))

    def _extend(self, rows: Tensor) -> None:
        low, high = torch.aminmax(torch.cat([self._extremes, rows]), dim=0)
        self._extremes = torch.stack([low, high])
        constant = (high - low <= 1e-12 * high.abs()).tolist()
        self._still = [name for name, flat in zip(self._names, constant, strict=True) if flat]

    def warn(self) -> None:
        if self._still:
            warn(
                f"Not excited: {', '.join(self._still)} never changed in the training data, so the model "
                "cannot know what other values do. Add data in which they vary, or leave them out."
            )


def warn_if_wrapped(data: Trajectories) -> None:
    """Name the plain states that jump by a full turn, in radians or degrees, and otherwise move smoothly."""
    layout = data.signature.layout
    columns = layout.indices([part.name for part in layout.of_kind("vector")])
    for x, _, paired in islice(_stretches(data, slice(None), 4 * _CHUNK), bool(columns)):
        steps, wrapped = x[:, columns].diff(dim=0)[paired].abs(), []
        for turn in (math.tau, 360.0):
            jumps, smooth = ((steps - turn).abs() < turn / 8).sum(0), (steps < turn / 8).sum(0)
            found = (jumps > 0) & (jumps + smooth == len(steps)) & (smooth > jumps)
            wrapped += [f'"{layout.labels[columns[i]]}"' for i in found.nonzero()[:, 0]]
        if wrapped:
            warn(
                f"The state {', '.join(wrapped)} jumps by a full turn, as an angle that wraps does, and "
                'those jumps spoil the fit. Give it in radians, in a Part of the kind "angle".'
            )


def warn_if_unexcited(data: Trajectories) -> None:
    """Name the states and inputs that never move, and those that wrap unannounced."""
    warn_if_wrapped(data)
    excitation = Excitation(data.signature)
    for x, u in samples(data):
        excitation.add(x, u)
    excitation.warn()
