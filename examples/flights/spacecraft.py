"""Slew a Basilisk spacecraft from any attitude, on four reaction wheels with friction."""

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.simulation.reactionWheelStateEffector import ReactionWheelStateEffector
from Basilisk.simulation.spacecraft import Spacecraft as Hub
from Basilisk.utilities.simIncludeRW import rwFactory
from Basilisk.utilities.SimulationBaseClass import SimBaseClass
from scipy.spatial.transform import Rotation
from workflow import Plant, Task, main

INERTIA = [[80.0, -3.0, 2.0], [-3.0, 95.0, 4.0], [2.0, 4.0, 60.0]]  # kg m²
SPIN_AXES = Rotation.from_euler("z", [[45], [135], [225], [315]], degrees=True).apply([0.8, 0, 0.6])
STEP_NS = 500_000_000
AROUND_CONE = Task("slew around a cone", 250, 50, "--keep-out axis=0,0,1 direction=1,0,0 degrees=30")


def clearance(attitude):
    """The degrees by which the body's z axis stays outside the keep-out cone."""
    return np.degrees(np.arccos(attitude.apply([0, 0, 1])[..., 0])) - 30


def behind_cone(random):
    """An attitude clear of the cone, from which the short way to the target passes deep through it."""
    while True:
        start = Rotation.random(random_state=random)
        way = clearance(Rotation.from_rotvec(np.outer(np.linspace(1, 0, 40), start.as_rotvec())))
        if way[0] > 5 and way.min() < -10:
            return start


class Spacecraft(Plant):
    name, dt, unit, lost = "spacecraft", STEP_NS / 1e9, "deg", 360
    roles = "--quaternion qw,qx,qy,qz --rate wx,wy,wz --state s1,s2,s3,s4 --input u1,u2,u3,u4"
    limits, rows, dither = (-0.2, 0.2), 1200, 0.05
    tasks = (
        Task("slew", 250, 50),
        Task("slew with no gyro", 250, 50, "--measured attitude,state", [0, 1, 2, 3, 7, 8, 9, 10]),
        AROUND_CONE,
    )

    def __init__(self, random, task):
        super().__init__(random, task)
        self.goal, self.clock = Rotation.identity(), 0
        self.hub, self.wheels, self.catalogue = Hub(), ReactionWheelStateEffector(), rwFactory()
        self.hub.hub.mHub, self.hub.hub.IHubPntBc_B = 180.0, INERTIA
        start = behind_cone(random) if task is AROUND_CONE else Rotation.random(random_state=random)
        self.hub.hub.sigma_BNInit = start.as_mrp().tolist()
        self.hub.hub.omega_BN_BInit = (random.uniform(-0.01, 0.01, 3) * (task is not AROUND_CONE)).tolist()
        for axis, rpm in zip(SPIN_AXES.tolist(), random.uniform(-950, 950, 4).tolist(), strict=True):
            self.catalogue.create("Honeywell_HR16", axis, Omega=rpm, maxMomentum=50.0, useRWfriction=True)
        self.catalogue.addToSpacecraft("array", self.wheels, self.hub)
        self.torques = messaging.ArrayMotorTorqueMsg()
        self.wheels.rwMotorCmdInMsg.subscribeTo(self.torques)
        self.simulation = SimBaseClass()
        process = self.simulation.CreateNewProcess("dynamics")
        process.addTask(self.simulation.CreateNewTask("integrate", STEP_NS // 5))
        for model in (self.hub, self.wheels):
            self.simulation.AddModelToTask("integrate", model)
        self.simulation.InitializeSimulation()
        self._run()

    def _run(self):
        self.simulation.ConfigureStopTime(self.clock)
        self.simulation.ExecuteSimulation()
        hub = self.hub.scStateOutMsg.read()
        self.attitude, self.rate = Rotation.from_mrp(hub.sigma_BN), np.array(hub.omega_BN_B)

    def apply(self, u):
        self.torques.write(messaging.ArrayMotorTorqueMsgPayload(motorTorque=u.tolist()), self.clock)
        self.wheels.UpdateState(self.clock)  # the wheels read their command now, not a task step later
        self.clock += STEP_NS
        self._run()

    def measure(self):
        seen = self.attitude * Rotation.from_rotvec(self.random.normal(0, 5e-5, 3))
        speeds = self.random.normal(self.wheels.rwSpeedOutMsg.read().wheelSpeeds[:4], 0.05)
        return np.concatenate([seen.as_quat(scalar_first=True), self.random.normal(self.rate, 2e-5), speeds])

    def pilot(self, y, step):
        """A PD law, whose torque is scaled down until the wheels can give it."""
        if self.task is None and step % 300 == 0:
            self.goal = Rotation.random(random_state=self.random)
        turn = (self.goal.inv() * Rotation.from_quat(y[:4], scalar_first=True)).as_rotvec()
        u = np.linalg.lstsq(SPIN_AXES.T, turn + 12 * y[4:7])[0]
        return u * min(1, self.limits[1] / abs(u).max())

    def error(self, _step):
        entered = self.task is AROUND_CONE and clearance(self.attitude) < -0.1
        return np.inf if entered else np.degrees(self.attitude.magnitude())


if __name__ == "__main__":
    main(Spacecraft)
