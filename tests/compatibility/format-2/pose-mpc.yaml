format: 1
kind: pose
description: Pose control by MPC on a bilinear model of the power observables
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
lqr: null
mpc:
  observables: {type: pose-powers, order: 2, scale: 3.0}
  horizon: 50
  iterations: 1
baselines: {}
trial:
  steps: 600
  starts: 30
  start: {pose_position: 2.0, rate: 0.3, velocity: 0.3}
  states: []
  tolerance: {pose_attitude: 0.001, pose_position: 0.001, rate: 0.001, velocity: 0.001}
  method: rk4
