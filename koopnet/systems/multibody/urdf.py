"""From a URDF file to a robot's plain values."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from koopnet.errors import DataError
from koopnet.systems.multibody._xml import read_xml
from koopnet.systems.multibody.description import WITH_AXIS

_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_MOMENTS = ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")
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
        self._free_the_base(found["link"], found["joint"])
        return {"links": found["link"], "joints": found["joint"]}

    def _link(self, element: Element) -> dict[str, Any]:
        inertial = self._child(element, "inertial")
        if inertial is None:
            return {}
        self._note_unknown(inertial)
        (mass,) = self._numbers(self._required(inertial, "mass"), "value", 1)
        moments = self._required(inertial, "inertia")
        xx, xy, xz, yy, yz, zz = (self._numbers(moments, key, 1)[0] for key in _MOMENTS)
        inertia, origin = [[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]], self._origin(inertial)
        return {"mass": mass, "centre": origin["xyz"], "inertia": inertia, "rpy": origin["rpy"]}

    def _joint(self, element: Element) -> dict[str, Any]:
        kind = self._text(element, "type")
        if kind == "planar":
            raise DataError(
                f"Planar joints are not modelled, and {self.where} is one. Write it as two prismatic joints "
                "and a continuous one, with massless links between."
            )
        joint: dict[str, Any] = {"type": "revolute" if kind == "continuous" else kind}
        joint |= {end: self._text(self._required(element, end), "link") for end in ("parent", "child")}
        if joint["type"] in WITH_AXIS:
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
            if joint["type"] == "floating":
                if ends.count(parent) > 1 or links.get(parent, {}).get("mass"):
                    raise DataError(
                        f'The joint "{name}" of {self.path} is floating, which only the sole joint of a '
                        "massless root may be. Write it as a cartesian joint and a spherical one."
                    )
                del joints[name]
                links.pop(parent, None)
            elif parent == "world":
                self.left_out["the anchoring to the world, which floats with the robot"].append(name)

    def _origin(self, parent: Element) -> dict[str, list[float]]:
        origin, values = self._child(parent, "origin"), {"xyz": [0.0] * 3, "rpy": [0.0] * 3}
        if origin is None:
            return values
        if unknown := [key for key in origin.attrib if key not in values]:
            raise DataError(f'In {self.where}, <origin> has "{unknown[0]:.60}". It takes only xyz and rpy.')
        return values | {key: self._numbers(origin, key, 3) for key in origin.attrib}

    def _note_unknown(self, element: Element) -> None:
        for tag in dict.fromkeys(child.tag for child in element):
            if tag not in _CHILDREN[element.tag]:
                self.left_out[f"<{tag:.60}>"].append(self.name)

    def _child(self, parent: Element, tag: str) -> Element | None:
        found = parent.findall(tag)
        if len(found) > 1:
            raise DataError(f"In {self.where}, <{tag}> appears {len(found)} times. Keep one.")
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
