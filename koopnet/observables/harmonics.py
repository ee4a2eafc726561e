"""Fourier series in several angles."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, product

import torch
from torch import Tensor

from koopnet._arrays import check_count
from koopnet._registry import register
from koopnet.geometry import StateLayout
from koopnet.observables.base import MOST_OBSERVABLES, Observables, Selection, check_size

_HIGHEST = 32


@register("harmonics")
class Harmonics(Observables):
    """1, and the sine and cosine of k · θ for whole numbers k, up to an order Σ |k_i|.

    Args:
        layout: The parts of the state.
        most: The order is the highest that gives at most this many observables, from 1 to 32. So the cost
            stays the same for more angles. Orders 1, 2 and 3 give 7, 25 and 63 for three angles.
        of: The parts or components that are the angles θ, in radians.
    """

    multiples: Tensor

    def __init__(self, layout: StateLayout, most: int, of: Sequence[str] | None = None) -> None:
        check_count(most, "most", most=MOST_OBSERVABLES)
        self.select, self.order = Selection(layout, of), 1
        while self.order < _HIGHEST and _count(len(self.select), self.order + 1) <= most:
            self.order += 1
        check_size(_count(len(self.select), self.order))
        rows = [k for order in range(1, self.order + 1) for k in _multiples(len(self.select), order)]
        angles = [
            "".join(f"{k:+d}*{self.select.labels[i]}" for i, k in row.items()).removeprefix("+")
            for row in rows
        ]
        super().__init__(layout, ["1", *(f"{f}({angle})" for f in ("sin", "cos") for angle in angles)])
        multiples = torch.zeros(len(self.select), len(rows), dtype=torch.float64)
        for column, row in enumerate(rows):
            multiples[list(row), column] = multiples.new_tensor(list(row.values()))
        self.register_buffer("multiples", multiples, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        angles = self.select(x) @ self.multiples.to(x)
        return torch.cat([x.new_ones(*x.shape[:-1], 1), angles.sin(), angles.cos()], -1)


def _count(size: int, order: int) -> int:
    """The number of whole points within the cross-polytope of this radius."""
    return sum(
        2**used * math.comb(size, used) * math.comb(order, used) for used in range(min(size, order) + 1)
    )


def _multiples(size: int, order: int) -> Iterator[dict[int, int]]:
    """One of k and -k for each k of this order, as its entries that are not zero."""
    for picks in combinations_with_replacement(range(size), order):
        used = sorted(set(picks))
        for signs in product((1, -1), repeat=len(used) - 1):
            yield {i: sign * picks.count(i) for i, sign in zip(used, (1, *signs), strict=True)}
