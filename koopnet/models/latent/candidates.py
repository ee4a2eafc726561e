"""Systems in training, each remembered at its best validation error."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from koopnet.models.latent import structures
from koopnet.models.latent.marquardt import Descent, simulation_work
from koopnet.models.latent.segments import Record, Segments
from koopnet.models.latent.subspace import Subspace
from koopnet.models.latent.system import LatentSystem

HISTORY = 50
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
FEW_ROWS = 16_000
MANY_ROWS = 48_000
EXACT = 1e-5
_LENGTH = 256
_LONG = 4096
_WHOLE_ROWS = 200_000
_SLOW = 0.15  # standard deviations a step
_OBSERVED_EVERY = 8
_STEPS_PER_CHECK = 5
_SAMPLES_PER_STATE = 4


def history_for(lengths: Sequence[int]) -> int:
    """How many samples start a free run: 50, or a quarter of a typical record if that is less."""
    ordered = np.sort(lengths)
    return int(np.clip(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)] // 4, 1, HISTORY))


class Workbench:
    """The data, the random numbers and the account of work that all candidates share.

    Attributes:
        history: The samples that the observer reads before each free run.
        length: The steps of a training segment.
        checks: The validation records, in segments of that length.
        whole: The validation records, uncut.
        work: What has been spent, as `Descent.work` counts it.
    """

    def __init__(self, train: Sequence[Record], validation: Sequence[Record], seed: int) -> None:
        self.train, self.validation, self.generator = train, validation, np.random.default_rng(seed)
        self.rows = sum(len(record.y) for record in train)
        self.history = min(history_for([len(r.y) for r in train]), max(len(r.y) for r in validation) // 2)
        self.length = int(np.clip(self.rows // 6, 1, _LENGTH))
        self.checks = Segments.cut(validation, self.history, _LENGTH, 2 * FEW_ROWS)
        self.whole = Segments.cut(validation, self.history, max(len(r.y) for r in validation), _WHOLE_ROWS)
        self.work = 0.0

    def segments(self, most: float, length: int | None = None, records: Sequence[Record] = ()) -> Segments:
        """Training segments of about `most` rows in all. They overlap if there would be few."""
        length = length or self.length
        overlap = 2 if self.rows < 16 * length else 1
        cut = Segments.cut(records or self.train, self.history, length, most, overlap)
        return cut.observed(_OBSERVED_EVERY, self.history + self.length)

    @cached_property
    def everything(self) -> Segments:
        """The training and the validation records, uncut."""
        records = [*self.train, *self.validation]
        return Segments.cut(records, self.history, max(len(record.y) for record in records), _WHOLE_ROWS)

    def error(self, system: LatentSystem, segments: Segments) -> float:
        self.work += simulation_work(system, segments)
        return segments.error_of(system)

    def integrator_choices(self) -> list[np.ndarray]:
        """The sets of outputs to try as integrals: none, and those that move slowly."""
        steps = np.vstack([np.diff(record.y, axis=0) for record in self.train])
        slow = np.flatnonzero(np.sqrt(np.square(steps).mean(0)) < _SLOW)
        return [slow[:0], slow] if len(slow) else [slow]

    def saturation_limits(self) -> np.ndarray | None:
        """The limits (2, p), if an output dwells at its extreme value as a saturated sensor does."""
        y = np.vstack([record.y for record in self.train])
        limits = np.array([[-1e30], [1e30]]).repeat(y.shape[1], 1)
        for column, values in enumerate(y.T):
            levels, counts = np.unique(values, return_counts=True)
            for side, (end, neighbours) in enumerate(((0, counts[1:4]), (-1, counts[-4:-1]))):
                if len(levels) > 10 and counts[end] > max(len(y) / 200, 5 * neighbours.max()):
                    limits[side, column] = levels[end]
        return limits if (np.abs(limits) < 1e30).any() else None

    def is_fragile(self, system: LatentSystem) -> bool:
        """Whether monomials blow up under inputs a little unlike those of training: larger, or reversed."""
        if system.terms is None:
            return False
        segments = Segments.cut(self.train, self.history, 4 * _LENGTH, FEW_ROWS / 2)
        for later in (1.25 * segments.u[self.history :], segments.u[self.history :][::-1]):
            self.work += simulation_work(system, segments)
            run = replace(segments, u=np.concatenate([segments.u[: self.history], later])).run(system)
            if not np.abs(run.regressors[-1, :, : system.order]).max() < 1e4:
                return True
        return False

    def with_stable_observer(self, system: LatentSystem) -> tuple[LatentSystem, float]:
        """The system and its error on `whole`, with a lower gain if its observer diverges when left on."""
        for share in (1.0, 0.3, 0.0):
            own = replace(system, K=share * system.K)
            error = self.error(own, self.whole)
            if error == np.inf or self.error(own, self.whole.observed()) < 2 * error + 0.01:
                break
        return own, error

    def linear_start(self, feedthrough: bool, integrate: np.ndarray, least: int = 1) -> "LinearStart":
        """A linear system of ample order, for the increments of the outputs `integrate` and the others."""
        records, steps = self.train, np.zeros(0)
        if len(integrate):
            changes = [np.diff(record.y[:, integrate], axis=0) for record in records]
            steps = np.sqrt(np.square(np.vstack(changes)).mean(0)) + 1e-12
            records = [Record(record.y[:-1].copy(), record.u[:-1]) for record in records]
            for record, change in zip(records, changes, strict=True):
                record.y[:, integrate] = change / steps
        segments, (p, m) = self.segments(FEW_ROWS, records=records), (part.shape[1] for part in records[0])
        longest = max(
            1, min(max(len(r.y) for r in records) // 4, self.rows // (12 * (p + m)), 300 // (p + m))
        )
        found = []
        for window in sorted({max(min(size, longest), -(-least // p)) for size in (4, 12, 32)}):
            subspace = Subspace(records, window)
            self.work += min(self.rows, 12_000) * (window * (p + m)) ** 2 / 3e9
            orders = {min(max(order, least), subspace.most) for order in ORDERS if order**2 <= self.rows / 8}
            for order in sorted(orders or {1}):
                system = subspace.system(order, feedthrough)
                found.append((order < least, self.error(system, segments) * (1 + order / 400), system))
        best = Candidate(min(found, key=lambda trial: trial[:2])[-1], self, segments, segments)
        return LinearStart(best.train(10, 2.0).system, segments, integrate, steps)


class LinearStart:
    """Gives linear systems of any lower order, by balanced truncation."""

    def __init__(
        self, ample: LatentSystem, segments: Segments, integrate: np.ndarray, steps: np.ndarray
    ) -> None:
        self.ample, self._segments, self._integrate, self._steps = ample, segments, integrate, steps

    def system(self, order: int) -> LatentSystem:
        """With `order` states beside the integrators."""
        system = structures.reduced(self.ample, self._segments, min(order, self.ample.order))
        return structures.integrated(system, self._integrate, self._steps) if len(self._steps) else system


class Candidate:
    """A system in training.

    Attributes:
        system: The iterate that validated best.
        error: Its error on `checks`.
    """

    def __init__(
        self,
        system: LatentSystem,
        bench: Workbench,
        segments: Segments,
        checks: Segments | None = None,
        bilinear: bool = False,
    ) -> None:
        self.bench, self.checks, self.bilinear = bench, checks or bench.checks, bilinear
        if system.integrators:  # they never forget an error in the start, so the observer must settle quickly
            segments = segments.hurried(_SAMPLES_PER_STATE * system.order)
        if not bilinear:  # its products are those of the coordinates that it has
            system = structures.standardised(system, segments)
        bench.work += 2 * simulation_work(system, segments)
        scales, decay = structures.freedom(system, segments, bilinear)
        if len(segments.y) > bench.history + bench.length:  # a few starts would bend K to cancel their drifts
            scales[-system.K.size :] = 0
        self.descent = Descent(system, scales, decay, segments, bench.generator)
        self.system, self.error = system, bench.error(system, self.checks)

    def train(self, steps: int, work: float = np.inf) -> "Candidate":
        """Take up to so many steps, or about that much work, and fewer if they stall."""
        descent, limit = self.descent, self.bench.work + work
        for step in range(1, steps + 1):
            if descent.stalled:
                break
            before = descent.work
            descent.step()
            self.bench.work += descent.work - before
            last = step == steps or descent.stalled or self.bench.work >= limit
            if last or step % _STEPS_PER_CHECK == 0:
                error = self.bench.error(descent.system, self.checks)
                if error < self.error:
                    self.system, self.error = descent.system, error
            if last:
                break
        descent.pause()
        return self

    def on(self, segments: Segments, checks: Segments | None = None) -> "Candidate":
        """The same system, to be trained on other segments."""
        moved = Candidate(self.system, self.bench, segments, checks, self.bilinear)
        moved.descent = replace(moved.descent, damping=min(self.descent.damping, 1e-2))
        return moved

    def lengthened(self, work: float) -> "Candidate":
        """Scored on whole records, and trained on long segments if its error grows beyond the short ones."""
        bench, short = self.bench, self.error
        self.checks, self.error = bench.whole, bench.error(self.system, bench.whole)
        if self.error <= 1.3 * short or short < EXACT:
            return self
        long = bench.segments(MANY_ROWS, min(_LONG, max(bench.length, bench.rows // 6)))
        return self.on(long, bench.whole).train(15, work)
