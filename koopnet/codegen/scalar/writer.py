"""A kernel as a C function.

Matrix products are loops over tables. The rest of a small kernel is straight-line code. The rest of a large
one is a table of instructions, which takes a few bytes for each and no time to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from koopnet.codegen import syntax
from koopnet.codegen.kernel import Kernel
from koopnet.codegen.scalar.graph import INFIX, ONE
from koopnet.codegen.scalar.program import Program
from koopnet.codegen.scalar.schedule import Instruction, instructions, slots

_MOST_STRAIGHT = {True: 4000, False: 600}  # terms, in a kernel that is called for many rows, and for one
_PIECE = 128  # instructions in one C function: compilers slow down on long ones, and spill to the stack
_VECTOR_BYTES = 32


class Function(NamedTuple):
    """A `kernel_function`.

    Attributes:
        text: Its definition, which `source` completes. Its names start with NAME.
        matrices: The tables MATRIX0, MATRIX1, ..., by number.
        scratch: How many numbers it needs.
        lanes: How many rows it computes at once.
        wide: Whether its slots need more than 16 bits.
        loaded: The compiled function, once there is one.
    """

    text: str
    matrices: dict[int, np.ndarray]
    scratch: int
    lanes: int
    wide: bool
    loaded: list[Any]


def function_of(kernel: Kernel, wrt: int, many: bool, vectors: bool, single: bool) -> Function:
    """A kernel's values, and their Jacobian in its first `wrt` arguments.

    `many` says that it runs many times a step, and `vectors` lets it use the compiler's vector types.
    """
    lanes = _VECTOR_BYTES // (4 if single else 8) if vectors else 1
    size = len(kernel.program().outputs)
    return kernel.cached(
        ("c", wrt, many, lanes, single),
        lambda: _Writer(kernel.program(wrt), single).write(size, lanes, _MOST_STRAIGHT[many]),
    )


def source(functions: list[Function], single: bool, linkage: str = "static ") -> str:
    """Definitions of kernel0, kernel1, ..., which follow the prelude. Equal matrices are stored once."""
    if not functions:
        return ""
    slot = "unsigned long" if any(function.wide for function in functions) else "unsigned short"
    pieces = [syntax.template("lanes.c", lanes=functions[0].lanes, slot=slot)]
    names: dict[bytes, str] = {}
    for i, function in enumerate(functions):
        text = function.text.replace("NAME", f"kernel{i}").replace("LINKAGE ", linkage)
        for number, matrix in function.matrices.items():
            if (key := matrix.tobytes()) not in names:
                names[key] = f"matrix{len(names)}"
                pieces.append(syntax.table("real", names[key], syntax.rounded(matrix, single)))
            text = text.replace(f"MATRIX{number},", f"{names[key]},")
        pieces.append(text)
    return "\n".join(pieces)


def _operation(name: str, operands: list[str]) -> str:
    if name == "div":
        return " / ".join(operands)
    if name in INFIX:
        return f"TRUTH({f' {INFIX[name]} '.join(operands)})"
    if name == "logistic":
        return f"1 / (1 + UNARY(exp, -{operands[0]}))"
    if name == "where":
        return f"WHERE({', '.join(operands)})"
    return f"{'UNARY' if len(operands) == 1 else 'BINARY'}({name}, {', '.join(operands)})"


class _Writer:
    def __init__(self, program: Program, single: bool) -> None:
        self.program, self.graph, self.single = program, program.graph, single
        self.listed = instructions(program)
        self.indices: list[int] = []
        self.slot: dict[int, int] = {}

    def write(self, size: int, lanes: int, most_straight: int) -> Function:
        """The first `size` outputs are the values."""
        terms = sum(len(each.detail) if each.operation == "sum" else 1 for each in self.listed)
        definitions, calls = self._straight() if terms <= most_straight else self._tape()
        start, slopes = len(self.indices), len(self.program.outputs) - size
        self.indices += [self.slot[node] for node in self.program.outputs]
        calls.append(f"unload(y + row * stride, stride, v, NAME_slots + {start}, {size}, count - row);")
        if slopes:
            table = f"NAME_slots + {start + size}"
            calls.append(f"unload(dy + row * {slopes}, {slopes}, v, {table}, {slopes}, count - row);")
        text = syntax.template(
            "kernel.c",
            definitions=syntax.table("slot", "NAME_slots", self.indices) + definitions,
            linkage="LINKAGE ",
            name="NAME",
            inputs=self.program.inputs,
            body="\n".join(f"        {call}" for call in calls),
        )
        used = sorted({each.detail.matrix for each in self.listed if each.operation == "dense"})
        matrices = {number: self.graph.matrices[number].T for number in used}
        return Function(
            text, matrices, (max(self.slot.values()) + 1) * lanes, lanes, max(self.indices) >= 2**16, []
        )

    def _product(self, instruction: Instruction) -> list[int]:
        """What `product` reads. A matrix is stored column by column."""
        matrix, transposed, columns = instruction.detail
        strides = [1, len(self.graph.matrices[matrix])][:: -1 if transposed else 1]
        operands = [
            i
            for pair in zip(columns, map(self.slot.__getitem__, instruction.operands), strict=True)
            for i in pair
        ]
        results = [self.slot[node] for node in instruction.results]
        return [len(results), len(columns), *strides, *operands, *results]

    def _straight(self) -> tuple[str, list[str]]:
        """Functions of a few lines each. A value that is read only where it is made is a local variable."""
        pieces = [self.listed[i : i + _PIECE] for i in range(0, len(self.listed), _PIECE)]
        home = {
            n: i for i, piece in enumerate(pieces) for e in piece if e.operation != "dense" for n in e.results
        }
        local = set(home) - set(self.program.outputs)
        for i, piece in enumerate(pieces):
            local -= {n for e in piece for n in e.operands if e.operation == "dense" or home.get(n) != i}
        self.slot = slots(self.program, self.listed, local)

        def name(node: int) -> str:
            return f"t{node}" if node in local else f"v[{self.slot[node]}]"

        def line(instruction: Instruction) -> str:
            operation, (result, *_), operands, detail = instruction
            if operation == "dense":
                start, self.indices = len(self.indices), self.indices + self._product(instruction)
                return f"product(v, MATRIX{detail.matrix}, NAME_slots + {start});"
            value = (
                self._sum(detail, name)
                if operation == "sum"
                else _operation(operation, [*map(name, operands)])
            )
            value = value if operands else f"SPREAD({value})"
            return f"{'const lane ' * (result in local)}{name(result)} = {value};"

        bodies = ["".join(f"    {line(each)}\n" for each in piece) for piece in pieces]
        heading = "\nstatic SEPARATE void NAME_part{}(lane *v)\n{{\n{}}}\n"
        return "".join(map(heading.format, range(len(bodies)), bodies)), [
            f"NAME_part{i}(v);" for i in range(len(bodies))
        ]

    def _sum(self, terms: list[tuple[int, int, int]], name: Callable[[int], str]) -> str:
        def factor(node: int) -> str:
            value = self.graph.value(node)
            return name(node) if value is None else syntax.number(value, self.single)

        signed = (
            f"{'+' if sign > 0 else '-'} {f'{factor(a)} * ' * (a != ONE)}{factor(b)}" for sign, a, b in terms
        )
        return " ".join(signed).removeprefix("+ ")

    def _tape(self) -> tuple[str, list[str]]:
        self.slot = slot = slots(self.program, self.listed, set())
        constants: list[float] = []
        cases: dict[str, int] = {}
        for instruction in self.listed:
            operation, results, operands, detail = instruction
            if operation == "sum":
                self.indices += [1, slot[results[0]], *self._terms(detail, constants)]
                continue
            if operation == "dense":
                case, fields = f"p = product(v, MATRIX{detail.matrix}, p);", self._product(instruction)
            else:
                value = _operation(operation, [f"v[p[{i + 1}]]" for i in range(len(operands))])
                case = f"v[p[0]] = {value}; p += {len(operands) + 1};"
                fields = [slot[node] for node in (*results, *operands)]
            self.indices += [cases.setdefault(case, len(cases) + 2), *fields]
        self.indices.append(0)
        written = "\n".join(f"        case {code}: {case} break;" for case, code in cases.items())
        table = syntax.table("real", "NAME_constants", syntax.rounded(np.array(constants), self.single))
        return table + syntax.template("tape.c", name="NAME", cases=written), [
            "NAME_run(v, NAME_slots, NAME_constants);"
        ]

    def _terms(self, terms: list[tuple[int, int, int]], constants: list[float]) -> list[int]:
        """The fields of a sum on the tape, whose constants are appended."""
        scaled, offset = [], len(constants)
        products: dict[int, list[Any]] = {1: [], -1: []}
        constants.append(0.0)
        for sign, a, b in terms:
            first, second = self.graph.value(a), self.graph.value(b)
            if first is None:
                products[sign] += [self.slot[a], self.slot[b]]
            elif second is None:
                constants.append(sign * first)
                scaled.append(self.slot[b])
            else:
                constants[offset] += syntax.representable(sign * first * second, self.single)
        return [
            len(scaled),
            len(products[1]) // 2,
            len(products[-1]) // 2,
            *scaled,
            *products[1],
            *products[-1],
        ]
