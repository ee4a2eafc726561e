# The satellite of Valverde and Tsiotras (2018), with their masses and inertias and a geometry of our own:
# a mast on the base's top face that turns about z, then two links that bend about the mast's y axis.
links:
  base: {mass: 10, inertia: [50, 50, 50]}
  mast: {mass: 5, inertia: [2, 2, 1], centre: [0, 0, 0.5]}
  upper_arm: {mass: 5, inertia: [1, 2, 2], centre: [0.75, 0, 0]}
  forearm: {mass: 5, inertia: [1, 2, 2], centre: [0.75, 0, 0]}

joints:
  waist: {type: revolute, parent: base, child: mast, xyz: [0, 0, 1], axis: [0, 0, 1]}
  shoulder:
    type: revolute
    parent: mast
    child: upper_arm
    xyz: [0, 0, 1]
    rpy: [1.5707963267948966, 0, 0]
    axis: [0, 0, 1]
  elbow: {type: revolute, parent: upper_arm, child: forearm, xyz: [1.5, 0, 0], axis: [0, 0, 1]}
