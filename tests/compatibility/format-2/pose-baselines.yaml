format: 1
kind: pose
description: The MPC of pose-mpc on its bilinear Koopman model, on a neural network
  and on an LTI model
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
baselines:
  nn:
    type: nn
    delays: 0
    fit: {}
    debias: false
    training: {epochs: 25, batches: 150, batch_size: 256, learning_rate: 0.01, patience: 10,
      accelerator: cpu, horizon: 1, validation_horizon: null, mode: null, refit: false,
      robust: false, input_offset: 0.0}
    max_radius: null
    hidden: [128, 128]
  lti:
    type: lti
    delays: 0
    fit: {ridge: 0.0}
    debias: false
    training: null
    max_radius: null
trial:
  steps: 600
  starts: 10
  start: {pose_position: 2.0, rate: 0.3, velocity: 0.3}
  states: []
  tolerance: {pose_attitude: 0.001, pose_position: 0.001, rate: 0.001, velocity: 0.001}
  method: rk4
