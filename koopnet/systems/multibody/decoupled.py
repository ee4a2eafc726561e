"""The classical Newton-Euler formulation, in which each body's translation and rotation are kept apart.

It shares no algebra with the dual-quaternion one, and is there to be compared with it.
"""

import torch
from torch import Tensor
from torch.linalg import cross

from koopnet.errors import ArgumentError
from koopnet.geometry import Part, StateLayout, dual_quaternion, quaternion, so3
from koopnet.systems.base import System
from koopnet.systems.multibody.description import checked_robot
from koopnet.systems.multibody.joints import directions
from koopnet.systems.multibody.plant import Multibody


class Decoupled(System):
    """A robot with revolute joints only, driven by their torques. It takes one state at a time.

    The state is every body's quaternion, and then every body's centre of mass, that centre's velocity and
    the body's rate, all three in reference axes. The joints constrain the accelerations alone.
    """

    def __init__(self, robot: Multibody) -> None:
        joints, names = checked_robot(robot.robot, "robot").joints, robot.link_names
        if not joints or any(j.type != "revolute" for j in joints.values()) or robot.inputs[6:] != (*joints,):
            raise ArgumentError(
                "The decoupled formulation needs joints that are all revolute and unlocked, and no wrenches."
            )
        parts = [Part(f"q{i}", "quaternion", [f"q{i}{axis}" for axis in "wxyz"]) for i in range(len(names))]
        parts.append(Part("vectors", "vector", [f"x{k}" for k in range(9 * len(names))]))
        super().__init__(StateLayout(parts), list(joints))
        self.robot = robot
        self._parents = [names.index(joint.parent) for joint in joints.values()]
        self._mounts = robot.centre.new_tensor([joint.xyz for joint in joints.values()])
        self._mounts = self._mounts - robot.centre[self._parents]
        split = [directions(joint) for joint in joints.values()]
        self._axes = torch.stack([torch.cat([free, held[:2]])[:, :3] for free, held in split])
        eye = torch.eye(len(names), dtype=torch.float64)
        self._child, self._parent = eye[1:], eye[self._parents]

    def state(self, x: Tensor) -> Tensor:
        """The same state as the robot's x, shape (n,)."""
        poses, (rate, velocity) = self.robot.link_poses(x), self.robot.link_twists(x).split(3, -1)
        q, centre = dual_quaternion.real(poses), self.robot.centre
        moving = [quaternion.rotate(q, vector) for vector in (velocity + cross(rate, centre), rate)]
        return torch.cat([v.flatten() for v in (q, dual_quaternion.transform_point(poses, centre), *moving)])

    def bodies(self, x: Tensor) -> tuple[Tensor, ...]:
        """Of states (..., n): the quaternions (..., L, 4), then centres, velocities and rates (..., L, 3)."""
        q, vectors = x.tensor_split([4 * len(self.robot.mass)], -1)
        return q.unflatten(-1, (-1, 4)), *vectors.unflatten(-1, (3, -1, 3)).unbind(-3)

    def centre_of_mass(self, x: Tensor) -> Tensor:
        """As for `Multibody`."""
        return self.robot.mass @ self.bodies(x)[1] / self.robot.mass.sum()

    def momentum(self, x: Tensor) -> Tensor:
        """As for `Multibody`."""
        q, centres, velocities, rates = self.bodies(x)
        turns, linear = quaternion.to_matrix(q), self.robot.mass[:, None] * velocities
        spin = (turns @ self.robot.inertia @ turns.mT @ rates.unsqueeze(-1)).squeeze(-1)
        orbit = cross(centres - self.centre_of_mass(x).unsqueeze(-2), linear)
        return torch.cat([linear, spin + orbit], -1).sum(-2)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        q, _, velocities, rates = self.bodies(x)
        turns, links = quaternion.to_matrix(quaternion.normalise(q)), len(q)
        inertias, axes = turns @ self.robot.inertia @ turns.mT, self._axes @ turns[1:].mT
        constraints, wanted = self._constraints(turns, rates, axes[:, 1:])
        gyroscopic = cross(rates, (inertias @ rates.unsqueeze(-1)).squeeze(-1))
        torques = (self._child - self._parent).T @ (u[:, None] * axes[:, 0]) - gyroscopic
        mass = torch.block_diag(self.robot.mass.repeat_interleave(3).diag(), *inertias)
        lower = torch.nn.functional.pad(constraints, (0, len(constraints)))
        matrix = torch.cat([torch.cat([mass, constraints.T], 1), lower])
        found = torch.linalg.solve(matrix, torch.cat([x.new_zeros(3 * links), torques.flatten(), wanted]))
        turning = quaternion.multiply(quaternion.pure(rates), q) / 2
        return torch.cat([turning.flatten(), velocities.flatten(), found[: 6 * links]])

    def _constraints(self, turns: Tensor, rates: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
        """C and b in C (v̇, ω̇) = b: both bodies move the hinge alike, and turn apart only about its axis."""

        def spread(bodies: Tensor, blocks: Tensor) -> Tensor:
            return (bodies[:, None, :, None] * blocks[:, :, None, :]).flatten(2).flatten(0, 1)

        inner, outer, apart = rates[self._parents], rates[1:], self._child - self._parent
        to_inner = (turns[self._parents] @ self._mounts.unsqueeze(-1)).squeeze(-1)
        to_outer = -(turns[1:] @ self.robot.centre[1:].unsqueeze(-1)).squeeze(-1)
        levers = spread(self._parent, so3.hat(to_inner)) - spread(self._child, so3.hat(to_outer))
        hinges = torch.cat([spread(apart, torch.eye(3).to(rates)[None]), levers], 1)
        swinging = cross(inner, cross(inner, to_inner)) - cross(outer, cross(outer, to_outer))
        tilts = torch.nn.functional.pad(spread(apart, across), (rates.numel(), 0))
        tilting = -(cross(outer[:, None], across) * (outer - inner)[:, None]).sum(-1)
        return torch.cat([hinges, tilts]), torch.cat([swinging.flatten(), tilting.flatten()])
