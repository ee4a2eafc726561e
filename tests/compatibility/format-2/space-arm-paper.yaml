format: 1
kind: multibody-pulses
description: Valverde and Tsiotras's four-body satellite under torque pulses, against
  a decoupled formulation
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
system: {type: multibody, robot: four-body}
pulses:
- {joint: waist, start: 2.0, end: 5.0, amplitude: 0.5}
- {joint: shoulder, start: 10.0, end: 12.0, amplitude: 0.5}
- {joint: elbow, start: 20.0, end: 22.0, amplitude: 0.5}
duration: 70.0
dt: 0.25
method: dopri8
tolerance: 1.0e-13
