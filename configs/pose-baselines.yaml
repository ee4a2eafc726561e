kind: pose
description: The MPC of pose-mpc on its bilinear Koopman model, on a neural network and on an LTI model
seed: 0

system:
  type: rigid-body
  mass: 1.0  # kg
  inertia: [[1.0, 0.1, 0.15], [0.1, 0.63, 0.05], [0.15, 0.05, 0.85]]  # kg m²

data:  # at any attitude
  dt: 0.05
  steps: 5
  train: 3000
  validation: 200
  test: 200
  start: {pose_position: 2.5, rate: 1.2, velocity: 1.2}
  amplitude: 3.0
  method: rk4

# The paper's cost and start. It lists the quaternion's scalar last.
weights: 5.0
input_weights: 1.0
manoeuvre:
  pose_attitude: [0.3320, 0.4618, 0.1917, 0.7999]
  pose_position: [2.0, 2.0, 1.0]
  rate: [-0.1, 0.2, 0.3]
  velocity: [0.1, -0.2, 0.3]

pd: {kp: 2.3, kd: 2.75}  # the best on the manoeuvre itself, in steps of 0.05

mpc:
  observables: {type: pose-powers, order: 2, scale: 3.0}
  horizon: 50  # the terminal cost holds only near the target, so plan most of the turn

baselines:
  nn:
    type: nn
    hidden: [128, 128]
    training: {horizon: 1, epochs: 25, batches: 150, batch_size: 256, learning_rate: 0.01}
  lti: {type: lti, fit: {ridge: 0.0}}

trial:
  steps: 600
  starts: 10
  start: {pose_position: 2.0, rate: 0.3, velocity: 0.3}
  tolerance: {pose_attitude: 1.0e-3, pose_position: 1.0e-3, rate: 1.0e-3, velocity: 1.0e-3}
  method: rk4
