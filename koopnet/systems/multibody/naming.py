"""The names of a robot's states and inputs, and the options that refer to them."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from koopnet._arrays import Array, as_tensor
from koopnet._registry import suggestion
from koopnet.errors import ArgumentError
from koopnet.geometry import Part, StateLayout
from koopnet.systems.multibody.description import Joint, quoted
from koopnet.systems.multibody.joints import COORDINATES

WRENCH = ("fx", "fy", "fz", "tx", "ty", "tz")


def freedoms(joints: Mapping[str, Joint]) -> list[str]:
    """One name for each of the joints' degrees of freedom."""
    return [name + end for name, joint in joints.items() for end in COORDINATES[joint.type].freedoms]


def state_layout(joints: Mapping[str, Joint]) -> StateLayout:
    """For moving joints. A spherical one is a part of its own, and so ends a run of the others."""
    parts, runs = [Part("pose", "dual_quaternion")], 0
    for spherical, group in groupby(joints, lambda name: joints[name].type == "spherical"):
        labels = {name: [name + end for end in COORDINATES[joints[name].type].positions] for name in group}
        if spherical:
            parts += [Part(name, "quaternion", own) for name, own in labels.items()]
        else:
            runs += 1
            together = [label for own in labels.values() for label in own]
            unit = _unit([joints[name] for name in labels])
            parts.append(Part("joints" if runs == 1 else f"joints_{runs}", "vector", together, unit))
    parts += [Part("rate", "rate"), Part("velocity", "velocity", frame="body")]
    if joints:
        unit, rates = _unit(list(joints.values())), [f"{name}_rate" for name in freedoms(joints)]
        parts.append(Part("joint_rates", "vector", rates, unit and f"{unit}/s"))
    return StateLayout(parts)


def _unit(joints: Sequence[Joint]) -> str:
    types = {joint.type for joint in joints}
    return "rad" if types <= {"revolute", "spherical"} else "m" if types <= {"prismatic", "cartesian"} else ""


def check_names(names: Any, option: str, known: Collection[str], what: str) -> None:
    """Require distinct names among `known`."""
    if isinstance(names, str) or not isinstance(names, Collection):
        raise ArgumentError(f"{option} must list names of {what}s; got {names!r:.80}.")
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ArgumentError(
                f'{option} has "{name}", which is no {what}.{suggestion(str(name), list(known))} '
                f"The {what}s: {quoted(list(known), 20) or 'none'}."
            )
    if len(set(names)) < len(names):
        raise ArgumentError(f"{option} names a {what} twice. Name each once.")


def limits(value: Array, option: str, names: Sequence[str]) -> Tensor:
    """One limit for each name, from None, a number, a list, or a mapping by name. Unnamed is unlimited."""
    if isinstance(value, Mapping):
        check_names(value, option, names, "input")
        value = [value.get(name, math.inf) for name in names]
    found = as_tensor(math.inf if value is None else value, option).detach().to("cpu", torch.float64)
    if found.shape not in ((), (len(names),)) or not (found >= 0).all():
        raise ArgumentError(
            f"{option} must be one non-negative number, or {len(names)} of them, for {quoted(list(names))}; "
            f"got {found.tolist()!r:.80}."
        )
    return found.expand(len(names))
