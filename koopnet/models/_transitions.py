"""One-step pairs, as closed-form fits consume them: a chunk at a time, whatever the size of the data."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from koopnet._distributed import ALONE, Team
from koopnet.data import Trajectories
from koopnet.errors import DataError, warn
from koopnet.geometry import Signature

_CHUNK = 2048


def pieces(data: Trajectories | Iterable[Trajectories], team: Team) -> Iterator[tuple[Trajectories, Team]]:
    """The pieces that this process reads, each with the team that divides its rows.

    Every process reads the first. The others are dealt out, and a sequence is asked only for one's own.
    """
    whole = [data] if isinstance(data, Trajectories) else data
    if not isinstance(whole, Iterable):
        raise DataError(f"Fit to Trajectories, or an iterable of them; got a {type(data).__name__}.")

    def mine(index: int) -> bool:
        return index == 0 or index % team.size == team.rank

    if isinstance(whole, Sequence):
        own: Iterable[Trajectories] = (whole[index] for index in range(len(whole)) if mine(index))
    else:
        own = (piece for index, piece in enumerate(whole) if mine(index))
    count = 0
    for count, piece in enumerate(own, 1):
        if not isinstance(piece, Trajectories):
            raise DataError(f"Each piece of the data must be Trajectories; got a {type(piece).__name__}.")
        yield piece, team if count == 1 else ALONE
    if not count:
        raise DataError("The data holds no pieces. If it is a generator, it is used up: make a new one.")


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


def stretches(
    data: Trajectories, team: Team = ALONE, size: int = _CHUNK
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """This process's share of the rows: states (N + 1, n), the rows that begin a pair, and their inputs."""
    for first in range(team.rank * size, len(data.x) - 1, team.size * size):
        x = data.x[first : first + size + 1]
        low, high = torch.searchsorted(data.first_rows, torch.tensor([first + 1, first + len(x)])).tolist()
        paired = torch.ones(len(x) - 1, dtype=torch.bool)
        paired[data.first_rows[low:high] - (first + 1)] = False
        rows = paired.nonzero()[:, 0]
        if len(rows):
            yield x, rows, data.u[first : first + size].index_select(0, rows)


def transitions(
    data: Trajectories,
    lift: Callable[[Tensor], Tensor] = lambda x: x,
    both_sides: bool | None = None,
    team: Team = ALONE,
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Chunks of (lift(x), u, lift(next x)), each pair within one episode. A state is lifted once."""
    layout = data.signature.layout
    if both_sides is None:
        require_transitions(len(data.x) - len(data))
        both_sides = starts_on_both_sides(data)
    for x, rows, u in stretches(data, team):
        signs = None if both_sides or not layout.rotations else layout.signs(x)
        lifted = lift(x if signs is None else x * signs)
        here = rows.to(lifted.device)
        z, following = lifted.index_select(0, here), lifted[1:].index_select(0, here)
        if signs is not None and (crossing := (signs[rows] != signs[rows + 1]).any(-1)).any():
            following[crossing] = lift(x[rows[crossing] + 1] * signs[rows[crossing]])
        yield z, u.to(z), following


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
            self._extend(torch.cat([torch.stack([v.amin(0), v.amax(0)]) for v in (x, u)], -1))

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


def warn_if_unexcited(data: Trajectories) -> None:
    """Name the states and inputs that never move."""
    require_transitions(len(data.x) - len(data))
    excitation = Excitation(data.signature)
    for x, _, u in stretches(data):
        excitation.add(x, u)
    excitation.warn()
