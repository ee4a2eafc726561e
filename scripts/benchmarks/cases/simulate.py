"""Simulating 500 satellites for 100 steps, against SciPy's `solve_ivp`.

The torque jumps at every step, so each solver is started anew there, with a first step of the whole length.
RK45 then takes one step each time. The only cheaper method, RK23, misses the tolerance in one step.
"""

from collections.abc import Callable, Iterator

import numpy as np
from cases._satellite import DT, INERTIA, satellite, starts_and_torques
from harness import Growth, Row, Timing, measure
from scipy.integrate import solve_ivp

TOLERANCE = 1e-9
A, B, C = INERTIA.tolist()


def field(state, torque):
    """Euler's equations, on floats or on rows of a batch."""
    (w, x, y, z, p, q, r), (tx, ty, tz) = state, torque
    return [
        (-x * p - y * q - z * r) / 2,
        (w * p + y * r - z * q) / 2,
        (w * q + z * p - x * r) / 2,
        (w * r + x * q - y * p) / 2,
        ((B - C) * q * r + tx) / A,
        ((C - A) * r * p + ty) / B,
        ((A - B) * p * q + tz) / C,
    ]


def integrate(rate: Callable, start: np.ndarray, torques, **options) -> np.ndarray:
    for torque in torques:
        start = solve_ivp(rate, (0, DT), start, args=(torque,), first_step=DT, **options).y[:, -1]
    return start


def one_by_one(x0: np.ndarray, u: np.ndarray) -> np.ndarray:
    def rate(_, state, torque):
        return field(state.tolist(), torque)

    return np.array([integrate(rate, start, torques.tolist()) for start, torques in zip(x0, u, strict=True)])


def stacked(x0: np.ndarray, u: np.ndarray, **options) -> np.ndarray:
    def rate(_, state, torque):
        return np.concatenate(field(state.reshape(7, -1), torque))

    return integrate(rate, x0.T.ravel(), u.transpose(1, 2, 0).copy(), **options).reshape(7, -1).T


def rows() -> Iterator[Row | Growth]:
    plant, (x0, u) = satellite(), starts_and_torques(500, 100)
    exact = stacked(x0, u, method="DOP853", rtol=1e-13, atol=1e-15)

    def timed(simulate: Callable[[], np.ndarray], **options) -> tuple[Timing, float]:
        ends = []
        timing = measure(lambda: ends.append(simulate().copy()), **options)
        return timing, float(np.abs(ends[0] - exact).max())

    single = timed(lambda: one_by_one(x0, u), seconds=0, least=1, warmup=0)
    together = timed(lambda: stacked(x0, u), seconds=0.5)
    fixed = timed(lambda: plant.simulate(x0, u, DT, method="rk4")[:, -1], least=100, memory=True)
    adaptive = timed(lambda: plant.simulate(x0, u, DT)[:, -1])
    for work, (ours, error), name, (peer, theirs) in (
        ("Simulating 500 × 100 attitude steps, rk4", fixed, "solve_ivp, one by one", single),
        ("The same, by the default adaptive method", adaptive, "solve_ivp, one by one", single),
        (
            "The same, rk4, against the batch written by hand as one ODE",
            fixed,
            "solve_ivp, stacked",
            together,
        ),
    ):
        accuracy = f"largest final error {error:.0e}; solve_ivp {theirs:.0e}; allowed {TOLERANCE:.0e}"
        yield Row(work, ours, {name: peer}, 60, accuracy, max(error, theirs) <= TOLERANCE)

    for grown, count, steps in (("horizon", 500, 1000), ("batch", 5000, 100)):
        large = starts_and_torques(count, steps)
        timing = measure(lambda: plant.simulate(*large, DT, method="rk4"), 0, 1, 0, True)  # noqa: B023
        yield Growth("Simulating 500 × 100 attitude steps, rk4", grown, fixed[0], timing)
