format: 1
kind: compare
description: Large slews under torque and rate limits, by one MPC on each model and
  on the true plant
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
system:
  type: attitude
  inertia: [0.01, 0.014, 0.018]
  torque_limit: 0.001
data:
  dt: 0.1
  steps: 20
  train: 1500
  validation: 200
  test: 200
  start: {rate: 0.25}
  amplitude: null
  hold: 1
  method: null
  substeps: 1
models:
  bilinear:
    type: koopman
    delays: 0
    fit: {mode: relift}
    debias: false
    training: null
    max_radius: null
    bilinear: true
    observables:
      type: product
      factors:
      - type: polynomial
        of: [attitude]
        degree: 1
      - type: polynomial
        of: [rate]
        degree: 3
  encoder:
    type: koopman
    delays: 0
    fit: {mode: relift}
    debias: false
    training: {epochs: 4, batches: 40, batch_size: 96, learning_rate: 0.01, patience: 10,
      accelerator: cpu, horizon: 5, validation_horizon: null, mode: relift, refit: true,
      robust: false, input_offset: 0.0}
    max_radius: null
    bilinear: true
    observables:
      type: product
      factors:
      - type: polynomial
        of: [attitude]
        degree: 1
      - type: concat
        parts:
        - type: polynomial
          of: [rate]
          degree: 1
        - type: encoder
          of: [rate]
          size: 10
          hidden: [32, 32]
  nn:
    type: nn
    delays: 0
    fit: {}
    debias: false
    training: {epochs: 25, batches: 150, batch_size: 256, learning_rate: 0.01, patience: 10,
      accelerator: cpu, horizon: 1, validation_horizon: null, mode: null, refit: false,
      robust: false, input_offset: 0.0}
    max_radius: null
    hidden: [64, 64]
  lti:
    type: lti
    delays: 0
    fit: {ridge: 0.0}
    debias: false
    training: null
    max_radius: null
horizon: null
examples: 0
controllers:
  slew:
    type: mpc
    model: [bilinear, encoder, nn, lti, plant]
    training: null
    weights: {attitude: 1.0, rate: 1.0}
    input_weights: 1000.0
    input_limits: 0.001
    state_limits: {rate: 0.2}
    horizon: 20
    terminal_steps: 100
trial:
  steps: 600
  starts: 12
  start: {rate: 0.1}
  states:
  - attitude: [0.0, 0.6, 0.0, 0.8]
  - attitude: [0.0, 0.0, 0.0, -1.0]
  - attitude: [0.0, 1.0, 0.0, 0.0]
  - attitude: [-0.995, 0.0, 0.0999, 0.0]
  tolerance: {attitude: 0.0001745}
  method: rk4
