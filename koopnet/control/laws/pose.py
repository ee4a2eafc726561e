"""Pose control of a rigid body through the modified input, and the dual-quaternion PD law."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, check_positive
from koopnet._registry import register
from koopnet.codegen import Kernel
from koopnet.control.base import Controller
from koopnet.control.cache import Derived
from koopnet.control.law import Feedback, Given, Law, Plan, cast
from koopnet.control.laws.model_based import read_only
from koopnet.control.objectives.named import Named, named_state
from koopnet.control.settings import Setting
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout, dual_quaternion
from koopnet.solvers.algebra import namespace, zeros
from koopnet.systems import RigidBody

_POSE = 8


class _Frames(NamedTuple):
    """Kernels: a pose as seen from another, the inverse of that, and a state's gyroscopic wrench."""

    relative: Kernel
    absolute: Kernel
    gyroscopic: Kernel


def _frames(body: RigidBody) -> _Frames:
    return _Frames(
        Kernel(
            lambda frame, pose: dual_quaternion.multiply(dual_quaternion.conjugate(frame), pose), _POSE, _POSE
        ),
        Kernel(dual_quaternion.multiply, _POSE, _POSE),
        Kernel(body._gyroscopic, body.layout.size),
    )


class PoseCarry(NamedTuple):
    """The wrapped law's carry, and the last step's frame and gyroscopic wrench."""

    inner: Any
    flown: Array
    frame: Array
    gyroscopic: Array


@dataclass(frozen=True)
class PoseLaw(Law):
    """Shows the wrapped law each pose from the target, or from where a reference is next.

    A law that compares successive measurements keeps the target's frame.
    """

    inner: Law
    target: Array
    frames: _Frames

    @property
    def preview(self) -> int:
        return self.inner.preview

    @property
    def safe_input(self) -> Array:
        return self.inner.safe_input

    def start(self, like: Array, batch: int) -> PoseCarry:
        own = (zeros(like, batch, *shape) for shape in ((), (_POSE,), (6,)))
        return PoseCarry(self.inner.start(like, batch), *own)

    def step(self, carry: PoseCarry, y: Array, given: Given) -> tuple[Array, PoseCarry, Array]:
        xp, frame, gyroscopic = namespace(y), self.target + 0 * carry.frame, self.frames.gyroscopic(y)
        if (rows := given.reference) is not None:
            if not self.inner.estimates:
                frame = xp.where(xp.isnan(rows[:, 0, :1]), frame, rows[:, 0, :_POSE])
            given = given._replace(reference=_moved(self.frames.relative, frame[:, None], rows))
        if given.applied is not None:
            before = xp.where(carry.flown[:, None] != 0, carry.gyroscopic, gyroscopic)
            given = given._replace(applied=given.applied - before)
        modified, inner, status = self.inner.step(carry.inner, _moved(self.frames.relative, frame, y), given)
        return modified + gyroscopic, PoseCarry(inner, 0 * carry.flown + 1, frame, gyroscopic), status

    def plan(self, carry: PoseCarry) -> Plan | None:
        if (plan := self.inner.plan(carry.inner)) is None:
            return None
        x = _moved(self.frames.absolute, carry.frame[:, None], plan.x)
        return Plan(x, plan.u + self.frames.gyroscopic(x[:, :-1]))


def _moved(kernel: Kernel, frame: Array, x: Array) -> Array:
    return namespace(x).concatenate([kernel(frame, x[..., :_POSE]), x[..., _POSE:]], -1)


