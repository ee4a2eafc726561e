"""A program as a list of instructions, whose values share as few slots of memory as they can."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

from koopnet.codegen.scalar.graph import ONE, ZERO
from koopnet.codegen.scalar.program import Program

UNREAD = -1
_MOST_TERMS = 64


class Instruction(NamedTuple):
    """An operation of the graph, with its operands and results as nodes.

    A "sum" stands for a tree of additions and multiplications. Its detail lists a sign and two factors for
    each term, a constant first. The results of a "dense" are its rows, UNREAD where nothing reads them.
    """

    operation: str
    results: tuple[int, ...]
    operands: tuple[int, ...]
    detail: Any = None


def instructions(program: Program) -> list[Instruction]:
    """In order. A constant that needs a slot is the result of a "sum", just before its first use."""
    graph, order = program.graph, program.graph.needed(program.outputs)
    nodes = graph.nodes
    uses = Counter([*program.outputs, *(operand for node in order for operand in nodes[node].operands)])
    rows: dict[int, dict[int, int]] = defaultdict(dict)
    terms: dict[int, list[tuple[int, int, int]]] = {}
    for node in order:
        operation, operands, detail = nodes[node]
        if operation == "entry":
            rows[operands[0]][detail] = node
        elif operation == "mul":
            a, b = operands
            terms[node] = [(1, a, b) if graph.value(b) is None else (1, b, a)]
        elif operation in ("add", "sub"):
            terms[node] = []
            for sign, operand in zip((1, 1 if operation == "add" else -1), operands, strict=True):
                inline = uses[operand] == 1 and operand in terms and len(terms[operand]) < _MOST_TERMS
                inner = terms.pop(operand) if inline else [(1, ONE, operand)] * (operand != ZERO)
                terms[node] += [(sign * own, a, b) for own, a, b in inner]

    found: list[Instruction] = []
    made: set[int] = set()

    def make_constants(operands: tuple[int, ...]) -> None:
        for operand in operands:
            if graph.value(operand) is not None and operand not in made:
                made.add(operand)
                found.append(Instruction("sum", (operand,), (), [(1, ONE, operand)]))

    for node in order:
        operation, operands, detail = nodes[node]
        if node in terms:
            factors = tuple(n for _, a, b in terms[node] for n in (a, b) if graph.value(n) is None)
            found.append(Instruction("sum", (node,), factors, terms[node]))
        elif operation == "dense":
            make_constants(operands)
            height = graph.matrices[detail.matrix].shape[detail.transposed]
            results = tuple(rows[node].get(row, UNREAD) for row in range(height))
            found.append(Instruction(operation, results, operands, detail))
        elif operation not in ("input", "constant", "entry", "add", "sub", "mul"):
            make_constants(operands)
            found.append(Instruction(operation, (node,), operands))
    make_constants(program.outputs)
    return found


def slots(program: Program, listed: list[Instruction], elsewhere: set[int]) -> dict[int, int]:
    """A slot for each node but those kept `elsewhere`. Inputs come first; outputs are never freed."""
    nodes = program.graph.nodes
    last = {operand: i for i, instruction in enumerate(listed) for operand in instruction.operands}
    last |= dict.fromkeys(program.outputs, len(listed))
    slot = {node: nodes[node].detail for node in last if nodes[node].operation == "input"}
    slot[UNREAD], size = program.inputs, program.inputs + 1
    free: list[int] = []
    for i, instruction in enumerate(listed):
        for node in instruction.results:
            if node not in slot and node not in elsewhere:
                slot[node], size = (free.pop(), size) if free else (size, size + 1)
        free += [
            slot[node] for node in dict.fromkeys(instruction.operands) if last[node] == i and node in slot
        ]
    return slot
