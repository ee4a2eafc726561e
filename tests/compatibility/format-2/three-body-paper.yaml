format: 1
kind: three-body
description: Chen's transfer to the Moon and on past L4 and L5, on a Jacobi integral
  discovered from noisy orbits
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
mu: 0.012155099001906
sizes: {}
task:
  start: [0.82689291982029, 0.0, 0.0, 0.0]
  dt: 0.01
  target: moon
  radius: 0.17
  stay: [20.0, 30.0]
  thrust: 0.5
  altitude: 100.0
  budget: 150.0
discovery:
  observables: {type: polynomial, degree: 3}
  orbits: 100
  steps: 200
  dt: 0.01
  noise: 0.0001
  tolerance: 0.02
schedule:
- duration: 10.0
  level: null
  weight: 1.0
  input_weight: 1.0
  cross_weights: [0.0, 0.0]
- duration: 5.0
  level: 3.17
  weight: 0.1
  input_weight: 1.0
  cross_weights: [0.0, 0.0]
- duration: 15.0
  level: 3.19
  weight: 0.1
  input_weight: 1.0
  cross_weights: [0.0, 0.0]
onward:
- duration: 0.75
  level: null
  weight: 1.0
  input_weight: 1.0
  cross_weights: [0.0, 0.0]
- duration: 30.0
  level: 2.988
  weight: 2.0
  input_weight: 1.0
  cross_weights: [0.0, 0.0]
onward_input_weights: [0.0625, 0.25, 4.0, 16.0]
search: null
robustness:
  sizes: [1.0e-06, 0.0001]
  starts: 100
baselines: true
network: {epochs: 5, batches: 150, batch_size: 128, learning_rate: 0.01, patience: 10,
  accelerator: cpu, horizon: 1, validation_horizon: null, mode: null, refit: false,
  robust: false, input_offset: 0.0}
