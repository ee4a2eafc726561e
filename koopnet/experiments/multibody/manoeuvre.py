"""Learn a robot's dynamics, then move its arms under MPC while its base holds still."""

import math
from typing import Any

import torch
from pydantic import PositiveFloat
from torch import Tensor

from koopnet.checkpoint import load
from koopnet.control import closed_loop
from koopnet.data import random_states
from koopnet.errors import ArgumentError, ConfigError
from koopnet.experiments.compare import Compare
from koopnet.experiments.components import build
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.seeds import seeded
from koopnet.report.robots import animate
from koopnet.systems import Multibody

_PROBED_POSTURES = 32
_RATES = ("rate", "velocity", "joint_rates")


class MultibodyExperiment(Compare):
    """`kind: multibody`: `compare`, with inputs sized to the robot, and one run of it measured and animated.

    That run is the first controller's, from the trial's first start.

    Attributes:
        kick: Unless `data.amplitude` is given, each input's amplitude is its limit, or less if one step of it
            from rest would move a joint by more than this, in rad or m. So a light wrist is not spun up.
        effort_weight: The cost, at its amplitude, of each input that a controller's `input_weights` leave
            out. One that its `input_limits` leave out is kept within its amplitude, where the model has data.
    """

    kick: PositiveFloat = 1e-3
    effort_weight: PositiveFloat = 0.01

    def check(self) -> None:
        self._sized(build(self.system, Multibody, "system")).check()

    def run(self, folder: RunFolder) -> dict[str, Any]:
        robot = build(self.system, Multibody, "system")
        sized = self._sized(robot)
        metrics = {**sized.run(folder), "amplitude": sized.data.amplitude}
        name, result = next(iter(metrics.get("controllers", {}).items()), ("", {"error": None}))
        if "error" not in result:
            metrics["manoeuvre"] = self._manoeuvre(name, robot, folder)
        return metrics

    def _sized(self, robot: Multibody) -> Compare:
        """The same experiment with every amplitude, limit and weight written out."""
        if not robot.joint_names:
            raise ConfigError("system.robot has no joint that moves. Use `kind: compare` for one body.")
        amplitude = self._probe(robot).tolist() if self.data.amplitude is None else self.data.amplitude
        amplitude = amplitude if isinstance(amplitude, list) else [amplitude] * len(robot.inputs)
        if len(amplitude) != len(robot.inputs):
            raise ConfigError(
                f"data.amplitude must be one number, or one for each of {', '.join(robot.inputs)}."
            )
        sizes = torch.tensor(amplitude, dtype=torch.float64)
        weights = (self.effort_weight / sizes.where(sizes > 0, 1.0).square()).tolist()
        values = self.model_dump(exclude={"kick", "effort_weight"})
        values["data"]["amplitude"] = amplitude
        for settings in filter(None, values["controllers"].values()):
            for key, defaults in (("input_limits", amplitude), ("input_weights", weights)):
                given = settings.setdefault(key, {})
                if isinstance(given, dict) and given.keys().isdisjoint(("min", "max")):
                    settings[key] = dict(zip(robot.inputs, defaults, strict=True)) | given
        return Compare(**values)

    def _probe(self, robot: Multibody) -> Tensor:
        """The amplitudes (m,), from the typical response to each input alone in the postures of the data."""
        at_rest = {part: size for part, size in self.data.start.items() if part not in _RATES}
        try:
            with seeded(self.seed, "probe"):
                x = random_states(robot.layout, _PROBED_POSTURES, at_rest)
        except ArgumentError as failure:
            raise ConfigError(f"data.start: {failure}") from None
        alone = torch.eye(len(robot.inputs), dtype=x.dtype)
        rates = robot.vector_field(x[:, None].repeat(1, len(alone), 1), alone.repeat(len(x), 1, 1))
        gains = robot.layout.split(rates)["joint_rates"].abs().amax(-1).nanmedian(0).values
        amplitude = 2 * self.kick / (gains * self.data.dt**2)
        if robot.input_limit is not None:
            amplitude = amplitude.minimum(robot.input_limit)
        if not (amplitude < 1e12).all():
            unbounded = robot.inputs[int(amplitude.argmax())]
            raise ConfigError(
                f'The input "{unbounded}" moves no joint and has no limit. Give it one in system.'
            )
        return amplitude

    def _manoeuvre(self, name: str, robot: Multibody, folder: RunFolder) -> dict[str, Any]:
        """Run the controller as it was saved, with the plant's accurate integrator."""
        controller, layout = load(folder.checkpoint_path(name)), robot.layout
        start = self._trial().draw(layout, self.seed)[0]
        with folder.progress(f"Animating {name}"), torch.no_grad():
            x, u = closed_loop(robot, controller, start, self.trial.steps)
            folder.write("figures/motion.gif", animate(robot, x, controller.dt))

        def joints(a: Tensor, b: Tensor) -> Tensor:
            """How far apart each joint coordinate is; for a spherical joint, the angle."""
            apart = layout.differences(a, b)
            plain = [apart[part.name].abs() for part in layout.of_kind("vector") if part.name not in _RATES]
            return torch.cat(
                [*plain, *(apart[part.name].norm()[None] for part in layout.of_kind("quaternion"))]
            )

        target = torch.tensor(controller.target.copy())
        limit = math.inf if robot.input_limit is None else robot.input_limit
        found = {
            "least_joint_move": joints(x[-1], x[0]).min().item(),
            "worst_joint_error": joints(x[-1], target).max().item(),
            "worst_base_angle_degrees": math.degrees(layout.errors(x, target)["pose_attitude"].max()),
            "peak_share_of_limit": (u.abs() / limit).nan_to_num(0.0).max().item(),
        }
        folder.say(
            "{} moved every joint by at least {least_joint_move:.3g}, to within {worst_joint_error:.1e}. The "
            "base stayed within {worst_base_angle_degrees:.2g}°, and the inputs within "
            "{peak_share_of_limit:.0%} of their limits.".format(name, **found)
        )
        return {"controller": name, **found}
