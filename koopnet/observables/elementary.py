"""The constant, the state itself, monomials, sines and cosines.

`of` names the parts or single components that a dictionary reads. The default is the whole state.
"""

import functools
import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from koopnet._arrays import check_count
from koopnet._registry import register
from koopnet.geometry import StateLayout
from koopnet.observables.base import Observables, PeriodicSelection, Selection, check_size


@register("constant")
class Constant(Observables):
    """The number 1, which lets a linear model hold an offset."""

    def __init__(self, layout: StateLayout) -> None:
        super().__init__(layout, ["1"])

    def forward(self, x: Tensor) -> Tensor:
        return x.new_ones(*x.shape[:-1], 1)


@register("state")
class State(Observables):
    """Components of the state as they are, or the sine and cosine of an angle."""

    def __init__(self, layout: StateLayout, of: Sequence[str] | None = None) -> None:
        self.select = PeriodicSelection(layout, of)
        super().__init__(layout, self.select.labels)

    def forward(self, x: Tensor) -> Tensor:
        return self.select(x)


@register("polynomial")
class Polynomial(Observables):
    """Monomials of total degree `min_degree` to `degree`, lowest first. Without `cross`, pure powers only.

    Attributes:
        terms: For each monomial, the positions within `of` that it multiplies.
    """

    factors: Tensor

    def __init__(
        self,
        layout: StateLayout,
        degree: int,
        of: Sequence[str] | None = None,
        min_degree: int = 0,
        cross: bool = True,
    ) -> None:
        check_count(degree, "degree", most=32)
        check_count(min_degree, "min_degree", least=0, most=degree)
        self.select = PeriodicSelection(layout, of)
        size, labels, degrees = len(self.select), self.select.labels, range(min_degree, degree + 1)
        if cross:
            check_size(sum(math.comb(size + d - 1, d) for d in degrees))
            self.terms = [term for d in degrees for term in combinations_with_replacement(range(size), d)]
        else:
            self.terms = list(dict.fromkeys((i,) * d for d in degrees for i in range(size)))
        powers = [[labels[i] + f"^{k}" * (k > 1) for i, k in Counter(term).items()] for term in self.terms]
        super().__init__(layout, ["*".join(term) or "1" for term in powers])
        padded = [term + (size,) * (degree - len(term)) for term in self.terms]
        self.register_buffer("factors", torch.tensor(padded).T.contiguous(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        # With the components first, picking a factor copies whole rows, which is far quicker than indexing.
        values = self.select(x).movedim(-1, 0)
        values = torch.cat([values, torch.ones_like(values[:1])]).contiguous()
        factors = (values.index_select(0, index) for index in self.factors)
        return functools.reduce(torch.mul, factors).movedim(0, -1)


@register("trigonometric")
class Trigonometric(Observables):
    """The sines, then the cosines."""

    def __init__(self, layout: StateLayout, of: Sequence[str] | None = None) -> None:
        self.select = Selection(layout, of)
        super().__init__(layout, [f"{f}({label})" for f in ("sin", "cos") for label in self.select.labels])

    def forward(self, x: Tensor) -> Tensor:
        angles = self.select(x)
        return torch.cat([angles.sin(), angles.cos()], -1)
