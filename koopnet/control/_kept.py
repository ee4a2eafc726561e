"""A controller's gains, solved again only when something that they came from has changed."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

Solution = TypeVar("Solution", bound=tuple[Tensor, ...])


class Kept(Generic[Solution]):
    """Holds tensors that were computed from a module's parameters and buffers. A copy of it is empty."""

    def __init__(self) -> None:
        self._solution: Solution | None = None
        self._stamp: list[tuple[int, bool, int]] = []
        self._graph: list[bool] = []  # empty if none was recorded, or a backward pass has freed it

    def get(self, module: nn.Module, solve: Callable[[], Solution]) -> Solution:
        """What `solve` last gave, unless the module has changed since, or gradients need a new graph."""
        tensors = [*module.parameters(), *module.buffers()]
        recording = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        stamp = [(t.data_ptr(), t.requires_grad, 0 if t.is_inference() else t._version) for t in tensors]
        if self._solution is None or stamp != self._stamp or (recording and not self._graph):
            graph = [True] if recording else []
            with torch.inference_mode(False), torch.set_grad_enabled(recording):
                self._solution, self._stamp, self._graph = solve(), stamp, graph
            for tensor in self._solution:
                if tensor.requires_grad:
                    tensor.register_hook(lambda _: graph.clear())
        return self._solution

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, ()
