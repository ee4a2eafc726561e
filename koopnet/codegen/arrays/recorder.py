"""Turning operations on recordings into statements."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import numpy as np

from koopnet.codegen.arrays.recording import Recording
from koopnet.codegen.arrays.statements import (
    Access,
    Apply,
    Assign,
    Branch,
    Buffer,
    Call,
    Entry,
    KernelCode,
    Loop,
    Pointer,
    Statement,
)
from koopnet.codegen.flow import leaves, map_leaves
from koopnet.codegen.kernel import Kernel
from koopnet.codegen.scalar import Untraceable

ITERATIONS = "iterations"
"""An argument of `Recorder.call`: an `int *` to the step's count of solver iterations."""
_REAL = np.dtype(float)
_VECTOR = 4  # the shortest loop that is worth vectorising


class Out:
    """An argument of `Recorder.call`: a result of this shape."""

    def __init__(self, *shape: int) -> None:
        self.shape = shape


class Scratch(NamedTuple):
    """An argument of `Recorder.call`: memory with any content."""

    size: int
    kind: type = float


class Kept(Scratch):
    """An argument of `Recorder.call`: memory that lasts from step to step, and is zero at a cold start."""


class Recorder:
    """The statements of one function. Its inputs and outputs are `kept` arrays.

    Attributes:
        single: Whether the C will compute in float.
        most_iterations: The largest bound that a called solver has asked for.
        interface: The buffers of `kept`, which come first in their storage.
        solver: The id of the one whose `solve` is being recorded. All its calls share their `Kept` memory.
    """

    def __init__(self, single: bool = False) -> None:
        self.single, self.most_iterations = single, 0
        self.statements: list[Statement] = []
        self.interface: list[Buffer] = []
        self.solver: int | None = None
        self._block = self.statements
        self._kept: dict[Any, Buffer] = {}

    def kept(self, shape: Sequence[int], dtype: Any = float) -> Recording:
        """An array that the function's caller can read and write, at `buffer.offset` in the kept storage."""
        result = self.empty(shape, dtype)
        result.buffer.storage, result.buffer.offset = "kept", sum(buffer.size for buffer in self.interface)
        self.interface.append(result.buffer)
        return result

    def empty(self, shape: Sequence[int], dtype: Any = float) -> Recording:
        size = math.prod(shape)
        return Recording(self, Buffer(size), np.arange(size).reshape(shape), np.dtype(dtype))

    def full(self, shape: Sequence[int], value: Any, dtype: Any = float) -> Recording:
        result = self.empty(shape, dtype)
        result[...] = value
        return result

    def map(self, operation: str, operands: Sequence[Any], dtype: np.dtype) -> Recording:
        """An elementwise operation, broadcast."""
        result = self.empty(np.broadcast_shapes(*map(_shape, operands)), dtype)
        self._assign(result.shape, result, operation, operands)
        return result

    def fold(self, fold: str, operation: str, operands: Sequence[Any], axes: Sequence[int]) -> Recording:
        """An elementwise operation, combined by `fold` along `axes`, which keep a length of 1."""
        shape = np.broadcast_shapes(*map(_shape, operands))
        result = self.empty([1 if axis in axes else size for axis, size in enumerate(shape)])
        order = [axis for axis in range(len(shape)) if result.shape[axis] > 1]
        strides = [_strides(each, shape) for each in operands if isinstance(each, Recording)]
        inner = []
        if order and shape[order[-1]] >= _VECTOR and all(each[order[-1]] in (0, 1) for each in strides):
            inner = [order.pop()]
        order += [axis for axis in axes if shape[axis] != 1] + inner
        self._assign(shape, result, operation, operands, fold, order)
        return result

    def _assign(
        self,
        shape: tuple[int, ...],
        target: Recording,
        operation: str,
        operands: Sequence[Any],
        fold: str | None = None,
        order: list[int] | None = None,
    ) -> None:
        if target.size:
            order = [axis for axis, size in enumerate(shape) if size != 1] if order is None else order
            place, *values = (_operand(each, shape, order) for each in (target, *operands))
            value = values[0] if operation == "positive" else Apply(operation, tuple(values))
            fold = fold if math.prod(shape) != target.size else None
            self._block.append(Assign(tuple(shape[axis] for axis in order), place, value, fold))

    def accumulate(self, operation: str, x: Recording) -> None:
        """Combine each entry, in place and in order, with the one before it on the first axis."""
        self._assign(x[1:].shape, x[1:], operation, [x[1:], x[:-1]])

    def gather(self, source: Recording, positions: np.ndarray) -> Recording:
        """A copy of the entries at any positions in the source's buffer."""
        result, (shape, start, steps) = self.empty(positions.shape, source.dtype), _pattern(positions)
        target = _operand(result.reshape(shape), shape, range(len(shape)))
        self._block.append(Assign(shape, target, Access(source.buffer, start, steps)))
        return result

    def scatter(self, target: Recording, positions: np.ndarray, value: Any) -> None:
        """Write to any positions in the target's buffer."""
        if not isinstance(value, Recording):
            value = np.asarray(value)
        elif value.buffer is target.buffer:
            if value.shape == positions.shape and (value.positions == positions).all():
                return
            value = value.copy()
        if value.ndim > positions.ndim:
            value = value.reshape(value.shape[value.ndim - positions.ndim :])
        if positions.size:
            shape, start, steps = _pattern(positions)
            value = _operand(np.broadcast_to(value, positions.shape).reshape(shape), shape, range(len(shape)))
            self._block.append(Assign(shape, Access(target.buffer, start, steps), value))

    def store(self, targets: Any, values: Any) -> None:
        """Write a tree of arrays to a tree of recordings, as if all at once."""
        buffers = {target.buffer for target in leaves(targets)}

        def safe(target: Recording, value: Any) -> Any:
            overwritten = isinstance(value, Recording) and value.buffer in buffers - {target.buffer}
            return value.copy() if overwritten else value

        map_leaves(
            lambda target, value: target.__setitem__(..., value), targets, map_leaves(safe, targets, values)
        )

    @contextmanager
    def _inside(self, block: list[Statement]) -> Iterator[None]:
        outer, self._block = self._block, block
        yield
        self._block = outer

    def entry(self, name: str) -> AbstractContextManager[None]:
        """What is recorded in this context makes a function of its own, which shares only `kept` arrays."""
        self.statements.append(entry := Entry(1, name=name))
        return self._inside(entry.body)

    def only_if(self, condition: Recording) -> AbstractContextManager[None]:
        """What is recorded in this context runs only if any of the condition holds."""
        self._block.append(branch := Branch(_operand(condition.any(), (), ())))
        return self._inside(branch.body)

    def when(self, condition: Recording, compute: Callable[[], Any], otherwise: Any) -> Any:
        """`koopnet.codegen.when`."""

        def choose(new: Any, old: Any) -> Any:
            return np.where(condition.reshape(-1, *[1] * (max(new.ndim, old.ndim) - 1)), new, old)

        def place(new: Any, old: Any) -> Recording:
            return self.empty(np.broadcast_shapes(_shape(new), _shape(old)), dtype_of(new, old))

        branch = Branch(_operand(condition.any(), (), ()))
        self._block.append(branch)
        with self._inside(branch.body):
            computed = compute() if condition.size == 1 else map_leaves(choose, compute(), otherwise)
            results = map_leaves(place, computed, otherwise)
            self.store(results, computed)
        with self._inside(branch.otherwise):
            self.store(results, otherwise)
        return results

    def iterate(self, count: int, body: Callable[[Any], Any], state: Any) -> Any:
        """`koopnet.codegen.iterate`."""
        state, loop = (
            map_leaves(lambda leaf: self.full(_shape(leaf), leaf, dtype_of(leaf)), state),
            Loop(count),
        )
        self._block.append(loop)
        with self._inside(loop.body):
            following = body(state)
            if list(map(_shape, leaves(following))) != list(map(_shape, leaves(state))):
                raise Untraceable("the arrays of a loop change their shapes from one pass to the next")
            self.store(state, following)
        return state

    def call(
        self, function: str, arguments: Sequence[Any], sources: Sequence[str] = (), most_iterations: int = 0
    ) -> list[Recording]:
        """Call a C function that `sources` define, and return a recording for each `Out` among its arguments.

        Numbers become literals, and None a null pointer. An array becomes a `const real *` in C order, or a
        `const int *` if it is a constant of integers. See also `Scratch`, `Kept` and `ITERATIONS`.
        """
        results: list[Recording] = []
        passed: list[Any] = []
        for argument in arguments:
            if isinstance(argument, Out):
                results.append(self.empty(argument.shape))
                argument = Pointer(Access(results[-1].buffer), written=True)
            elif isinstance(argument, Scratch):
                buffer = Buffer(argument.size, integer=argument.kind is int)
                if isinstance(argument, Kept):
                    buffer.storage = "kept"
                    key = (self.solver or object(), function, len(passed), argument)
                    buffer = self._kept.setdefault(key, buffer)
                argument = Pointer(Access(buffer), written=True)
            elif isinstance(argument, Recording | np.ndarray):
                argument = self.pointer(argument)
            passed.append("0" if argument is None else argument)
        self._block.append(Call(function, passed, sources=tuple(sources)))
        self.most_iterations = max(self.most_iterations, most_iterations)
        return results

    def repeat(self, count: int, function: str | KernelCode, arguments: list[Any], *sources: str) -> None:
        """Call a C function several times, with `Pointer`s that move on."""
        self._block.append(Call(function, arguments, count, sources))

    def pointer(self, array: Any, written: bool = False, stride: int = 0) -> Pointer:
        """To the entries of an array in C order, which are copied if they are not stored so."""
        if not isinstance(array, Recording):
            buffer = Buffer(array.size, "constant", array.dtype.kind in "iu", array.flatten())
            return Pointer(Access(buffer), stride=stride)
        array = array if array.positions.flags.c_contiguous else array.copy()
        return Pointer(
            Access(array.buffer, int(array.positions.flat[0]) if array.size else 0), written, stride
        )

    def kernel(self, kernel: Kernel, arrays: Sequence[Any], wrt: int) -> tuple[Recording, Recording]:
        """`Kernel.linearise`; the Jacobian has no columns if `wrt` is 0."""
        lead = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        points = np.concatenate([np.broadcast_to(a, (*lead, a.shape[-1])) for a in arrays], -1)
        count, size = math.prod(lead), len(kernel.program().outputs)
        values, jacobian = self.empty((*lead, size)), self.empty((*lead, size, sum(kernel.sizes[:wrt])))
        if values.size:
            results = [self.pointer(values, True), size, self.pointer(jacobian, True) if wrt else "0"]
            self.repeat(1, KernelCode(kernel, wrt, count > 1), [count, self.pointer(points), *results])
        return values, jacobian

    def scan(self, kernel: Kernel, first: Any, rows: Sequence[Any]) -> Recording:
        """`Kernel.scan`. Each step writes its state into the next step's arguments."""
        *lead, steps = np.broadcast_shapes((*first.shape[:-1], 1), *(row.shape[:-1] for row in rows))
        count, width, size = math.prod(lead), sum(kernel.sizes), kernel.sizes[0]
        points: Any = self.empty((steps + 1, *lead, width))
        by_row, start = np.moveaxis(points, 0, -2), size
        points[0, ..., :size] = first
        for row in rows:
            by_row[..., :-1, start : start + row.shape[-1]], start = row, start + row.shape[-1]
        now, later = (self.pointer(points[t:], t > 0, count * width) for t in (0, 1))
        self.repeat(steps, KernelCode(kernel, 0, count > 1), [count, now, later, width, "0"])
        return by_row[..., :size]


