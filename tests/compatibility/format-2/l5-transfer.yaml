format: 1
kind: three-body
description: From near L1 to rest at L5, by steering the discovered Jacobi integral
  and then a local LQR
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
mu: 0.012155099001906
sizes: {}
task:
  start: [0.82689291982029, 0.0, 0.0, 0.0]
  dt: 0.01
  target: L5
  radius: 0.01
  stay: [70.0, 80.0]
  thrust: 0.5
  altitude: 100.0
  budget: 250.0
discovery:
  observables: {type: polynomial, degree: 3}
  orbits: 100
  steps: 200
  dt: 0.01
  noise: 0.0001
  tolerance: 0.02
schedule: []
onward: []
onward_input_weights: []
search:
  burns:
  - wait: [0.0, 0.0]
    within: null
    level: [3.185, 3.21]
    threshold: [2.6, 3.4]
    weight: 225.0
    duration: 2.5
  - wait: [7.0, 10.0]
    within: null
    level: [2.97, 3.02]
    threshold: [2.5, 3.5]
    weight: 225.0
    duration: 2.5
  arrival:
    time: [25.0, 58.0]
    weights: [0.02, 1.5]
    threshold: [0.1, 0.8]
  survey: 16000
  generations: 8
  children: 700
  parents: 60
  pairs: 1
  perturbation: 0.00015
  finalists: 24
robustness:
  sizes: [1.0e-06, 0.0001]
  starts: 100
baselines: true
network: {epochs: 5, batches: 150, batch_size: 128, learning_rate: 0.01, patience: 10,
  accelerator: cpu, horizon: 1, validation_horizon: null, mode: null, refit: false,
  robust: false, input_offset: 0.0}
