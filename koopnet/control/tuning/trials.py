"""Closed-loop trials of a controller on a batch of plausible plants."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet.control.base import Controller
from koopnet.control.tuning.plants import OFFSET, Plants, half_range, persistence
from koopnet.control.tuning.task import Task, groups, membership
from koopnet.errors import KoopnetWarning, SolverError

LOST = 5.0
"""The excursion at which a flight counts as lost, since the log says nothing of what happens there."""

_LEAST_WINDOW, _MOST_WINDOW = 60, 1000
_PREVIEW = 200
_WINDOWS = 14  # in the longest trial


@dataclass(frozen=True)
class Flights:
    """One trial: a flight from each start.

    Attributes:
        x: The true states (B, T, n).
        errors: The distance (B, T, judged) from the target. It is infinite once a flight is lost.
        u: The inputs (B, T, m) that the controller asked for.
        excursion: How far (B,) any state went from the log's centre, over the farthest that the log went.
        failures: The number of solves that failed.
    """

    task: Task
    x: Tensor
    errors: Tensor
    u: Tensor
    excursion: Tensor
    failures: int

    @property
    def lost(self) -> Tensor:
        return self.errors[:, -1, 0].isinf()

    @cached_property
    def steady(self) -> Tensor:
        """The RMS error (B, judged) over the last `window` steps."""
        return self.errors[:, -window(self.task) :].square().mean(1).sqrt()

    @property
    def arrived(self) -> Tensor:
        return (self.steady <= self.task.tolerance).all(-1)

    @cached_property
    def settling(self) -> Tensor:
        """The steps (B,) until the errors stay within tolerance, or three steady errors. inf if never."""
        outside = (self.errors > self.task.tolerance.maximum(3 * self.steady)[:, None]).any(-1)
        steps = (outside * torch.arange(1, outside.shape[1] + 1)).amax(1)
        return torch.where(self.arrived, steps.double(), math.inf)

    @cached_property
    def violation(self) -> Tensor:
        """The most (B,) by which a hard limit was crossed. Up to 1 is allowed: see `HardLimits`."""
        hard = self.task.hard_limits
        return 0 * self.excursion if hard is None else hard.excess(self.x).nan_to_num().amax(1).clamp(min=0)

    @cached_property
    def saturated(self) -> Tensor:
        """Whether (B, T, m) an input that can move is at a limit."""
        lower, upper = self.task.limits
        near = 1e-6 * half_range(self.task.evidence)
        return ((self.u <= lower + near) | (self.u >= upper - near)) & (lower < upper)

    @cached_property
    def steady_saturation(self) -> Tensor:
        """The share (B,) of the last `window` steps in which an input is at a limit far from its trim."""
        far = (self.u - self.task.trim).abs() > self.task.authority / 2
        return (self.saturated & far)[:, -window(self.task) :].any(-1).double().mean(1)

    @cached_property
    def activity(self) -> Tensor:
        """The busiest input's standard deviation (B,) in the last `window` steps, over its authority."""
        return (self.u[:, -window(self.task) :].std(1) / self.task.authority.clamp(min=1e-300)).amax(-1)


