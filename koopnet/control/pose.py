"""Pose control of a rigid body through the modified input, and the dual-quaternion PD law."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from koopnet._arrays import Array, check_positive
from koopnet._registry import register
from koopnet.control.base import Controller
from koopnet.control.objective import Named, named_state
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout, dual_quaternion
from koopnet.systems import RigidBody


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

    mutable_arguments = ("target",)
    _target: Tensor

    def __init__(self, controller: Controller, mass: Array, inertia: Array, target: Named = None) -> None:
        body = RigidBody(mass, inertia)
        if not isinstance(controller, Controller):
            raise ArgumentError(f"PoseController wraps a controller; got a {type(controller).__name__}.")
        if controller.signature != (needed := body.modified_signature(controller.dt)):
            raise ArgumentError(
                f"PoseController needs a controller for {needed}; this one is for {controller.signature}. "
                "Fit its model on RigidBody.modified_input, under RigidBody.modified_signature."
            )
        super().__init__(body.signature(controller.dt))
        self.controller, self.body = controller, body
        self.register_buffer("_target", self._at_rest(target), persistent=False)

    @property
    def target(self) -> Any:
        """The state to reach, as a read-only array (14,). Assign a state, or a dict by name, at any time."""
        target = np.array(self._target.tolist())
        target.flags.writeable = False
        return target

    @target.setter
    def target(self, target: Named) -> None:
        state = self._at_rest(target).to(self._target)
        if not state.equal(self._target):
            self._target = state
            self.controller.reset()  # whatever it remembers is relative to the old target

    def _at_rest(self, target: Named) -> Tensor:
        state = named_state(self.layout, {} if target is None else target, "target")
        if _pose_and_twist(self.layout, state)[1].any():
            raise ArgumentError("The target must be at rest. Give it no rate and no velocity.")
        return state

    @property
    def status(self) -> Any:
        """The wrapped controller's, if it has one."""
        return getattr(self.controller, "status", 0)

    @property
    def failures(self) -> int:
        """The number of the wrapped controller's solves that have failed since `reset` or a new target."""
        return getattr(self.controller, "failures", 0)

    def reset(self) -> None:
        self.controller.reset()

    def act(self, x: Tensor) -> Tensor:
        pose, twist = _pose_and_twist(self.layout, x)
        inverse = dual_quaternion.conjugate(_pose_and_twist(self.layout, self._target.to(x))[0])
        relative = torch.cat([dual_quaternion.multiply(inverse, pose), twist], -1)
        return self.body.wrench(x, self.controller._respond(relative))


@register("dual-quaternion-pd")
class DualQuaternionPD(Controller):
    """û = -kp vec(q̂* (q̂ - 1)ˢ) - kd ω̂ˢ, with ˢ the swap: the law of Filipe and Tsiotras, the short way round.

    It regulates to the identity, and is the same for q and -q. `PoseController` gives it other targets.

    Args:
        signature: That of a `RigidBody`, or its `modified_signature`.
        kp: The gain on the pose; `kd` on the twist.
    """

    def __init__(self, signature: Signature, kp: float, kd: float) -> None:
        if not isinstance(signature, Signature) or len(signature.inputs) != 6:
            raise ArgumentError("DualQuaternionPD needs a signature with six inputs: a force, then a torque.")
        super().__init__(signature)
        check_positive(kp, "kp")
        check_positive(kd, "kd")
        _pose_and_twist(self.layout, self.layout.origin())
        self.kp, self.kd = kp, kd

    def act(self, x: Tensor) -> Tensor:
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
