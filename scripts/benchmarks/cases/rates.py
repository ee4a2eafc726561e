"""Rates from noisy attitudes with nothing tuned: how time and memory grow, and a filter for scale."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from harness import Growth, Row, measure
from scipy.signal import savgol_filter
from scipy.spatial.transform import Rotation

from koopnet.estimation import rates_from_attitude, simulate_attitude

DT = 0.01


def savitzky_golay(q: np.ndarray, windows: tuple[int, ...]) -> list[np.ndarray]:
    rotations = Rotation.from_quat(q, scalar_first=True)
    angle = np.vstack([np.zeros(3), (rotations[:-1].inv() * rotations[1:]).as_rotvec().cumsum(0)])
    return [savgol_filter(angle, window, 3, deriv=1, delta=DT, axis=0) for window in windows]


def rows() -> Iterator[Row | Growth]:
    t = DT * np.arange(1_000_000)
    omega = np.sin(t[:, None] * [1.3, 2.1, 0.6] + [1, 0, 2])
    q = simulate_attitude(t, omega, 0.0) + np.random.default_rng(0).normal(0, 5e-4, (len(t), 4))
    whole, tenth = partial(rates_from_attitude, t, q), partial(rates_from_attitude, t[:100_000], q[:100_000])
    small = measure(tenth, memory=True)
    yield Growth(
        "Rates from 100,000 attitudes", "samples", small, measure(whole, 0, 2, warmup=0, memory=True)
    )

    def error(estimate: np.ndarray) -> float:
        return float(np.sqrt(np.mean((estimate - omega[:100_000]) ** 2) * 3))

    windows = tuple(range(31, 132, 10))
    best, window = min(zip(map(error, savitzky_golay(q[:100_000], windows)), windows, strict=True))
    peer, ours = measure(partial(savitzky_golay, q[:100_000], (window,))), error(tenth().omega)
    accuracy = f"RMS error {ours:.4f} rad/s; SciPy {best:.4f}, given the best window"
    yield Row(
        "Rates from 100,000 attitudes", small, {"SciPy Savitzky-Golay": peer}, None, accuracy, ours <= best
    )
