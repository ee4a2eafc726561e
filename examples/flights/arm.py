"""Bring MuJoCo's two-link Reacher arm to a pose, from any angle of its shoulder."""

import gymnasium
import numpy as np
from pendulum import wrapped
from workflow import Plant, Task, main

POSE = np.array([1.0, -1.2])


class Arm(Plant):
    name, dt, unit, lost = "arm", 0.02, "deg", np.inf
    roles = "--angle shoulder,elbow --state shoulder_rate,elbow_rate --input u1,u2"
    limits, dither = (-0.2, 0.2), 0.04
    tasks = (Task("reach", 5, 1, "--target shoulder={} elbow={}".format(*POSE)),)

    def __init__(self, random, task):
        super().__init__(random, task)
        self.world, self.goal = gymnasium.make("Reacher-v5").unwrapped, POSE
        self.world.set_state(np.append(self._any_pose(), [0, 0]), np.zeros(4))

    def _any_pose(self):
        return self.random.uniform(-1, 1, 2) * [np.pi, 1.8]

    def apply(self, u):
        self.world.do_simulation(u, self.world.frame_skip)

    def measure(self):
        angles, rates = self.world.data.qpos[:2], self.world.data.qvel[:2]
        return np.append(wrapped(self.random.normal(angles, 1e-3)), self.random.normal(rates, 1e-2))

    def pilot(self, y, step):
        """A PD law on each joint."""
        if self.task is None and step % 100 == 0:
            self.goal = self._any_pose()
        return 0.1 * np.array([wrapped(self.goal[0] - y[0]), self.goal[1] - y[1]]) - 0.035 * y[2:]

    def error(self, _step):
        return np.degrees(np.linalg.norm(wrapped(self.world.data.qpos[:2] - POSE)))


if __name__ == "__main__":
    main(Arm)
