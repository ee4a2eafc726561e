"""Forward-mode differentiation of a graph, which gives more nodes of the same graph."""

from collections.abc import Callable, Sequence

from koopnet._program.graph import ONE, ZERO, Graph, Scalar

# From a node's value y and its operands, its partial derivative in each operand.
_PARTIALS: dict[str, Callable[..., tuple[Scalar, ...]]] = {
    "mul": lambda _, a, b: (b, a),
    "div": lambda y, _, b: (1 / b, -y / b),
    "sqrt": lambda y, _: ((y > 0).where(0.5 / y, 0),),  # as for torch's norm, the slope at zero is zero
    "exp": lambda y, _: (y,),
    "log": lambda _, a: (1 / a,),
    "sin": lambda _, a: (a.apply("cos"),),
    "cos": lambda _, a: (-a.apply("sin"),),
    "tan": lambda y, _: (y * y + 1,),
    "tanh": lambda y, _: (1 - y * y,),
    "fabs": lambda _, a: (a.sign(),),
    "asin": lambda _, a: (1 / (1 - a * a).apply("sqrt"),),
    "acos": lambda _, a: (-1 / (1 - a * a).apply("sqrt"),),
    "atan": lambda _, a: (1 / (a * a + 1),),
    "atan2": lambda _, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "pow": lambda y, a, b: (b * a ** (b - 1), y * a.apply("log")),
}


def derivatives(graph: Graph, outputs: Sequence[int], position: int) -> list[int]:
    """The derivative of each output in the input at `position`."""
    slopes: dict[int, int] = {}
    products: dict[int, list[int]] = {}
    for node in graph.needed(outputs):
        operation, operands, detail = graph.nodes[node]
        moved = [slopes[operand] for operand in operands]
        slope = ZERO
        if operation == "input":
            slope = ONE if detail == position else ZERO
        elif operation == "dense":
            products[node] = graph.linear(graph.matrices[detail], moved)
        elif operation == "entry":
            slope = products[operands[0]][detail]
        elif operation in ("add", "sub"):
            slope = graph.apply(operation, *moved)
        elif operation == "where":
            slope = graph.apply(operation, operands[0], *moved[1:])
        elif operation in _PARTIALS and any(change != ZERO for change in moved):
            partials = _PARTIALS[operation](*(Scalar(graph, n) for n in (node, *operands)))
            slope = graph.dot([partial.node for partial in partials], moved)
        slopes[node] = slope
    return [slopes[output] for output in outputs]
