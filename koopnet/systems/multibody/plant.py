"""A spacecraft with robot arms, as a plant."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from koopnet._arrays import Array, ArrayKind, as_tensor, broadcast_batch, check_finite, check_last_axis
from koopnet._files import PathLike
from koopnet._registry import register
from koopnet.errors import ArgumentError, DataError, SimulationError, warn
from koopnet.geometry import dual_quaternion, quaternion
from koopnet.systems.base import System
from koopnet.systems.multibody import naming, newton_euler, reduced
from koopnet.systems.multibody._screws import move_moments, second_moments, swap
from koopnet.systems.multibody.description import Joint, checked_robot, quoted
from koopnet.systems.multibody.files import read_robot
from koopnet.systems.multibody.joints import COORDINATES, directions, locked_at
from koopnet.systems.multibody.tree import LinkMotion, Tree, gather

_SINGULAR = 1e-14

_MOST_ROWS = 1024  # at a time: more would leave the cache


@register("multibody")
class Multibody(System):
    """A free-floating tree of rigid bodies.

    The state is the base's pose (8), the joint positions, the base's rate and velocity in its own frame, and
    the joint rates. The input is the force and torque on the base, the joint efforts, and then a (force,
    torque) for each of `wrenches`. Every wrench is in its link's frame, about that frame's origin.

    Args:
        robot: A YAML or URDF file, a mapping of `links` and `joints`, or "four-body" or "two-arm".
        force_limit: The base's forces saturate at ± this, in N: one number or three.
        torque_limit: Likewise its torques, in N m.
        effort_limit: Likewise the joints' inputs: one number, one for each, or a mapping by name.
        locked: Joints to hold, each with its position. They leave the state and the input.
        prescribed: Joints whose input is their acceleration, not their effort.
        wrenches: Links, such as an end effector, on which an outside wrench acts.

    Attributes:
        joint_names: The joints that move, in the order of the state and of the description.
        link_names: The base, and then each joint's child.
        parents: The index of each link's parent. The base is its own.
        mass: Each link's, shape (L,). This, `centre` and `inertia` may be replaced, and carry gradients.
        centre: Each link's centre of mass in its frame, shape (L, 3).
        inertia: Each link's inertia about that centre, in its frame's axes, shape (L, 3, 3).
        robot: The description as plain values. A checkpoint holds these, and not the file's name.
    """

    mutable_arguments = ("robot",)
    mass: Tensor
    centre: Tensor
    inertia: Tensor
    _given: Tensor
    _commands: Tensor
    _loaded: Tensor
    _integrated: Tensor

    def __init__(
        self,
        robot: PathLike | Mapping[str, Any],
        force_limit: Array = None,
        torque_limit: Array = None,
        effort_limit: Array = None,
        locked: Mapping[str, Array] | None = None,
        prescribed: Sequence[str] = (),
        wrenches: Sequence[str] = (),
    ) -> None:
        found = read_robot(robot) if isinstance(robot, str | os.PathLike) else checked_robot(robot, "robot")
        joints = {**found.joints, **_locked(found.joints, {} if locked is None else locked)}
        moving = {name: joint for name, joint in joints.items() if joint.type != "fixed"}
        naming.check_names(prescribed, "prescribed", moving, "moving joint")
        naming.check_names(wrenches, "wrenches", found.link_names, "link")
        efforts = naming.freedoms(moving)
        loads = [f"{link}_{axis}" for link in wrenches for axis in naming.WRENCH]
        inputs = [*naming.WRENCH, *efforts, *loads]
        if repeated := [name for name in efforts if inputs.count(name) > 1]:
            raise DataError(f'Two inputs would be called "{repeated[0]}". Rename that joint.')
        limits = [
            naming.limits(force_limit, "force_limit", naming.WRENCH[:3]),
            naming.limits(torque_limit, "torque_limit", naming.WRENCH[3:]),
            naming.limits(effort_limit, "effort_limit", efforts),
        ]
        limit = torch.nn.functional.pad(torch.cat(limits), (0, len(loads)), value=torch.inf)
        super().__init__(naming.state_layout(moving), inputs, limit if limit.isfinite().any() else None)

        self.robot = found.model_dump(mode="json", exclude_defaults=True)
        self.joint_names, self.link_names = list(moving), list(found.link_names)
        self._joints, self._prescribes = found.joints, bool(prescribed)
        self._tree = Tree(found.model_copy(update={"joints": joints}))
        self.parents = self._tree.parents
        links = [found.links[name] for name in self.link_names]
        self.register_buffer("mass", torch.tensor([link.mass for link in links], dtype=torch.float64))
        self.register_buffer("centre", torch.tensor([link.centre for link in links], dtype=torch.float64))
        self.register_buffer("inertia", torch.stack([link.inertia_in_link_frame() for link in links]))

        owners = [name for name, joint in moving.items() for _ in COORDINATES[joint.type].freedoms]
        balls = [moving[name].type == "spherical" for name in owners]
        self._sizes = (8, self.layout.size - 14 - len(owners), 6 + len(owners))
        self._turning = [6 + k for k, ball in enumerate(balls) if ball]
        self._quaternions = self.layout.indices([part.name for part in self.layout.of_kind("quaternion")])
        plain = [k for k in range(8, 8 + self._sizes[1]) if k not in self._quaternions]
        sources = [*plain, *self._quaternions]
        self._straight = [6 + k for k, ball in enumerate(balls) if not ball]
        for name, value in {
            "_given": torch.tensor([0] * 6 + [name in prescribed for name in owners]).double(),
            "_commands": torch.tensor([3, 4, 5, 0, 1, 2, *range(6, self._sizes[2])]),
            "_loaded": torch.eye(len(links)).double()[:, [self.link_names.index(name) for name in wrenches]],
            "_integrated": torch.tensor(sources, dtype=torch.long).argsort(),
        }.items():
            self.register_buffer(name, value, persistent=False)
        negative = [name for name, link in found.links.items() if link.has_negative_moment()]
        self._check_masses(owners, negative)
        if negative:
            warn(f"The inertias of {quoted(negative)} have a negative principal moment, used as given.")

    @classmethod
    def from_urdf(cls, path: PathLike, **options: Any) -> "Multibody":
        """The robot in a URDF file, whatever its suffix. `options` are the constructor's other arguments.

        The base frame is the root link's. No mesh is opened. A warning lists what is not modelled.
        """
        return cls(read_robot(path, urdf=True).model_dump(), **options)

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        if len(rows) > _MOST_ROWS:
            pieces = (each.split(_MOST_ROWS) for each in (rows, u.reshape(len(rows), -1)))
            return torch.cat(list(map(self.vector_field, *pieces))).view(x.shape)
        motion, (commands, wrenches) = self._motion(rows), self._split_input(u)
        moments = move_moments(motion.squares, self._moments(x))
        if wrenches is not None:
            wrenches = swap(dual_quaternion.transform(motion.poses.mT, wrenches)).mT
        acceleration = reduced.accelerations(
            reduced.mass_matrix(self._tree, motion, moments),
            reduced.bias(self._tree, motion, moments, wrenches),
            commands,
            self._given.to(x) if self._prescribes else None,
        )
        pose, _, velocities = rows.split(self._sizes, -1)
        pose_rate = dual_quaternion.multiply(pose, dual_quaternion.pure(velocities[:, :6])) / 2
        return torch.cat([pose_rate, self._position_rates(rows, velocities), acceleration], -1).view(x.shape)

    def solve(self, x: Array, u: Array = None) -> newton_euler.Solution:
        """The whole Newton-Euler system at states (..., n) and inputs (..., m): reactions and efforts too."""
        kind = ArrayKind.of(x, u)
        x = self._checked_state(x, kind)
        u = x.new_zeros(len(self.inputs)) if u is None else kind.tensor(u, "u")
        check_last_axis(u, "u", self.inputs)
        check_finite(u, "u")
        batch = broadcast_batch(x=x.shape[:-1], u=u.shape[:-1])

        def restore(rows: Tensor) -> Array:
            return kind.restore(rows.reshape(*batch, *rows.shape[1:]))

        with kind.gradients():
            x, u = (value.expand(*batch, -1).reshape(-1, value.shape[-1]) for value in (x, self.saturate(u)))
            (_, positions, velocities), given = x.T.split(self._sizes), self._given.to(x)
            if self._mass_matrix(x.detach()).holding(given).factor()[1].any():
                raise SimulationError("The dynamics of Multibody are singular at this state.")
            commands, wrenches = self._split_input(u)
            moments = self._moments(x)
            found = newton_euler.solve(self._tree, moments, positions, velocities, commands, given, wrenches)
            reactions = dict(zip(self._joints, found.reactions.unbind(1)[1:], strict=True))
            efforts = {
                name: swap(reactions[name]) @ directions(joint)[0].to(x).T
                for name, joint in self._joints.items()
                if joint.type != "fixed"
            }
            pieces = [u[:, :6], *(efforts[name] for name in self.joint_names), u[:, self._sizes[2] :]]
            links = dict(zip(self.link_names, found.link_accelerations.unbind(1), strict=True))
            return newton_euler.Solution(
                restore(found.acceleration),
                {name: restore(value) for name, value in links.items()},
                {name: restore(value) for name, value in reactions.items()},
                {name: restore(value) for name, value in efforts.items()},
                restore(torch.cat(pieces, -1)),
                restore(found.matrix),
            )

    def link_poses(self, x: Array) -> Array:
        """Each link's pose in the reference frame, as dual quaternions (..., L, 8)."""
        return self._of_state(x, lambda rows: self._link_poses(rows).transpose(0, 1))

    def link_twists(self, x: Array) -> Array:
        """Each link's (rate, velocity) in its own frame, shape (..., L, 6)."""
        return self._of_state(x, lambda rows: newton_euler.own_twists(self._motion(rows)).movedim(2, 0))

    def centre_of_mass(self, x: Array) -> Array:
        """The whole robot's, in the reference frame, shape (..., 3)."""
        return self._of_state(x, self._centre_of_mass)

    def momentum(self, x: Array) -> Array:
        """The linear momentum, then the angular about the centre of mass, in reference axes: (..., 6)."""

        def total(rows: Tensor) -> Tensor:
            in_base = swap(self._momenta(rows)[:, :6])
            offset = dual_quaternion.position(rows[:, :8]) - self._centre_of_mass(rows)
            return dual_quaternion.transform(dual_quaternion.from_pose(rows[:, :4], offset), in_base)

        return self._of_state(x, total)

    def kinetic_energy(self, x: Array) -> Array:
        """In J, shape (...)."""
        return self._of_state(x, lambda rows: (self._momenta(rows) * rows[:, -self._sizes[2] :]).sum(-1) / 2)

    def _of_state(self, x: Array, function: Callable[[Tensor], Tensor]) -> Array:
        kind = ArrayKind.of(x)
        x = self._checked_state(x, kind)
        with kind.gradients():
            rows = function(x.reshape(-1, x.shape[-1]))
        return kind.restore(rows.reshape((*x.shape[:-1], *rows.shape[1:])))

    def _checked_state(self, x: Array, kind: ArrayKind) -> Tensor:
        x = kind.tensor(x, "x")
        check_last_axis(x, "x", self.layout.labels)
        check_finite(x, "x")
        self.layout.check_rotations(x, "x")
        return self.layout.project(x)

    def _motion(self, rows: Tensor) -> LinkMotion:
        return self._tree.motion(*rows.T.contiguous().split(self._sizes)[1:])

    def _link_poses(self, rows: Tensor) -> Tensor:
        return dual_quaternion.multiply(rows[:, :8], self._motion(rows).poses.mT)

    def _centre_of_mass(self, rows: Tensor) -> Tensor:
        centres = dual_quaternion.transform_point(self._link_poses(rows), self.centre.to(rows)[:, None])
        return gather(self.mass[None] / self.mass.sum(), centres)[0]

    def _moments(self, like: Tensor) -> Tensor:
        return second_moments(self.mass.to(like), self.centre.to(like), self.inertia.to(like))

    def _mass_matrix(self, rows: Tensor) -> reduced.MassMatrix:
        motion = self._motion(rows)
        return reduced.mass_matrix(self._tree, motion, move_moments(motion.squares, self._moments(rows)))

    def _momenta(self, rows: Tensor) -> Tensor:
        return (self._mass_matrix(rows).matrix * rows[:, None, -self._sizes[2] :]).sum(-1)

    def _split_input(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """One command (B, D) for each velocity, and the wrenches (L, B, 6) on the links if there are any."""
        rows = u.reshape(-1, u.shape[-1])
        commands, loads = rows.index_select(1, self._commands.to(u.device)), rows[:, self._sizes[2] :]
        if not loads.shape[1]:
            return commands, None
        return commands, gather(self._loaded, loads.unflatten(1, (-1, 6)).transpose(0, 1))

    def _position_rates(self, rows: Tensor, velocities: Tensor) -> Tensor:
        if not self._turning:
            return velocities[:, 6:]
        attitudes = rows[:, self._quaternions].unflatten(1, (-1, 4))
        rates = quaternion.pure(velocities[:, self._turning].unflatten(1, (-1, 3)))
        turning = quaternion.multiply(attitudes, rates).flatten(1) / 2
        return torch.cat([velocities[:, self._straight], turning], 1)[:, self._integrated.to(rows.device)]

    def _check_masses(self, owners: list[str], negative: list[str]) -> None:
        """Refuse a robot that has a motion without inertia in each of two unrelated postures."""
        if not self.mass.sum() > 0:
            raise DataError("No link has any mass. Give them masses and inertias: in a URDF, <inertial>.")
        postures = torch.arange(1.0, 2 * self.layout.size + 1, dtype=torch.float64).square().sin().view(2, -1)
        matrix, scale = self._mass_matrix(postures).holding(self._given)
        unit = torch.where(scale > 0, scale, 1.0).rsqrt()
        scaled = matrix * unit[:, None] * unit[..., None]
        if not torch.linalg.cholesky_ex(scaled - _SINGULAR * torch.eye(len(unit[0]))).info.all():
            return
        if negative:
            raise DataError(
                f"The inertias of {quoted(negative)} have a negative principal moment, which leaves the mass "
                "matrix indefinite. Check their entries."
            )
        motion = torch.linalg.eigh(scaled[0]).eigenvectors[6:, 0].abs()
        joints = list(dict.fromkeys(name for name, share in zip(owners, motion, strict=True) if share > 1e-4))
        if not joints:
            raise DataError(
                f'The base "{self.link_names[0]}" can turn without moving any mass. Give it an inertia.'
            )
        raise DataError(
            f"The joint{'s' * (len(joints) > 1)} {quoted(joints)} can move without moving any mass, so the "
            "acceleration is undefined. Give the links on both sides a mass and an inertia, or lock it."
        )


def _locked(joints: Mapping[str, Joint], locked: Mapping[str, Array]) -> dict[str, Joint]:
    if not isinstance(locked, Mapping):
        raise ArgumentError(
            f'locked must map joints to positions, as in {{"elbow": 0.5}}; got {locked!r:.80}.'
        )
    moving = [name for name, joint in joints.items() if joint.type != "fixed"]
    naming.check_names(locked, "locked", moving, "moving joint")
    fixed = {}
    for name, value in locked.items():
        where, joint = f"locked.{name}", joints[name]
        position = as_tensor(value, where).detach().to("cpu", torch.float64).flatten()
        check_last_axis(position, where, [name + end for end in COORDINATES[joint.type].positions])
        check_finite(position, where)
        naming.state_layout({name: joint}).check_rotations(torch.cat([torch.eye(8)[0], position]), where)
        fixed[name] = locked_at(joint, position)
    return fixed
