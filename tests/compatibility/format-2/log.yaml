format: 1
kind: log
description: ''
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
logs: [log.csv]
test: []
read:
  time: []
  position: []
  quaternion: []
  euler: []
  rotation_matrix: []
  rotation_vector: []
  velocity: []
  rate: []
  angle: []
  state: [a, b]
  input: [u]
  disturbance: []
  episode: []
  where: {}
  time_range: null
  keep_ground: false
  units: {}
  euler_axes: null
  attitude_direction: body-to-reference
  body_frame: null
  velocity_frame: reference
  rate_frame: body
  dt: null
  sample_rate: null
  max_gap: null
  part: []
  columns: []
  missing: []
  encoding: null
  decimal: null
  date_order: null
horizon: null
free_run: false
identification: {budget: 120.0, feedthrough: null}
split: {validation: 0.15, test: 0.1, by: blocks}
search:
  delays:
  - 0
  - 1
  - 2
  - [1, 2, 4]
  - [1, 2, 4, 8]
  - [1, 2, 4, 8, 16]
  - [1, 2, 4, 8, 16, 32]
  degrees: [1, 2, 3]
  fourier: [200]
  encoder: 64
  anchored: true
training: {epochs: 32, batches: 40, batch_size: 128, learning_rate: 0.01, patience: 10,
  accelerator: cpu}
models: {}
