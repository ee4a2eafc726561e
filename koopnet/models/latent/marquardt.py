"""Levenberg-Marquardt on the simulation error, with a sketched Gauss-Newton matrix.

The gradient is exact. The Jacobian J, which has a row for every sample, is replaced by S J for a random
matrix S of signs with a few rows per parameter (the Newton sketch of Pilanci and Wainwright). One adjoint
pass gives all of those rows, so a step costs about as much as a few tens of gradients.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from koopnet.models.latent.segments import Segments
from koopnet.models.latent.sensitivities import parameters, pulled_back, with_parameters
from koopnet.models.latent.system import LatentSystem, Run

_ROWS_PER_PARAMETER = 5
_CHUNK = 2_000_000  # numbers in the largest array of one adjoint pass
_TRIALS = 8
_STALLED = 1e-3
_GAIN_DAMPING = 0.05
_PRIOR = 5.0
_LONGEST_CORRELATION = 40


@dataclass
class Descent:
    """One system's training, which can be paused and resumed.

    Attributes:
        system: The latest iterate.
        scales: The natural size of a change in each of `parameters(system)`. Zero fixes a parameter.
        decay: The precision of each parameter's zero-mean prior, in units of its scale.
        segments: The training data.
        generator: Draws the sketches.
        work: The arithmetic spent so far, in units of about a second of one core.
    """

    system: LatentSystem
    scales: np.ndarray
    decay: np.ndarray
    segments: Segments
    generator: np.random.Generator
    damping: float = 1e-2
    work: float = 0.0
    errors: list[float] = field(default_factory=list)
    _run: Run | None = None

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return int(np.count_nonzero(self.scales))

    @property
    def step_work(self) -> float:
        """The work of one step, apart from its simulations."""
        (steps, count, p), system, size = self.segments.y.shape, self.system, self.size
        k, width = _seeds(size, count), system.order + p + len(system.W)
        each = (k + 1 + system.order / 4) * (width + len(self.scales) / 20) * 2e-9
        each += 0 if system.terms is None else system.terms.size * 3e-8
        return (count * k + size) * size**2 / 2.5e10 + steps * (2e-5 + count * each)

    @property
    def stalled(self) -> bool:
        """Whether the last few steps gained next to nothing."""
        return len(self.errors) > 4 and not self.errors[-1] < (1 - _STALLED) * self.errors[-5]

    def pause(self) -> None:
        """Free the memory of the last simulation."""
        self._run = None

    def step(self) -> None:
        """Take one step that lowers the penalised error, if there is one."""
        run = self._run or self._simulate(self.system)
        self._run, error = run, self.segments.error(run)
        self.work += self.step_work
        if 0 < error < np.inf:
            error = self._improve(run, error)
        self.errors.append(error)

    def _improve(self, run: Run, error: float) -> float:
        free, values = np.flatnonzero(self.scales), parameters(self.system)
        residuals = self.segments.residuals(run) / error
        count = self.segments.scored.sum() * self.system.outputs
        gradient, curvature = (part / count for part in self._normal_equations(run, residuals, error, free))
        if not np.isfinite(curvature).all():
            return error
        decay, scaled = (
            _PRIOR * self.decay[free] / _independent(residuals, count),
            values[free] / self.scales[free],
        )
        gradient, cost = gradient + decay * scaled, 1 + decay @ scaled**2
        # The gain hardly changes the error until the observer turns unstable, so it is always damped.
        least = _GAIN_DAMPING * (free >= len(values) - self.system.K.size)
        for _ in range(_TRIALS):
            try:
                damped = curvature + np.diag(decay + least + self.damping / error**2)
                change = -cho_solve(cho_factor(damped, overwrite_a=True, check_finite=False), gradient)
            except LinAlgError:
                self.damping *= 10
                continue
            moved = values.copy()
            moved[free] += self.scales[free] * change
            trial = with_parameters(self.system, moved)
            trial_run = self._simulate(trial)
            trial_error = self.segments.error(trial_run)
            gain = cost - min(trial_error / error, 1e6) ** 2 - decay @ (scaled + change) ** 2
            if gain > 0:
                expected = change @ ((least + self.damping / error**2) * change - gradient)
                self.damping *= 0.25 if gain > 0.6 * expected else 0.7 if gain > 0.25 * expected else 1.5
                self.system, self._run = trial, trial_run
                return trial_error
            self.damping *= 5
        return error

    def _simulate(self, system: LatentSystem) -> Run:
        self.work += simulation_work(system, self.segments)
        return self.segments.run(system)

    def _normal_equations(
        self, run: Run, residuals: np.ndarray, error: float, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """J'r, and an estimate of J'J, for residuals in units of `error` and parameters in their scales."""
        (steps, count, p), system = residuals.shape, self.system
        k = _seeds(len(free), count)
        width = system.order + p + len(system.W)
        chunk = max(1, _CHUNK // (steps * max((k + 1) * width, system.order * (system.order + p))))
        gradient, rows = np.zeros(len(free)), np.empty((count, k, len(free)))
        for first in range(0, count, chunk):
            which = slice(first, first + chunk)
            part = self.segments.part(which)
            shape = (steps, part.y.shape[1], k + 1, p)
            bits = np.frombuffer(self.generator.bytes(-(-int(np.prod(shape)) // 8)), np.uint8)
            seeds = np.unpackbits(bits, count=int(np.prod(shape))).reshape(shape) - np.float32(0.5)
            seeds *= 2 * part.scored[..., None].astype(np.float32)
            seeds[:, :, 0] = residuals[:, which]
            with np.errstate(all="ignore"):
                found = pulled_back(
                    system, part, run.regressors[:, which], part.y - run.outputs[:, which], seeds
                )
                found = found[..., free] * (self.scales[free] / error)
            gradient += found[:, 0].sum(0)
            rows[which] = found[:, 1:]
        sketch = rows.reshape(count * k, -1)
        with np.errstate(all="ignore"):
            return gradient, sketch.T @ sketch / k


def _seeds(size: int, count: int) -> int:
    """The rows of the sketch for each of `count` segments."""
    return max(2, -(-_ROWS_PER_PARAMETER * max(size, 40) // count))


def simulation_work(system: LatentSystem, segments: Segments) -> float:
    """The work of one run, as `Descent.work` counts it."""
    each = system.M.shape[1] * 8e-9 + (system.M.size + system.W.size) * 1e-10
    return len(segments.y) * (1.5e-5 if system.features else 6e-6) + segments.rows * each


def _independent(residuals: np.ndarray, count: float) -> float:
    """How many independent samples the residuals are worth, if they are a first-order autoregression."""
    correlation = np.clip((residuals[1:] * residuals[:-1]).sum() / count, 0.0, 1.0)
    return float(count * max((1 - correlation) / (1 + correlation), 1 / _LONGEST_CORRELATION))
