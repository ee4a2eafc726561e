"""NumPy's functions on recordings."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from koopnet.codegen.arrays.recorder import Recorder, dtype_of
from koopnet.codegen.arrays.recording import FUNCTIONS, Recording
from koopnet.codegen.scalar import Untraceable
from koopnet.codegen.syntax import template

_TESTS = """less less_equal greater greater_equal equal not_equal isnan isinf isfinite logical_and logical_or
    logical_xor logical_not"""
_SAME_TYPE = "add subtract multiply negative positive absolute sign maximum minimum fmax fmin remainder"
_REAL = """divide sqrt exp expm1 log log1p sin cos tan tanh arcsin arccos arctan arctan2 hypot floor ceil rint
    trunc copysign"""
_ON_TRUTHS = {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor", "invert": "not"}
_REARRANGING = """broadcast_to diagonal expand_dims flip moveaxis repeat roll squeeze swapaxes take tile
    transpose"""


def _implements(function: Callable[..., Any]) -> Callable[[Any], Any]:
    return partial(FUNCTIONS.setdefault, function)


def _elementwise(name: str, dtype: type | None, recorder: Recorder, *operands: Any) -> Recording:
    result = np.dtype(dtype or dtype_of(*operands))
    return recorder.map("logical_or" if name == "add" and result.kind == "b" else name, operands, result)


def _on_truths(name: str, recorder: Recorder, *operands: Any) -> Recording:
    if dtype_of(*operands).kind != "b":
        raise Untraceable("it uses bitwise arithmetic on integers")
    return _elementwise(f"logical_{name}", bool, recorder, *operands)


def _rearranged(function: Any, _: Recorder, x: Recording, *args: Any, **kwargs: Any) -> Recording:
    return x.view(function(x.positions, *args, **kwargs))


def _axes(ndim: int, axis: int | Sequence[int] | None) -> list[int]:
    return list(range(ndim)) if axis is None else sorted(int(each) % ndim for each in np.atleast_1d(axis))


def _reduced(fold: str, recorder: Recorder, x: Recording, axis: Any = None, keepdims: bool = False) -> Any:
    axes, logical = _axes(x.ndim, axis), fold.startswith("logical")
    result = recorder.fold(fold, "positive", [x != 0 if logical and x.dtype.kind != "b" else x], axes)
    result.dtype = np.dtype(bool) if logical else dtype_of(x, 0) if fold == "add" else x.dtype
    return result if keepdims else result.squeeze(tuple(axes))


def _extreme_index(extreme: Any, _: Recorder, x: Recording, axis: int, keepdims: bool = False) -> Any:
    order = np.arange(x.shape[axis]).reshape(-1, *[1] * (x.ndim - 1 - axis % x.ndim))
    found = (x == extreme(x, axis, keepdims=True)) | np.isnan(x)
    return np.where(found, order, x.shape[axis]).min(axis, keepdims=keepdims)


def _running(operation: str, recorder: Recorder, x: Recording, axis: int) -> Recording:
    result: Any = recorder.full(x.shape, x, dtype_of(x, 0))
    recorder.accumulate(operation, np.moveaxis(result, axis, 0))
    return result


def _filled(value: float, recorder: Recorder, shape: Any, dtype: Any = float, **_: Any) -> Recording:
    return recorder.full(np.atleast_1d(shape).tolist(), value, dtype or float)


def _filled_like(value: float, recorder: Recorder, x: Recording, dtype: Any = None, shape: Any = None) -> Any:
    return _filled(value, recorder, x.shape if shape is None else shape, dtype or x.dtype)


for _names, _dtype in ((_TESTS, bool), (_SAME_TYPE, None), (_REAL, float)):
    FUNCTIONS.update({getattr(np, name): partial(_elementwise, name, _dtype) for name in _names.split()})
FUNCTIONS.update({getattr(np, name): partial(_on_truths, logic) for name, logic in _ON_TRUTHS.items()})
FUNCTIONS.update({getattr(np, n): partial(_rearranged, getattr(np, n)) for n in _REARRANGING.split()})
_OTHERS: dict[Any, Callable[..., Any]] = {
    np.sum: partial(_reduced, "add"),
    np.prod: partial(_reduced, "multiply"),
    np.any: partial(_reduced, "logical_or"),
    np.all: partial(_reduced, "logical_and"),
    **dict.fromkeys([np.max, np.amax], partial(_reduced, "maximum")),
    **dict.fromkeys([np.min, np.amin], partial(_reduced, "minimum")),
    np.cumsum: partial(_running, "add"),
    np.cumprod: partial(_running, "multiply"),
    np.argmax: partial(_extreme_index, np.max),
    np.argmin: partial(_extreme_index, np.min),
    **dict.fromkeys([np.zeros, np.empty], partial(_filled, 0)),
    **dict.fromkeys([np.zeros_like, np.empty_like], partial(_filled_like, 0)),
    np.ones: partial(_filled, 1),
    np.ones_like: partial(_filled_like, 1),
    np.full: lambda recorder, shape, value, **options: _filled(value, recorder, shape, **options),
    np.full_like: lambda recorder, x, value, **options: _filled_like(value, recorder, x, **options),
    np.eye: lambda recorder, size, **_: recorder.full((size, size), np.eye(size)),
    np.copy: lambda recorder, x: recorder.map("positive", [x], x.dtype),
    np.where: lambda recorder, test, a, b: recorder.map("where", [test, a, b], dtype_of(a, b)),
    np.reshape: lambda _, x, shape: x.reshape(shape),
    np.ravel: lambda _, x: x.reshape(x.size),
    np.shape: lambda _, x: x.shape,
    np.ndim: lambda _, x: x.ndim,
    np.round: lambda _, x: np.rint(x),
    np.square: lambda _, x: x * x,
    np.reciprocal: lambda _, x: 1 / x,
    np.floor_divide: lambda _, a, b: np.floor(a / b),
}
FUNCTIONS.update(_OTHERS)


@_implements(np.power)
def _power(recorder: Recorder, x: Any, exponent: Any) -> Recording:
    if isinstance(exponent, int | float) and exponent in (2, 0.5):
        return x * x if exponent == 2 else np.sqrt(x)
    return recorder.map("power", [x, exponent], np.dtype(float))


@_implements(np.clip)
def _clip(_: Recorder, x: Any, min: Any = None, max: Any = None) -> Recording:
    x = x if min is None else np.maximum(x, min)
    return x if max is None else np.minimum(x, max)


@_implements(np.nan_to_num)
def _nan_to_num(_: Recorder, x: Any, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    most = np.finfo(float).max
    x = np.where(x == np.inf, most if posinf is None else posinf, x)
    return np.where(np.isnan(x), nan, np.where(x == -np.inf, -most if neginf is None else neginf, x))


@_implements(np.mean)
def _mean(_: Recorder, x: Recording, axis: Any = None, keepdims: bool = False) -> Recording:
    return x.sum(axis, keepdims=keepdims) / math.prod(x.shape[each] for each in _axes(x.ndim, axis))


@_implements(np.linalg.norm)
def _norm(_: Recorder, x: Recording, *, axis: Any = None, keepdims: bool = False) -> Recording:
    return np.sqrt((x * x).sum(axis, keepdims=keepdims))


@_implements(np.take_along_axis)
def _take_along_axis(_: Recorder, x: Any, indices: Any, axis: int) -> Recording:
    chosen = np.moveaxis(indices, axis, -1)[..., None] == np.arange(x.shape[axis])
    return np.moveaxis(np.where(chosen, np.moveaxis(x, axis, -1)[..., None, :], 0).sum(-1), -1, axis)


@_implements(np.concatenate)
def _concatenate(recorder: Recorder, arrays: Sequence[Any], axis: int = 0) -> Recording:
    arrays = [array if isinstance(array, Recording) else np.asarray(array) for array in arrays]
    shape = np.concatenate([np.empty(array.shape, bool) for array in arrays], axis).shape
    result, start = recorder.empty(shape, dtype_of(*arrays)), 0
    for array in arrays:
        result[(*[slice(None)] * (axis % len(shape)), slice(start, start + array.shape[axis]))] = array
        start += array.shape[axis]
    return result


@_implements(np.stack)
def _stack(_: Recorder, arrays: Sequence[Any], axis: int = 0) -> Any:
    return np.concatenate([np.expand_dims(array, axis) for array in arrays], axis)


@_implements(np.matmul)
def _matmul(recorder: Recorder, a: Any, b: Any) -> Recording:
    left, right = a if a.ndim > 1 else a[None], b if b.ndim > 1 else b[:, None]
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"Arrays of shapes {a.shape} and {b.shape} cannot be multiplied.")
    inner = max(left.ndim, right.ndim) - 1
    result = recorder.fold("add", "multiply", [left[..., None], right[..., None, :, :]], [inner])
    return result[..., slice(None) if a.ndim > 1 else 0, 0, slice(None) if b.ndim > 1 else 0]


@_implements(np.linalg.solve)
def _solve(recorder: Recorder, a: Any, b: Any) -> Recording:
    """A singular matrix gives infinity or NaN."""
    if b.ndim == 1:
        return _solve(recorder, a, b[:, None])[..., 0]
    lead, (size, columns) = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), b.shape[-2:]
    a, b = recorder.full((*lead, size, size), a), recorder.full((*lead, size, columns), b)
    if b.size:
        pointers = [recorder.pointer(each, True, size * each.shape[-1]) for each in (a, b)]
        recorder.repeat(math.prod(lead), "eliminate", [size, columns, *pointers], template("eliminate.c"))
    return b


@_implements(np.linalg.inv)
def _inv(recorder: Recorder, a: Recording) -> Recording:
    return _solve(recorder, a, np.eye(a.shape[-1]))
