"""Numbers, text and traced programs, as C."""

import math
import string
import textwrap

import numpy as np

from koopnet.codegen.scalar import Program
from koopnet.codegen.scalar.graph import INFIX

_PLAIN = frozenset((string.ascii_letters + string.digits + " _-+.,:()[]^").encode())


def number(value: float) -> str:
    """A double, to the last bit."""
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def text(value: str) -> str:
    """A string literal that holds nothing which could end it, a comment or a line, or form a trigraph."""
    content = value.encode(errors="backslashreplace")
    return '"' + "".join(chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in content) + '"'


def initialiser(values: np.ndarray) -> str:
    """Braces around a vector, or around the rows of a matrix."""
    if values.ndim == 2:
        return "{\n" + "".join(f"    {initialiser(row)},\n" for row in values) + "}"
    return "{" + _wrapped(", ".join(map(number, values.tolist()))) + "}"


def padded(size: int) -> int:
    """The next length over which compilers vectorise a loop without being pressed."""
    return size + -size % 4


def function(program: Program) -> str:
    """`static void evaluate(const double *x, double *y)`, after the tables that it reads."""
    graph, tables, lines = program.graph, [], ["(void)x;"]
    names: dict[int, str] = {}
    for node in graph.needed(program.outputs):
        operation, sources, detail = graph.nodes[node]
        operands = [names[source] for source in sources]
        names[node] = name = f"t{node}"
        if operation == "constant":
            names[node] = f"({number(detail)})"
        elif operation == "input":
            names[node] = f"x[{detail}]"
        elif operation == "entry":
            names[node] = f"{operands[0]}[{detail}]"
        elif operation == "dense":
            table = graph.table(detail).T
            columns, rows = len(table), padded(table.shape[1])
            tables.append(f"static const double table{node}[{columns}][{rows}] = {initialiser(table)};\n\n")
            lines += [
                f"const double in{node}[{columns}] = {{{_wrapped(', '.join(operands))}}};",
                f"double {name}[{rows}] = {{0}};",
                f"for (int i = 0; i < {columns}; i++)",
                f"    for (int j = 0; j < {rows}; j++) {name}[j] += in{node}[i] * table{node}[i][j];",
            ]
        else:
            lines.append(f"const double {name} = {_expression(operation, operands)};")
    lines += [f"y[{i}] = {names[output]};" for i, output in enumerate(program.outputs)]
    body = "".join(f"    {line}\n" for line in lines)
    return f"{''.join(tables)}static void evaluate(const double *x, double *y)\n{{\n{body}}}"


def _expression(operation: str, operands: list[str]) -> str:
    if operation == "where":
        return f"{operands[0]} != 0 ? {operands[1]} : {operands[2]}"
    if operation in INFIX:
        return f" {INFIX[operation]} ".join(operands)
    return f"{operation}({', '.join(operands)})"


def _wrapped(items: str) -> str:
    return "\n        ".join(textwrap.wrap(items, 100, break_long_words=False, break_on_hyphens=False))
