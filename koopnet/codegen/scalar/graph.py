"""Scalar expressions, each stored once, simplified as they are made."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

ZERO, ONE = 0, 1
"""The nodes of these two constants, in every graph."""

INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "=="}
LIBM: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "fabs")},
    **{name: getattr(np, name) for name in ("expm1", "log1p", "floor", "rint")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")},
    "pow": np.power,
}
"""Functions of C's libm, with their NumPy equals."""
NUMPY: dict[str, Callable[..., Any]] = LIBM | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "where": np.where,
    "logistic": lambda x, out=None: np.divide(1, 1 + np.exp(-x), out=out),
}
_DENSE = 128  # a matrix with more weights than this is kept as a table


class Product(NamedTuple):
    """Some columns of one of the graph's matrices, or of its transpose."""

    matrix: int
    transposed: bool
    columns: tuple[int, ...]


class Node(NamedTuple):
    """An operation on earlier nodes. Truth is 1.0 and falsehood 0.0.

    Beside those of `NUMPY` there are four, which use `detail`: "constant" (its value), "input" (its
    position), "dense" (a `Product`, which multiplies the operands) and "entry" (a row of that).
    """

    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


class Graph:
    """Nodes in an order in which they can be evaluated, and known by their positions in it."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.matrices: list[np.ndarray] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self._values: dict[int, float] = {}
        self.constant(0.0)
        self.constant(1.0)

    def node(self, operation: str, operands: tuple[int, ...] = (), detail: Any = None) -> int:
        """The position of a node, which is added if it is new."""
        position = self._known.setdefault((operation, operands, detail), len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(Node(operation, operands, detail))
        return position

    def constant(self, value: float) -> int:
        position = self.node("constant", (), float(value))
        self._values.setdefault(position, float(value))
        return position

    def value(self, node: int) -> float | None:
        """A constant's value; None for any other node."""
        return self._values.get(node)

    def apply(self, operation: str, *operands: int) -> int:
        """One of the operations of `NUMPY`. Zero times anything is taken to be zero."""
        first, last, values = operands[0], operands[-1], self._values
        if operation in ("add", "mul"):
            if first > last:
                operands = first, last = last, first
            if first == (ZERO if operation == "add" else ONE):
                return last
        if first == ZERO and operation in ("mul", "div"):
            return ZERO
        if operation == "where" and (first in values or operands[1] == last):
            return operands[1] if values.get(first) else last
        if first in values and last in values:
            with np.errstate(all="ignore"):
                return self.constant(NUMPY[operation](*(values[operand] for operand in operands)))
        if (operation, last) in (("sub", ZERO), ("div", ONE)):
            return first
        if operation == "lt" and (values.get(first) == np.inf or values.get(last) == -np.inf):
            return ZERO
        return self.node(operation, operands)

    def fold(self, operation: str, terms: Sequence[int]) -> int:
        """The sum ("add") or product ("mul") of terms, as a balanced tree."""
        if len(terms) <= 1:
            return terms[0] if terms else (ZERO if operation == "add" else ONE)
        half = len(terms) // 2
        return self.apply(operation, self.fold(operation, terms[:half]), self.fold(operation, terms[half:]))

    def dot(self, left: Sequence[int], right: Sequence[int]) -> int:
        """The inner product of two vectors of nodes."""
        products = (self.apply("mul", a, b) for a, b in zip(left, right, strict=True))
        return self.fold("add", [product for product in products if product != ZERO])

    def linear(self, matrix: np.ndarray, vector: Sequence[int]) -> list[int]:
        """A matrix of numbers times a vector of nodes."""
        used = [column for column in np.flatnonzero(matrix.any(0)).tolist() if vector[column] != ZERO]
        matrix, operands = matrix[:, used], tuple(vector[column] for column in used)
        if np.count_nonzero(matrix) > max(_DENSE, matrix.size // 4, 2 * len(matrix)):
            known = (i for i, other in enumerate(self.matrices) if np.array_equal(other, matrix))
            if (number := next(known, len(self.matrices))) == len(self.matrices):
                self.matrices.append(np.ascontiguousarray(matrix, dtype=np.float64))
            return self.product(number, False, dict(enumerate(operands)), range(len(matrix)))
        return [
            self.dot([self.constant(w) for w in row[row != 0]], [operands[j] for j in np.flatnonzero(row)])
            for row in matrix
        ]

    def product(
        self, matrix: int, transposed: bool, vector: dict[int, int], rows: Sequence[int]
    ) -> list[int]:
        """Some rows of one of `matrices`, or of its transpose, times a vector of nodes by column."""
        columns = tuple(sorted(column for column, node in vector.items() if node != ZERO))
        operands, detail = tuple(vector[column] for column in columns), Product(matrix, transposed, columns)
        if all(operand in self._values for operand in operands):
            numbers = self.table(detail) @ np.array([self._values[operand] for operand in operands])
            return [self.constant(numbers[row]) for row in rows]
        product = self.node("dense", operands, detail)
        return [self.node("entry", (product,), row) for row in rows]

    def table(self, product: Product) -> np.ndarray:
        """The numbers that multiply the operands of a "dense" node."""
        matrix = self.matrices[product.matrix]
        return np.ascontiguousarray((matrix.T if product.transposed else matrix)[:, list(product.columns)])

    def needed(self, outputs: Sequence[int]) -> list[int]:
        """The nodes on which `outputs` depend, themselves among them, in order."""
        found = set(outputs)
        for position in range(max(outputs, default=-1), -1, -1):
            if position in found:
                found.update(self.nodes[position].operands)
        return sorted(found)


class Scalar:
    """A node, with arithmetic. Numbers among its operands become constants."""

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def apply(self, operation: str, *others: "Scalar | float") -> "Scalar":
        """operation(self, *others)."""
        nodes = (o.node if isinstance(o, Scalar) else self.graph.constant(o) for o in others)
        return Scalar(self.graph, self.graph.apply(operation, self.node, *nodes))

    def like(self, value: float) -> "Scalar":
        """A constant in the same graph."""
        return Scalar(self.graph, self.graph.constant(value))

    def where(self, true: "Scalar | float", false: "Scalar | float") -> "Scalar":
        return self.apply("where", true, false)

    def sign(self) -> "Scalar":
        return (self > 0) - (self < 0)

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("add", other)

    def __sub__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("sub", other)

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("mul", other)

    def __truediv__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("div", other)

    def __rsub__(self, other: float) -> "Scalar":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Scalar":
        return self.like(other) / self

    def __neg__(self) -> "Scalar":
        return 0 - self

    def __lt__(self, other: "Scalar | float") -> "Scalar":
        return self.apply("lt", other)

    def __gt__(self, other: "Scalar | float") -> "Scalar":
        return (other if isinstance(other, Scalar) else self.like(other)) < self

    def __pow__(self, exponent: "Scalar") -> "Scalar":
        power = self.graph.value(exponent.node)
        if power is None or abs(power) > 32 or not power.is_integer():
            return self.apply("sqrt") if power == 0.5 else self.apply("pow", exponent)
        product = Scalar(self.graph, self.graph.fold("mul", [self.node] * int(abs(power))))
        return product if power >= 0 else 1 / product
