"""The classes that configs and checkpoints may name, and the arguments that rebuild their instances."""

import difflib
import functools
import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

from koopnet.errors import ArgumentError

Class = TypeVar("Class", bound=type)

_BUILT_IN = ("geometry", "systems", "observables", "models", "control")
_classes: dict[str, type] = {}


def register(name: str) -> Callable[[Class], Class]:
    """Let configs and checkpoints build a class by `name`.

    A checkpoint stores the constructor's arguments, defaults included, and a module's `state_dict`. So the
    arguments must be numbers, text, arrays, registered objects, or lists and dicts of those, and they must
    fix the shape of every parameter and buffer. An argument that can change later, and is kept as an
    attribute of the same name, is listed in the class's `mutable_arguments`.
    """
    if not isinstance(name, str):
        raise ArgumentError('register needs a name: write @koopnet.register("my-name").')

    def decorate(cls: Class) -> Class:
        taken = _classes.get(name)
        if taken is not None and taken.__qualname__ != cls.__qualname__:
            raise ArgumentError(f'The name "{name}" already belongs to {taken.__qualname__}. Choose another.')
        initialise = inspect.getattr_static(cls, "__init__")
        signature = inspect.signature(initialise)

        @functools.wraps(initialise)
        def recording(self: Any, *args: Any, **kwargs: Any) -> None:
            initialise(self, *args, **kwargs)
            if type(self) is cls:
                bound = signature.bind(self, *args, **kwargs)
                bound.apply_defaults()
                object.__setattr__(self, "_recipe", (name, dict(list(bound.arguments.items())[1:])))

        if any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in signature.parameters.values()):
            raise ArgumentError(f"{cls.__qualname__} needs an __init__ with named arguments only.")
        type.__setattr__(cls, "__init__", recording)
        _classes[name] = cls
        return cls

    return decorate


def recipe(instance: object) -> tuple[str, dict[str, Any]] | None:
    """An object's registered name and constructor arguments; None if its class is not registered."""
    if not hasattr(instance, "_recipe"):
        return None
    name, arguments = instance._recipe
    current = {key: getattr(instance, key) for key in getattr(instance, "mutable_arguments", ())}
    return name, {**arguments, **current}


def lookup(name: str, base: type = object) -> type:
    """The registered subclass of `base` with this name."""
    for package in _BUILT_IN:
        if name not in _classes:
            import_module(f"koopnet.{package}")
    if name in _classes and issubclass(_classes[name], base):
        return _classes[name]
    known = sorted(key for key, cls in _classes.items() if issubclass(cls, base))
    what = "class" if base is object else base.__name__.lower()
    raise ArgumentError(
        f'No {what} is registered as "{name}".{suggestion(name, known)} If it is your own, import the file '
        f"that registers it first; on the command line, pass --plugin FILE. Registered: {', '.join(known)}."
    )


def suggestion(word: str, known: list[str]) -> str:
    """A sentence that offers the nearest known word, or nothing."""
    close = difflib.get_close_matches(word, known, n=1)
    return f' Did you mean "{close[0]}"?' if close else ""
