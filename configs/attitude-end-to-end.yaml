kind: compare
description: A linear Koopman model trained through the MPC layer, on the closed-loop cost of slews
seed: 0

system:
  type: attitude
  inertia: [0.010, 0.014, 0.018]  # kg m²
  torque_limit: 0.001  # N m

data:
  dt: 0.5
  steps: 10
  train: 500
  validation: 100
  test: 100
  start: {attitude: 1.5, rate: 0.1}  # rad and rad/s
  method: rk4

models:
  encoder:
    type: koopman
    observables: {type: encoder, size: 6, hidden: [16]}
    fit: {ridge: 1.0e-4, mode: once}

controllers:
  # Four steps are too few to see the braking that a slew needs. Training changes the model to make up for that.
  slew:
    type: linear-mpc
    model: encoder
    weights: {attitude: 1.0, rate: 1.0}
    input_weights: 1000.0
    input_limits: 0.001
    horizon: 4
    terminal_steps: 0
    training: {horizon: 30, tail: 10, method: midpoint, epochs: 5, batches: 8, batch_size: 32, learning_rate: 0.01}

  # The reference knows the plant's equations, and plans five times as far ahead.
  reference:
    type: mpc
    model: plant
    weights: {attitude: 1.0, rate: 1.0}
    input_weights: 1000.0
    input_limits: 0.001
    horizon: 20

trial:
  steps: 80
  starts: 40
  tolerance: {attitude: 0.01745}  # rad: 1°
  method: rk4