def window(task: Task) -> int:
    """The number of steps over which a steady error is taken."""
    return min(max(task.timescale // 2, _LEAST_WINDOW), _MOST_WINDOW)


def longest(task: Task) -> int:
    """The number of steps after which a flight that has not arrived is given up."""
    return _WINDOWS * window(task)


def fly(
    controller: Controller,
    plants: Plants,
    task: Task,
    starts: Tensor,
    least: int,
    most: int,
    path: Tensor | None = None,
) -> Flights:
    """Fly from model states (B, N), with the log's noise and drift.

    Between the least and the most steps, it ends once every flight is lost or has arrived for two windows.
    With a `path` (most, n), that is the reference, and the errors are from it.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", KoopnetWarning)  # failed solves are counted
        controller.reset()
        run, span = _Run(controller, plants, task, starts.numpy()), window(task)
        for step in range(1, most + 1):
            if path is not None:
                run.follow(path[step - 1 :].numpy())
            run.advance()
            if step > 1 and not run.alive.any():
                break
            if step >= least and step % 10 == 0 and run.has_settled(span):
                break
    x, errors, u = (torch.tensor(np.stack(rows, 1)) for rows in (run.states, run.errors, run.inputs))
    return Flights(task, x, errors, u, torch.tensor(run.excursion), controller.failures)


class _Run:
    """The state of a trial. A lost flight is put back on the target, so that its numbers stay finite."""

    def __init__(self, controller: Controller, plants: Plants, task: Task, starts: np.ndarray) -> None:
        self.controller, self.plants, self.task, self.s = controller, plants, task, starts
        evidence, layout = task.evidence, task.evidence.model.layout
        self.random, self.trim, self.target = np.random.default_rng(0), task.trim.numpy(), task.target.numpy()
        self.measured = [layout.labels.index(label) for label in controller.measured_layout.labels]
        self.known: dict[str, Any] = (
            {"disturbance": evidence.inputs[1, len(self.trim) :].numpy()} if controller.disturbances else {}
        )
        self.offset, self.drift = self._noise(OFFSET * half_range(evidence)), self._noise(evidence.drift)
        self.alive, self.excursion = np.ones(len(starts), bool), np.zeros(len(starts))
        self.states: list[np.ndarray] = []
        self.errors: list[np.ndarray] = []
        self.inputs: list[np.ndarray] = []
        self.sent = np.tile(self.trim, (len(starts), plants.delays.max() + 1, 1))
        self.judged, self.every = (
            membership(each, len(evidence.spread)) for each in (task.judged, groups(layout))
        )
        self.centre, anywhere = evidence.centre.numpy().copy(), task.translated
        self.centre[anywhere] = self.target[anywhere]
        ends = np.vstack([self._observe(s)[2] for s in (starts, task.setpoint.x[0])]).max(0)
        self.reach = np.maximum(np.sqrt(evidence.reach.numpy() ** 2 @ self.every), ends)

    def _noise(self, sizes: Tensor) -> np.ndarray:
        draws = self.random.standard_normal((len(self.s), len(sizes)))
        return sizes.numpy() * (draws[[0] * len(draws)] if self.plants.same_noise else draws)

    def _observe(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The measurement, the judged errors, and every group's distance from the log's centre."""
        n, angles = len(self.target), self.task.evidence.model.layout.angles
        found = self.task.observe(s[:, :n], self._noise(self.task.evidence.sensor), self.target, self.centre)
        y, errors, distances = np.split(found, [n, n + len(self.every)], 1)
        y[:, angles] -= math.tau * np.round(y[:, angles] / math.tau)
        return y[:, self.measured], np.sqrt(errors**2 @ self.judged), np.sqrt(distances**2 @ self.every)

    def follow(self, path: np.ndarray) -> None:
        """Take the first row as the target now, and give the controller the later ones."""
        slices, ahead = self.task.evidence.model.layout.slices, path[len(path) > 1 : _PREVIEW]
        self.target = path[0]
        self.known["reference"] = {group.name: ahead[:, slices[group.name]] for group in self.task.followed}

    def advance(self) -> None:
        evidence, plants, rest = self.task.evidence, self.plants, self.task.setpoint.x[0]
        y, errors, distances = self._observe(self.s)
        self.excursion = np.fmin(np.maximum(self.excursion, (distances / self.reach).max(1)), LOST)
        self.alive &= (self.excursion < LOST) & np.isfinite(self.s).all(1)
        try:
            u = self.controller(np.where(self.alive[:, None], y, rest[:, self.measured]), **self.known)
        except SolverError:
            u, self.alive = self.sent[:, 0], self.alive & False
        self.errors.append(np.where(self.alive[:, None], errors, math.inf))
        self.inputs.append(u)
        self.states.append(self.s[:, : len(self.target)])
        self.sent = np.concatenate([u[:, None], self.sent[:, :-1]], 1)
        acting = plants.acting(self.sent[np.arange(len(u)), plants.delays] + self.offset, self.trim)
        kept = persistence(self.task.timescale)
        self.drift = kept * self.drift + (1 - kept**2) ** 0.5 * self._noise(evidence.drift)
        s = evidence.step(self.s, acting, plants.corrections, self.drift + self._noise(evidence.process))
        self.s = np.where(self.alive[:, None], s, rest)

    def has_settled(self, span: int) -> bool:
        if len(self.errors) < 2 * span:
            return False
        squares = np.reshape(self.errors[-2 * span :], (2, span, len(self.s), -1))[:, :, self.alive] ** 2
        return bool((squares.mean(1) <= self.task.tolerance.numpy() ** 2).all())
