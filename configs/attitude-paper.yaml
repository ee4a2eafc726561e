kind: compare
description: Zhang's cubic satellite and 41 observables, with the paper's Table 1 and Figures 4 to 6
seed: 0

system:
  type: attitude
  inertia: [0.011666666666666667, 0.011666666666666667, 0.011666666666666667]  # m a²/6 for 7 kg and 0.1 m
  torque_limit: 0.001

data:
  dt: 0.1
  steps: 100
  train: 500
  validation: 100
  test: 100
  start: {rate: 0.1}  # the paper does not give its start rates
  method: euler  # as in the paper: explicit Euler steps, then a renormalised quaternion

examples: 3  # Table 1

models:
  linear-41:
    type: koopman
    observables: {type: attitude-41}
    fit: {ridge: 0.0}  # the paper's plain least squares; only exactly redundant directions are dropped

  nn:
    type: nn
    hidden: [128, 128]
    training: {horizon: 1, epochs: 25, batches: 150, batch_size: 256, learning_rate: 0.01}

  lti: {type: lti, fit: {ridge: 0.0}}

controllers:
  # Figure 5. The paper gives no weights or horizon.
  detumble: &mpc
    type: linear-mpc
    model: linear-41
    weights: {rate: 1.0}
    input_weights: 100.0  # a full torque costs as much as a rate of 0.01 rad/s
    input_limits: 0.001
    horizon: 20
    terminal_steps: 0  # the paper has no terminal cost

  # The paper's cost has weights on the whole lifted state. Here all but the rate's are small, and then equal.
  detumble-lifted: {<<: *mpc, weights: {attitude: 1.0e-4, rate: 1.0}, lifted_weights: 1.0e-4}
  detumble-uniform: {<<: *mpc, weights: 1.0, lifted_weights: 1.0}

trial:
  steps: 100
  starts: 100
  tolerance: {rate: 0.001}  # rad/s
  method: euler
