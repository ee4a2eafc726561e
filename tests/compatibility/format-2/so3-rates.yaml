format: 1
kind: so3-rates
description: Angular velocity from one direction on a diffusing body, as in Piggott
  and Solo's Figures 1 to 3
seed: 0
distributed: {processes: 1, machines: 1, address: null, timeout: 1800.0}
mean: [7.0, 1.0, -5.0]
amplitude: [5.0, 5.0, 5.0]
periods: 1.0
direction: [0.0, 0.0, 1.0]
duration: 1.0
dt: 0.0001
paths: 100
modes: 25
snr: [20.0, 30.0, 40.0]
log_gamma: [-8.0, -7.5, -7.0, -6.5, -6.0, -5.5, -5.0, -4.5, -4.0, -3.5, -3.0, -2.5,
  -2.0, -1.5, -1.0, -0.5, 0.0]
sensitivity:
  modes: [2, 3, 6, 12, 25, 50]
  periods: [0.5, 1.0, 2.0, 4.0, 8.0, 16.0]
  paths: 10
