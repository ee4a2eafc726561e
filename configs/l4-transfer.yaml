kind: three-body
description: From near L1 to rest at L4, by steering the discovered Jacobi integral and then a local LQR
seed: 0

mu: 0.012155099001906  # the paper's, which its L1 implies

# Lengths are in units of 384,400 km, speeds of 1,024.5 m/s, and times of 4.34 days.
task:
  start: [0.82689291982029, 0, 0, 0]  # at rest, 0.01 short of L1
  dt: 0.01
  target: L4
  radius: 0.01
  stay: [70, 80]
  thrust: 0.5
  altitude: 100  # km
  budget: 250  # m/s

# Each pair is a range to search. The integral is 3.1895 at the start, and 2.9880 at the target.
search:
  burns:
    # At the first perigee, time the next pass of the Moon.
    - {level: [3.19, 3.215], threshold: [2.6, 3.4]}
    # At the last before that pass, gain nearly all the energy.
    - {wait: [7, 10], level: [2.96, 3.04], threshold: [2.5, 3.5]}
  arrival: {time: [25, 58], weights: [0.02, 1.5], threshold: [0.1, 0.8]}
  survey: 24000
  generations: 14
  children: 1000
