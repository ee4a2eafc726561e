"""What a recording consists of: loop nests, calls and control flow, over flat buffers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from koopnet.codegen.kernel import Kernel


@dataclass(eq=False)
class Buffer:
    """Numbers side by side. Truth is 1 and falsehood 0, and only C routines see integers.

    Attributes:
        storage: "scratch" is shared by buffers whose lives do not overlap; "kept" lasts from step to step.
        values: Those of a constant.
        offset: Where it starts in its storage, once that is laid out.
    """

    size: int
    storage: Literal["scratch", "kept", "constant"] = "scratch"
    integer: bool = False
    values: np.ndarray | None = None
    offset: int = 0


class Access(NamedTuple):
    """The entry of a buffer at each point of a loop nest. An axis has a stride, or a table of offsets."""

    buffer: Buffer
    start: int = 0
    steps: tuple[int | tuple[int, ...], ...] = ()


class Apply(NamedTuple):
    """An operation on expressions, each of which is an `Apply`, an `Access` or a number."""

    operation: str
    operands: tuple[Any, ...]


@dataclass(eq=False)
class Assign:
    """target = value at every point of `shape`. `fold` combines the values that share a target."""

    shape: tuple[int, ...]
    target: Access
    value: Any
    fold: str | None = None


class KernelCode(NamedTuple):
    """Which function of a kernel is called: with a Jacobian if `wrt`, and for several rows if `many`."""

    kernel: Kernel
    wrt: int
    many: bool


class Pointer(NamedTuple):
    """An argument of a call. In a repeated call it moves on by `stride` each time."""

    access: Access
    written: bool = False
    stride: int = 0


@dataclass(eq=False)
class Call:
    """A C function, called `repeats` times. Its arguments are pointers, numbers or C text."""

    function: str | KernelCode
    arguments: list[Any]
    repeats: int = 1
    sources: tuple[str, ...] = ()


@dataclass(eq=False)
class Branch:
    condition: Access
    body: list[Any] = field(default_factory=list)
    otherwise: list[Any] = field(default_factory=list)


@dataclass(eq=False)
class Loop:
    count: int
    body: list[Any] = field(default_factory=list)


@dataclass(eq=False)
class Entry(Loop):
    """A further C function on the same memory."""

    name: str = ""


Statement = Assign | Call | Branch | Loop


def blocks(statement: Statement) -> list[list[Statement]]:
    """The lists of statements directly inside one."""
    if isinstance(statement, Branch):
        return [statement.body, statement.otherwise]
    return [statement.body] if isinstance(statement, Loop) else []


def walk(block: list[Statement]) -> Iterator[Statement]:
    """Every statement, in the order in which they are written."""
    for statement in block:
        yield statement
        for inner in blocks(statement):
            yield from walk(inner)


def accesses(expression: Any) -> list[Access]:
    if isinstance(expression, Apply):
        return [access for operand in expression.operands for access in accesses(operand)]
    return [expression] if isinstance(expression, Access) else []


def reads(statement: Statement) -> list[Access]:
    """What a statement itself reads, not counting those inside it."""
    if isinstance(statement, Call):
        return [a.access for a in statement.arguments if isinstance(a, Pointer) and not a.written]
    if isinstance(statement, Branch):
        return [statement.condition]
    return accesses(statement.value) if isinstance(statement, Assign) else []


def writes(statement: Statement) -> list[Access]:
    """What a statement itself writes, not counting those inside it."""
    if isinstance(statement, Call):
        return [a.access for a in statement.arguments if isinstance(a, Pointer) and a.written]
    return [statement.target] if isinstance(statement, Assign) else []
