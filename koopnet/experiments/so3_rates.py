"""Piggott and Solo's study: the error of the estimated rate against the penalty, at several noise levels."""

import math
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import Tensor

from koopnet.errors import ConfigError
from koopnet.estimation import Rates, rates_from_attitude, rates_from_direction, simulate_attitude
from koopnet.estimation.direction import sweep
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.seeds import derive
from koopnet.geometry import quaternion
from koopnet.report.rates import error_against_gamma, one_path
from koopnet.report.tables import table

_MOST_STEPS = 10**6
_Vector = tuple[float, float, float]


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

    def check(self) -> None:
        if not max(self.modes, 4) <= (steps := self.duration / self.dt) <= _MOST_STEPS:
            raise ConfigError(
                f"duration / dt is {steps:.3g}, and must be from {max(self.modes, 4)} to {_MOST_STEPS:,}."
            )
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
        return {"log_gamma": sorted(self.log_gamma), "levels": levels}

    def _truth(self) -> tuple[np.ndarray, Tensor]:
        t = np.linspace(0, self.duration, round(self.duration / self.dt) + 1)
        wave = np.cos(2 * math.pi * self.periods * t / self.duration)
        return t, torch.from_numpy(np.array(self.mean) + np.outer(wave, self.amplitude))

    def _level(self, snr: float, folder: RunFolder) -> dict[str, Any]:
        """Every estimator on the same paths at one noise level."""
        (t, truth), name = self._truth(), f"{snr:g}dB"
        power, gammas = float(truth.square().sum(-1).mean()), 10 ** np.sort(self.log_gamma)
        sigma = (power / 10 ** (snr / 10)) ** 0.25
        start = quaternion.normalise(torch.tensor(self.direction, dtype=torch.float64))

        def draw(path: int) -> tuple[Tensor, Tensor]:
            q = simulate_attitude(t, truth, sigma, seed=derive(self.seed, f"{name} {path}"))
            return q, start @ quaternion.to_matrix(q)

        def error(omega: Tensor) -> Tensor:
            return (omega - truth).square().sum(-1).mean(-1) / power

        def covered(rates: Rates) -> Tensor:
            return ((rates.omega - truth).abs() < 2 * rates.std).double().mean()

        swept, errors, coverages, sigmas = [], [], [], []
        with folder.progress(f"Estimating at {snr:g} dB", self.paths) as update:
            for path in range(self.paths):
                q, y = draw(path)
                paper = rates_from_direction(t, y, modes=self.modes, order=1)
                automatic, whole = rates_from_direction(t, y), rates_from_attitude(t, q)
                swept.append(error(sweep(t, y, list(gammas / sigma**4), self.modes)))
                errors.append([float(error(rates.omega)) for rates in (paper, automatic, whole)])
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
        _, y = draw(int(torch.stack(swept)[:, best].median(0).indices))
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
