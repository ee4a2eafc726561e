kind: multibody-pulses
description: Valverde and Tsiotras's four-body satellite under torque pulses, against a decoupled formulation

# The paper's masses and inertias. The geometry is ours: see docs/multibody.md.
system: {type: multibody, robot: four-body}

# amplitude × sin(t - start) N m, between two times in seconds.
pulses:
  - {joint: waist, start: 2, end: 5, amplitude: 0.5}
  - {joint: shoulder, start: 10, end: 12, amplitude: 0.5}
  - {joint: elbow, start: 20, end: 22, amplitude: 0.5}

duration: 70
dt: 0.25  # between samples
method: dopri8
tolerance: 1.0e-13
