format: 1
kind: multibody
description: Learn a spacecraft with a robot arm, then move the arm under MPC while
  the base holds its attitude
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
system: {type: multibody, robot: four-body, force_limit: 1.0, torque_limit: 5.0, effort_limit: 1.0}
data:
  dt: 0.1
  steps: 50
  train: 2000
  validation: 100
  test: 200
  start: {joints: 1.0, pose_attitude: 0.1}
  amplitude: null
  hold: 3
  method: rk4
  substeps: 1
models:
  second-order:
    type: second-order
    delays: 0
    fit: {}
    debias: false
    training: {epochs: 10, batches: 400, batch_size: 256, learning_rate: 0.01, patience: 10,
      accelerator: cpu, horizon: 1, validation_horizon: null, mode: null, refit: false,
      robust: false, input_offset: 0.0}
    max_radius: null
    velocities: [rate, velocity, joint_rates]
    gains:
      type: concat
      parts:
      - type: harmonics
        of: [joints]
        most: 30
      - type: encoder
        of: [joints]
        size: 48
        hidden: [96, 96]
        activation: silu
    drift:
      type: concat
      parts:
      - type: product
        factors:
        - type: concat
          parts:
          - {type: constant}
          - type: encoder
            of: [joints]
            size: 16
            activation: silu
        - type: polynomial
          of: [rate, joint_rates]
          degree: 2
          min_degree: 2
      - type: product
        factors:
        - type: state
          of: [rate]
        - type: state
          of: [velocity]
  nn:
    type: nn
    delays: 0
    fit: {}
    debias: false
    training: {epochs: 10, batches: 400, batch_size: 256, learning_rate: 0.01, patience: 10,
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
  reach:
    type: mpc
    model: [second-order, lti]
    training: null
    target: {joints: 0.6}
    weights: {joints: 1.0, pose_attitude: 1000.0}
    input_weights: {fx: 1000.0, fy: 1000.0, fz: 1000.0}
    horizon: 20
trial:
  steps: 300
  starts: 4
  start: {joints: 0.1, pose_attitude: 0.0}
  states:
  - {joints: 0.0}
  - {joints: -0.4}
  tolerance: {joints: 0.01, pose_attitude: 0.01745}
  method: rk4
kick: 0.0007
effort_weight: 0.003
