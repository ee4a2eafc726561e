"""Plants, observables, models and controllers, built from `{type: name, argument: value}` sections."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError

from koopnet._registry import lookup, suggestion
from koopnet.errors import ArgumentError, ConfigError

Built = TypeVar("Built")
Component = dict[str, Any]
"""A registered class's name under "type", and its constructor's arguments. These may nest."""


def build(spec: Any, base: type[Built], where: str, **context: Any) -> Built:
    """Build a subclass of `base`. `where` is the section's key, for errors.

    Each entry of `context`, such as `layout`, goes to every constructor that has an argument of that name.
    """
    if not isinstance(spec, Mapping) or not isinstance(spec.get("type"), str):
        raise ConfigError(f"{where} needs a `type`, which names what to build; got {spec!r:.80}.")

    def nested(value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [nested(item, f"{key}.{i}") for i, item in enumerate(value)]
        if isinstance(value, Mapping) and "type" in value:
            return build(value, object, key, **context)
        return value

    try:
        cls = lookup(spec["type"], base)
        given = {key: nested(value, f"{where}.{key}") for key, value in spec.items() if key != "type"}
        supplied = {key: value for key, value in context.items() if key in inspect.signature(cls).parameters}
        return cls(**check_arguments(cls, given, where, supplied))
    except (ArgumentError, TypeError) as failure:
        raise ConfigError(f"{where}: {failure}") from failure


def check_arguments(
    function: Callable[..., Any], given: Mapping[str, Any], where: str, supplied: Mapping[str, Any]
) -> dict[str, Any]:
    """`supplied` and `given` together, once those of `given` are known to `function` and plainly typed."""
    parameters = inspect.signature(function).parameters
    known = [name for name in parameters if name not in supplied]
    for key, value in given.items():
        if key not in known:
            raise ConfigError(
                f"{where}.{key} is not a setting.{suggestion(str(key), known)} "
                f"The settings there: {', '.join(known) or 'none'}."
            )
        if (annotation := parameters[key].annotation) in (bool, int, float, str):
            try:
                TypeAdapter(annotation, config=ConfigDict(strict=True)).validate_python(value)
            except ValidationError as failure:
                raise ConfigError(
                    f"{where}.{key}: {failure.errors()[0]['msg']}; got {value!r:.80}."
                ) from None
    for name in known:
        if name not in given and parameters[name].default is inspect.Parameter.empty:
            raise ConfigError(f"{where}.{name} is missing. Add it.")
    return {**supplied, **given}
