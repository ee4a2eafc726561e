"""Constructor arguments that may be assigned later: checked, used at once, and saved."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from koopnet.errors import ArgumentError

_KEY = "_extra_state"


class _FrozenDict(dict[str, Any]):
    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ArgumentError("A setting cannot be changed in place. Assign the whole of it.")

    __setitem__ = __delitem__ = __ior__ = update = pop = popitem = clear = setdefault = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _FrozenDict, (dict(self),)


def _frozen(value: Any) -> Any:
    """A copy as plain, immutable data."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return _FrozenDict({key: _frozen(item) for key, item in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple | range) else value


class Setting(property):
    """Declares one of a `Configured` module's settings. A docstring makes it part of the reference."""

    def __init__(self, doc: str | None = None) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, module: Any, owner: type | None = None) -> Any:
        return self if module is None else module._settings[self.name]

    def __set__(self, module: Any, value: Any) -> None:
        module._configure(**{self.name: value})


class Configured(nn.Module):
    """A module whose settings go into its `state_dict`, and are checked again whenever one is assigned.

    Attributes:
        _fixed: Constructor arguments that cannot be assigned.
        _replaceable: Constructor arguments, other than settings, whose present value is the one to save.
        _added: Buffers that older state dicts lack.
    """

    _fixed: tuple[str, ...] = ()
    _replaceable: tuple[str, ...] = ()
    _added: tuple[str, ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self._settings: dict[str, Any] = {}

    def _configure(self, **changes: Any) -> None:
        earlier, self._settings = self._settings, self._settings | _frozen(changes)
        try:
            self._check_settings()
        except Exception:
            self._settings = earlier
            raise

    def _check_settings(self) -> None:
        """Raise ArgumentError if the settings cannot be used."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed and hasattr(self, "_recipe"):
            raise AttributeError(f"{name} cannot be changed. Build another {type(self).__name__}.")
        if (
            name not in self._replaceable
            or isinstance(getattr(type(self), name, None), property)
            or not hasattr(self, "_recipe")
        ):
            return super().__setattr__(name, value)
        earlier = getattr(self, name)
        super().__setattr__(name, value)
        try:
            self._check_settings()
        except Exception:
            super().__setattr__(name, earlier)
            raise

    @property
    def mutable_arguments(self) -> tuple[str, ...]:
        arguments: Any = getattr(self, "_recipe", ("", {}))[1]
        return tuple(name for name in (*self._settings, *self._replaceable) if name in arguments)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._settings:
            text = json.dumps(self._settings).encode()
            destination[prefix + _KEY] = torch.frombuffer(bytearray(text), dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if self._settings and (text := state_dict.pop(prefix + _KEY, None)) is not None:
            saved = json.loads(bytes(text.byte().tolist()))
            self._configure(**{name: saved[name] for name in self._settings if name in saved})
        for name in self._added:
            state_dict.setdefault(prefix + name, getattr(self, name))
        super()._load_from_state_dict(state_dict, prefix, *others)
