"""A torch function of one point, applied to arrays of any kind."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array
from koopnet.codegen.flow import recorder_of
from koopnet.codegen.scalar import Program, Untraceable, trace
from koopnet.errors import ArgumentError

_CHUNK = 256  # points at a time, so that the intermediate values stay in the cache
_MOST_ON_FLOATS = 4000  # nodes times points, beyond which NumPy's columns are quicker than Python's floats
_LOCK = threading.RLock()


class Kernel:
    """`function(*tensors)`, from shapes (..., size) to (..., K), in plain torch and row by row.

    Tensors go through the function itself. For NumPy arrays and for C it is traced, once, with its weights as
    they are at that moment. If it cannot be traced, NumPy arrays go through torch too.
    """

    def __init__(self, function: Callable[..., Tensor], *sizes: int) -> None:
        self.function, self.sizes = function, sizes
        self._cache: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}}

    def cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """Something that is derived from the trace, and made only once."""
        if key not in self._cache:
            with _LOCK:
                if key not in self._cache:
                    self._cache[key] = make()
        return self._cache[key]

    def program(self, wrt: int = 0) -> Program:
        """The scalar code of the values, followed by their Jacobian in the first `wrt` arguments.

        Raises:
            Untraceable: The function has no such code.
        """
        if isinstance(found := self._traced(), Untraceable):
            raise found
        return self.cached(wrt, lambda: found.with_jacobian(sum(self.sizes[:wrt]))) if wrt else found

    def _traced(self) -> Program | Untraceable:
        def make() -> Program | Untraceable:
            try:
                return trace(lambda x: self.function(*x.split(list(self.sizes))), sum(self.sizes))
            except Untraceable as failure:
                return failure

        return self.cached("trace", make)

    def __call__(self, *arrays: Array) -> Array:
        """The values (..., K). The arguments' leading axes broadcast."""
        if self._needs_torch(arrays):
            return self._in_torch(lambda *tensors: (self.function(*tensors),), arrays)[0]
        if recorder := recorder_of(arrays):
            return recorder.kernel(self, arrays, 0)[0]
        return self._in_numpy(arrays, 0)

    def linearise(self, *arrays: Array, wrt: int = 1) -> tuple[Array, Array]:
        """The values (..., K), and their exact Jacobian (..., K, D) in the first `wrt` arguments together."""
        if self._needs_torch(arrays):
            return self._in_torch(lambda *tensors: self._differentiated(tensors, wrt), arrays)
        if recorder := recorder_of(arrays):
            return recorder.kernel(self, arrays, wrt)
        both, width = self._in_numpy(arrays, wrt), sum(self.sizes[:wrt])
        count = both.shape[-1] // (1 + width)
        return both[..., :count], both[..., count:].reshape(*both.shape[:-1], count, width)

    def scan(self, first: Array, *rows: Array) -> Array:
        """The states (..., T + 1, K) of s⁺ = function(s, *row), from `first`, for rows (..., T, size)."""
        if recorder := recorder_of((first, *rows)):
            return recorder.scan(self, first, rows)
        steps = max(row.shape[-2] for row in rows)
        states = [first]
        for t in range(steps):
            states.append(self(states[-1], *(row[..., min(t, row.shape[-2] - 1), :] for row in rows)))
        if isinstance(states[-1], Tensor):
            return torch.stack([torch.as_tensor(first).to(states[-1]).expand_as(states[-1]), *states[1:]], -2)
        return np.stack([np.broadcast_to(first, states[-1].shape), *states[1:]], -2)

    def _needs_torch(self, arrays: tuple[Array, ...]) -> bool:
        if tuple([array.shape[-1] for array in arrays]) != self.sizes:
            shapes = ", ".join(str(tuple(array.shape)) for array in arrays)
            raise ArgumentError(f"This kernel takes last axes of sizes {self.sizes}; got shapes {shapes}.")
        for array in arrays:
            if type(array) is not np.ndarray and isinstance(array, Tensor):
                return True
        return type(self._cache.get("trace") or self._traced()) is Untraceable and not recorder_of(arrays)

    def _in_numpy(self, arrays: tuple[Array, ...], wrt: int) -> np.ndarray:
        lead = arrays[0].shape[:-1]
        for array in arrays[1:]:
            if array.shape[:-1] != lead:
                lead = np.broadcast_shapes(lead, array.shape[:-1])
        count = math.prod(lead)
        if count == 1:
            point: list[float] = []
            for array in arrays:
                point += array.ravel().tolist()
            run = self._cache.get(("floats", wrt)) or self.cached(
                ("floats", wrt), lambda: self._on_floats(wrt)
            )
            return np.array(run(point), float).reshape(*lead, -1)
        run, start = self._on_columns(wrt), 0
        points = np.empty((*lead, sum(self.sizes)))
        for array, size in zip(arrays, self.sizes, strict=True):
            points[..., start : start + size], start = array, start + size
        columns, values = points.reshape(count, start).T, np.empty((count, len(self.program(wrt).outputs)))
        for i in range(0, count, _CHUNK):
            values[i : i + _CHUNK] = run(columns[:, i : i + _CHUNK]).T
        return values.reshape(*lead, values.shape[1])

    def _on_columns(self, wrt: int) -> Callable[[np.ndarray], np.ndarray]:
        return self.cached(("columns", wrt), lambda: self.program(wrt).on_columns())

    def _on_floats(self, wrt: int) -> Callable[[list[float]], Any]:
        program = self.program(wrt)
        if len(program.graph.needed(program.outputs)) <= _MOST_ON_FLOATS:
            return program.on_floats()
        on_columns = self._on_columns(wrt)
        return lambda point: on_columns(np.array(point)[:, None])

    def _in_torch(self, function: Callable[..., tuple[Tensor, ...]], arrays: tuple[Array, ...]) -> Any:
        like = next((array for array in arrays if isinstance(array, Tensor)), None)
        tensors = [a if isinstance(a, Tensor) else torch.tensor(np.array(a, float)) for a in arrays]
        lead = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        tensors = [(t if like is None else t.to(like)).expand(*lead, -1) for t in tensors]
        if like is not None:
            return function(*tensors)
        with torch.no_grad():
            return tuple(result.double().numpy(force=True) for result in function(*tensors))

    def _differentiated(self, tensors: tuple[Tensor, ...], wrt: int) -> tuple[Tensor, Tensor]:
        """Reverse mode, in one pass: each point is repeated once for each of its values."""
        values, keep = self.function(*tensors), torch.is_grad_enabled()
        keep, count = keep and values.requires_grad, values.shape[-1]
        with torch.inference_mode(False), torch.enable_grad():
            copies = [t.unsqueeze(-2).expand(*t.shape[:-1], count, -1).clone() for t in tensors]
            moved = torch.cat(copies[:wrt], -1)
            moved = moved if moved.requires_grad else moved.requires_grad_()
            total = self.function(*moved.split(list(self.sizes[:wrt]), -1), *copies[wrt:])
            total = total.diagonal(dim1=-2, dim2=-1).sum() + 0 * moved.sum()
            return values, torch.autograd.grad(total, moved, create_graph=keep)[0]