def dtype_of(*values: Any) -> np.dtype:
    """The widest of bool, int and float among arrays and numbers."""
    kinds = {(value if isinstance(value, Recording) else np.asarray(value)).dtype.kind for value in values}
    return _REAL if "f" in kinds else np.dtype(bool if kinds == {"b"} else int)


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, Recording) else np.shape(value)


def _strides(value: Recording, shape: Sequence[int]) -> list[int]:
    """Its strides when it is broadcast to `shape`."""
    positions = value.positions
    own = [
        0 if n == 1 else s // positions.itemsize for n, s in zip(value.shape, positions.strides, strict=True)
    ]
    return [0] * (len(shape) - value.ndim) + own


def _operand(value: Any, shape: Sequence[int], order: Sequence[int]) -> Any:
    """An array or a number in a loop nest over the axes `order` of `shape`. Constants are stored so."""
    if isinstance(value, Recording):
        strides, start = _strides(value, shape), int(value.positions.flat[0]) if value.size else 0
        return Access(value.buffer, start, tuple(strides[axis] for axis in order))
    numbers = np.asarray(value, float)
    if numbers.size <= 1 or not numbers.any():
        return float(numbers.flat[0]) if numbers.size else 0.0
    numbers = np.broadcast_to(numbers, shape)
    numbers = numbers[tuple(slice(None) if stride else slice(1) for stride in numbers.strides)]
    numbers = numbers.transpose([axis for axis in range(len(shape)) if axis not in order] + list(order))
    sizes = numbers.shape[len(shape) - len(order) :]
    steps = tuple(0 if size == 1 else math.prod(sizes[i + 1 :]) for i, size in enumerate(sizes))
    return Access(Buffer(numbers.size, "constant", values=numbers.flatten()), 0, steps)


def _pattern(positions: np.ndarray) -> tuple[tuple[int, ...], int, tuple[int | tuple[int, ...], ...]]:
    """The shape of a loop nest that visits these positions in order, its start, and the steps of its axes."""
    positions, start = positions.squeeze(), int(positions.flat[0])
    axes = range(positions.ndim)
    offsets = [positions[tuple(slice(None) if a == axis else 0 for a in axes)] - start for axis in axes]
    if not np.array_equal(sum(np.ix_(*offsets), start), positions):
        offsets = [positions.ravel() - start]
    steps = (int(o[1]) if (o == o[1] * np.arange(len(o))).all() else tuple(o.tolist()) for o in offsets)
    return tuple(map(len, offsets)), start, tuple(steps)
