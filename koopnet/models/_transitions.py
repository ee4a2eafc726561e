"""One-step pairs, as closed-form fits consume them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from koopnet.data import Trajectories
from koopnet.errors import warn

_CHUNK = 4096


def transitions(data: Trajectories) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Chunks of (x, u, next x), each pair within one episode."""
    layout = data.signature.layout
    # A model is only asked about starts on the side of the identity. Data that starts on both sides teaches
    # that q and -q are alike, and is kept as it is. Any other data is moved to where it will be needed.
    both_sides = bool(((layout.signs(data.x[data.first_rows]) < 0).sum(0) > 1).any())
    for rows in data.starts(1).split(_CHUNK):
        signs = 1.0 if both_sides else layout.signs(data.x[rows])
        yield data.x[rows] * signs, data.u[rows], data.x[rows + 1] * signs


def warn_if_unexcited(data: Trajectories) -> None:
    """Name the states and inputs that never move, since a fit can learn nothing about them."""
    signature, still = data.signature, []
    for what, names, values in (
        ("state", signature.layout.labels, data.x),
        ("input", signature.inputs, data.u[data.starts(1)]),
    ):
        low, high = torch.aminmax(values, dim=0)
        constant = (high - low <= 1e-12 * high.abs()).tolist()
        still += [f'{what} "{name}"' for name, flat in zip(names, constant, strict=True) if flat]
    if still:
        warn(
            f"Not excited: {', '.join(still)} never changed in the training data, so the model cannot know "
            "what other values do. Add data in which they vary, or leave them out."
        )
