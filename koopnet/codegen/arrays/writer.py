"""A recording as the body of a C function."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopnet.codegen import syntax
from koopnet.codegen.arrays.passes import lay_out, simplify
from koopnet.codegen.arrays.recorder import Recorder
from koopnet.codegen.arrays.statements import (
    Access,
    Apply,
    Assign,
    Branch,
    Buffer,
    Call,
    Entry,
    KernelCode,
    Pointer,
    Statement,
    accesses,
    walk,
)
from koopnet.codegen.scalar.writer import Function, function_of

_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=="}
_LIBM = "sqrt exp expm1 log log1p sin cos tan tanh floor ceil rint trunc"
_FORMS = {
    **{name: f"(real)({{}} {symbol} {{}})" for name, symbol in (_COMPARISONS | {"not_equal": "!="}).items()},
    **{name: f"MATH({name})({{}})" for name in _LIBM.split()},
    **{f"arc{name}": f"MATH(a{name})({{}})" for name in ("sin", "cos", "tan")},
    **{name: f"MATH({name})({{}}, {{}})" for name in ("hypot", "copysign", "fmax", "fmin")},
    "arctan2": "MATH(atan2)({}, {})",
    "power": "MATH(pow)({}, {})",
    "absolute": "MATH(fabs)({})",
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "negative": "(-{})",
    "where": "({} != 0 ? {} : {})",
    "logical_and": "(real)(({} != 0) & ({} != 0))",
    "logical_or": "(real)(({} != 0) | ({} != 0))",
    "logical_xor": "(real)(({} != 0) ^ ({} != 0))",
    "logical_not": "(real)({} == 0)",
    "isnan": "is_nan({})",
    "isinf": "(real)(MATH(fabs)({}) > REAL_MAX)",
    "isfinite": "(real)(MATH(fabs)({}) <= REAL_MAX)",
    "sign": "sign_of({})",
    "maximum": "larger({}, {})",
    "minimum": "smaller({}, {})",
    "remainder": "modulo({}, {})",
}
_NEUTRAL = {"add": 0, "multiply": 1, "maximum": -np.inf, "minimum": np.inf, "logical_or": 0, "logical_and": 1}
_BASES = {("scratch", False): "s", ("scratch", True): "si", ("kept", False): "m", ("kept", True): "mi"}
_MOST_UNROLLED, _WORTH_UNROLLING = 24, 250  # the innermost loop's length, and the terms of the whole nest
_PLAIN_NUMBERS = (0, 1, -1, np.inf, -np.inf)


@dataclass(frozen=True)
class Code:
    """A recorded function in C.

    Attributes:
        text: It defines each entry, or else `advance`, and all that they call but the kernels. Their
            arguments are described in templates/arrays.c.
        numbers: The constants that `advance` takes.
        kernels: The functions that it takes, in order.
        sizes: How many entries its arrays m, mi, s and si must have.
    """

    text: str
    numbers: np.ndarray
    kernels: list[Function]
    sizes: dict[str, int]


def write(recorder: Recorder, hosted: bool) -> Code:
    """The C of a finished recording.

    Args:
        recorder: It cannot be used afterwards.
        hosted: Whether the code will run on this machine. Its text then does not depend on the values of its
            constants or on its kernels' weights, and kernels use the compiler's vector types.
    """
    simplify(recorder.statements, recorder.interface)
    calls = [statement for statement in walk(recorder.statements) if isinstance(statement, Call)]
    kernels: dict[KernelCode, Function] = {}
    codes = [(call.function, call.repeats) for call in calls if isinstance(call.function, KernelCode)]
    busy = {code[:2] for code, repeats in codes if code.many or repeats > 1}
    for call in calls:
        if isinstance(code := call.function, KernelCode):
            call.function = code = code._replace(many=code.many and hosted)
            kernels[code] = function_of(code.kernel, code.wrt, code[:2] in busy, code.many, recorder.single)
            call.arguments.append(Pointer(Access(Buffer(kernels[code].scratch)), written=True))
    sizes = lay_out(recorder.statements, recorder.interface)
    writer = _Writer(recorder.single, hosted, list(kernels))
    entries = {entry.name: entry.body for entry in recorder.statements if isinstance(entry, Entry)}
    if rest := [statement for statement in recorder.statements if not isinstance(statement, Entry)]:
        entries["advance"] = rest
    functions = [
        syntax.template("entry.c", name=name, body="\n".join(writer.block(body, 1)))
        for name, body in entries.items()
    ]
    text = syntax.template(
        "arrays.c",
        sources="\n".join(dict.fromkeys(source for call in calls for source in call.sources)),
        tables="".join(syntax.table("int", name, values) for values, name in writer.tables.items()),
        functions="\n".join(functions),
    )
    numbers = syntax.rounded(np.concatenate([*writer.numbers, [0.0]]), recorder.single)
    return Code(text, numbers, list(kernels.values()), {base: sizes[key] for key, base in _BASES.items()})


class _Writer:
    def __init__(self, single: bool, hosted: bool, kernels: list[KernelCode]) -> None:
        self.single, self.hosted, self.kernels = single, hosted, kernels
        self.numbers: list[np.ndarray] = []
        self.tables: dict[tuple[int, ...], str] = {}
        self._offsets: dict[Any, int] = {}
        self._size = 0

    def block(self, statements: list[Statement], depth: int) -> list[str]:
        lines, indent = [], "    " * depth
        for statement in statements:
            if isinstance(statement, Assign):
                lines += [indent + line for line in self._assign(statement)]
            elif isinstance(statement, Call):
                lines.append(indent + self._call(statement))
            elif isinstance(statement, Branch):
                lines.append(f"{indent}if ({self._expression(statement.condition, [])} != 0) {{")
                lines += self.block(statement.body, depth + 1)
                if statement.otherwise:
                    lines += [f"{indent}}} else {{", *self.block(statement.otherwise, depth + 1)]
                lines.append(f"{indent}}}")
            else:
                lines.append(f"{indent}{_loop(f'pass{depth}', statement.count)}{{")
                lines += [*self.block(statement.body, depth + 1), f"{indent}}}"]
        return lines

    def _call(self, call: Call) -> str:
        def argument(value: Any) -> str:
            if isinstance(value, Pointer):
                base, offset = self._place(value.access.buffer)
                moved = f" + {value.stride} * i" if call.repeats != 1 else ""
                return f"{base} + {offset + value.access.start}{moved}"
            if isinstance(value, float):
                return syntax.number(value, self.single)
            return value if isinstance(value, str) else str(int(value))

        name = call.function
        if isinstance(name, KernelCode):
            name = ("kernels[{}]" if self.hosted else "kernel{}").format(self.kernels.index(name))
        loop = _loop("i", call.repeats) if call.repeats != 1 else ""
        return f"{loop}{name}({', '.join(map(argument, call.arguments))});"

    def _assign(self, statement: Assign) -> list[str]:
        axes = _merged(statement.shape, [statement.target, *accesses(statement.value)])
        loops = [_loop(f"i{axis}", size) for axis, size in axes]
        target, value = (self._expression(each, axes) for each in (statement.target, statement.value))
        if not statement.fold:
            return [f"{''.join(loops)}{target} = {value};"]
        # The axes run: kept ones, folded ones, and then perhaps one more kept one, which vectorises.
        folded = [i for i, (axis, _) in enumerate(axes) if statement.target.steps[axis] == 0]
        outer, inner = "".join(loops[: folded[0]]), "".join(loops[folded[-1] + 1 :])
        start, total = syntax.number(_NEUTRAL[statement.fold], self.single), target if inner else "total"
        if axes[-1][1] <= _MOST_UNROLLED and math.prod(statement.shape) >= _WORTH_UNROLLING:
            loops[-1] = f"UNROLLED {loops[-1]}"
            if folded[-1] == len(axes) - 2:  # a row of sums, which then stay in registers
                total, fold = f"totals[i{axes[-1][0]}]", _FORMS[statement.fold]
                return [
                    f"{outer}{{",
                    f"    real totals[{axes[-1][1]}];",
                    f"    {loops[-1]}{total} = {start};",
                    f"    {''.join(loops[folded[0] :])}{total} = {fold.format(total, value)};",
                    f"    {loops[-1]}{target} = {total};",
                    "}",
                ]
        return [
            f"{outer}{{",
            f"    {inner or 'real '}{total} = {start};",
            f"    {''.join(loops[folded[0] :])}{total} = {_FORMS[statement.fold].format(total, value)};",
            *([] if inner else [f"    {target} = total;"]),
            "}",
        ]

    def _expression(self, expression: Any, axes: Sequence[tuple[int, int]]) -> str:
        if isinstance(expression, Apply):
            operands = (self._expression(operand, axes) for operand in expression.operands)
            return _FORMS[expression.operation].format(*operands)
        if not isinstance(expression, Access):
            if not self.hosted or expression in _PLAIN_NUMBERS or math.isnan(expression):
                return syntax.number(expression, self.single)
            value = np.array([syntax.representable(expression, self.single)])
            expression = Access(
                Buffer(1, "constant", values=value), 0, (0,) * (axes[-1][0] + 1 if axes else 0)
            )
        base, offset = self._place(expression.buffer)
        terms = [str(offset + expression.start)]
        for axis, _ in axes:
            if isinstance(step := expression.steps[axis], tuple):
                terms.append(f"{self._table(step)}[i{axis}]")
            elif step:
                terms.append(f"i{axis}" if step == 1 else f"{step} * i{axis}")
        return f"{base}[{' + '.join(terms)}]"

    def _table(self, values: tuple[int, ...]) -> str:
        return self.tables.setdefault(values, f"indices{len(self.tables)}")

    def _place(self, buffer: Buffer) -> tuple[str, int]:
        if buffer.values is None:
            return _BASES[buffer.storage, buffer.integer], buffer.offset
        if buffer.integer:
            return self._table(tuple(buffer.values.tolist())), 0
        key = buffer if self.hosted else buffer.values.astype(float).tobytes()
        if key not in self._offsets:
            self._offsets[key], self._size = self._size, self._size + buffer.size
            self.numbers.append(buffer.values)
        return "k", self._offsets[key]


def _loop(index: str, count: int) -> str:
    return f"for (int {index} = 0; {index} < {count}; {index}++) "


def _merged(shape: tuple[int, ...], arrays: list[Access]) -> list[tuple[int, int]]:
    """The axes and lengths of the loops. Two axes merge if every array runs straight on."""
    axes: list[tuple[int, int]] = []
    for axis, size in enumerate(shape):
        pairs = [array.steps[axis - 1 : axis + 1] for array in arrays]
        if axis and all(isinstance(inner, int) and outer == inner * size for outer, inner in pairs):
            size *= axes.pop()[1]
        axes.append((axis, size))
    return axes
