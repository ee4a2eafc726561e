kind: three-body
description: Chen's transfer to the Moon and on past L4 and L5, on a Jacobi integral discovered from noisy orbits
seed: 0

mu: 0.012155099001906  # the paper's, which its L1 implies

# Monomials to degree 3, and the inverse distances to the two bodies: 37 terms.
discovery:
  observables: {type: polynomial, degree: 3}
  orbits: 100
  steps: 200
  noise: 1.0e-4

# Lengths are in units of 384,400 km, speeds of 1,024.5 m/s, and times of 4.34 days.
task:
  start: [0.82689291982029, 0, 0, 0]  # at rest, 0.01 short of L1
  dt: 0.01
  target: moon
  radius: 0.17
  stay: [20, 30]
  thrust: 0.5
  altitude: 100  # km
  budget: 150  # m/s; the paper sets none

# The paper's Figures 5 and 6. It gives the times and the levels, but no weight. Those from 1 up hit the Moon.
schedule:
  - {duration: 10}
  - {duration: 5, level: 3.17, weight: 0.1}
  - {duration: 15, level: 3.19, weight: 0.1}

# Its Figures 7 and 8, for which it gives no numbers: a rise to the energy of L4 and L5, timed to pass both.
onward:
  - {duration: 0.75}
  - {duration: 30, level: 2.988, weight: 2}

# The paper slows its arrival by changing R. It is 1 above.
onward_input_weights: [0.0625, 0.25, 4, 16]
