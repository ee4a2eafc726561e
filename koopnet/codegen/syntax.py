"""Numbers, text and tables, as C."""

import functools
import math
import string
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_PLAIN = frozenset((string.ascii_letters + string.digits + " _-+.,:()[]^").encode())
_NOT_FINITE = {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}
_FLOAT_MAX, _FLOAT_TINY = float(np.finfo(np.float32).max), float(np.finfo(np.float32).tiny)


def rounded(values: np.ndarray, single: bool) -> np.ndarray:
    """An array in the precision of the C. What is finite stays so."""
    if not single:
        return np.asarray(values, float)
    values = np.where(np.abs(values) < _FLOAT_TINY, 0, values)
    return np.where(np.isfinite(values), np.clip(values, -_FLOAT_MAX, _FLOAT_MAX), values).astype(np.float32)


def representable(value: float, single: bool) -> float:
    """A guard such as 1e-300 or 1e300 keeps its meaning in single precision: it is not zero, nor infinite."""
    if single and value and math.isfinite(value):
        return math.copysign(min(max(abs(value), _FLOAT_TINY), _FLOAT_MAX), value)
    return float(value)


def number(value: float, single: bool = False) -> str:
    """A `real`, to the last bit. A negative one is in brackets."""
    if math.isnan(value):
        return "(real)NAN"
    size = abs(representable(value, single))
    digits = "(real)INFINITY" if math.isinf(size) else f"{np.float32(size)!s}f" if single else repr(size)
    return f"(-{digits})" if value < 0 else digits


def text(value: str) -> str:
    """A string literal that holds nothing which could end it, a comment or a line, or form a trigraph."""
    content = value.encode(errors="backslashreplace")
    return '"' + "".join(chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in content) + '"'


def initialiser(values: np.ndarray | Sequence[int]) -> str:
    """Braces around all the entries of an array, in its own precision. C allows no empty one."""
    array = np.ravel(values)
    if array.dtype.kind == "f":
        suffix, width = "f" * (array.itemsize == 4), 5
        items = [_NOT_FINITE.get(digits) or digits + suffix for digits in map(str, array)]
    else:
        items, width = list(map(str, array.tolist())), 20
    rows = [", ".join(items[i : i + width]) for i in range(0, len(items), width)] or ["0"]
    return "{" + rows[0] + "}" if len(rows) == 1 else "{\n    " + ",\n    ".join(rows) + "\n}"


def table(kind: str, name: str, values: np.ndarray | Sequence[int]) -> str:
    return f"static const {kind} {name}[] = {initialiser(values)};\n"


@functools.cache
def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def template(file: str, folder: Path = Path(__file__).parent, /, **fields: object) -> str:
    """A file of `folder`/templates, with its ${fields} filled in."""
    return string.Template(_read(folder / "templates" / file)).substitute(fields)


def prelude(single: bool) -> str:
    """What every source file starts with: the type `real`, and the macros that go with it."""
    return template("prelude.c", single=int(single))
