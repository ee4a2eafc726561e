"""Kernels and recorded functions, compiled for this machine."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

from koopnet.codegen import compiler, syntax
from koopnet.codegen.kernel import Kernel
from koopnet.codegen.scalar.writer import Function, function_of, source
from koopnet.errors import ArgumentError


def load_kernel(function: Function, single: bool) -> Any:
    """A `kernel_function`, in a library of its own, so that all the controllers of a model share it."""
    if not function.loaded:
        loaded = compiler.library(syntax.prelude(single) + source([function], single, linkage="")).kernel0
        pointer, integer = ctypes.c_void_p, ctypes.c_int
        loaded.argtypes, loaded.restype = [integer, pointer, pointer, integer, pointer, pointer], None
        function.loaded.append(loaded)
    return function.loaded[0]


def compiled(kernel: Kernel) -> Callable[..., np.ndarray]:
    """A kernel's values on NumPy arrays, computed in C.

    Raises:
        Untraceable: The kernel has no C.
        CompilerError: There is no compiler.
    """
    function, size = function_of(kernel, 0, True, True, False), len(kernel.program().outputs)
    loaded = load_kernel(function, False)

    def run(*arrays: np.ndarray) -> np.ndarray:
        if tuple(array.shape[-1] for array in arrays) != kernel.sizes:
            raise ArgumentError(f"This kernel takes last axes of sizes {kernel.sizes}.")
        lead = arrays[0].shape[:-1]
        if any(array.shape[:-1] != lead for array in arrays):
            lead = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
            arrays = tuple(np.broadcast_to(array, (*lead, array.shape[-1])) for array in arrays)
        points = np.ascontiguousarray(np.concatenate(arrays, -1), float)
        values, scratch = np.empty((*lead, size)), np.empty(function.scratch)
        loaded(values.size // size, points.ctypes.data, values.ctypes.data, size, None, scratch.ctypes.data)
        return values

    return run
