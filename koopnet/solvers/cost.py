"""The gradient of an MPC problem's cost. Here, as in the QP, the cost is halved."""

from typing import NamedTuple

from koopnet._arrays import Array
from koopnet.solvers.algebra import apply, namespace, transpose
from koopnet.solvers.problem import Problem, add_changes_transposed, changes


class Errors(NamedTuple):
    """What the weights multiply, each (B, T, ...).

    Attributes:
        u: The inputs, less their target.
        x: The states x_1 to x_T, less their reference.
        before: Likewise x_0 to x_{T-1}, if there is a cross term.
        du: The changes of the inputs, if they have a cost.
    """

    u: Array
    x: Array
    before: Array
    du: Array


def errors(p: Problem, u: Array, x: Array) -> Errors:
    """The errors of inputs (B, T, m) and states (B, T + 1, n)."""
    after, before = _minus(x[:, 1:], p.reference), None
    if p.N is not None:
        first = p.reference[:, :1] if p.reference0 is None and p.reference is not None else p.reference0
        before = namespace(x).concatenate([_minus(x[:, :1], first), after[:, :-1]], 1)
    return Errors(_minus(u, p.u_target), after, before, None if p.S is None else changes(u, p.u_previous))


def error_changes(p: Problem, u: Array, x: Array) -> Errors:
    """How the errors change when the inputs change by u and the states by x."""
    previous = None if p.u_previous is None else 0.0
    return Errors(u, x[:, 1:], x[:, :-1], None if p.S is None else changes(u, previous))


def gradient(p: Problem, e: Errors) -> tuple[Array, Array]:
    """The cost's gradient on the inputs (B, T, m) and on the states x_1 to x_T."""
    on_u, on_x = apply(p.R, e.u), _weigh(p, e.x)
    if p.N is not None:
        on_u += apply(transpose(p.N), e.before)
        on_x[:, :-1] += apply(p.N, e.u)[:, 1:]
    if p.S is not None:
        add_changes_transposed(on_u, apply(p.S, e.du))
    return on_u, on_x


def _weigh(p: Problem, x: Array) -> Array:
    """Q x for x_1 to x_T, shape (B, T, n), with the terminal weight at the end."""
    xp, diagonal = namespace(x), p.Q.diagonal(0, -2, -1)
    scales = len(x) > 1 and xp.count_nonzero(p.Q) == xp.count_nonzero(diagonal)
    weighted = x * diagonal if scales else apply(p.Q, x)
    if p.terminal is not None:
        weighted[:, -1:] = apply(p.terminal, x[:, -1:])
    return weighted


def _minus(value: Array, target: Array) -> Array:
    return value if target is None else value - target
