"""torch's operators, by their ATen names, on tensors whose entries are the positions of nodes."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet.codegen.scalar.graph import LIBM, ZERO, Graph, Scalar

REARRANGING = frozenset(
    """alias cat clone detach diag_embed diagonal expand flip gather index index_select permute repeat roll
    select slice split split_with_sizes squeeze stack t transpose tril triu unbind unfold unsqueeze view
    _reshape_alias _unsafe_view""".split()  # noqa: SIM905
)
"""These only move entries, or fill in zeros, and so work on the positions as they would on the numbers."""


_NEUTRAL = {"add": 0, "logical_or": 0, "logical_and": 1, "maximum": -np.inf, "minimum": np.inf}


def _clamp(x: Scalar, low: Scalar | None = None, high: Scalar | None = None) -> Scalar:
    x = x if low is None else (x < low).where(low, x)
    return x if high is None else (x > high).where(high, x)


def _isnan(x: Scalar) -> Scalar:
    return 1 - x.apply("eq", x)


def _truth(x: Scalar) -> Scalar:
    return 1 - x.apply("eq", 0)


def _trunc(x: Scalar) -> Scalar:
    return x.sign() * x.apply("fabs").apply("floor")


def _divide(a: Scalar, b: Scalar, rounding_mode: str | None = None) -> Scalar:
    return a / b if rounding_mode is None else ELEMENTWISE[rounding_mode](a / b)


def _nan_to_num(x: Scalar, nan: Scalar | None = None, *ends: Scalar | None) -> Scalar:
    high, low = (*ends, None, None)[:2]
    x = x.apply("eq", np.inf).where(high or sys.float_info.max, x)
    return _isnan(x).where(nan or 0, x.apply("eq", -np.inf).where(low or -sys.float_info.max, x))


def _softplus(x: Scalar, beta: Scalar | float = 1, threshold: Scalar | float = 20) -> Scalar:
    linear = x * beta > threshold
    return linear.where(x, linear.where(0, x * beta).apply("exp").apply("log1p") / beta)


def _libm(name: str) -> Callable[..., Scalar]:
    return lambda x, *others: x.apply(name, *others)


TESTS: dict[str, Callable[..., Scalar]] = {
    "lt": lambda a, b: a < b,
    "gt": lambda a, b: a > b,
    "le": lambda a, b: a.apply("le", b),
    "ge": lambda a, b: b.apply("le", a),
    "eq": lambda a, b: a.apply("eq", b),
    "ne": lambda a, b: 1 - a.apply("eq", b),
    "bitwise_and": lambda a, b: a * b,
    "bitwise_or": lambda a, b: a.where(1, b),
    "bitwise_not": lambda a: 1 - a,
    "bitwise_xor": lambda a, b: 1 - a.apply("eq", b),
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: _truth(a).where(1, _truth(b)),
    "logical_xor": lambda a, b: 1 - _truth(a).apply("eq", _truth(b)),
    "logical_not": lambda a: a.apply("eq", 0),
    "isnan": _isnan,
    "isinf": lambda a: a.apply("fabs").apply("eq", np.inf),
}
ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{name: _libm(name) for name in LIBM},
    **TESTS,
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "floor_divide": lambda a, b: (a / b).apply("floor"),
    "remainder": lambda a, b: a - b * (a / b).apply("floor"),
    "fmod": lambda a, b: a - b * _trunc(a / b),
    "round": lambda a: a.apply("rint"),
    "ceil": lambda a: -(-a).apply("floor"),
    "trunc": _trunc,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "nan_to_num": _nan_to_num,
    "softplus": _softplus,
    "sinh": lambda a: (a.apply("expm1") - (-a).apply("expm1")) * 0.5,
    "cosh": lambda a: (a.apply("exp") + (-a).apply("exp")) * 0.5,
    "sgn": Scalar.sign,
    "hardtanh": _clamp,
    "leaky_relu": lambda a, slope=0.01: (a > 0).where(a, a * slope),
    "pow": lambda a, b: a**b,
    "addcmul": lambda a, b, c, value=1: a + b * c * value,
    "neg": lambda a: -a,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.apply("sqrt"),
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
    "abs": _libm("fabs"),
    "sign": Scalar.sign,
    "where": Scalar.where,
    "masked_fill": lambda a, mask, value: mask.where(value, a),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "maximum": lambda a, b: _isnan(b).where(b, _clamp(a, b)),
    "clamp_max": lambda a, high: _clamp(a, None, high),
    "minimum": lambda a, b: _isnan(b).where(b, _clamp(a, None, b)),
    "relu": lambda a: _clamp(a, a.like(0)),
    "sigmoid": _libm("logistic"),
    "silu": lambda a: a * a.apply("logistic"),
}


def elementwise(graph: Graph, name: str, *operands: Tensor | None, **options: float) -> Tensor:
    """One of `ELEMENTWISE`, broadcast."""

    def one(*nodes: int | None) -> int:
        return ELEMENTWISE[name](
            *(None if n is None else Scalar(graph, int(n)) for n in nodes), **options
        ).node

    arrays: list[Any] = [None if operand is None else operand.numpy() for operand in operands]
    return torch.from_numpy(
        np.array(np.frompyfunc(one, len(operands), 1)(*arrays), dtype=np.int64, order="C")
    )


def _reduce(
    combine: Callable[[list[int]], int], x: Tensor, dim: int | Sequence[int] | None, keepdim: bool
) -> Tensor:
    axes = sorted(axis % x.ndim for axis in ([dim] if isinstance(dim, int) else dim or range(x.ndim)))
    kept = [size for axis, size in enumerate(x.shape) if axis not in axes]
    rows = x.movedim(tuple(axes), tuple(range(len(kept), x.ndim)))
    rows = rows.reshape(math.prod(kept), math.prod(x.shape[axis] for axis in axes))
    result = torch.tensor([combine(row) for row in rows.tolist()], dtype=torch.long)
    return result.reshape(
        [1 if axis in axes else size for axis, size in enumerate(x.shape)] if keepdim else kept
    )


def _fold(operation: str, graph: Graph, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return _reduce(functools.partial(graph.fold, operation), x, dim, keepdim)


def _across(name: str, graph: Graph, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    def combine(row: list[int]) -> int:
        start = Scalar(graph, graph.constant(_NEUTRAL[name]))
        return functools.reduce(ELEMENTWISE[name], (Scalar(graph, node) for node in row), start).node

    return _reduce(combine, x, dim, keepdim)


def _mean(graph: Graph, x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return _reduce(lambda row: (Scalar(graph, graph.fold("add", row)) / len(row)).node, x, dim, keepdim)


def _norm(graph: Graph, x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False) -> Tensor:
    if order in (1, np.inf):
        return _across("add" if order == 1 else "maximum", graph, elementwise(graph, "abs", x), dim, keepdim)
    if order != 2:
        raise NotImplementedError
    return _reduce(lambda row: graph.apply("sqrt", graph.dot(row, row)), x, dim, keepdim)


def _running(name: str, graph: Graph, x: Tensor, dim: int) -> Tensor:
    totals = list(x.unbind(dim))
    for i in range(1, len(totals)):
        totals[i] = elementwise(graph, name, totals[i - 1], totals[i])
    return torch.stack(totals, dim)


def _cross(graph: Graph, a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    forward, backward = (elementwise(graph, "mul", a.roll(k, dim), b.roll(-k, dim)) for k in (-1, 1))
    return elementwise(graph, "sub", forward, backward)


def _numbers(graph: Graph, x: Tensor) -> np.ndarray | None:
    values = [graph.value(node) for node in x.flatten().tolist()]
    return None if None in values else np.array(values).reshape(x.shape)


def _mm(graph: Graph, a: Tensor, b: Tensor) -> Tensor:
    if (matrix := _numbers(graph, b)) is not None:
        rows = [graph.linear(matrix.T, row) for row in a.tolist()]
    elif _numbers(graph, a) is not None:
        return _mm(graph, b.T, a.T).T.contiguous()
    else:
        rows = [[graph.dot(row, column) for column in b.T.tolist()] for row in a.tolist()]
    return torch.tensor(rows, dtype=torch.long).reshape(len(a), b.shape[1])


def _mv(graph: Graph, a: Tensor, b: Tensor) -> Tensor:
    return _mm(graph, a, b[:, None])[:, 0]


def _cholesky(graph: Graph, a: Tensor, upper: bool = False, **_: bool) -> tuple[Tensor, Tensor]:
    """The factor, and whether the matrix is not positive definite."""
    factor, step = torch.zeros_like(a), functools.partial(elementwise, graph)
    for j in range(a.shape[-1]):
        known = _fold("add", graph, step("mul", factor[..., j:, :j], factor[..., j : j + 1, :j]), -1)
        column = step("sub", a[..., j:, j], known)
        factor[..., j:, j] = step("mul", column, step("rsqrt", column[..., :1]))
    sound = step("gt", factor.diagonal(0, -2, -1), torch.tensor(ZERO))
    return factor.mT if upper else factor, step("logical_not", _across("logical_and", graph, sound, -1))


def _cholesky_solve(graph: Graph, b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower, step = factor.mT if upper else factor, functools.partial(elementwise, graph)
    x = b.expand(*np.broadcast_shapes(b.shape[:-2], factor.shape[:-2]), -1, -1).clone()
    for triangle in (lower, lower.mT.flip(-2, -1)):  # the second is upper, and so is solved in reverse
        for j in range(x.shape[-2]):
            known = _fold("add", graph, step("mul", triangle[..., j, :j, None], x[..., :j, :]), -2)
            inverse = step("reciprocal", triangle[..., j, j, None])
            x[..., j, :] = step("mul", step("sub", x[..., j, :], known), inverse)
        x = x.flip(-2)
    return x


COMBINING: dict[str, Callable[..., Any]] = {
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "sum": functools.partial(_fold, "add"),
    "prod": functools.partial(_fold, "mul"),
    "cumsum": functools.partial(_running, "add"),
    "cumprod": functools.partial(_running, "mul"),
    "mean": _mean,
    "any": functools.partial(_across, "logical_or"),
    "all": functools.partial(_across, "logical_and"),
    "amax": functools.partial(_across, "maximum"),
    "amin": functools.partial(_across, "minimum"),
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
    "mm": _mm,
    "mv": _mv,
    "dot": lambda graph, a, b: _mv(graph, a[None], b)[0],
    "bmm": lambda graph, a, b: torch.stack([_mm(graph, *pair) for pair in zip(a, b, strict=True)]),
    "addmm": lambda graph, bias, a, b: elementwise(graph, "add", bias, _mm(graph, a, b)),
    "addmv": lambda graph, bias, a, b: elementwise(graph, "add", bias, _mv(graph, a, b)),
}
"""These take the graph, and then torch's own arguments."""
