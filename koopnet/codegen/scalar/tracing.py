"""Running a torch function on a tensor that records, in place of computing."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from koopnet.codegen.scalar.graph import ONE, ZERO, Graph
from koopnet.codegen.scalar.operations import COMBINING, ELEMENTWISE, REARRANGING, TESTS, elementwise
from koopnet.codegen.scalar.program import Program
from koopnet.errors import ArgumentError

_FILLED = {"new_zeros": ZERO, "new_empty": ZERO, "new_ones": ONE}
_FILLED_LIKE = {"zeros_like": ZERO, "empty_like": ZERO, "ones_like": ONE}
_BRANCHES = ("_local_scalar_dense", "is_nonzero", "item", "equal")


class Untraceable(ArgumentError):
    """A function does something that straight-line code cannot."""


def trace(function: Callable[[Tensor], Tensor], inputs: int) -> Program:
    """Record a function of a float64 vector (inputs,), with its weights as they are now.

    Its result is flattened.

    Raises:
        Untraceable: It branches on its argument, leaves torch, or uses an operator with no scalar form here.
    """
    graph = Graph()
    nodes = torch.tensor([graph.node("input", (), i) for i in range(inputs)], dtype=torch.long)
    try:
        with torch.inference_mode(False), torch.no_grad():
            result = function(_Recording(graph, nodes.clone()))
    except (RuntimeError, TypeError) as failure:
        if isinstance(failure.__cause__, Untraceable):  # torch's operators wrap what they catch
            raise failure.__cause__ from None
        raise Untraceable(f"it does something other than torch arithmetic ({failure!s:.200})") from failure
    return Program(graph, inputs, tuple(_nodes(graph, result).flatten().tolist()))


class _Recording(Tensor):
    """Looks like a tensor of numbers, and holds the position of a node for each."""

    graph: Graph
    nodes: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, graph: Graph, nodes: Tensor, dtype: torch.dtype = torch.float64) -> "_Recording":
        self = Tensor._make_wrapper_subclass(cls, nodes.shape, nodes.stride(), dtype=dtype)
        self.graph, self.nodes = graph, nodes
        return self

    @classmethod
    def __torch_dispatch__(cls, operator: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        name, kwargs = operator.overloadpacket.__name__, kwargs or {}
        flat = (v for a in (*args, *kwargs.values()) for v in (a if isinstance(a, list) else [a]))
        first = next(value for value in flat if isinstance(value, cls))
        if name in _BRANCHES:
            raise Untraceable("it branches on the state, or reads a number out of it; use torch.where")
        try:
            if not name.endswith("_"):
                return _record(first, operator, name, args, kwargs)
            if not isinstance(args[0], cls):
                raise Untraceable("it writes into a tensor that was not made from the state; use x.new_zeros")
            if name[:-1] in REARRANGING:  # only the shape changes, as when matmul squeezes its result
                with torch._C._DisableTorchDispatch():
                    operator(first.nodes, *args[1:])
                    return operator(*args)
            overwrites = name in ("copy_", "fill_")
            result = args[1] if overwrites else _record(first, operator, name[:-1], args, kwargs)
            args[0].nodes.copy_(_nodes(first.graph, result))
            return args[0]
        except (NotImplementedError, TypeError):
            raise Untraceable(f"it uses torch's {name}, for which koopnet has no scalar code") from None


def _nodes(graph: Graph, value: Tensor | float) -> Tensor:
    if isinstance(value, _Recording):
        return value.nodes
    numbers = torch.as_tensor(value, dtype=torch.float64)
    nodes = [graph.constant(number) for number in numbers.flatten().tolist()]
    return torch.tensor(nodes, dtype=torch.long).reshape(numbers.shape)


def _record(first: _Recording, operator: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    graph, dtype = first.graph, kwargs.get("dtype") or first.dtype

    def converted(value: Any) -> Any:
        if isinstance(value, list):
            return [converted(item) for item in value]
        return _nodes(graph, value) if isinstance(value, Tensor) else value

    if name in ("max", "min") and len(args) == 1:
        name = f"a{name}"
    if name in REARRANGING:
        others = [v for a in args[1:] for v in (a if isinstance(a, list) else [a])]
        if any(isinstance(value, _Recording) for value in others):
            raise Untraceable("it indexes by the state; use torch.where")
        result = operator(converted(args[0]), *args[1:], **kwargs)
        if isinstance(result, list):
            return [_Recording(graph, piece, dtype) for piece in result]
    elif name in ELEMENTWISE:
        result = elementwise(graph, name, *(None if a is None else _nodes(graph, a) for a in args), **kwargs)
        dtype = torch.bool if name in TESTS else torch.float64
    elif name in COMBINING:
        result, dtype = COMBINING[name](graph, *map(converted, args), **kwargs), torch.float64
        if isinstance(result, tuple):
            return tuple(_Recording(graph, piece) for piece in result)
        dtype = torch.bool if name in ("any", "all") else dtype
    elif name in _FILLED:
        result = torch.full(args[1], _FILLED[name])
    elif name in _FILLED_LIKE:
        result = torch.full(first.shape, _FILLED_LIKE[name])
    elif name in ("new_full", "full_like"):
        result = torch.full(args[1] if name == "new_full" else first.shape, graph.constant(args[-1]))
    elif name == "constant_pad_nd":
        result = operator(first.nodes, args[1], graph.constant(args[2] if len(args) > 2 else 0))
    elif name == "_to_copy" and dtype.is_floating_point:
        result = first.nodes.clone()
    elif name == "_to_copy" and dtype == torch.bool:
        result = elementwise(graph, "logical_or", first.nodes, first.nodes)
    else:
        raise NotImplementedError
    return _Recording(graph, result, dtype)
