"""Hover RotorPy's Crazyflie, which has drag and motor lag, and fly a figure eight given positions alone."""

import numpy as np
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.vehicles import crazyflie_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation
from workflow import Plant, Task, main


def eight(t):
    """A figure eight, 1.2 m by 0.6 m, flown every 4 s. It grows smoothly from a point over the first 3 s."""
    grown = np.polyval([6, -15, 10, 0, 0, 0], np.minimum(t / 3, 1))
    return grown[:, None] * [0.6, 0.3, 0.2] * np.sin(np.outer(t, [1, 2, 1]) * np.pi / 2)


class Crazyflie(Plant):
    name, dt, unit, lost = "crazyflie", 0.01, "mm", 3000
    roles = (
        "--position x,y,z --quaternion qw,qx,qy,qz --velocity vx,vy,vz --rate wx,wy,wz --input m1,m2,m3,m4"
    )
    limits, rows, dither, dither_hold = (0, 2500), 3000, 60.0, 5
    tasks = (Task("hover", 5, 1), Task("figure eight", 8, 5, path=eight))
    airframe = crazyflie_params.quad_params

    def __init__(self, random, task):
        super().__init__(random, task)
        offset = random.normal(size=3)
        offset *= 0.5 / np.linalg.norm(offset) if task and not task.path else 0
        hover = np.sqrt(9.81 * self.airframe["mass"] / (4 * self.airframe["k_eta"]))
        self.state = {name: np.zeros(3) for name in ("v", "w", "wind")}
        self.state |= {"x": offset, "q": Rotation.identity().as_quat(), "rotor_speeds": np.full(4, hover)}
        self.vehicle, self.autopilot = Multirotor(self.airframe, self.state), SE3Control(self.airframe)
        self.frequencies, self.sizes = random.uniform(0.5, 2.5, (4, 3)), random.uniform(0.1, 0.35, (4, 3))

    def course(self, t):
        """Position and heading (k, 4) at times (k,): the task's, or for the log a sum of slow waves."""
        if self.task is None:
            return 2 * (self.sizes * np.sin(t[:, None, None] * self.frequencies / 2) ** 2).sum(-1)
        return np.pad(self.task.path(t) if self.task.path else np.zeros((len(t), 3)), [(0, 0), (0, 1)])

    def apply(self, u):
        self.state = self.vehicle.step(self.state, {"cmd_motor_speeds": u}, self.dt)

    def measure(self):
        noisy, state = self.random.normal, self.state
        attitude = Rotation.from_quat(state["q"]) * Rotation.from_rotvec(noisy(0, 2e-3, 3))
        q = attitude.as_quat(scalar_first=True)
        return np.concatenate([noisy(state["x"], 1e-3), q, noisy(state["v"], 5e-3), noisy(state["w"], 1e-2)])

    def pilot(self, y, step):
        """RotorPy's geometric controller. It knows the true airframe, and the course's acceleration."""
        before, now, after = self.course((step + np.arange(-1, 2)) * self.dt)
        speed, acceleration = (after - before) / (2 * self.dt), (after - 2 * now + before) / self.dt**2
        wanted = dict.fromkeys(("x_dddot", "x_ddddot"), np.zeros(3)) | {"yaw_dot": 0, "yaw_ddot": 0}
        wanted |= {"x": now[:3], "x_dot": speed[:3], "x_ddot": acceleration[:3], "yaw": now[3] / 2}
        seen = {"x": y[:3], "q": y[[4, 5, 6, 3]], "v": y[7:10], "w": y[10:]}
        return self.autopilot.update(step * self.dt, seen, wanted)["cmd_motor_speeds"]

    def error(self, step):
        return 1000 * np.linalg.norm(self.state["x"] - self.course(np.array([step * self.dt]))[0, :3])


if __name__ == "__main__":
    main(Crazyflie)
