"""Write the log of a small satellite that a PD law turns here and there, with noisy sensors and a dither."""

import sys

import numpy as np
from scipy.spatial.transform import Rotation

from koopnet.data import write_csv
from koopnet.systems import Attitude

DT, LIMIT, FLIGHTS, STEPS = 0.2, 0.001, 4, 500  # s, N m

satellite, random = Attitude([0.010, 0.014, 0.018]), np.random.default_rng(0)
x = np.hstack([Rotation.random(FLIGHTS, random).as_quat(scalar_first=True), np.zeros((FLIGHTS, 3))])
rows = []
for step in range(STEPS):
    if step % 125 == 0:
        goal = Rotation.random(FLIGHTS, random)
    if step % 3 == 0:
        dither = random.uniform(-0.3, 0.3, (FLIGHTS, 3)) * LIMIT
    attitude = Rotation.from_quat(x[:, :4], scalar_first=True)
    attitude, rate = (
        attitude * Rotation.from_rotvec(random.normal(0, 1e-4, (FLIGHTS, 3))),
        random.normal(x[:, 4:], 1e-4),
    )
    torque = np.clip(dither - 0.0008 * (goal.inv() * attitude).as_rotvec() - 0.006 * rate, -LIMIT, LIMIT)
    times = step * DT + 1000 * np.arange(FLIGHTS)  # the gaps tell the flights apart
    rows.append(np.column_stack([times.round(6), attitude.as_quat(scalar_first=True), rate, torque]))
    x = satellite.simulate(x, torque[:, None], DT, method="rk4")[:, -1]

file = sys.argv[1] if len(sys.argv) > 1 else "satellite.csv"
names = ["t", "qw", "qx", "qy", "qz", "wx", "wy", "wz", "tx", "ty", "tz"]
write_csv(file, names, list(np.stack(rows, 1).reshape(-1, len(names)).T))
print(f"Wrote {FLIGHTS} flights of {STEPS * DT:g} s to {file}.")
