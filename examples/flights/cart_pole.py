"""Balance MuJoCo's cart-pole from positions alone: neither velocity is measured."""

import gymnasium
import numpy as np
from workflow import Plant, Task, main


class CartPole(Plant):
    name, dt, unit, lost = "cart-pole", 0.04, "mm", 950
    roles = "--state cart,pole --input force"
    limits, dither, dither_hold = (-3, 3), 0.2, 2
    tasks = (Task("balance", 12, 4),)

    def __init__(self, random, task):
        super().__init__(random, task)
        self.world, self.goal = gymnasium.make("InvertedPendulum-v5").unwrapped, 0.0
        self.world.set_state(random.uniform(-1, 1, 2) * [0.3, 0.08], np.zeros(2))

    def apply(self, u):
        self.world.do_simulation(u, self.world.frame_skip)

    def measure(self):
        return self.random.normal(self.world.data.qpos, 1e-3)

    def pilot(self, y, step):
        """State feedback, which unlike the learned controller is given the true velocities."""
        if self.task is None and step % 100 == 0:
            self.goal = self.random.uniform(-0.4, 0.4)
        speed, turning = self.world.data.qvel
        return np.array([0.4 * (y[0] - self.goal) + 0.5 * speed + 4 * y[1] + 0.7 * turning])

    def error(self, _step):
        cart, pole = self.world.data.qpos
        return 1000 * abs(cart) if abs(pole) < 0.8 else np.inf


if __name__ == "__main__":
    main(CartPole)
