"""A robot as plain values: its links, its joints, and the checks that they form one tree."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator

from koopnet._registry import suggestion
from koopnet._settings import Settings
from koopnet.errors import ConfigError, DataError
from koopnet.geometry import euler, quaternion

MOST_LINKS = 512
_ROUNDING = 1e-4  # of inertias that were written with few digits

Number = Annotated[float, Field(strict=True, ge=-1e15, le=1e15)]
Vector = tuple[Number, Number, Number]
Name = Annotated[str, Field(min_length=1, max_length=256)]
_ZERO = (0.0, 0.0, 0.0)


class Link(Settings):
    """A rigid body. Its frame is that of the joint that carries it.

    Attributes:
        mass: In kg. A link without mass or inertia is only a frame, such as an end effector's.
        centre: The centre of mass, in the link's frame.
        inertia: About the centre, in kg m²: three principal moments, or a 3 × 3 matrix.
        rpy: The roll, pitch and yaw, from the link's frame, of the axes in which `inertia` is given.
    """

    mass: Number = 0.0
    centre: Vector = _ZERO
    inertia: Any = _ZERO
    rpy: Vector = _ZERO

    @model_validator(mode="after")
    def _is_valid(self) -> Self:
        if self.mass < 0:
            raise ValueError(f"mass is {self.mass:g}. It cannot be negative.")
        matrix = _inertia_matrix(self.inertia)
        if abs(matrix - matrix.T).max() > _ROUNDING * abs(matrix).max():
            raise ValueError(f"inertia must be symmetric; got {matrix.tolist()}.")
        object.__setattr__(self, "inertia", ((matrix + matrix.T) / 2).tolist())
        return self

    def inertia_in_link_frame(self) -> torch.Tensor:
        """About the centre of mass, shape (3, 3)."""
        turn = quaternion.to_matrix(euler.to_quaternion(torch.tensor(self.rpy, dtype=torch.float64)))
        return turn @ torch.tensor(self.inertia, dtype=torch.float64) @ turn.T

    def has_negative_moment(self) -> bool:
        """Whether a principal moment is below zero by more than rounding."""
        least, _, most = np.linalg.eigvalsh(self.inertia)
        return bool(least < -_ROUNDING * most - self._negligible_inertia())

    def breaks_triangle_inequality(self) -> bool:
        """Whether one principal moment exceeds the sum of the others, as that of no real body does."""
        least, middle, most = np.linalg.eigvalsh(self.inertia)
        return bool(least + middle < most * (1 - _ROUNDING) - self._negligible_inertia())

    def _negligible_inertia(self) -> float:
        """That of the mass at a radius of 1 µm. CAD tools write such residues for a point mass."""
        return 1e-12 * self.mass + 1e-20


def _inertia_matrix(value: Any) -> np.ndarray:
    try:
        matrix = np.array(value)
    except ValueError:
        matrix = np.zeros(0)
    if matrix.shape not in ((3,), (3, 3)) or matrix.dtype.kind not in "if" or not (abs(matrix) <= 1e15).all():
        raise ValueError(f"inertia must be 3 finite moments or a 3 × 3 matrix; got {value!r:.80}.")
    return (np.diag(matrix) if matrix.ndim == 1 else matrix).astype(float)


class Joint(Settings):
    """How a child link hangs on its parent.

    Attributes:
        xyz: The child frame's position in the parent's, with the joint at zero.
        rpy: Its roll, pitch and yaw there, about the parent's fixed x, y and z.
        axis: For a revolute, prismatic or cylindrical joint: its direction, in the child's frame.
    """

    type: Literal["revolute", "prismatic", "spherical", "cylindrical", "cartesian", "fixed"]
    parent: Name
    child: Name
    xyz: Vector = _ZERO
    rpy: Vector = _ZERO
    axis: Vector | None = None

    @model_validator(mode="after")
    def _has_axis_if_needed(self) -> Self:
        if self.type not in WITH_AXIS and self.axis is not None:
            raise ValueError(f"axis means nothing for a {self.type} joint. Leave it out.")
        if self.type in WITH_AXIS and math.hypot(*(self.axis or _ZERO)) < 1e-12:
            raise ValueError(f"axis is missing or zero. Give the {self.type} joint one, such as [0, 0, 1].")
        return self


WITH_AXIS = ("revolute", "prismatic", "cylindrical")


class Robot(Settings):
    """Links and joints by name."""

    links: dict[Name, Link]
    joints: dict[Name, Joint] = {}  # noqa: RUF012

    @model_validator(mode="after")
    def _is_one_tree(self) -> Self:
        carriers: dict[str, str] = {}
        for name, joint in self.joints.items():
            for link in (joint.parent, joint.child):
                if link not in self.links:
                    raise ValueError(
                        f'The joint "{name}" names the link "{link}", which is missing.'
                        f"{suggestion(link, list(self.links)) or ' Add it.'}"
                    )
            if carriers.setdefault(joint.child, name) != name:
                raise ValueError(
                    f'The link "{joint.child}" is the child of both "{carriers[joint.child]}" and "{name}", '
                    "which closes a cycle. A robot must be a tree: remove one of them."
                )
        for link in self.links:
            passed: dict[str, None] = {}
            while link in carriers and carriers[link] not in passed:
                passed[carriers[link]], link = None, self.joints[carriers[link]].parent
            if link in carriers:
                cycle = list(passed)[list(passed).index(carriers[link]) :]
                raise ValueError(
                    f"There is a cycle through the joints {quoted(cycle)}. A robot must be a tree: remove "
                    "one of them."
                )
        roots = [link for link in self.links if link not in carriers]
        if len(roots) != 1:
            raise ValueError(
                f"No joint connects the links {quoted(roots)}. Join them: only the base has no parent."
                if roots
                else "There are no links. Add at least the base."
            )
        return self

    @property
    def link_names(self) -> tuple[str, ...]:
        """The base, and then each joint's child."""
        children = [joint.child for joint in self.joints.values()]
        return (*(self.links.keys() - children), *children)


def checked_robot(values: Any, source: str) -> Robot:
    """The robot that plain values describe. `source` names them in errors."""
    if not isinstance(values, Mapping) or not isinstance(values.get("links"), Mapping):
        raise DataError(f"{source} must hold `links` and `joints`, each a mapping by name.")
    for section in ("links", "joints"):
        if isinstance(values.get(section), Mapping) and len(values[section]) > MOST_LINKS:
            raise DataError(f"{source} has more than the limit of {MOST_LINKS} {section}. Merge fixed ones.")
    try:
        return Robot(**values)
    except ConfigError as failure:
        raise DataError(f"In {source}: {failure!s:.1500}") from None
    except TypeError:
        raise DataError(f"In {source}, a key is not text. Put it in quotes.") from None


def quoted(names: list[str], most: int = 8) -> str:
    """The first few names, for a message."""
    listed = ", ".join(f'"{name}"' for name in names[:most])
    return listed + f" and {len(names) - most} more" * (len(names) > most)
