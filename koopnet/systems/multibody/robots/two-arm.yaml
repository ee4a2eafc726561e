# The two-arm satellite of Valverde and Tsiotras (2018): each arm has five links and three types of joint.
# The order of the joints, the geometry and the masses are our own. The arms mirror each other about the y-z plane.
links:
  base: {mass: 200, inertia: [60, 60, 75]}
  right_mount: &mount {mass: 6, inertia: [0.08, 0.08, 0.08]}
  right_upper_arm: {mass: 8, inertia: [0.04, 0.7, 0.7], centre: [0.5, 0, 0]}
  right_sleeve: {mass: 5, inertia: [0.02, 0.28, 0.28], centre: [0.4, 0, 0]}
  right_forearm: {mass: 3, inertia: [0.01, 0.1, 0.1], centre: [0.3, 0, 0]}
  right_hand: {mass: 2, inertia: [0.01, 0.02, 0.02], centre: [0.1, 0, 0]}
  left_mount: *mount
  left_upper_arm: {mass: 8, inertia: [0.04, 0.7, 0.7], centre: [-0.5, 0, 0]}
  left_sleeve: {mass: 5, inertia: [0.02, 0.28, 0.28], centre: [-0.4, 0, 0]}
  left_forearm: {mass: 3, inertia: [0.01, 0.1, 0.1], centre: [-0.3, 0, 0]}
  left_hand: {mass: 2, inertia: [0.01, 0.02, 0.02], centre: [-0.1, 0, 0]}

joints:
  right_yaw: {type: revolute, parent: base, child: right_mount, xyz: [0.8, 0, 0], axis: [0, 0, 1]}
  right_pitch: {type: revolute, parent: right_mount, child: right_upper_arm, xyz: [0.2, 0, 0], axis: [0, 1, 0]}
  right_elbow: {type: revolute, parent: right_upper_arm, child: right_sleeve, xyz: [1, 0, 0], axis: [0, 1, 0]}
  right_slide: {type: prismatic, parent: right_sleeve, child: right_forearm, xyz: [0.6, 0, 0], axis: [1, 0, 0]}
  right_wrist: {type: spherical, parent: right_forearm, child: right_hand, xyz: [0.6, 0, 0]}
  left_yaw: {type: revolute, parent: base, child: left_mount, xyz: [-0.8, 0, 0], axis: [0, 0, -1]}
  left_pitch: {type: revolute, parent: left_mount, child: left_upper_arm, xyz: [-0.2, 0, 0], axis: [0, -1, 0]}
  left_elbow: {type: revolute, parent: left_upper_arm, child: left_sleeve, xyz: [-1, 0, 0], axis: [0, -1, 0]}
  left_slide: {type: prismatic, parent: left_sleeve, child: left_forearm, xyz: [-0.6, 0, 0], axis: [-1, 0, 0]}
  left_wrist: {type: spherical, parent: left_forearm, child: left_hand, xyz: [-0.6, 0, 0]}
