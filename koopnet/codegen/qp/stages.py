"""One MPC problem as the C solvers read it: a row of each field for each step."""

import hashlib
import re
import textwrap
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from koopnet.codegen import syntax
from koopnet.codegen.arrays import Recording

_IN_PLACE = ("A", "B", "C", "D")
_NAMES_IN_C = {"c": "DRIFT", "u_target": "TARGET", "u_previous": "PREVIOUS"}


class Stages:
    """The fields of a problem without their batch axis, (t, ...). Each is a NumPy constant or a recording.

    Args:
        fields: Those of a `Problem` that are given, with a batch of 1.
        horizon: The number of steps.
        limited: For "u", "du", "x" and "g", if they have rows, the components that do.

    Attributes:
        width: The number of rows at each step.
        lower: Their lower limits, shape (t, width); `upper` and `compliance` likewise.
    """

    def __init__(self, fields: Mapping[str, Any], horizon: int, limited: Mapping[str, Sequence[int]]) -> None:
        self.fields = {name: value[0] for name, value in fields.items()}
        self.horizon, (self.n, self.m) = horizon, self.fields["B"].shape[-2:]
        self.limited = {kind: list(limited[kind]) for kind in ("u", "du", "x", "g") if kind in limited}
        self.components = np.concatenate(list(self.limited.values()))
        self.width, self.rows = len(self.components), horizon * len(self.components)
        for name, size in (("reference", self.n), ("u_target", self.m)):
            self.fields.setdefault(name, np.zeros((1, size)))
        self.fields.setdefault("reference0", self.fields["reference"][:1])
        self.fields.setdefault("terminal", self.fields["Q"][-1:])

        limits = [self._limits(*side) for side in (("min", -np.inf), ("max", np.inf), ("soft", np.inf))]
        steps = max(len(block) for blocks in limits for block in blocks)
        self.lower, self.upper, penalty = (
            np.concatenate([np.broadcast_to(block, (steps, block.shape[1])) for block in blocks], 1)
            for blocks in limits
        )
        self.compliance = 1 / penalty

    def _limits(self, suffix: str, default: float) -> list[Any]:
        blocks = []
        for kind, components in self.limited.items():
            block = self.fields.get(f"{kind}_{suffix}")
            if block is None:
                block = np.full((1, len(components)), default)
            else:
                block = block[:, components if block.shape[1] > 1 else [0] * len(components)]
            if kind == "du" and "u_previous" not in self.fields:
                block = np.where(np.arange(self.horizon)[:, None] == 0, default, block)
            blocks.append(block)
        return blocks

    def first(self, kind: str) -> int:
        """Where the rows of a kind start among those of a step."""
        before = ("u", "du", "x", "g").index(kind)
        return sum(len(self.limited.get(other, ())) for other in ("u", "du", "x")[:before])

    def by_step(self, multipliers: Any) -> Any:
        """(T, width), from the Python solver's order (1, rows), in which each kind has a block."""
        starts = np.cumsum([0, *map(len, self.limited.values())]) * self.horizon
        blocks = (multipliers[0, start:end] for start, end in pairwise(starts))
        return np.concatenate([block.reshape(self.horizon, -1) for block in blocks], 1)

    def by_kind(self, multipliers: Any) -> Any:
        """The inverse of `by_step`."""
        blocks = (multipliers[:, self.first(kind) :][:, : len(rows)] for kind, rows in self.limited.items())
        return np.concatenate([block.reshape(1, -1) for block in blocks], 1)

    def passed(self, *names: str) -> tuple[list[Any], dict[str, int]]:
        """Fields as arguments of a C function, and the constants that say how they are stored."""
        arguments, constants = [], dict[str, int]()
        for name in names:
            value, key = self.fields.get(name), _NAMES_IN_C.get(name, name.upper())
            step = row = 0
            if value is not None:
                value, step, row = _stored(value, name in _IN_PLACE)
            arguments.append(value)
            constants |= {f"HAS_{key}": int(value is not None), f"{key}_STEP": step, f"{key}_ROW": row}
        return arguments, constants

    def source(self, files: Sequence[str], constants: Mapping[str, int]) -> tuple[str, str]:
        """The prefix of the functions in some templates, and their text for this problem's sizes.

        The sizes are constants in C, so that the compiler can unroll and vectorise. The prefix tells apart
        the solvers of problems with different sizes in one file.
        """
        sizes = {"T": self.horizon, "N": self.n, "M": self.m, "WIDTH": self.width, "ROWS": self.rows}
        sizes |= {"FIRST_STATE": self.first("x"), "FIRST_GENERAL": self.first("g")}
        sizes |= {"LIMIT_STEP": self.width * (len(self.lower) > 1), **constants}
        text = "\n".join(syntax.template(f"{file}.c", Path(__file__).parent) for file in files)
        used = ", ".join(f"QP_{key}={size}" for key, size in sizes.items() if re.search(rf"QP_{key}\b", text))
        listed = textwrap.fill(used, 80, initial_indent="    ", subsequent_indent="    ").replace("=", " = ")
        text = f"enum {{\n{listed}\n}};\n\n{text}"
        tag = hashlib.sha256(text.encode()).hexdigest()[:4]
        return f"qp{tag}", re.sub(r"\b(qp|QP)_", rf"\g<1>{tag}_", text)


def _stored(value: Any, in_place: bool) -> tuple[Any, int, int]:
    """An argument for a field, and the distances between its steps and its rows.

    With `in_place`, a block of a recorded Jacobian is read where it lies, which saves a copy of it.
    """
    if in_place and isinstance(value, Recording):
        positions = value.positions
        step, row, column = (
            stride // positions.itemsize * (size > 1)
            for stride, size in zip(positions.strides, value.shape, strict=True)
        )
        if min(step, row) >= 0 and column == int(value.shape[2] > 1):
            span = np.arange(positions.flat[0], positions.flat[-1] + 1)
            return Recording(value.recorder, value.buffer, span, value.dtype), step, row
    if isinstance(value, np.ndarray):
        value = value.astype(float)
    return value, value.size // len(value) * (len(value) > 1), value.shape[-1]
