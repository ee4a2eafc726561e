"""An array that records what NumPy code does to it."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from koopnet.codegen.arrays.statements import Buffer
from koopnet.codegen.scalar import Untraceable

FUNCTIONS: dict[Any, Callable[..., Any]] = {}
"""What each NumPy function does to recordings. It takes the recorder, and then NumPy's arguments."""

_METHODS = """all any argmax argmin clip copy cumprod cumsum diagonal max mean min prod ravel repeat round
    squeeze sum swapaxes take""".split()  # noqa: SIM905


class Recording(NDArrayOperatorsMixin):
    """A strided view of a buffer. `positions` is that view of the numbers 0, 1, 2, ...

    So NumPy itself works out every slice and transpose, and views share their entries as NumPy's do. Its
    `Recorder` writes the statements.
    """

    def __init__(self, recorder: Any, buffer: Buffer, positions: np.ndarray, dtype: np.dtype) -> None:
        self.recorder, self.buffer, self.positions, self.dtype = recorder, buffer, positions, dtype
        self.shape, self.ndim, self.size = positions.shape, positions.ndim, positions.size

    def view(self, positions: np.ndarray) -> "Recording":
        """The entries at `positions`, which are copied unless that is a view of this one's."""
        positions = np.asarray(positions)
        if positions.size <= 1 or np.may_share_memory(positions, self.positions):
            return Recording(self.recorder, self.buffer, positions, self.dtype)
        return self.recorder.gather(self, positions)

    def __array_function__(self, function: Any, _types: Any, args: Any, kwargs: Any) -> Any:
        if function not in FUNCTIONS:
            raise Untraceable(f"it uses NumPy's {function.__name__}, for which koopnet has no C")
        return FUNCTIONS[function](self.recorder, *args, **kwargs)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, out: Any = None, **kwargs: Any) -> Any:
        if method != "__call__":
            raise Untraceable(f"it uses NumPy's {ufunc.__name__}.{method}, for which koopnet has no C")
        result = self.__array_function__(ufunc, (), args, kwargs)
        if out is None:
            return result
        if not isinstance(out[0], Recording):
            raise Untraceable("it writes into a constant array; make that with np.zeros(shape, like=x)")
        out[0][...] = result
        return out[0]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise Untraceable("it needs the numbers in an array; to write into one, use np.zeros(shape, like=x)")

    def __bool__(self) -> bool:
        raise Untraceable("it branches on an array; use `when` or np.where")

    def __len__(self) -> int:
        return len(self.positions)

    def __iter__(self) -> Iterator["Recording"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"Recording(shape={self.shape}, dtype={self.dtype})"

    def __getitem__(self, key: Any) -> "Recording":
        return self.view(self.positions[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.recorder.scatter(self, np.asarray(self.positions[key]), value)

    def __getattr__(self, name: str) -> Any:
        if name not in _METHODS:
            raise AttributeError(f"A recorded array has no {name!r}.")
        return functools.partial(getattr(np, name), self)

    @property
    def T(self) -> "Recording":
        return self.transpose()

    @property
    def mT(self) -> "Recording":
        return self.swapaxes(-1, -2)

    def transpose(self, *axes: Any) -> "Recording":
        return self.view(self.positions.transpose(*axes))

    def reshape(self, *shape: Any) -> "Recording":
        positions = self.positions.reshape(*shape)
        if positions.size > 1 and not np.may_share_memory(positions, self.positions):
            return self.copy().reshape(*shape)
        return self.view(positions)

    def flatten(self) -> "Recording":
        return self.copy().reshape(math.prod(self.shape))

    def astype(self, dtype: Any, copy: bool = True) -> "Recording":
        kind = np.dtype(dtype).kind
        if kind == self.dtype.kind:
            return self.copy() if copy else self
        if kind == "b":
            return self != 0
        return self.recorder.map("trunc" if self.dtype.kind == "f" else "positive", [self], np.dtype(dtype))

    def record_solve(self, solver: Any, *arguments: Any) -> Any:
        """`RecedingSolver.solve` hands over to this, as NumPy's functions do to `__array_function__`."""
        self.recorder.solver = id(solver)
        try:
            return FUNCTIONS[type(solver).solve](self.recorder, solver, *arguments)
        finally:
            self.recorder.solver = None
