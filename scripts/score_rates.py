"""Score the default of `rates_from_attitude` against gyros, on the public data under $KOOPNET_DATA.

The baselines differentiate the summed turns between samples, and share no code with koopnet's estimator.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import csd, savgol_filter
from scipy.spatial.transform import Rotation

from koopnet import KoopnetWarning
from koopnet.data import LogSettings, Samples, read_samples
from koopnet.estimation import rates_from_attitude

SETTINGS = {
    "broad": LogSettings(quaternion="opt_quat", rate="imu_gyr", state="movement"),
    "repoimu": LogSettings(time="Time", quaternion="Vicon:W,X,Y,Z", rate="Gyroscope:X,Y,Z"),
    "nanodrone/train": LogSettings(time="t", quaternion="qw,qx,qy,qz", rate="wx,wy,wz"),
    "innocube": LogSettings(time="Time", quaternion="q0,q1,q2,q3", rate="Rates:X,Y,Z"),
}
FILTERS = [(window, degree) for degree in (2, 3) for window in range(2 * degree - 1, 52, 2)]


class Score(NamedTuple):
    """RMS errors in rad/s, and the window and degree of the best Savitzky-Golay filter."""

    ours: float
    best: float
    chosen: tuple[int, int]
    differences: float
    lag: int


def summed_turns(q: np.ndarray) -> np.ndarray:
    rotations = Rotation.from_quat(q, scalar_first=True)
    return np.vstack([np.zeros(3), (rotations[:-1].inv() * rotations[1:]).as_rotvec().cumsum(0)])


def against_gyro(samples: Samples) -> Score:
    """On the same rows for all: in motion, and with an estimate from each.

    The gyro is shifted by the whole number of samples that suits central differences best.
    """
    t, q = samples.t, samples.values["attitude"]
    step, edges = np.median(np.diff(t)), np.flatnonzero(np.diff(np.r_[False, ~np.isnan(q[:, 0]), False]))
    runs = [(slice(a, b), summed_turns(q[a:b])) for a, b in edges.reshape(-1, 2) if b - a > max(FILTERS)[0]]

    def filtered(window: int, degree: int) -> np.ndarray:
        omega = np.full((len(t), 3), np.nan)
        for rows, angle in runs:
            omega[rows] = savgol_filter(angle, window, degree, deriv=1, delta=step, axis=0)
        return omega

    ours, differences = rates_from_attitude(t, q).omega, filtered(3, 2)
    scored = ~np.isnan(ours + differences)[:, 0] & (samples.values.get("state", np.ones((1, 1)))[:, 0] == 1)
    rows = 3 + np.flatnonzero(scored[3:-3])

    def error(omega: np.ndarray, lag: int) -> float:
        return float(np.sqrt(np.nanmean(np.sum((omega[rows] - samples.values["rate"][rows + lag]) ** 2, -1))))

    lag = min(range(-3, 4), key=lambda lag: error(differences, lag))
    best, chosen = min((error(filtered(*each), lag), each) for each in FILTERS)
    return Score(error(ours, lag), best, chosen, error(differences, lag), lag)


def gyro_gain(samples: Samples, hertz: float) -> tuple[float, float]:
    """The gyro's gain at one frequency, relative to the turns between samples, and their coherence."""
    step = np.median(np.diff(samples.t))
    turning, gyro = (
        np.diff(summed_turns(samples.values["attitude"]), axis=0) / step,
        samples.values["rate"][1:],
    )
    own, cross, other = (
        abs(csd(a, b, nperseg=round(1 / step), axis=0)[1][round(hertz)].sum())
        for a, b in ((turning, turning), (turning, gyro), (gyro, gyro))
    )
    return cross / own, cross**2 / (own * other)


def coarse_errors(samples: Samples, delay: float = 0.0) -> np.ndarray:
    """Those of koopnet and of central, forward and backward differences, where all have one: (4, rows).

    The logged rates are taken to be `delay` seconds old.
    """
    rows = np.diff(samples.t, append=np.inf) > 0
    t, angle = samples.t[rows], summed_turns(samples.values["attitude"][rows])
    slopes, none = np.diff(angle, axis=0) / np.diff(t)[:, None], np.full(3, np.nan)
    ours = rates_from_attitude(samples.t, samples.values["attitude"]).omega[rows]
    estimates = [ours, np.gradient(angle, t, axis=0), np.vstack([slopes, none]), np.vstack([none, slopes])]
    logged = np.stack([np.interp(t + delay, t, column) for column in samples.values["rate"][rows].T], -1)
    errors = np.linalg.norm(np.stack(estimates) - logged, axis=-1)
    return errors[:, ~np.isnan(errors).any(0)]


def recordings(root: Path, folder: str) -> list[Samples]:
    return read_samples(root / folder, SETTINGS[folder])


def lines(root: Path) -> Iterator[str]:
    for folders in (("broad", "repoimu"), ("nanodrone/train",)):
        yield "\n| RMS error (rad/s) | koopnet | Best filter (window, degree) | Ratio | Differences | Lag |"
        yield "|---" * 6 + "|"
        ratios = []
        for samples in (samples for folder in folders for samples in recordings(root, folder)):
            ours, best, chosen, differences, lag = against_gyro(samples)
            ratios.append(ours / best)
            cells = f"{ours:.3f} | {best:.3f} {chosen} | {ours / best:.2f} | {differences:.3f} | {lag}"
            yield f"| {samples.name} | {cells} |"
        yield f"| mean | | | {np.mean(ratios):.2f} | | |"
    yield "\n| Median error (mrad/s) | koopnet | Central differences | Forward | Backward |"
    yield "|---" * 5 + "|"
    passes = recordings(root, "innocube")
    errors = {samples.name: coarse_errors(samples) for samples in passes}
    errors["all"] = np.hstack(list(errors.values()))
    errors["all, if the logged rates are 0.5 s old"] = np.hstack([coarse_errors(s, 0.5) for s in passes])
    for name, each in errors.items():
        yield f"| {name} | " + " | ".join(f"{1000 * median:.2f}" for median in np.median(each, -1)) + " |"
    gain, coherence = gyro_gain(recordings(root, "repoimu")[0], 8)
    yield f"\nAt 8 Hz RepoIMU's gyro has a gain of {gain:.2f}, at a coherence of {coherence:.2f}."


if __name__ == "__main__":
    if not os.environ.get("KOOPNET_DATA"):
        sys.exit("Point KOOPNET_DATA at the public data. docs/data.md says where to get it.")
    warnings.simplefilter("ignore", KoopnetWarning)
    print(*lines(Path(os.environ["KOOPNET_DATA"])), sep="\n")
