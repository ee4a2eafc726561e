format: 1
kind: compare
description: Zhang's cubic satellite and 41 observables, with the paper's Table 1
  and Figures 4 to 6
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
system:
  type: attitude
  inertia: [0.011666666666666667, 0.011666666666666667, 0.011666666666666667]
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
  method: euler
  substeps: 1
models:
  linear-41:
    type: koopman
    delays: 0
    fit: {ridge: 0.0}
    debias: false
    training: null
    max_radius: null
    observables: {type: attitude-41}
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
examples: 3
controllers:
  detumble:
    type: linear-mpc
    model: linear-41
    training: null
    weights: {rate: 1.0}
    input_weights: 100.0
    input_limits: 0.001
    horizon: 20
    terminal_steps: 0
  detumble-lifted:
    type: linear-mpc
    model: linear-41
    training: null
    weights: {attitude: 0.0001, rate: 1.0}
    input_weights: 100.0
    input_limits: 0.001
    horizon: 20
    terminal_steps: 0
    lifted_weights: 0.0001
  detumble-uniform: {type: linear-mpc, model: linear-41, training: null, weights: 1.0,
    input_weights: 100.0, input_limits: 0.001, horizon: 20, terminal_steps: 0, lifted_weights: 1.0}
trial:
  steps: 100
  starts: 100
  start: {}
  states: []
  tolerance: {rate: 0.001}
  method: euler
