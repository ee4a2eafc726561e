kind: compare
description: Koopman, NN and LTI models of a tumbling satellite, and MPC that stops it
seed: 0

system:
  type: attitude
  inertia: [0.010, 0.014, 0.018]  # kg m²
  torque_limit: 0.001  # N m

data:
  dt: 0.1
  steps: 100
  train: 500
  validation: 100
  test: 100
  start: {rate: 0.1}  # rad/s; attitudes are uniform, and so are torques within their limit

models:
  # The paper's dictionary and model.
  linear-41:
    type: koopman
    observables: {type: attitude-41}

  # Torque enters q ⊗ ω multiplied by q, which only a bilinear model expresses.
  bilinear-41:
    type: koopman
    bilinear: true
    observables: {type: attitude-41}

  # (1, q) ⊗ monomials of ω. The derivative of each is in the span, but for the highest degree.
  bilinear-poly:
    type: koopman
    bilinear: true
    observables:
      type: product
      factors:
        - {type: polynomial, of: [attitude], degree: 1}
        - {type: polynomial, of: [rate], degree: 4}

  # The same shape at half the size, with learned functions of ω in place of its higher monomials.
  bilinear-encoder:
    type: koopman
    bilinear: true
    observables:
      type: product
      factors:
        - {type: polynomial, of: [attitude], degree: 1}
        - type: concat
          parts:
            - {type: polynomial, of: [rate], degree: 1}
            - {type: encoder, of: [rate], size: 10, hidden: [32, 32]}
    fit: {mode: once}
    training: {mode: once, refit: true, horizon: 50, epochs: 6, batches: 40, batch_size: 48, learning_rate: 0.01}

  # The network gets more optimiser steps, and more time, than any Koopman model.
  nn:
    type: nn
    hidden: [128, 128]
    training: {horizon: 1, epochs: 25, batches: 150, batch_size: 256, learning_rate: 0.01}

  lti: {type: lti, fit: {ridge: 0.0}}

controllers:
  # Ships as attitude-detumble. The attitude has no weight, so the satellite stops wherever it is.
  detumble:
    type: linear-mpc
    model: linear-41
    weights: {rate: 1.0}
    input_weights: 100.0  # a full torque costs as much as a rate of 0.01 rad/s
    input_limits: 0.001
    horizon: 20

trial:
  steps: 100
  starts: 100
  tolerance: {rate: 0.001}  # rad/s
