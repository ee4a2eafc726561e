"""Piggott and Solo's study: the error of the estimated rate against the penalty, at several noise levels."""

import math
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from koopnet._settings import Settings
from koopnet.errors import ConfigError
from koopnet.estimation import Rates, rates_from_attitude, rates_from_direction, simulate_attitude
from koopnet.estimation.direction import sweep
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.seeds import derive
from koopnet.geometry import quaternion
from koopnet.report.rates import error_against_gamma, error_against_size, one_path
from koopnet.report.tables import table

_MOST_STEPS = 10**6
_Vector = tuple[float, float, float]


class SensitivitySettings(Settings):
    """The error against the number of modes and against the rate's frequency, each at its best γ.

    Attributes:
        modes: The numbers of cosines to try, at the study's `periods`.
        periods: The values of ρ to try, with the study's `modes`.
        paths: How many paths each error is a mean over.
    """

    modes: list[Annotated[int, Field(ge=1, le=1000)]] = Field(min_length=1)
    periods: list[PositiveFloat] = Field(min_length=1)
    paths: PositiveInt = 20


class So3Rates(Experiment):
    """`kind: so3-rates`. The true rate is mean + amplitude cos(2π periods t / duration).

    Attributes:
        mean: In rad/s.
        amplitude: In rad/s.
        periods: The paper's ρ.
        direction: The observed direction at the start.
        duration: In seconds.
        dt: The step of the simulation and of the samples.
        paths: How many paths each error is a mean over.
        modes: The number of cosines in the paper's estimator.
        snr: Signal-to-noise ratios in dB: 10 log10 of the mean of |ω|² over σ⁴.
        log_gamma: The values of log10 γ to try, where γ = α σ⁴.
        sensitivity: The further study that the paper proposes, if wanted.
    """

    mean: _Vector
    amplitude: _Vector
    periods: float = 1.0
    direction: _Vector = (0.0, 0.0, 1.0)
    duration: PositiveFloat = 1.0
    dt: PositiveFloat = 1e-4
    paths: PositiveInt = 100
    modes: int = Field(25, ge=1, le=1000)
    snr: list[Annotated[float, Field(ge=-100, le=200)]] = Field(min_length=1)
    log_gamma: list[Annotated[float, Field(ge=-30, le=30)]] = Field(min_length=1)
    sensitivity: SensitivitySettings | None = None

    def check(self) -> None:
        least = max(4, self.modes, *(self.sensitivity.modes if self.sensitivity else ()))
        if not least <= (steps := self.duration / self.dt) <= _MOST_STEPS:
            raise ConfigError(f"duration / dt is {steps:.3g}, and must be from {least} to {_MOST_STEPS:,}.")
        if not any(self.direction) or not self._truth()[1].any():
            raise ConfigError("Neither the direction nor the rate may be zero throughout.")
        if len(set(self.snr)) < len(self.snr):
            raise ConfigError(f"snr lists a level twice: {self.snr}.")

    def run(self, folder: RunFolder) -> dict[str, Any]:
        levels = {f"{snr:g}dB": self._level(snr, folder) for snr in self.snr}
        curves = {
            name: (level["rmise"]["gammas"], level["rmise"]["automatic"]) for name, level in levels.items()
        }
        folder.figure("rmise", error_against_gamma(sorted(self.log_gamma), curves))
        header = ["SNR", "σ", "σ found", "best γ", "at it", "auto α", "all auto", "attitude"]
        rows = [
            [name, level["sigma"], level["estimated_sigma"], level["best_gamma"]]
            + [level["rmise"][key] for key in ("best_gamma", "automatic_alpha", "automatic", "attitude")]
            for name, level in levels.items()
        ]
        folder.console.print(
            table(
                f"RMISE of the rate from one direction, and from the attitude, over {self.paths} paths",
                header,
                rows,
            )
        )
        if self.sensitivity:
            for snr, level in zip(self.snr, levels.values(), strict=True):
                level |= self._sensitivity(self.sensitivity, snr, folder)
            folder.figure("sensitivity", error_against_size(levels))
            for key in ("against_modes", "against_periods"):
                rows = [[name, *level[key].values()] for name, level in levels.items()]
                header = ["SNR", *next(iter(levels.values()))[key]]
                folder.console.print(table(f"RMISE at the best γ, {key.replace('_', ' ')}", header, rows))
        return {"log_gamma": sorted(self.log_gamma), "levels": levels}

    def _sensitivity(self, settings: SensitivitySettings, snr: float, folder: RunFolder) -> dict[str, Any]:
        """The RMISE by number of modes and of periods, the latter also with automatic settings."""
        name, by_modes, by_periods, automatic = f"{snr:g}dB", {}, {}, {}
        with folder.progress(f"Varying the modes and the frequency at {snr:g} dB"):
            for periods in sorted({self.periods, *settings.periods}):
                study = self.model_copy(update={"periods": periods})
                (t, truth), sigma = study._truth(), study._sigma(snr)
                paths = [study._path(snr, path)[1] for path in range(settings.paths)]
                alphas = list(10 ** np.array(self.log_gamma) / sigma**4)
                best = {
                    modes: float(np.mean([_rmise(sweep(t, y, alphas, modes), truth) for y in paths], 0).min())
                    for modes in {self.modes, *(settings.modes if periods == self.periods else ())}
                }
                if periods == self.periods:
                    by_modes = {str(modes): best[modes] for modes in sorted(settings.modes)}
                if periods in settings.periods:
                    by_periods[f"{periods:g}"] = best[self.modes]
                    estimates = rates_from_direction(t, torch.stack(paths)).omega
                    automatic[f"{periods:g}"] = float(_rmise(estimates, truth).mean())
        for modes, value in by_modes.items():
            folder.board(name).scalar("rmise_against_modes", value, int(modes))
        for key, value in by_periods.items():
            folder.board(name).scalar("rmise_against_half_periods", value, round(2 * float(key)))
        return {
            "against_modes": by_modes,
            "against_periods": by_periods,
            "automatic_against_periods": automatic,
        }

    def _sigma(self, snr: float) -> float:
        return (float(self._truth()[1].square().sum(-1).mean()) / 10 ** (snr / 10)) ** 0.25

    def _path(self, snr: float, number: int) -> tuple[Tensor, Tensor]:
        """The attitudes (N, 4) of one path, and the direction (N, 3) that is observed."""
        q = simulate_attitude(*self._truth(), self._sigma(snr), seed=derive(self.seed, f"{snr:g}dB {number}"))
        start = quaternion.normalise(torch.tensor(self.direction, dtype=torch.float64))
        return q, start @ quaternion.to_matrix(q)

    def _truth(self) -> tuple[np.ndarray, Tensor]:
        t = np.linspace(0, self.duration, round(self.duration / self.dt) + 1)
        wave = np.cos(2 * math.pi * self.periods * t / self.duration)
        return t, torch.from_numpy(np.array(self.mean) + np.outer(wave, self.amplitude))

    def _level(self, snr: float, folder: RunFolder) -> dict[str, Any]:
        """Every estimator on the same paths at one noise level."""
        (t, truth), name = self._truth(), f"{snr:g}dB"
        sigma, gammas = self._sigma(snr), 10 ** np.sort(self.log_gamma)

        def covered(rates: Rates) -> Tensor:
            return ((rates.omega - truth).abs() < 2 * rates.std).double().mean()

        swept, errors, coverages, sigmas = [], [], [], []
        with folder.progress(f"Estimating at {snr:g} dB", self.paths) as update:
            for path in range(self.paths):
                q, y = self._path(snr, path)
                paper = rates_from_direction(t, y, modes=self.modes, order=1)
                automatic, whole = rates_from_direction(t, y), rates_from_attitude(t, q)
                swept.append(_rmise(sweep(t, y, list(gammas / sigma**4), self.modes), truth))
                errors.append([float(_rmise(rates.omega, truth)) for rates in (paper, automatic, whole)])
                coverages.append([float(covered(rates)) for rates in (automatic, whole)])
                sigmas.append(float(automatic.sigma))
                update(path + 1, f"path {path + 1}")

        curve = torch.stack(swept).mean(0)
        best = int(curve.argmin())
        rmise = dict(
            zip(("automatic_alpha", "automatic", "attitude"), np.mean(errors, 0).tolist(), strict=True)
        )
        rmise["best_gamma"] = float(curve[best])
        board = folder.board(name)
        for gamma, value in zip(gammas, curve.tolist(), strict=True):
            board.scalar("rmise_against_gamma_in_db", value, round(10 * math.log10(gamma)))
        board.hyperparameters({"snr": snr, "modes": self.modes}, {f"rmise/{k}": v for k, v in rmise.items()})
        _, y = self._path(snr, int(torch.stack(swept)[:, best].median(0).indices))
        shown, example = sweep(t, y, [gammas[best] / sigma**4], self.modes)[0], rates_from_direction(t, y)
        title = f"The path of median error at {snr:g} dB, where the best γ is {gammas[best]:.2g}"
        series = (values.numpy() for values in (truth, shown, example.omega, example.std))
        folder.figure(f"path-{name}", one_path(title, t, *series), board=name, tag="path")
        return {
            "sigma": sigma,
            "estimated_sigma": float(np.mean(sigmas)),
            "best_gamma": float(gammas[best]),
            "rmise": {**rmise, "gammas": curve.tolist()},
            "coverage": dict(zip(("automatic", "attitude"), np.mean(coverages, 0).tolist(), strict=True)),
        }


def _rmise(omega: Tensor, truth: Tensor) -> Tensor:
    """The relative mean integrated squared error (...) of estimates (..., N, 3)."""
    return (omega - truth).square().sum(-1).mean(-1) / truth.square().sum(-1).mean()
