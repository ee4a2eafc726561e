format: 1
kind: compare
description: A linear Koopman model trained through the MPC layer, on the closed-loop
  cost of slews
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
system:
  type: attitude
  inertia: [0.01, 0.014, 0.018]
  torque_limit: 0.001
data:
  dt: 0.5
  steps: 10
  train: 500
  validation: 100
  test: 100
  start: {attitude: 1.5, rate: 0.1}
  amplitude: null
  hold: 1
  method: rk4
  substeps: 1
models:
  encoder:
    type: koopman
    delays: 0
    fit: {ridge: 0.0001, mode: once}
    debias: false
    training: null
    max_radius: null
    observables:
      type: encoder
      size: 6
      hidden: [16]
horizon: null
examples: 0
controllers:
  slew:
    type: linear-mpc
    model: encoder
    training: {epochs: 5, batches: 8, batch_size: 32, learning_rate: 0.01, patience: 10,
      accelerator: cpu, horizon: 30, tail: 10.0, method: midpoint}
    weights: {attitude: 1.0, rate: 1.0}
    input_weights: 1000.0
    input_limits: 0.001
    horizon: 4
    terminal_steps: 0
  reference:
    type: mpc
    model: plant
    training: null
    weights: {attitude: 1.0, rate: 1.0}
    input_weights: 1000.0
    input_limits: 0.001
    horizon: 20
trial:
  steps: 80
  starts: 40
  start: {}
  states: []
  tolerance: {attitude: 0.01745}
  method: rk4
