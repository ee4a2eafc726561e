format: 1
kind: compare
description: Koopman, NN and LTI models of a tumbling satellite, and MPC that stops
  it
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
system:
  type: attitude
  inertia: [0.01, 0.014, 0.018]
  torque_limit: 0.001
data:
  dt: 0.1
  steps: 100
  train: 500
  validation: 100
  test: 100
  start: {rate: 0.1}
  amplitude: null
  hold: 1
  method: null
  substeps: 1
models:
  linear-41:
    type: koopman
    delays: 0
    fit: {}
    debias: false
    training: null
    max_radius: null
    observables: {type: attitude-41}
  bilinear-41:
    type: koopman
    delays: 0
    fit: {}
    debias: false
    training: null
    max_radius: null
    bilinear: true
    observables: {type: attitude-41}
  bilinear-poly:
    type: koopman
    delays: 0
    fit: {}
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
        degree: 4
  bilinear-encoder:
    type: koopman
    delays: 0
    fit: {mode: once}
    debias: false
    training: {epochs: 6, batches: 40, batch_size: 48, learning_rate: 0.01, patience: 10,
      accelerator: cpu, horizon: 50, validation_horizon: null, mode: once, refit: true,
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
    hidden: [128, 128]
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
  detumble:
    type: linear-mpc
    model: linear-41
    training: null
    weights: {rate: 1.0}
    input_weights: 100.0
    input_limits: 0.001
    horizon: 20
trial:
  steps: 100
  starts: 100
  start: {}
  states: []
  tolerance: {rate: 0.001}
  method: null
