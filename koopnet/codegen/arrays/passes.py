"""Fewer statements and less memory for the same results."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

from koopnet.codegen.arrays.statements import (
    Access,
    Apply,
    Assign,
    Branch,
    Buffer,
    Call,
    Entry,
    Loop,
    Pointer,
    Statement,
    accesses,
    blocks,
    reads,
    walk,
    writes,
)

_MOST_FUSED = 12  # arrays in one expression


def simplify(statements: list[Statement], interface: list[Buffer]) -> None:
    """In place, so that `interface` ends up the same."""
    live = set(interface)
    while True:
        count = len(live)
        _needed(statements, live)
        if len(live) == count:
            break
    _prune(statements, live)
    _fuse(statements, _uses(statements))
    _coalesce(statements, _uses(statements))


def _uses(statements: list[Statement]) -> dict[Buffer, list[Statement]]:
    """For each buffer, a statement for each time that it is read or written."""
    uses = defaultdict(list)
    for statement in walk(statements):
        for access in reads(statement) + writes(statement):
            uses[access.buffer].append(statement)
    return uses


def _needed(block: list[Statement], live: set[Buffer]) -> bool:
    """Whether a block writes a live buffer. What those statements touch becomes live too."""
    found = False
    for statement in reversed(block):
        inside = [_needed(inner, live) for inner in blocks(statement)]
        if any(inside) or any(access.buffer in live for access in writes(statement)):
            live.update(access.buffer for access in reads(statement) + writes(statement))
            found = True
    return found


def _prune(block: list[Statement], live: set[Buffer]) -> None:
    for statement in block:
        for inner in blocks(statement):
            _prune(inner, live)
    block[:] = [
        s for s in block if isinstance(s, Entry) or any(blocks(s)) or any(a.buffer in live for a in writes(s))
    ]


def _replaced(expression: Any, change: Callable[[Access], Any]) -> Any:
    if isinstance(expression, Apply):
        return Apply(expression.operation, tuple(_replaced(each, change) for each in expression.operands))
    return change(expression) if isinstance(expression, Access) else expression


def _fuse(block: list[Statement], uses: dict[Buffer, list[Statement]]) -> None:
    """An array that is read once, by a loop like the one that wrote it, becomes part of that loop."""
    waiting: dict[Buffer, Assign] = {}
    readers: dict[Buffer, list[Buffer]] = defaultdict(list)  # the waiting arrays that depend on each buffer
    fused: set[Statement] = set()
    for statement in block:
        for inner in blocks(statement):
            _fuse(inner, uses)
        for each in walk([statement]):
            for access in writes(each):
                for stale in readers.pop(access.buffer, []):
                    waiting.pop(stale, None)
        if not isinstance(statement, Assign):
            continue

        def inlined(access: Access, shape: tuple[int, ...] = statement.shape) -> Any:
            source = waiting.get(access.buffer)
            if source is None or (source.shape, source.target) != (shape, access):
                return access
            fused.add(source)
            return source.value

        statement.value = _replaced(statement.value, inlined)
        buffer, sources = statement.target.buffer, accesses(statement.value)
        alone = buffer.storage == "scratch" and len(uses[buffer]) == 2
        if alone and not statement.fold and len(sources) <= _MOST_FUSED:
            waiting[buffer] = statement
            for access in sources:
                readers[access.buffer].append(buffer)
    block[:] = [statement for statement in block if statement not in fused]


def _copy(statement: Statement) -> tuple[Buffer, Buffer] | None:
    """The source and target of a statement that copies one whole buffer to another."""
    if isinstance(statement, Assign) and isinstance(statement.value, Access) and not statement.fold:
        source, target = statement.value, statement.target
        if source[1:] == target[1:] and source.buffer.size == target.buffer.size == math.prod(
            statement.shape
        ):
            return source.buffer, target.buffer
    return None


def _coalesce(block: list[Statement], uses: dict[Buffer, list[Statement]]) -> None:
    """An array whose last use is to be copied is computed in the copy's place, if that is free meanwhile."""
    for statement in block:
        for inner in blocks(statement):
            _coalesce(inner, uses)
    outer = {each: i for i, statement in enumerate(block) for each in walk([statement])}
    for last, statement in enumerate(block):
        if (pair := _copy(statement)) is None or pair[0].storage != "scratch" or pair[0] is pair[1]:
            continue
        source, target = pair
        places = [outer.get(user, len(block)) for user in uses[source]]
        first = min(places)
        rivals = [user for user in uses[target] if first <= outer.get(user, -1) < last]
        # One rival is harmless: the branch of a `when` that keeps the old value, if nothing precedes it.
        harmless = isinstance(block[first], Branch) and all(
            _copy(user) == (target, source) and user in blocks(block[first])[1] for user in rivals
        )
        if max(places) == last and (harmless or not rivals):
            for user in uses[source]:
                _rename(user, source, target)
            uses[target] += uses.pop(source)
    _drop_idle_copies(block)


def _drop_idle_copies(block: list[Statement]) -> None:
    for statement in block:
        for inner in blocks(statement):
            _drop_idle_copies(inner)
    block[:] = [s for s in block if not (isinstance(s, Assign) and not s.fold and s.value == s.target)]


def _rename(statement: Statement, old: Buffer, new: Buffer) -> None:
    def change(access: Access) -> Access:
        return access._replace(buffer=new) if access.buffer is old else access

    if isinstance(statement, Assign):
        statement.target, statement.value = change(statement.target), _replaced(statement.value, change)
    elif isinstance(statement, Branch):
        statement.condition = change(statement.condition)
    elif isinstance(statement, Call):
        statement.arguments = [
            a._replace(access=change(a.access)) if isinstance(a, Pointer) else a for a in statement.arguments
        ]


def lay_out(statements: list[Statement], interface: list[Buffer]) -> Counter[tuple[str, bool]]:
    """Set the offsets of scratch and kept buffers. Returns the sizes, by storage and `integer`."""
    order = list(walk(statements))
    lives: dict[Buffer, list[int]] = {}
    for time, statement in enumerate(order):
        for access in reads(statement) + writes(statement):
            lives[access.buffer] = [lives.get(access.buffer, [time])[0], time]
    for start, statement in enumerate(order):
        if isinstance(statement, Loop):  # what a loop takes from outside must outlast all its passes
            end = start + sum(1 for _ in walk(statement.body))
            for life in lives.values():
                if life[0] < start <= life[1] < end:
                    life[1] = end

    sizes = Counter({("kept", False): sum(buffer.size for buffer in interface)})
    placed: list[Buffer] = []
    for buffer in sorted(lives, key=lambda buffer: -buffer.size):
        storage, (birth, death) = (buffer.storage, buffer.integer), lives[buffer]
        if buffer.storage == "kept" and buffer not in interface:
            buffer.offset = sizes[storage]
            sizes[storage] += buffer.size
        elif buffer.storage == "scratch":
            buffer.offset = 0
            rivals = [b for b in placed if lives[b][0] <= death and birth <= lives[b][1]]
            for other in sorted(rivals, key=lambda other: other.offset):
                if other.integer == buffer.integer and other.offset < buffer.offset + buffer.size:
                    buffer.offset = max(buffer.offset, other.offset + other.size)
            sizes[storage] = max(sizes[storage], buffer.offset + buffer.size)
            placed.append(buffer)
    return sizes
