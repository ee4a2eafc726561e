kind: compare
description: Large slews under torque and rate limits, by one MPC on each model and on the true plant
seed: 0

system:
  type: attitude
  inertia: [0.010, 0.014, 0.018]  # kg m²
  torque_limit: 0.001  # N m

data:
  dt: 0.1
  steps: 20  # as long as the controller's horizon
  train: 1500
  validation: 200
  test: 200
  start: {rate: 0.25}  # rad/s: a little beyond the rate limit

models:
  # (1, q) ⊗ monomials of ω.
  bilinear:
    type: koopman
    bilinear: true
    observables:
      type: product
      factors:
        - {type: polynomial, of: [attitude], degree: 1}
        - {type: polynomial, of: [rate], degree: 3}
    fit: {mode: relift}  # the controller lifts every planned state

  # Learned functions of ω in place of the higher monomials.
  encoder:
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
    fit: {mode: relift}
    training: {mode: relift, refit: true, horizon: 5, epochs: 4, batches: 40, batch_size: 96, learning_rate: 0.01}

  nn:
    type: nn
    hidden: [64, 64]
    training: {horizon: 1, epochs: 25, batches: 150, batch_size: 256, learning_rate: 0.01}

  lti: {type: lti, fit: {ridge: 0.0}}

controllers:
  # slew-bilinear ships as attitude-slew. Only slew-plant, the reference, knows the inertia or the equations.
  slew:
    type: mpc
    model: [bilinear, encoder, nn, lti, plant]
    weights: {attitude: 1.0, rate: 1.0}
    input_weights: 1000.0
    input_limits: 0.001
    state_limits: {rate: 0.2}  # rad/s, about each axis
    horizon: 20
    terminal_steps: 100  # braking from the rate limit takes longer than the horizon

trial:
  steps: 600
  starts: 12
  start: {rate: 0.1}
  states:  # at rest: half turns, and nearly the identity written as -q
    - {attitude: [0, 0.6, 0, 0.8]}
    - {attitude: [0, 0, 0, -1]}
    - {attitude: [0, 1, 0, 0]}
    - {attitude: [-0.995, 0, 0.0999, 0]}
  tolerance: {attitude: 1.745e-4}  # rad: 0.01°
  method: rk4  # exact to 1e-10 at these rates, and quicker than the default
