"""Flags whose values go by name, as in --weights attitude=1 rate=2, to Python values and back."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

from koopnet.errors import ArgumentError


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_named(parser: argparse.ArgumentParser, name: str, text: str) -> None:
    """Add a flag that takes one VALUE, or a NAME=VALUE for each name."""
    parser.add_argument(flag(name), nargs="+", action="extend", metavar="[NAME=]VALUE", help=text)
    parser._negative_number_matcher = re.compile(r"-[\d.]|-inf")  # so that -1,0 and -1:2 are values


def named(given: list[str] | None, name: str) -> Any:
    """One value, a dict of values by name, or None if the flag was not given."""
    if given is None:
        return None
    pairs = [word.rpartition("=") for word in given]
    values = {key: _value(text, name) for key, _, text in pairs}
    if len(values) < len(given) or ("" in values and len(values) > 1):
        raise ArgumentError(
            f"{flag(name)} takes one VALUE, with commas between its numbers, or a NAME=VALUE for each name; "
            f"got {' '.join(given)}."
        )
    return values.get("", values)


def _value(text: str, name: str) -> Any:
    if ":" in text and name.endswith("limits"):
        sides = zip(("min", "max"), text.split(":", 1), strict=True)
        return {side: numbers(bound, name) for side, bound in sides if bound}
    if "/" in text:
        return [numbers(row, name) for row in text.split("/")]
    return numbers(text, name)


def numbers(text: str, name: str) -> float | list[float]:
    """One number, or a list of those between commas."""
    try:
        found = [float(word) for word in text.split(",")]
    except ValueError:
        raise ArgumentError(f'{flag(name)} needs numbers with commas between them; got "{text}".') from None
    return found[0] if len(found) == 1 else found


def words(value: Any) -> list[str]:
    """What `named` would read as this value."""
    if not isinstance(value, Mapping):
        return [_text(value)]
    if set(value) <= {"min", "max"}:
        return [":".join(_text(value[side]) if side in value else "" for side in ("min", "max"))]
    return [f"{name}={words(item)[0]}" for name, item in value.items()]


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ("/" if any(isinstance(row, list | tuple) for row in value) else ",").join(map(_text, value))
    if isinstance(value, float):
        return f"{value:g}" if float(f"{value:g}") == value else repr(value)
    return str(value)


def names(text: str) -> list[str]:
    """The names between commas."""
    return [name.strip() for name in text.split(",")]
