"""YAML from people: plain values only, within limits that no real config comes near."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from koopnet._files import PathLike
from koopnet.errors import ConfigError

MOST_BYTES = 1_000_000
MOST_VALUES = 200_000
DEEPEST = 40


class _Loader(yaml.SafeLoader):
    """Reads numbers as YAML 1.2 does (1e-3 is one, 010 is ten), dates as text, and no key twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key in (key for key, _ in getattr(node, "value", ()) if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f'"{key.value}" is given twice', problem_mark=key.start_mark
                )
            seen.add(key.value)
        return super().construct_mapping(node, deep)


_TAG = "tag:yaml.org,2002:"
_SCALARS = {
    "bool": r"true|false|yes|no",
    "int": r"[-+]?[0-9]+",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[-+]?\.inf|\.nan",
    "null": r"~|null|",
    "merge": r"<<",
}
_Loader.yaml_implicit_resolvers = {
    None: [(_TAG + tag, re.compile(f"(?:{pattern})$", re.IGNORECASE)) for tag, pattern in _SCALARS.items()]
}
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


def read_yaml(path: PathLike) -> Any:
    """Plain values from a file in UTF-8, or in UTF-16 or UTF-32 with a byte-order mark."""
    with Path(path).open("rb") as file:
        return parse_yaml(file.read(MOST_BYTES + 1), str(path))


def parse_yaml(text: str | bytes, source: str) -> Any:
    """Plain values from YAML. `source` names it in errors."""
    if len(text) > MOST_BYTES:
        raise ConfigError(f"{source} is larger than the limit of {MOST_BYTES:,} bytes. Is it the right file?")
    if isinstance(text, bytes):
        text = _decode(text, source)
    try:
        _check_extent(text, source)
        return yaml.load(text, _Loader)
    except ConfigError:
        raise
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError, IndexError) as failure:
        raise ConfigError(f"{source} is not valid YAML: {failure!s:.600}") from None


def _decode(content: bytes, source: str) -> str:
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:  # comments mean nothing, so their code page does not matter
        content = re.sub(rb"(^|\s)#[^\r\n\"']*(?=[\r\n]|$)", rb"\1", content)
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as failure:
        line = content[: failure.start].count(b"\n") + 1
        raise ConfigError(f"Line {line} of {source} is not UTF-8 text. Save the file as UTF-8.") from None


def _check_extent(text: str, source: str) -> None:
    """Count values and depth as they would be with every alias written out, without writing any out."""
    anchors: dict[str, tuple[int, int]] = {}
    opened: list[list[Any]] = []  # anchor, the count at its start, and the deepest level within it
    count = 0
    for event in yaml.parse(text, _Loader):
        depth = len(opened)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise ConfigError(f"In {source}, *{event.anchor} refers to itself or to nothing before it.")
            size, levels = anchors[event.anchor]
            count, depth = count + size, depth + levels
        elif isinstance(event, yaml.ScalarEvent):
            count += 1
            anchors[event.anchor or ""] = (1, 0)
        elif isinstance(event, yaml.CollectionStartEvent):
            anchors.pop(event.anchor or "", None)
            count, depth = count + 1, depth + 1
            opened.append([event.anchor, count - 1, depth])
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start, depth = opened.pop()
            anchors[anchor or ""] = (count - start, depth - len(opened))
        if opened:
            opened[-1][2] = max(opened[-1][2], depth)
        if count > MOST_VALUES or depth > DEEPEST:
            raise ConfigError(
                f"{source} exceeds the limits of {MOST_VALUES:,} values and {DEEPEST} levels of nesting, "
                "counting what its aliases stand for. Is it the right file?"
            )