@register("pose")
class PoseController(Controller):
    """Brings a `RigidBody` to rest at any pose, with a controller that knows only the identity.

    That controller sees the pose relative to the target, and asks for a modified input. This one returns the
    physical wrench, by adding the gyroscopic term. **So it uses the known mass and inertia.**

    Args:
        controller: For `RigidBody.modified_signature`. Its input limits, if any, bound the modified input.
        mass: As for `RigidBody`; `inertia` likewise.
        target: A state at rest, or a dict such as {"pose_attitude": q, "pose_position": r}.
    """

    _target: Tensor
    _replaceable, _fixed, _added = ("controller", "target"), ("mass", "inertia", "signature"), ("_target",)

    def __init__(self, controller: Controller, mass: Array, inertia: Array, target: Named = None) -> None:
        body = RigidBody(mass, inertia)
        if not isinstance(controller, Controller):
            raise ArgumentError(f"PoseController wraps a controller; got a {type(controller).__name__}.")
        super().__init__(body.signature(controller.dt))
        self.controller, self.body = controller, body
        self._check_settings()
        self.register_buffer("_target", self._at_rest(target))
        self._frames: Derived[_Frames] = Derived()

    def _check_settings(self) -> None:
        if self.controller.signature != (needed := self.body.modified_signature(self.dt)):
            raise ArgumentError(
                f"PoseController needs a controller for {needed}, not for {self.controller.signature}. "
                "Fit its model on RigidBody.modified_input, under RigidBody.modified_signature."
            )
        if self.controller.takes_dropouts:
            raise ArgumentError(
                "PoseController needs the whole state. Give its controller no state estimator."
            )

    @property
    def target(self) -> Any:
        """The state to reach, as a read-only array (14,). Assign a state, or a dict by name, at any time."""
        return read_only(self._target)

    @target.setter
    def target(self, target: Named) -> None:
        state = self._at_rest(target).to(self._target)
        if not state.equal(self._target):
            self._target = state
            self.reset()  # whatever it remembers is relative to the old target

    def _at_rest(self, target: Named) -> Tensor:
        state = named_state(self.layout, {} if target is None else target, "target")
        if state[_POSE:].any():
            raise ArgumentError("The target must be at rest. Give it no rate and no velocity.")
        return state

    def _controllers(self) -> list[Controller]:
        return [self.controller]

    def _design(self, like: Array, earlier: Law | None) -> PoseLaw:  # noqa: ARG002
        self._check_settings()
        frames = self._frames.get(self.body, lambda: _frames(self.body))
        return PoseLaw(
            self.controller._nested(like), cast(like, 1 * self._target.double()[None, :_POSE]), frames
        )

    def _after_first_step(self, carry: PoseCarry, given: Given) -> None:
        self.controller._after_first_step(carry.inner, given)


@register("dual-quaternion-pd")
class DualQuaternionPD(Controller):
    """û = -kp vec(q̂* (q̂ - 1)ˢ) - kd ω̂ˢ, with ˢ the swap: the law of Filipe and Tsiotras, the short way round.

    It regulates to the identity, and is the same for q and -q. `PoseController` gives it other targets.

    Args:
        signature: That of a `RigidBody`, or its `modified_signature`.
        kp: The gain on the pose; `kd` on the twist.
    """

    kp, kd = Setting(), Setting()
    _fixed = ("signature",)

    def __init__(self, signature: Signature, kp: float, kd: float) -> None:
        if not isinstance(signature, Signature) or len(signature.inputs) != 6:
            raise ArgumentError("DualQuaternionPD needs a signature with six inputs: a force, then a torque.")
        super().__init__(signature)
        _pose_and_twist(self.layout, self.layout.origin())
        self._configure(kp=kp, kd=kd)

    def _check_settings(self) -> None:
        check_positive(self.kp, "kp")
        check_positive(self.kd, "kd")

    def _design(self, like: Array, earlier: Law | None) -> Law:  # noqa: ARG002
        return Feedback(Kernel(self._feedback, self.layout.size), np.zeros(6))

    def _feedback(self, x: Tensor) -> Tensor:
        pose, twist = _pose_and_twist(self.layout, self.layout.project(x) * self.layout.signs(x))
        error = dual_quaternion.swap(pose - torch.eye(8)[0].to(pose))
        pull = dual_quaternion.multiply(dual_quaternion.conjugate(pose), error)
        damping = dual_quaternion.swap(dual_quaternion.pure(twist))
        return -dual_quaternion.vector_part(self.kp * pull + self.kd * damping)


def _pose_and_twist(layout: StateLayout, x: Tensor) -> tuple[Tensor, Tensor]:
    pose, *twist = (
        x[..., layout.slices[layout.first(k).name]] for k in ("dual_quaternion", "rate", "velocity")
    )
    return pose, torch.cat(twist, -1)
