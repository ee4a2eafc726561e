# koopnet run examples/van-der-pol.yaml --plugin examples/van_der_pol.py
kind: compare
description: The forced Van der Pol oscillator of Korda and Mezić

system: {type: van-der-pol}

data:
  dt: 0.01
  steps: 200
  train: 1000
  validation: 500
  test: 500
  start: {state: 1.0}  # starts are uniform within ±1, and so are inputs, by the plant's limit

models:
  thin-plate:
    type: koopman
    observables: {type: rbf, kernel: thin-plate, count: 100, centres: 1.0}

  own-term:
    type: koopman
    observables: {type: damping-term}
    training: {horizon: 20, epochs: 3, batches: 30}

  nn:
    type: nn
    hidden: [64, 64]
    training: {horizon: 5, epochs: 20, batches: 100, learning_rate: 0.01}

  lti: {type: lti}

controllers:
  mpc:
    type: linear-mpc
    model: [thin-plate, lti]
    input_weights: 0.01
    input_limits: 1.0
    horizon: 50

  lqr:
    type: lqr
    model: [thin-plate, own-term]
    input_weights: 0.01
    input_limits: 1.0
    discount: 0.98

trial:
  steps: 600
  tolerance: {state: 0.01}
