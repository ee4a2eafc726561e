kind: multibody
description: Learn a spacecraft with a robot arm, then move the arm under MPC while the base holds its attitude
seed: 0

# For another robot, change its path, these limits and data.dt. Nothing else names a joint.
system:
  type: multibody
  robot: four-body  # or the path of a URDF or YAML file
  force_limit: 1.0  # N, on the base
  torque_limit: 5.0  # N m, on the base
  effort_limit: 1.0  # N m, at each joint

kick: 7.0e-4  # rad: inputs are kept below their limits where one step would move a joint by more
effort_weight: 0.003  # the controllers' cost of an input at its full amplitude

data:
  dt: 0.1
  steps: 50
  train: 2000
  validation: 100
  test: 200
  start: {joints: 1.0, pose_attitude: 0.1}  # rad. At rest, and near the held attitude, as suits the LTI model
  hold: 3
  method: rk4

models:
  # Ships as space-arm. Its terms are a robot's: inputs, and products of rates, times functions of the joints.
  second-order:
    type: second-order
    velocities: [rate, velocity, joint_rates]
    gains:
      type: concat
      parts:
        - {type: harmonics, of: [joints], most: 30}
        - {type: encoder, of: [joints], size: 48, hidden: [96, 96], activation: silu}
    drift:
      type: concat
      parts:
        - type: product
          factors:
            - type: concat
              parts: [{type: constant}, {type: encoder, of: [joints], size: 16, activation: silu}]
            - {type: polynomial, of: [rate, joint_rates], degree: 2, min_degree: 2}
        - type: product
          factors: [{type: state, of: [rate]}, {type: state, of: [velocity]}]
    training: &budget {horizon: 1, epochs: 10, batches: 400, batch_size: 256, learning_rate: 0.01}

  nn: {type: nn, hidden: [128, 128], training: *budget}

  lti: {type: lti, fit: {ridge: 0.0}}

controllers:
  # reach-second-order ships as space-arm-mpc. It knows only the learned model and the inputs' amplitudes.
  reach:
    type: mpc
    model: [second-order, lti]
    target: {joints: 0.6}  # rad, each; the base keeps the identity attitude
    weights: {joints: 1.0, pose_attitude: 1000.0}
    input_weights: {fx: 1000.0, fy: 1000.0, fz: 1000.0}  # so that it does not swing the arm by flying off
    horizon: 20

trial:
  steps: 300
  states: [{joints: 0.0}, {joints: -0.4}]  # the first is the run that is animated
  starts: 4
  start: {joints: 0.1, pose_attitude: 0.0}
  tolerance: {joints: 0.01, pose_attitude: 0.01745}  # rad: the second is 1°
  method: rk4
