format: 1
kind: pose
description: A constant gain for pose control, trained through its Riccati equation
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
system:
  type: rigid-body
  mass: 1.0
  inertia:
  - [1.0, 0.1, 0.15]
  - [0.1, 0.63, 0.05]
  - [0.15, 0.05, 0.85]
data:
  dt: 0.05
  steps: 5
  train: 3000
  validation: 200
  test: 200
  start: {pose_position: 2.5, rate: 1.2, velocity: 1.2}
  amplitude: 3.0
  hold: 1
  method: rk4
  substeps: 1
weights: 5.0
input_weights: 1.0
manoeuvre:
  pose_attitude: [0.332, 0.4618, 0.1917, 0.7999]
  pose_position: [2.0, 2.0, 1.0]
  rate: [-0.1, 0.2, 0.3]
  velocity: [0.1, -0.2, 0.3]
pd: {kp: 2.3, kd: 2.75}
table: null
lqr:
  near: {pose_attitude: 1.0, pose_position: 1.0, rate: 0.5, velocity: 0.5}
  discount: 0.98
  training: {epochs: 6, batches: 25, batch_size: 96, learning_rate: 0.003, patience: 10,
    accelerator: cpu, horizon: 100, tail: 30.0, method: midpoint}
  observables:
    type: concat
    parts:
    - {type: pose-powers, order: 1, scale: 3.0}
    - type: product
      factors:
      - {type: body-position}
      - type: polynomial
        of: [rate]
        degree: 1
    - type: product
      factors:
      - type: state
        of: [qw]
      - type: state
        of: [qx, qy, qz]
mpc: null
baselines: {}
trial:
  steps: 600
  starts: 100
  start: {pose_position: 2.0, rate: 0.3, velocity: 0.3}
  states: []
  tolerance: {pose_attitude: 0.001, pose_position: 0.001, rate: 0.001, velocity: 0.001}
  method: rk4
