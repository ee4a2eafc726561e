"""Named functions of the state, and the two ways to combine them."""

import functools
import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from koopnet._arrays import check_count
from koopnet._batches import join, outer
from koopnet._registry import register
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout

MOST_OBSERVABLES = 10_000


def check_size(count: int) -> None:
    """Refuse a dictionary too large to fit, before it is built."""
    check_count(count, "The number of observables", most=MOST_OBSERVABLES)


class Observables(nn.Module):
    """Maps states (..., n) to observables (..., len(names)). A subclass defines `forward`.

    Observables must be the same after an angle makes a full turn. The built-in ones read its sine and cosine.
    """

    def __init__(self, layout: StateLayout, names: Sequence[str]) -> None:
        super().__init__()
        check_size(len(names))
        self.layout = layout
        self.names = tuple(names)

    def calibrate(self, x: Tensor) -> None:
        """Set whatever depends on the data, such as scales and centres, from training states (N, n)."""

    def __add__(self, other: "Observables") -> "Concat":
        return Concat([self, other])

    def __mul__(self, other: "Observables") -> "Product":
        return Product([self, other])


class Selection:
    """The components of a state that `of` names: parts or single labels, and all of them for None."""

    def __init__(self, layout: StateLayout, of: Sequence[str] | None) -> None:
        self.indices = layout.indices(of)
        if not self.indices:
            raise ArgumentError("`of` is empty. Name a part of the state, or leave `of` out for all of it.")
        self.labels = [layout.labels[i] for i in self.indices]
        run = range(self.indices[0], self.indices[-1] + 1)
        self._index = slice(run.start, run.stop) if self.indices == list(run) else self.indices

    def __len__(self) -> int:
        return len(self.indices)

    def __call__(self, x: Tensor) -> Tensor:
        return x[..., self._index]


class PeriodicSelection(Selection):
    """A selection in which each angle is replaced by its sine, with the cosines at the end."""

    def __init__(self, layout: StateLayout, of: Sequence[str] | None) -> None:
        super().__init__(layout, of)
        self._angles = [i for i in self.indices if i in layout.angles]
        sines = [f"sin({layout.labels[i]})" if i in self._angles else layout.labels[i] for i in self.indices]
        self.labels = sines + [f"cos({layout.labels[i]})" for i in self._angles]

    def __len__(self) -> int:
        return len(self.labels)

    def __call__(self, x: Tensor) -> Tensor:
        if not self._angles:
            return super().__call__(x)
        own = [x[..., i].sin() if i in self._angles else x[..., i] for i in self.indices]
        return torch.stack(own + [x[..., i].cos() for i in self._angles], -1)


class _Combination(Observables):
    def __init__(self, members: Sequence[Observables], names: Sequence[str]) -> None:
        super().__init__(members[0].layout, names)
        self.members = nn.ModuleList(members)

    def calibrate(self, x: Tensor) -> None:
        for member in self.members:
            assert isinstance(member, Observables)
            member.calibrate(x)


def _names(members: Sequence[Observables]) -> list[tuple[str, ...]]:
    if (
        not isinstance(members, Sequence)
        or not members
        or not all(isinstance(m, Observables) for m in members)
    ):
        raise ArgumentError("Observables combine from a list of one or more other observables.")
    if any(member.layout != members[0].layout for member in members):
        raise ArgumentError("These observables were built on different state layouts. Build them on one.")
    return [member.names for member in members]


@register("concat")
class Concat(_Combination):
    """Several dictionaries side by side."""

    def __init__(self, parts: Sequence[Observables]) -> None:
        super().__init__(parts, list(itertools.chain(*_names(parts))))

    def forward(self, x: Tensor) -> Tensor:
        return join([member(x) for member in self.members])


@register("product")
class Product(_Combination):
    """Every product of one observable from each factor. The last factor varies fastest."""

    def __init__(self, factors: Sequence[Observables]) -> None:
        names = _names(factors)
        check_size(math.prod(map(len, names)))
        terms = itertools.product(*names)
        super().__init__(factors, ["*".join(name for name in term if name != "1") or "1" for term in terms])

    def forward(self, x: Tensor) -> Tensor:
        return functools.reduce(outer, (member(x) for member in self.members))
