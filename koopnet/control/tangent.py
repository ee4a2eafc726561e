"""Tangent coordinates of a state: three body-frame angles for an attitude, and six numbers for a pose."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.control.law import cast
from koopnet.geometry import Part, StateLayout, dual_quaternion, quaternion
from koopnet.solvers.algebra import namespace, transpose


class _Block(NamedTuple):
    """A rotation's place in the state and in the tangent. Times the rotation, the tables give G and E."""

    part: Part
    own: slice
    tangent: slice
    basis: np.ndarray
    projection: np.ndarray


class Tangent:
    """At a state x, a small change δ moves the state by G(x) δ, and E(x) is the left inverse of G(x).

    The linear maps take rows (B, K, ...), at one state (B, 1, N) or at one for each row.

    Attributes:
        size: The number of coordinates.
        parts: The coordinates of each key of `layout.error_units`.
        representatives: For each coordinate, the component that it mostly moves near the identity.
        members: Shape (N, size): 1 where a component of the state belongs to a coordinate.
    """

    def __init__(self, layout: StateLayout) -> None:
        self.layout, self.size = layout, 0
        self._blocks: list[_Block] = []
        self.parts: dict[str, list[int]] = {}
        self.members = np.zeros((layout.size, layout.size - sum(p.size // 4 for p in layout.rotations)))
        self._quaternions = np.zeros((layout.size, layout.size))
        self.representatives: list[int] = []
        names = iter(layout.error_units)
        for part in layout.parts:
            own, count = layout.slices[part.name], part.size * 3 // 4 if part.is_rotation else part.size
            tangent, self.size = slice(self.size, self.size + count), self.size + count
            self.members[own, tangent] = 1 if part.is_rotation else np.eye(count)
            self.representatives += [
                i for i in range(own.start, own.stop) if not part.is_rotation or (i - own.start) % 4
            ]
            if part.is_rotation:
                self._quaternions[own.start : own.start + 4, own] = 1
                self._blocks.append(_Block(part, own, tangent, *_tables(part)))
            if part.kind != "past":
                halves = np.split(
                    np.arange(tangent.start, tangent.stop), 1 + (part.kind == "dual_quaternion")
                )
                self.parts |= {next(names): half.tolist() for half in halves}

    def indices(self, name: str) -> list[int]:
        """The coordinates of a part, or of a component."""
        return (
            self.parts.get(name) or np.flatnonzero(self.members[self.layout.indices([name])].sum(0)).tolist()
        )

    def sides(self, x: Array, reference: Array) -> Array:
        """±1 per component, to put each rotation of x on the side of `reference`. Ties go either way."""
        return 1 - 2 * ((x * reference) @ cast(x, self._quaternions) < 0)

    def expand(self, x: Array, changes: Array) -> Array:
        """G δ."""
        return self._map(x, changes, "basis", to_tangent=False)

    def reduce(self, x: Array, changes: Array) -> Array:
        """E dx."""
        return self._map(x, changes, "projection", to_tangent=True)

    def reduce_gradient(self, x: Array, gradients: Array) -> Array:
        """g G: gradients in the state, as gradients in the coordinates."""
        return self._map(x, gradients, "basis", to_tangent=True)

    def expand_gradient(self, x: Array, gradients: Array) -> Array:
        """g E."""
        return self._map(x, gradients, "projection", to_tangent=False)

    def reduce_weight(self, x: Array, weight: Array) -> Array:
        """G' W G, for symmetric weights (B, N, N)."""
        return self.reduce_gradient(x, transpose(self.reduce_gradient(x, weight)))

    def reduce_costs(self, x: Array, Q: Array, cross: Array) -> tuple[Array, Array]:
        """G' Q G, and G' N for a cross weight N or None, at one state."""
        return self.reduce_weight(x, Q[None])[0], None if cross is None else self.reduce_gradient(
            x, cross.T[None]
        )[0].T

    def expand_weight(self, x: Array, weight: Array) -> Array:
        """E' W E."""
        return self.expand_gradient(x, transpose(self.expand_gradient(x, weight)))

    def _map(self, x: Array, rows: Array, table: str, to_tangent: bool) -> Array:
        if not self._blocks:
            return rows
        pieces: list[Array] = []
        done = 0
        for block in self._blocks:
            source = block.own if to_tangent else block.tangent
            matrices = (x[..., block.own] @ cast(x, getattr(block, table))).reshape(
                *x.shape[:-1], block.part.size, -1
            )
            mapped = (rows[..., None, source] @ (matrices if to_tangent else transpose(matrices)))[..., 0, :]
            pieces, done = [*pieces, rows[..., done : source.start], mapped], source.stop
        pieces = [piece for piece in (*pieces, rows[..., done:]) if piece.shape[-1]]
        if len(rows) < len(x):
            pieces = [piece + 0 * mapped[..., :1] for piece in pieces]
        return namespace(mapped).concatenate(pieces, -1)

    def difference(self, x: Tensor, reference: Tensor) -> Tensor:
        """The δ, of any size, that has `moved` the reference to x. Rotations go the short way."""
        pieces, done = [], 0
        for part, own, *_ in self._blocks:
            group = quaternion if part.kind == "quaternion" else dual_quaternion
            relative = group.multiply(group.conjugate(reference[..., own]), x[..., own])
            pieces += [
                (x - reference)[..., done : own.start],
                quaternion.to_rotation_vector(relative[..., :4]),
            ]
            pieces += [dual_quaternion.position(relative)] if group is dual_quaternion else []
            done = own.stop
        return torch.cat([*pieces, (x - reference)[..., done:]], -1)

    def moved(self, x: Tensor, change: Tensor) -> Tensor:
        """The state after a change δ of any size."""
        pieces, done, used = [], 0, 0
        for part, own, tangent, *_ in self._blocks:
            turn, shift = change[..., tangent][..., :3], change[..., tangent][..., 3:]
            relative = quaternion.from_rotation_vector(turn)
            pieces.append(x[..., done : own.start] + change[..., used : tangent.start])
            pieces.append(
                quaternion.multiply(x[..., own], relative)
                if part.kind == "quaternion"
                else dual_quaternion.multiply(x[..., own], dual_quaternion.from_pose(relative, shift))
            )
            done, used = own.stop, tangent.stop
        return torch.cat([*pieces, x[..., done:] + change[..., used:]], -1)


def _tables(part: Part) -> tuple[np.ndarray, np.ndarray]:
    """G δ = x (0, δ) / 2 and E dx = 2 vec(x* dx) are both linear in x."""
    group = quaternion if part.kind == "quaternion" else dual_quaternion
    units, axes = (torch.eye(size, dtype=torch.float64) for size in (part.size, part.size * 3 // 4))
    basis = group.multiply(units[:, None], group.pure(axes)[None]).mT / 2
    projection = 2 * group.vector_part(group.multiply(group.conjugate(units)[:, None], units[None]))
    return basis.flatten(1).numpy(), projection.flatten(1).numpy()
