"""Values that are derived from a module, and rebuilt when anything in that module has changed."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

Value = TypeVar("Value")


class Snapshot:
    """A module's submodules, tensors, numbers and settings at one moment.

    Tensors are compared by content, since fused optimisers and writes to `.data` leave no other trace.
    """

    def __init__(self, module: nn.Module) -> None:
        self._slots: list[tuple[dict[str, Any], str, Any]] = []
        for part in module.modules():
            for table in (part._parameters, part._buffers, part._modules):
                self._slots += [(table, name, value) for name, value in table.items()]
            self._slots += [
                (vars(part), name, value)
                for name, value in vars(part).items()
                if name == "_settings"
                or type(value) in (int, float)
                or isinstance(value, Tensor | np.ndarray)
            ]
        self._views: list[tuple[Tensor, int, np.ndarray, bytearray]] = []
        self._copies: list[tuple[Tensor, Tensor]] = []
        for _, _, value in self._slots:
            if isinstance(value, Tensor | np.ndarray) and 0 not in value.shape:
                self._watch(value if isinstance(value, Tensor) else torch.from_numpy(value))

    def _watch(self, tensor: Tensor) -> None:
        try:
            view = tensor.detach().view(-1).numpy()  # shares its memory, and compares at the speed of memcmp
            self._views.append((tensor, tensor.data_ptr(), view, bytearray(view.data.cast("B"))))
        except (RuntimeError, TypeError):
            self._copies.append((tensor, tensor.detach().clone()))

    def is_current(self) -> bool:
        """Whether the module is as it was."""
        for table, name, value in self._slots:
            if table.get(name) is not value:
                return False
        for tensor, address, view, content in self._views:
            if content != view or tensor.data_ptr() != address:
                return False
        return not self._copies or all(
            (now.dtype, now.device) == (then.dtype, then.device) and now.equal(then)
            for now, then in self._copies
        )


class Derived(Generic[Value]):
    """Holds one value that was built from a module. A copy of it is empty."""

    def __init__(self) -> None:
        self.value: Value | None = None
        self._snapshot: Snapshot | None = None

    def get(self, module: nn.Module, build: Callable[[], Value]) -> Value:
        """What `build` last gave, or its new result if the module has changed since."""
        if self.value is None or self._snapshot is None or not self._snapshot.is_current():
            with torch.inference_mode(False):
                self.value = build()
                self._snapshot = Snapshot(module)
        return self.value

    def __reduce__(self) -> tuple[Any, ...]:
        return Derived, ()
