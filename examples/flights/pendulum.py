"""Swing up Gymnasium's pendulum, whose motor is too weak to lift it directly."""

import gymnasium
import numpy as np
from workflow import Plant, Task, main


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


class Pendulum(Plant):
    name, dt, unit, lost = "pendulum", 0.05, "deg", np.inf
    roles = "--angle angle --state rate --input torque"
    limits, flights, rows, dither = (-2, 2), 10, 400, 2.0
    tasks = (Task("swing-up", 12, 2),)

    def __init__(self, random, task):
        super().__init__(random, task)
        self.world = gymnasium.make("Pendulum-v1").unwrapped
        hanging = task is not None and random.uniform() < 0.25
        self.world.state = np.array([np.pi, 0]) if hanging else random.uniform(-1, 1, 2) * [np.pi, 1.5]

    def apply(self, u):
        self.world.step(u)

    def measure(self):
        angle, rate = self.world.state
        return self.random.normal([wrapped(angle), rate], [1e-3, 1e-2])

    def pilot(self, y, _step):
        """For the log, only a brake at high speed. For the task, energy shaping on the true parameters."""
        angle, rate = y
        if self.task is None:
            return np.array([-rate / 2 if abs(rate) > 6 else 0.0])
        lacking = 15 * (1 - np.cos(angle)) - rate**2 / 2
        return np.array([-10 * angle - 2 * rate if abs(angle) < 0.4 else lacking * np.copysign(1, rate)])

    def error(self, _step):
        return np.degrees(abs(wrapped(self.world.state[0])))


if __name__ == "__main__":
    main(Pendulum)
