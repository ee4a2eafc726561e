kind: three-body
description: From near L1 into orbit about the Moon, by steering the discovered Jacobi integral
seed: 0

mu: 0.012155099001906  # the paper's, which its L1 implies

# Lengths are in units of 384,400 km, speeds of 1,024.5 m/s, and times of 4.34 days.
task:
  start: [0.82689291982029, 0, 0, 0]  # at rest, 0.01 short of L1
  dt: 0.01
  target: moon
  radius: 0.17
  stay: [20, 30]
  thrust: 0.5
  altitude: 100  # km
  budget: 5  # m/s

# Each pair is a range to search. The integral is 3.1895 at the start, and the neck at L1 opens below 3.1884.
search:
  burns:
    # At the first perigee, time the return to L1.
    - {level: [3.184, 3.192], threshold: [2.6, 3.4]}
    # At a later one, open the neck.
    - {wait: [0, 12], level: [3.182, 3.1884], threshold: [2.6, 3.4]}
    # Once near the Moon, close it again.
    - {wait: [20, 20], within: 0.1, level: [3.1886, 3.196], threshold: [0.5, 1.5]}
  survey: 6000
  generations: 5
  children: 400
  pairs: 3
