"""A model as a control step sees it: kernels on arrays, and Jacobians in tangent coordinates."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.codegen import Kernel
from koopnet.control.cache import Derived
from koopnet.control.law import cast
from koopnet.control.tangent import Tangent
from koopnet.models import Model
from koopnet.solvers.algebra import namespace, transpose


class Dynamics:
    """x (n) is the plant's state, s (N) the model's, u (m) the chosen input, and d the measured disturbance.

    Attributes:
        step: The next s, from (s, u, d). It is the same for q and -q, and s may be off the manifold.
        steady: s, from (x, u, d) that have held for ever.
        state: s, from x and the memory, with its rotations on the side of the identity.
        lift: The lifted state of s.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.layout, self.tangent = model, model.state_layout, Tangent(model.state_layout)
        n, N, d, memory = (
            model.layout.size,
            self.layout.size,
            len(model.signature.disturbances),
            model.memory_size,
        )
        m = len(model.signature.inputs) - d
        self.n, self.N, self.m, self.d = n, N, m, d
        self.angles = self.layout.indices([part.name for part in self.layout.of_kind("angle")])

        def kernel(function: Callable[..., Tensor], *sizes: int) -> Kernel:
            return Kernel(lambda *given: function(*(t.to(model._like) for t in given)).to(given[0]), *sizes)

        self.step = kernel(self._step, N, m, d)
        self.steady = kernel(lambda x, *u: model.steady_state(x, torch.cat(u, -1)), n, m, d)
        self.state = kernel(self._state, n, memory)
        self.first_memory = kernel(lambda x, *u: model.first_memory(self._unit(x), torch.cat(u, -1)), n, m, d)
        self.next_memory = kernel(lambda h, x, *u: model.next_memory(h, x, torch.cat(u, -1)), memory, n, m, d)
        self.lift = kernel(lambda s: model.lift_state(self.layout.project(s)), N)
        self.project = Kernel(self.layout.project, N)
        self.canonical = Kernel(lambda s: self.layout.project(s) * self.layout.signs(s), N)
        self.difference = Kernel(self.tangent.difference, N, N)
        self.moved = Kernel(self.tangent.moved, N, self.tangent.size)

    @classmethod
    def of(cls, model: Model) -> "Dynamics":
        """Shared by all controllers on this model until it changes, since tracing takes time."""
        model.require_fitted()
        return vars(model).setdefault("_dynamics", Derived()).get(model, lambda: cls(model))

    def shared(self, key: Hashable, make: Callable[[], Kernel]) -> Kernel:
        """A further kernel, which is traced once for all controllers on this model."""
        return self.step.cached(key, make)

    def _step(self, s: Tensor, u: Tensor, d: Tensor) -> Tensor:
        layout, u = self.layout, torch.cat([u, d], -1)
        if not layout.rotations:
            return self.model.transition(s, u)
        signs = layout.signs(s)
        return layout.project(self.model.transition(layout.project(s * signs), u)) * signs

    def _unit(self, x: Tensor) -> Tensor:
        return self.model.layout.project(x) * self.model.layout.signs(x)

    def _state(self, x: Tensor, memory: Tensor) -> Tensor:
        return self.model.state(self._unit(x), memory)

    def linearise(self, s: Array, u: Array, d: Array) -> tuple[Array, Array]:
        """The next state (B, 1, N), and [A B] (B, size, size + m) in the tangent at s (B, 1, N)."""
        following, jacobian = self.step.linearise(s, u, d, wrt=2)
        return following, self.reduced(s, s, jacobian[:, 0])

    def reduced(self, s: Array, following: Array, jacobian: Array) -> Array:
        """A Jacobian (B, N, N + m), from the tangent at s to that at `following`."""
        rows = transpose(self.tangent.reduce(following, transpose(jacobian)))
        A = self.tangent.reduce_gradient(s, rows[..., : self.N])
        return namespace(A).concatenate([A, rows[..., self.N :]], -1)

    @cached_property
    def _turns(self) -> np.ndarray:
        """What a full turn of each angle adds to s, whose delays turn with it. Shape (angles, N)."""
        x, u, d = self.model.layout.origin().numpy(), np.zeros(self.m), np.zeros(self.d)
        turned = x + math.tau * np.eye(self.n)[self.angles]
        return math.tau * np.round((self.steady(turned, u, d) - self.steady(x, u, d)) / math.tau)

    def nearest_turn(self, s: Array, reference: Array) -> Array:
        """s, or its first components, with each angle within half a turn of the reference's."""
        if not self.angles:
            return s
        turns = namespace(s).round((reference[..., self.angles] - s[..., self.angles]) / math.tau)
        return s + turns @ cast(s, self._turns[:, : s.shape[-1]])

    def continuous(self, rows: Array, before: Array) -> Array:
        """Rows (B, K, N) with no sign flip or wrap, from the state `before` (B, 1, N) on."""
        xp = namespace(rows)
        earlier = xp.concatenate([before, rows[:, :-1]], 1)
        if self.angles:
            rows = rows + xp.cumsum(self.nearest_turn(rows, earlier) - rows, 1)
        return rows * xp.cumprod(self.tangent.sides(rows, earlier), 1) if self.layout.rotations else rows
