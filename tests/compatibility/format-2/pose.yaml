format: 1
kind: pose
description: Table I and Figures 1 to 3 of Zinage and Bakolas, for their recipe and
  two that work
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
  start: {pose_position: 2.5, rate: 0.5, velocity: 0.5}
  amplitude: 1.0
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
table:
  seeds: 5
  orders: [0, 3, 5]
  scale: 3.0
  width: 3.0
  printed_steps: 500
  horizon: 40
  reached: 0.01
  gain:
    near: {pose_attitude: 1.0, pose_position: 1.0, rate: 0.5, velocity: 0.5}
    discount: 0.98
    training: {epochs: 3, batches: 25, batch_size: 24, learning_rate: 0.002, patience: 10,
      accelerator: cpu, horizon: 80, tail: 30.0, method: midpoint}
lqr: null
mpc: null
baselines: {}
trial:
  steps: 600
  starts: 100
  start: {pose_position: 2.0, rate: 0.3, velocity: 0.3}
  states: []
  tolerance: {pose_attitude: 0.001, pose_position: 0.001, rate: 0.001, velocity: 0.001}
  method: rk4
