format: 1
kind: three-body
description: From near L1 into orbit about the Moon, by steering the discovered Jacobi
  integral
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
  budget: 5.0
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
    level: [3.184, 3.192]
    threshold: [2.6, 3.4]
    weight: 225.0
    duration: 2.5
  - wait: [0.0, 12.0]
    within: null
    level: [3.182, 3.1884]
    threshold: [2.6, 3.4]
    weight: 225.0
    duration: 2.5
  - wait: [20.0, 20.0]
    within: 0.1
    level: [3.1886, 3.196]
    threshold: [0.5, 1.5]
    weight: 225.0
    duration: 2.5
  arrival: null
  survey: 6000
  generations: 5
  children: 400
  parents: 60
  pairs: 3
  perturbation: 0.00015
  finalists: 24
robustness:
  sizes: [1.0e-06, 0.0001]
  starts: 100
baselines: true
network: {epochs: 5, batches: 150, batch_size: 128, learning_rate: 0.01, patience: 10,
  accelerator: cpu, horizon: 1, validation_horizon: null, mode: null, refit: false,
  robust: false, input_offset: 0.0}
