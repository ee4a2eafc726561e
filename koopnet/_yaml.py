"""YAML from people: plain values only, within limits that no real config comes near."""

import codecs
import re
import unicodedata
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
    text = _plain(_decode(text) if isinstance(text, bytes) else text)
    try:
        _check_events(text, source)
        return yaml.load(text, _Loader)
    except ConfigError:
        raise
    except yaml.MarkedYAMLError as failure:
        raise ConfigError(f"{source} is not valid YAML: {_explain(failure, text)}") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError, IndexError) as failure:
        raise ConfigError(f"{source} is not valid YAML: {failure!s:.600}") from None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", "replace")


def _plain(text: str) -> str:
    """Without what copying from a page brings along: no-break spaces, split accents and a code fence."""
    text = unicodedata.normalize("NFC", re.sub("[\xa0\u202f]", " ", re.sub("\r\n?", "\n", text)))
    return re.sub(r"(?m)^```\w* *$", "", text)


def _explain(failure: yaml.MarkedYAMLError, text: str) -> str:
    """The problem, and its line as written."""
    mark = failure.problem_mark or failure.context_mark
    if mark is None:
        return f"{failure.problem}."
    line = [*text.splitlines()[mark.line :], ""][0]
    remedy = "Replace its tabs by spaces" if "\t" in line else "Correct it, or the line before"
    problem = ", ".join(filter(None, (failure.context, failure.problem)))
    return f"{problem:.300}. Line {mark.line + 1} is {line!r:.100}. {remedy}."


def _check_events(text: str, source: str) -> None:
    """Refuse undecoded text, and too many values or levels with every alias written out."""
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
            if "\ufffd" in event.value:  # comments mean nothing, so their code page does not matter
                line = event.start_mark.line + 1 if event.start_mark else 1
                raise ConfigError(f"Line {line} of {source} is not UTF-8 text. Save the file as UTF-8.")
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
