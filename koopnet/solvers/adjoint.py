"""The gradients of an MPC solution, from its optimality conditions.

The conditions are linear on the active set. One more solve with them, for the incoming gradient, gives a
direction (du, dx, dλ, dy); each argument's gradient is the change along it in the Lagrangian's derivative.
"""

from functools import cached_property

from koopnet._arrays import Array
from koopnet.solvers import cost
from koopnet.solvers.algebra import apply, namespace, sum_to, symmetric, transpose, zeros
from koopnet.solvers.condensed import Condensed
from koopnet.solvers.problem import MPCSolution, Problem


class Adjoint:
    """The direction for gradients on u (B, T, m) and, unless None, on x (B, T + 1, n)."""

    def __init__(
        self, p: Problem, condensed: Condensed, solution: MPCSolution, on_u: Array, on_x: Array
    ) -> None:
        xp, solved = namespace(on_u), (solution.status == 0)[:, None, None]
        self.p, self.condensed, self.on_u, self.on_x = p, condensed, on_u, on_x
        self.u, self.x = solution.u, solution.x if solved.all() else xp.where(solved, solution.x, 0.0)
        if on_x is None and condensed.gains is None:
            on_v = on_u.reshape(len(on_u), -1)
        else:
            on_v = condensed.pull_back(on_u, 0 * self.x[:, 1:] if on_x is None else 1 * on_x[:, 1:])
        dv, dy = condensed.qp.sensitivity(solution.multipliers, on_v)
        self.du, self.dx = condensed.push_forward(dv)
        self.y, self.dy = condensed.rows.split(solution.multipliers), condensed.rows.split(dy)
        self.errors, self.derrors = cost.errors(p, self.u, self.x), cost.error_changes(p, self.du, self.dx)

    @cached_property
    def costate(self) -> Array:
        forces = cost.gradient(self.p, self.errors)
        self.condensed.rows.exert(self.p, self.y, *forces)
        return self.condensed.costates(*forces)

    @cached_property
    def dcostate(self) -> Array:
        on_u, on_x = cost.gradient(self.p, self.derrors)
        on_u += self.on_u
        if self.on_x is not None:
            on_x += self.on_x[:, 1:]
        self.condensed.rows.exert(self.p, self.dy, on_u, on_x)
        return self.condensed.costates(on_u, on_x)

    def gradient(self, name: str, shape: tuple[int, ...]) -> Array:
        """The gradient of one field of the problem, summed over the axes of length 1 in `shape`."""
        if (pairs := self._factors(name)) is None:
            value = self._vector(name)
            return zeros(self.u, *shape) if value is None else sum_to(value, shape)
        total = _outer(*pairs[0], shape)
        for left, right in pairs[1:]:
            total += _outer(left, right, shape)
        return symmetric(total) if name in ("Q", "R", "S", "terminal") else total

    def _factors(self, name: str) -> list[tuple[Array, Array]] | None:
        """The vectors whose outer products add up to the gradient of a matrix. None for other fields."""
        e, de = self.errors, self.derrors
        if name in ("A", "B", "C", "D"):
            value, change = (self.x[:, :-1], self.dx[:, :-1]) if name in "AC" else (self.u, self.du)
            if name in "AB":
                return [(self.dcostate, value), (self.costate, change)]
            return [(self.dy["g"], value), (self.y["g"], change)]
        if name == "Q" and self.p.terminal is not None:
            return [(namespace(de.x).concatenate([de.x[:, :-1], 0 * de.x[:, -1:]], 1), e.x)]
        return {
            "Q": [(de.x, e.x)],
            "terminal": [(de.x[:, -1:], e.x[:, -1:])],
            "R": [(de.u, e.u)],
            "S": [(de.du, e.du)],
            "N": [(de.before, e.u), (e.before, de.u)],
        }.get(name)

    def _vector(self, name: str) -> Array:
        """The gradient (B, t, ...) of a vector, or None if it is zero."""
        p, de = self.p, self.derrors
        crossed = 0 if p.N is None else apply(p.N[:, :1], de.u[:, :1])  # the cross term's force on x_0
        if name == "x0":
            found = apply(transpose(p.A[:, :1]), self.dcostate[:, :1]) + crossed
            if p.C is not None and "g" in self.dy:
                found += apply(transpose(p.C[:, :1]), self.dy["g"][:, :1])
            return found if self.on_x is None else found + self.on_x[:, :1]
        if name == "c":
            return self.dcostate
        if name == "reference":
            found = -cost.gradient(p, de)[1]
            if p.reference0 is None:
                found[:, :1] -= crossed
            return found
        if name == "reference0":
            return None if p.N is None else -crossed
        if name == "u_target":
            return -cost.gradient(p._replace(S=None), de)[0]
        if name == "u_previous":
            found = 0 * de.u[:, :1] if p.S is None else -apply(p.S[:, :1], de.du[:, :1])
            return found - self.dy["du"][:, :1] if "du" in self.dy else found
        limit, side = name.split("_")
        if limit not in self.y:
            return None
        y, dy = self.y[limit], self.dy[limit]
        return y * dy / getattr(p, name) ** 2 if side == "soft" else -dy * (y > 0 if side == "max" else y < 0)


def _outer(left: Array, right: Array, shape: tuple[int, ...]) -> Array:
    """Outer products of (B, T, i) and (B, T, j), summed over the axes that `shape` (b, t, i, j) shares."""
    batch, steps = shape[:2]
    if batch == 1:
        left, right = left.swapaxes(0, 1), right.swapaxes(0, 1)
    left, right = (value.reshape(batch * steps, -1, value.shape[-1]) for value in (left, right))
    return (transpose(left) @ right).reshape(shape)
