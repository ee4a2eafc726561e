"""Records cut into segments that are simulated side by side (multiple shooting)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopnet.models.latent.system import LatentSystem, Run


class Record(NamedTuple):
    """Standardised outputs (T, p), and the inputs (T, m) of the same instants."""

    y: np.ndarray
    u: np.ndarray


@dataclass(frozen=True)
class Segments:
    """S segments of L steps. Each begins with a history, from which the observer finds the state.

    Attributes:
        y: Shape (L, S, p).
        u: Shape (L, S, m).
        seen: 1 where the observer reads y, shape (D, S, 1), for the first D steps.
        scored: 1 where the error counts, shape (L, S, 1).
    """

    y: np.ndarray
    u: np.ndarray
    seen: np.ndarray
    scored: np.ndarray

    @classmethod
    def cut(
        cls, records: Sequence[Record], history: int, length: int, most: float = np.inf, overlap: int = 1
    ) -> "Segments":
        """Free runs of up to `length` steps that cover the records `overlap` times, or about `most` rows."""
        spans = []
        for record in records:
            if (free := len(record.y) - history) > 0:
                count = (-(-free // length) - 1) * overlap + 1
                own = min(length, free) if overlap > 1 else -(-free // count)
                spans += [(record, int(first), history + own) for first in np.linspace(0, free - own, count)]
        if (rows := sum(size for _, _, size in spans)) > most:
            kept = np.linspace(0, len(spans) - 1, max(1, round(len(spans) * most / rows)))
            spans = [spans[round(index)] for index in kept]
        steps = np.arange(max(size for _, _, size in spans))
        pieces = [(record, first + np.minimum(steps, size - 1)) for record, first, size in spans]
        scored = (steps[:, None] >= history) & (steps[:, None] < [size for _, _, size in spans])
        return cls(
            np.stack([record.y[rows] for record, rows in pieces], 1),
            np.stack([record.u[rows] for record, rows in pieces], 1),
            np.ones((history, len(spans), 1)),
            scored[..., None].astype(float),
        )

    @property
    def rows(self) -> int:
        """How many steps one simulation takes, over all segments."""
        return self.y.shape[0] * self.y.shape[1]

    def observed(self, every: int = 1, steps: int | None = None) -> "Segments":
        """With the observer left on, for up to `steps`, in one of `every` segments.

        Their errors are one step ahead, and reveal an observer that is unstable.
        """
        seen = np.zeros_like(self.scored[:steps])
        seen[: len(self.seen)], seen[:, every - 1 :: every] = self.seen, 1.0
        return Segments(self.y, self.u, seen, self.scored) if every <= seen.shape[1] else self

    def hurried(self, samples: int) -> "Segments":
        """With the observer reading only the first `samples` in every other segment."""
        seen = self.seen.copy()
        seen[samples:, ::2] = 0
        return Segments(self.y, self.u, seen, self.scored)

    def part(self, which: slice) -> "Segments":
        """Some of the segments."""
        return Segments(self.y[:, which], self.u[:, which], self.seen[:, which], self.scored[:, which])

    def run(self, system: LatentSystem) -> Run:
        start = system.first_state(self.y[0], self.u[0])
        return system.run(start, self.u, self.y[: len(self.seen)], self.seen)

    def residuals(self, run: Run) -> np.ndarray:
        """ŷ - y where it is scored, and zero elsewhere."""
        with np.errstate(all="ignore"):
            return np.where(self.scored > 0, run.outputs - self.y, 0.0)

    def error(self, run: Run) -> float:
        """The RMS of the scored residuals. Infinite if the run diverged."""
        with np.errstate(all="ignore"):
            error = np.sqrt(np.square(self.residuals(run)).sum() / (self.scored.sum() * self.y.shape[-1]))
        return float(error) if np.isfinite(error) else np.inf

    def error_of(self, system: LatentSystem) -> float:
        return self.error(self.run(system))
