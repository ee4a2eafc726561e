"""From a URDF file to a robot's plain values."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import torch

from koopnet.errors import DataError
from koopnet.geometry import euler, quaternion
from koopnet.systems.multibody._xml import read_xml
from koopnet.systems.multibody.description import WITH_AXIS

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MOMENTS = ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")
_POSE = {"xyz": 3, "rpy": 3, "quat_xyzw": 4}
_LIMITS = ("limit", "safety_controller")
_CHILDREN = {
    "link": ("inertial", "visual", "collision", "contact", "material", "self_collision_checking"),
    "inertial": ("origin", "mass", "inertia"),
    "joint": ("parent", "child", "origin", "axis", "dynamics", "mimic", "calibration", *_LIMITS),
}


def read_urdf(path: Path) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The links and joints; and what is not modelled, each with the names of those that have it."""
    reader = _Reader(path)
    return reader.robot(read_xml(path)), reader.left_out


def _chain(joint: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The types and axes of the joints in series that move as this one does, by the ends of their names."""
    if joint["type"] == "floating":
        return {"_position": {"type": "cartesian"}, "_attitude": {"type": "spherical"}}
    if joint["type"] != "planar":
        return {"": {}}
    normal = torch.nn.functional.normalize(torch.tensor(joint["axis"], dtype=torch.float64), dim=0)
    second = torch.linalg.cross(normal, torch.eye(3).double()[normal.abs().argmin()])
    return {
        "_x": {"type": "prismatic", "axis": torch.linalg.cross(second, normal).tolist()},
        "_y": {"type": "prismatic", "axis": second.tolist()},
        "_angle": {"type": "revolute", "axis": joint["axis"]},
    }


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.left_out: dict[str, list[str]] = defaultdict(list)
        self.name, self.where = "", str(path)

    def robot(self, root: Element) -> dict[str, Any]:
        for element in root.iter():
            if element.tag.startswith("xacro:"):
                raise self._unexpanded(f"<{element.tag:.60}>")
        if root.tag != "robot":
            raise DataError(f"{self.path} holds <{root.tag:.60}>, not <robot>. Convert it to URDF.")
        found: dict[str, dict[str, Any]] = {"link": {}, "joint": {}}
        for element in (element for element in root if element.tag in found):
            self.where = f"a {element.tag} of {self.path}"
            self.name = self._text(element, "name")
            self.where = f'the {element.tag} "{self.name:.256}" of {self.path}'
            if self.name in found[element.tag]:
                raise DataError(f"There is more than one of {self.where}. Give each its own name.")
            self._note_unknown(element)
            found[element.tag][self.name] = (self._link if element.tag == "link" else self._joint)(element)
        links, joints = found["link"], found["joint"]
        self._free_the_base(links, joints)
        return {"links": links, "joints": self._as_simple_joints(links, joints)}

    def _link(self, element: Element) -> dict[str, Any]:
        inertial = self._child(element, "inertial")
        if inertial is None:
            return {}
        self._note_unknown(inertial)
        weight, moments = (self._child(inertial, tag) for tag in ("mass", "inertia"))
        mass = 0.0 if weight is None else self._numbers(weight, "value", 1)[0]
        xx, xy, xz, yy, yz, zz = [0.0] * 6 if moments is None else self._moments(moments)
        if weight is None and (xx or yy or zz):
            raise DataError(f"In {self.where}, <inertial> has an <inertia> but no <mass>. Add it.")
        inertia, origin = [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]], self._origin(inertial)
        return {"mass": mass, "centre": origin["xyz"], "inertia": inertia, "rpy": origin["rpy"]}

    def _moments(self, inertia: Element) -> list[float]:
        """Products of inertia may be left out, unless an unknown attribute suggests a misspelling."""
        optional = () if inertia.attrib.keys() - _MOMENTS else {"ixy", "ixz", "iyz"} - inertia.attrib.keys()
        return [0.0 if key in optional else self._numbers(inertia, key, 1)[0] for key in _MOMENTS]

    def _joint(self, element: Element) -> dict[str, Any]:
        kind = self._text(element, "type")
        joint: dict[str, Any] = {"type": "revolute" if kind == "continuous" else kind}
        joint |= {end: self._text(self._required(element, end), "link") for end in ("parent", "child")}
        if joint["type"] in (*WITH_AXIS, "planar"):
            axis = self._child(element, "axis")
            joint["axis"] = [1.0, 0.0, 0.0] if axis is None else self._numbers(axis, "xyz", 3)
        if kind != "fixed":
            dynamics = self._child(element, "dynamics")
            features = {"mimic": self._child(element, "mimic") is not None}
            for key in ("damping", "friction"):
                features[key] = (
                    dynamics is not None and key in dynamics.attrib and any(self._numbers(dynamics, key, 1))
                )
            features["limits"] = any(child.tag in _LIMITS for child in element)
            for feature in filter(features.get, features):
                self.left_out[feature].append(self.name)
        return joint | self._origin(element)

    def _free_the_base(self, links: dict[str, Any], joints: dict[str, Any]) -> None:
        """The base floats anyway, so a floating joint from an empty root goes, and that root with it."""
        ends = [joint[end] for joint in joints.values() for end in ("parent", "child")]
        for name, joint in list(joints.items()):
            parent = joint["parent"]
            if (
                joint["type"] == "floating"
                and ends.count(parent) == 1
                and not links.get(parent, {}).get("mass")
            ):
                del joints[name]
                links.pop(parent, None)
            elif parent == "world":
                self.left_out["the anchoring to the world, which floats with the robot"].append(name)

    def _as_simple_joints(self, links: dict[str, Any], joints: dict[str, Any]) -> dict[str, Any]:
        """Write each planar or floating joint as a chain of others, and add the massless links between."""
        simple = {}
        for name, joint in joints.items():
            *first, (ending, last) = _chain(joint).items()
            for suffix, motion in first:
                between = name + suffix
                if between in links or between in joints or name + ending in joints:
                    raise DataError(
                        f'In {self.path}, the joint "{name}" needs the name "{between}". Rename it.'
                    )
                links[between], simple[between] = {}, joint | motion | {"child": between}
                joint = {"parent": between, "child": joint["child"]}
            simple[name + ending] = joint | last
        return simple

    def _origin(self, parent: Element) -> dict[str, list[float]]:
        origin, values = self._child(parent, "origin"), {"xyz": [0.0] * 3, "rpy": [0.0] * 3}
        if origin is None:
            return values
        given = {key: self._numbers(origin, key, size) for key, size in _POSE.items() if key in origin.attrib}
        if (unknown := sorted(origin.attrib.keys() - given.keys())) and len(
            given
        ) < 2:  # perhaps a misspelling
            raise DataError(
                f'In {self.where}, <origin> has "{unknown[0]:.60}". It takes xyz, and rpy or quat_xyzw.'
            )
        for key in unknown:
            self.left_out[f"{key:.60}="].append(self.name)
        if xyzw := given.pop("quat_xyzw", None):
            if "rpy" in given or not 1e-6 < math.hypot(*xyzw) < 1e6:
                raise DataError(f"In {self.where}, give <origin> either rpy or a unit quat_xyzw.")
            turn = quaternion.normalise(torch.tensor(xyzw, dtype=torch.float64).roll(1))
            given["rpy"] = euler.from_quaternion(turn).tolist()
        return values | given

    def _note_unknown(self, element: Element) -> None:
        for tag in dict.fromkeys(child.tag for child in element):
            if tag not in _CHILDREN[element.tag]:
                self.left_out[f"<{tag:.60}>"].append(self.name)

    def _child(self, parent: Element, tag: str) -> Element | None:
        found = parent.findall(tag)
        if any(other.attrib != found[0].attrib or len(other) for other in found[1:]):
            self.left_out[f"every <{tag}> after the first"].append(self.name)
        return found[0] if found else None

    def _required(self, parent: Element, tag: str) -> Element:
        child = self._child(parent, tag)
        if child is None:
            raise DataError(f"In {self.where}, <{parent.tag}> has no <{tag}>. Add it.")
        return child

    def _text(self, element: Element, key: str) -> str:
        text = element.get(key, "").strip()
        if not text:
            raise DataError(f'In {self.where}, <{element.tag}> has no {key}="...". Add it.')
        if "${" in text or "$(" in text:
            raise self._unexpanded(f'{key}="{text:.80}"')
        return text

    def _numbers(self, element: Element, key: str, count: int) -> list[float]:
        text = self._text(element, key)
        words = text.split(maxsplit=count)
        if len(words) != count or not all(map(_NUMBER.fullmatch, words)):
            wanted = "a number" if count == 1 else f"{count} numbers, with spaces between"
            raise DataError(
                f'In {self.where}, <{element.tag}> has {key}="{text:.80}". Write {wanted}, such as 0.5.'
            )
        return [float(word) for word in words]

    def _unexpanded(self, what: str) -> DataError:
        return DataError(
            f"{self.path} is an unexpanded xacro: it holds {what}. Expand it with "
            f"`xacro {self.path.name} > robot.urdf`, and read that."
        )
