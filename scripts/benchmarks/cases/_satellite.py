"""The satellite of `configs/attitude.yaml`, tumbling under random torques."""

import numpy as np

INERTIA, TORQUE, DT = np.array([0.010, 0.014, 0.018]), 0.001, 0.1


def satellite():
    from koopnet.systems import Attitude

    return Attitude(INERTIA, TORQUE)


def starts_and_torques(count: int, steps: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(seed)
    q = random.normal(size=(count, 4))
    x0 = np.c_[q / np.linalg.norm(q, axis=1, keepdims=True), random.uniform(-0.1, 0.1, (count, 3))]
    return x0, random.uniform(-TORQUE, TORQUE, (count, steps, 3))


def tumbles(count: int, steps: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    x0, u = starts_and_torques(count, steps, seed)
    return satellite().simulate(x0, u, DT, method="rk4"), u
