"""A traced function, and two ways to run it without torch."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from koopnet.codegen.scalar.derivatives import jacobian
from koopnet.codegen.scalar.graph import INFIX, LIBM, NUMPY, Graph

_NESTING = 20


@dataclass(frozen=True)
class Program:
    """A function from `inputs` numbers to the values of the nodes `outputs`."""

    graph: Graph
    inputs: int
    outputs: tuple[int, ...]

    def with_jacobian(self, inputs: int | None = None) -> "Program":
        """The outputs, and then their derivatives in the first `inputs` inputs, output by output."""
        rows = jacobian(self.graph, self.outputs, self.inputs if inputs is None else inputs)
        return Program(self.graph, self.inputs, (*self.outputs, *(node for row in rows for node in row)))

    def on_floats(self) -> Callable[[Sequence[float]], list[float]]:
        """The function on a list of Python floats, which is quickest for one point."""
        names: dict[str, Any] = {name: getattr(math, name, None) for name in (*LIBM, "inf", "nan")}
        names |= {"floor": lambda x: float(math.floor(x)), "rint": lambda x: round(x, 0), "np": np}
        names["on_columns"] = functools.cache(self.on_columns)
        for node in self.graph.needed(self.outputs):
            if self.graph.nodes[node].operation == "dense":
                names[f"table{node}"] = self.graph.table(self.graph.nodes[node].detail)
        exec(self._python(), names)  # the text holds numbers and the names above, and nothing from a user
        return names["run"]

    def _python(self) -> str:
        order = self.graph.needed(self.outputs)
        uses = Counter([*self.outputs, *(o for node in order for o in self.graph.nodes[node].operands)])
        lines = ["[" + ", ".join(f"x{i}" for i in range(self.inputs)) + "] = x"]
        text: dict[int, str] = {}
        depth = dict.fromkeys(order, 0)
        for node in order:
            operation, operands, detail = self.graph.nodes[node]
            detail = node if operation == "dense" else detail
            text[node] = _expression(operation, [text[operand] for operand in operands], detail)
            if operands:
                depth[node] = 1 + max(depth[operand] for operand in operands)
                if uses[node] > 1 or depth[node] > _NESTING:
                    lines.append(f"v{node} = {text[node]}")
                    text[node], depth[node] = f"v{node}", 0
        lines.append("return [" + ", ".join(text[output] for output in self.outputs) + "]")
        body = "".join(f"        {line}\n" for line in lines)
        # Python raises where IEEE arithmetic gives infinity or NaN. NumPy then supplies those.
        return (
            f"def run(x):\n    try:\n{body}    except (ArithmeticError, ValueError):\n"
            "        return on_columns()(np.array(x, float)[:, None])[:, 0].tolist()\n"
        )

    def on_columns(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function on arrays (inputs, N) to (outputs, N). Like operations at one depth share a call."""
        nodes, order = self.graph.nodes, self.graph.needed(self.outputs)
        depth: dict[int, int] = {}
        for node in order:
            depth[node] = 1 + max(map(depth.__getitem__, nodes[node].operands), default=0)

        def kind(node: int) -> tuple[int, str, Any]:
            operation, _, detail = nodes[node]
            return depth[node], operation, detail if operation == "dense" else None

        row = {node: nodes[node].detail for node in order if nodes[node].operation == "input"}
        fixed = [node for node in order if nodes[node].operation == "constant"]
        row |= {node: self.inputs + i for i, node in enumerate(fixed)}
        constants, size = np.array([nodes[node].detail for node in fixed])[:, None], self.inputs + len(fixed)
        steps: list[tuple[Callable[..., Any], list[np.ndarray | slice], slice]] = []
        for (_, operation, product), members in groupby(sorted(order, key=kind), kind):
            group = list(members)
            if operation == "entry":
                row |= {node: row[nodes[node].operands[0]] + nodes[node].detail for node in group}
            elif operation not in ("input", "constant"):
                operands = np.array([[row[operand] for operand in nodes[node].operands] for node in group])
                if product is None:
                    function, height = _where if operation == "where" else NUMPY[operation], 1
                    sources = [_as_slice(rows) for rows in operands.T]
                else:
                    table = self.graph.table(product)
                    function, height, sources = functools.partial(_times, table), len(table), [operands]
                steps.append((function, sources, slice(size, size + height * len(group))))
                row |= {node: size + height * i for i, node in enumerate(group)}
                size += height * len(group)
        results = np.array([row[output] for output in self.outputs], dtype=int)

        @np.errstate(all="ignore")
        def run(x: np.ndarray) -> np.ndarray:
            values = np.empty((size, x.shape[1]))
            values[: self.inputs] = x
            values[self.inputs : self.inputs + len(constants)] = constants
            take = values.take
            for function, sources, rows in steps:
                function(*[values[s] if type(s) is slice else take(s, 0) for s in sources], out=values[rows])
            return take(results, 0)

        return run


def _as_slice(rows: np.ndarray) -> np.ndarray | slice:
    """Evenly spaced rows as a slice, which copies nothing. One row repeated is left to broadcasting."""
    strides = set(np.diff(rows).tolist()) or {0}
    if len(strides) > 1 or (stride := strides.pop()) < 0:
        return rows.copy()
    return slice(int(rows[0]), int(rows[-1]) + 1, stride or 1)


def _times(table: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    np.matmul(table, vectors, out=out.reshape(len(vectors), len(table), -1))


def _where(condition: np.ndarray, true: np.ndarray, false: np.ndarray, out: np.ndarray) -> None:
    out[:] = np.where(condition, true, false)


def _expression(operation: str, operands: list[str], detail: Any) -> str:
    match operation:
        case "constant":
            return f"({detail!r})"
        case "input":
            return f"x{detail}"
        case "dense":
            return f"table{detail}.dot([{', '.join(operands)}]).tolist()"
        case "entry":
            return f"{operands[0]}[{detail}]"
        case "logistic":
            return f"(1 / (1 + exp(-{operands[0]})))"
        case "where":
            return f"({operands[1]} if {operands[0]} else {operands[2]})"
        case "lt" | "le" | "eq":
            return f"(1.0 if {operands[0]} {INFIX[operation]} {operands[1]} else 0.0)"
        case _ if operation in INFIX:
            return f"({operands[0]} {INFIX[operation]} {operands[1]})"
    return f"{operation}({', '.join(operands)})"
