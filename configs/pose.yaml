kind: pose
description: Table I and Figures 1 to 3 of Zinage and Bakolas, for their recipe and two that work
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
  start: {pose_position: 2.5, rate: 0.5, velocity: 0.5}
  amplitude: 1.0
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

table:
  seeds: 5
  orders: [0, 3, 5]  # the paper's N
  scale: 3.0  # of the velocities in the powers
  width: 3.0  # of the Gaussians
  printed_steps: 500  # the one trajectory of the paper's recipe
  horizon: 40  # of the state-dependent gain
  gain:  # the trained one
    near: {pose_attitude: 1.0, pose_position: 1.0, rate: 0.5, velocity: 0.5}
    discount: 0.98
    training: {horizon: 80, tail: 30, method: midpoint, epochs: 3, batches: 25, batch_size: 24, learning_rate: 0.002}

trial:
  steps: 600
  starts: 100
  start: {pose_position: 2.0, rate: 0.3, velocity: 0.3}
  tolerance: {pose_attitude: 1.0e-3, pose_position: 1.0e-3, rate: 1.0e-3, velocity: 1.0e-3}
  method: rk4
