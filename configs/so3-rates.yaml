kind: so3-rates
description: Angular velocity from one direction on a diffusing body, as in Piggott and Solo's Figures 1 to 3
seed: 0

# The true rate is mean + amplitude cos(2π periods t / duration), in rad/s.
mean: [7, 1, -5]
amplitude: [5, 5, 5]
periods: 1

direction: [0, 0, 1]  # at the start; the paper does not give it
duration: 1.0  # s
dt: 0.0001  # s
paths: 100
modes: 25

snr: [20, 30, 40]  # dB: the mean of |ω|² over σ⁴

# γ = α σ⁴ is the penalty without its unit. The paper finds 1e-2 best at 20 dB, and 1e-5 at 40 dB.
log_gamma: [-8, -7.5, -7, -6.5, -6, -5.5, -5, -4.5, -4, -3.5, -3, -2.5, -2, -1.5, -1, -0.5, 0]

# The effect of the number of modes and of the rate's frequency, which the paper leaves to future work.
sensitivity: {modes: [2, 3, 6, 12, 25, 50], periods: [0.5, 1, 2, 4, 8, 16], paths: 10}
