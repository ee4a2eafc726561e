"""Streams of messages that share a recording, as autopilot logs and ROS bags hold them."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from koopnet.data.logs.formats.table import Column, Role, Table

LABELS = {
    "position": ("x", "y", "z"),
    "quaternion": ("qw", "qx", "qy", "qz"),
    "velocity": ("vx", "vy", "vz"),
    "rate": ("wx", "wy", "wz"),
}
"""What a model calls these columns, so that it fits the logs of any firmware or format."""


class Topic:
    """One stream while a reader gives it roles. Its table calls each field TOPIC.FIELD, or FIELD alone.

    Args:
        path: The file.
        name: Its name, with [1] and so on for the later instances of a sensor.
        units: Each field's unit, or "".
        read: The values of some fields.
        clock: The field that holds the times.
    """

    def __init__(
        self,
        path: Path,
        name: str,
        units: Mapping[str, str],
        read: Callable[[Sequence[str]], list[np.ndarray]],
        clock: str,
    ) -> None:
        self.name, self.fields, self._read = name, list(units), read
        self._derived: dict[str, tuple[Callable[[], np.ndarray], int]] = {}
        self._columns = [self._column(field, unit) for field, unit in units.items()]
        self.table = Table(
            path, self._columns, self._load, name, decimal=".", is_topic=True, clock=f"{name}.{clock}"
        )

    def _column(self, field: str, unit: str) -> Column:
        entry = re.fullmatch(r"(.+)\[\d+\]", field)
        array = (f"{self.name}.{entry[1]}", entry[1]) if entry else ()
        return Column(f"{self.name}.{field}", (field,), self.name, unit, array)

    def _load(self, indices: Sequence[int]) -> list[np.ndarray]:
        fields = [self.fields[index] for index in indices]
        own = [field for field in fields if field not in self._derived]
        found = dict(zip(own, self._read(own) if own else [], strict=True))
        for field in set(fields) - set(own):
            compute, index = self._derived[field]
            found[field] = compute()[:, index]
        return [found[field] for field in fields]

    def has(self, *fields: str) -> bool:
        return set(fields) <= set(self.fields)

    def values(self, *fields: str) -> np.ndarray:
        """Some fields as numbers, shape (N, k)."""
        with np.errstate(all="ignore"):
            return np.stack(self._load([self.fields.index(field) for field in fields]), -1).astype(float)

    def derive(self, fields: Sequence[str], unit: str, compute: Callable[[], np.ndarray]) -> None:
        """Add fields whose values (N, k) are computed when they are first wanted."""
        once = cache(compute)
        for index, field in enumerate(fields):
            self._derived[field] = once, index
            self.fields.append(field)
            self._columns.append(self._column(field, unit))

    def assign(self, role: str, fields: Sequence[str], rank: int = 0, labels: Sequence[str] = ()) -> None:
        """Offer fields for a role, if it has them all."""
        if fields and self.has(*fields):
            names = [f"{self.name}.{field}" for field in fields]
            self.table.roles[role] = Role(dict(zip(labels or LABELS[role], names, strict=True)), rank)
