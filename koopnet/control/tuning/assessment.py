"""The verdict on a controller: trials from the log's starts, and its gain and delay margins."""

from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.control.base import Controller
from koopnet.control.tuning.plants import Plants
from koopnet.control.tuning.task import Task
from koopnet.control.tuning.trials import LOST, Flights, fly, longest, window

STARTS = 24
_PATH_FLIGHTS = 4
LOWER_GAINS = (0.85, 0.7, 0.5, 0.35, 0.25)
HIGHER_GAINS = (1.2, 1.4, 2.0, 2.8, 4.0)
DELAYS = (1, 2, 3, 4, 6, 8)
_HELD = 2.0  # times the tolerance, since a stable loop of lower gain leaves a larger error
_MOST_ACTIVITY, _MOST_SATURATION = 0.5, 0.2
_OSCILLATION, _QUIET = (
    4.0,
    0.05,
)  # an input oscillates if it is this many times as busy as is nominal, and not quiet


class Margins(NamedTuple):
    """The least and greatest factor on the inputs, and the most steps of delay, that the loop withstood."""

    lowest: float
    highest: float
    delay: int


@dataclass(frozen=True)
class Assessment:
    """What the trials of a controller showed.

    Attributes:
        flights: To a fixed target, on the plausible plants.
        margins: On the nominal plant, or None if that is not held or was not flown.
        following: The RMS errors (B, followed) along a moving reference, or None if none was flown.
    """

    flights: Flights
    margins: Margins | None
    following: Tensor | None = None

    @property
    def follows(self) -> bool:
        """Whether every flight kept to a moving reference within the tolerance, or none was flown."""
        task = self.flights.task
        tolerance = task.tolerance[[task.judged.index(group) for group in task.followed]]
        return self.following is None or bool((self.following <= tolerance).all())

    @property
    def faults(self) -> list[str]:
        """A sentence for each reason to fail. A controller passes if there is none."""
        found = flight_faults(self.flights)
        if self.margins is None:
            found.append("It does not hold the nominal plant at the target, so it has no margins.")
        else:
            (lowest, highest), delay, _ = self.flights.task.demands
            if self.margins.lowest > lowest or self.margins.highest < highest:
                found.append(f"It does not withstand input gains from {lowest} to {highest}.")
            if self.margins.delay < delay:
                found.append("It does not withstand one step of delay.")
        return found + self.flights.task.evidence.faults


def flight_faults(flights: Flights) -> list[str]:
    """The reasons to fail that a trial shows."""
    count, lost, found = len(flights.errors), int(flights.lost.sum()), []
    if lost:
        found.append(f"{lost} of {count} flights diverged, or went {LOST:g} times as far as the log did.")
    off = (flights.steady > flights.task.tolerance) & ~flights.lost[:, None]
    if off.any():
        names = [group.name for group, missed in zip(flights.task.judged, off.any(0), strict=True) if missed]
        found.append(
            f"{int(off.any(1).sum())} of {count} flights ended with {' or '.join(names)} out of tolerance."
        )
    if crossed := int(((flights.violation > 1) & ~flights.lost).sum()):
        found.append(f"{crossed} of {count} flights crossed a hard constraint.")
    if pinned := int(((flights.steady_saturation > _MOST_SATURATION) & flights.arrived).sum()):
        found.append(f"In {pinned} of {count} flights an input keeps saturating at the target.")
    if busy := int(((flights.activity > _MOST_ACTIVITY) & flights.arrived).sum()):
        found.append(f"In {busy} of {count} flights an input chatters over most of its range at the target.")
    return found


def trial(controller: Controller, task: Task, count: int, least: int = 0, most: int | None = None) -> Flights:
    """Fly from these many starts, each on a plausible plant of its own."""
    return fly(controller, task.plants(count), task, task.starts(count), least, most or longest(task))


def assess(
    controller: Controller, task: Task, count: int, steps: int | None = None, follow: bool = True
) -> Assessment:
    """Fly from these many starts and find the margins. After a pass, `follow` tries a moving reference."""
    found = Assessment(trial(controller, task, count, steps or 0, steps), margins(controller, task))
    if found.faults or not (follow and task.followed):
        return found
    path, plants = task.path(), task.plants(_PATH_FLIGHTS)
    starts, judged = torch.tensor(task.setpoint.x[0]).expand(len(plants), -1), task.judged
    errors = fly(controller, plants, task, starts, len(path), len(path), path).errors
    errors = errors[:, errors.shape[1] // 2 : -1, [judged.index(group) for group in task.followed]]
    return replace(found, following=errors.square().mean(1).sqrt())


def margins(controller: Controller, task: Task) -> Margins | None:
    """Found by flying from the target with noise, so that they hold for any kind of controller."""
    gains = [1.0, *LOWER_GAINS, *HIGHER_GAINS]
    plants = Plants.nominal(task.evidence, gains + [1.0] * len(DELAYS), [0] * len(gains) + list(DELAYS))
    starts = torch.tensor(task.setpoint.x[0]).expand(len(plants), -1)
    steps = max(200, 3 * window(task))
    flights = fly(controller, plants, task, starts, steps, steps)
    busiest = min(_MOST_ACTIVITY, max(_QUIET, _OSCILLATION * float(flights.activity[0])))
    near = (flights.steady <= _HELD * task.tolerance).all(-1)
    stable = iter((near & (flights.activity <= busiest)).tolist())
    if not next(stable):
        return None

    def furthest(values: tuple[float, ...], none: float) -> float:
        results = [(value, next(stable)) for value in values]
        return [none, *(value for value, _ in takewhile(lambda result: result[1], results))][-1]

    return Margins(furthest(LOWER_GAINS, 1), furthest(HIGHER_GAINS, 1), int(furthest(DELAYS, 0)))
