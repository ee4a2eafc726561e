"""The coordinates, free directions and relative pose of each type of joint."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopnet.geometry import dual_quaternion, euler, quaternion
from koopnet.systems.multibody.description import Joint


class Coordinates(NamedTuple):
    """What follows a joint's name in the labels of its positions, and of its free directions."""

    positions: tuple[str, ...]
    freedoms: tuple[str, ...]


_XYZ = ("_x", "_y", "_z")
COORDINATES = {
    "fixed": Coordinates((), ()),
    "revolute": Coordinates(("",), ("",)),
    "prismatic": Coordinates(("",), ("",)),
    "cylindrical": Coordinates(("_angle", "_slide"), ("_angle", "_slide")),
    "cartesian": Coordinates(_XYZ, _XYZ),
    "spherical": Coordinates(("_qw", "_qx", "_qy", "_qz"), _XYZ),
}
TURNING, SLIDING = ("revolute", "cylindrical"), ("prismatic", "cylindrical")


def _unit_axis(joint: Joint) -> Tensor:
    return nn.functional.normalize(torch.tensor(joint.axis or (0, 0, 0), dtype=torch.float64), dim=0)


def directions(joint: Joint) -> tuple[Tensor, Tensor]:
    """Orthonormal twists in the child's frame: the d that the joint allows (d, 6), and the others."""
    axes = torch.eye(3, dtype=torch.float64)
    if joint.axis is not None:
        axis = _unit_axis(joint)[None]
        axes = torch.cat([axis, torch.linalg.svd(axis).Vh[1:]])
    turns = 3 if joint.type == "spherical" else int(joint.type in TURNING)
    slides = 3 if joint.type == "cartesian" else int(joint.type in SLIDING)
    free = torch.cat([torch.arange(3) < turns, torch.arange(3) < slides])
    basis = torch.block_diag(axes, axes)
    return basis[free], basis[~free]


class JointPoses(nn.Module):
    """From the joints' positions (P, B) to the pose (J, 8, B) of each child in its parent's frame."""

    sources: Tensor
    axes: Tensor
    travel: Tensor
    origins: Tensor

    def __init__(self, joints: Sequence[Joint]) -> None:
        super().__init__()
        sources, first = [], 1  # of a joint's angle, quaternion and translation, in (0, positions)
        for joint in joints:
            own = list(range(first, first + len(COORDINATES[joint.type].positions)))
            angle = own[:1] if joint.type in TURNING else [0]
            ball = own if joint.type == "spherical" else [0] * 4
            slide = own if joint.type == "cartesian" else (own[-1:] if joint.type in SLIDING else [0]) * 3
            sources.append(angle + ball + slide)
            first += len(own)
        types = {joint.type for joint in joints}
        self._has_ball, self._slides = "spherical" in types, bool(types & {"cartesian", *SLIDING})
        axes = torch.stack([_unit_axis(joint) for joint in joints])
        scalar = axes.new_tensor([[joint.type != "spherical", 0, 0, 0] for joint in joints])
        travel = axes + axes.new_tensor([[joint.type == "cartesian"] for joint in joints])
        origins = dual_quaternion.from_pose(
            euler.to_quaternion(axes.new_tensor([joint.rpy for joint in joints])),
            axes.new_tensor([joint.xyz for joint in joints]),
        )
        for name, value in {
            "sources": torch.tensor(sources),
            "axes": torch.stack([scalar, quaternion.pure(axes)], -1),
            "travel": travel[..., None],
            "origins": dual_quaternion.multiply(origins[:, None], torch.eye(8).double()).mT,
        }.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, positions: Tensor) -> Tensor:
        padded, sources = nn.functional.pad(positions, (0, 0, 1, 0)), self.sources.to(positions.device)
        half = padded.index_select(0, sources[:, 0]) / 2
        turn = self.axes.to(half).bmm(torch.stack([half.cos(), half.sin()], 1))
        if self._has_ball:
            turn = quaternion.normalise((turn + padded[sources[:, 1:5]]).mT).mT
        if not self._slides:
            return self.origins[..., :4].to(turn).bmm(turn)
        slide = padded[sources[:, 5:]] * self.travel.to(turn)
        return self.origins.to(turn).bmm(dual_quaternion.from_pose(turn.mT, slide.mT).mT)


def locked_at(joint: Joint, position: Tensor) -> Joint:
    """The fixed joint that holds the child where this one has it at `position`."""
    pose = JointPoses([joint])(position[:, None])[0, :, 0]
    rpy, xyz = euler.from_quaternion(dual_quaternion.real(pose)), dual_quaternion.position(pose)
    placed = {"xyz": tuple(xyz.tolist()), "rpy": tuple(rpy.tolist())}
    return joint.model_copy(update={"type": "fixed", "axis": None, **placed})
