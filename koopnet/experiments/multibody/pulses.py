"""Joint torque pulses on a floating robot: what is conserved, in two formulations of its dynamics."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch
from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from koopnet._settings import Settings
from koopnet.errors import ArgumentError, ConfigError
from koopnet.experiments.components import Component, build
from koopnet.experiments.config import Experiment
from koopnet.experiments.folder import RunFolder
from koopnet.geometry import Part, StateLayout, dual_quaternion
from koopnet.report.robots import animate, histories
from koopnet.report.tables import table
from koopnet.systems import Multibody, System
from koopnet.systems.multibody.decoupled import Decoupled
from koopnet.systems.multibody.naming import check_names

_MOST_SAMPLES = 100_000
_DRIFTS = {
    "centre_of_mass": "centre of mass\n(m)",
    "linear_momentum": "linear momentum\n(N s)",
    "angular_momentum": "angular momentum\n(N m s)",
}


class Pulse(Settings):
    """A torque of amplitude × sin(t - start) on one joint, from `start` to `end` seconds."""

    joint: str
    start: NonNegativeFloat
    end: PositiveFloat
    amplitude: float


class _Driven(System):
    """A plant with a clock and the work done on it. Its inputs switch the pulses on and off."""

    def __init__(
        self, plant: System, pulses: list[Pulse], power: Callable[[Tensor, Tensor], Tensor] | None
    ) -> None:
        layout = StateLayout([*plant.layout.parts, Part(" ledger", "vector", [" time", " work"])])
        super().__init__(layout, [f"pulse {k}" for k in range(len(pulses))])
        self.plant, self.power = plant, power
        self.starts = torch.tensor([pulse.start for pulse in pulses], dtype=torch.float64)
        self.ends = self.starts.new_tensor([pulse.end for pulse in pulses])
        gains = [[pulse.amplitude * (name == pulse.joint) for name in plant.inputs] for pulse in pulses]
        self.gains = self.starts.new_tensor(gains)

    def switches(self, time: Tensor) -> Tensor:
        return ((self.starts < time) & (time < self.ends)).double()

    def torques(self, time: Tensor, switches: Tensor) -> Tensor:
        return (switches * (time - self.starts).sin()) @ self.gains

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        state, torques = x[:-2], self.torques(x[-2], u)
        power = x.new_zeros(()) if self.power is None else self.power(state, torques)
        return torch.cat([self.plant.vector_field(state, torques), torch.stack([x.new_ones(()), power])])

    def run(self, x0: Tensor, times: Tensor, method: str, tolerance: float) -> tuple[Tensor, Tensor]:
        """The plant's states and the work at these times, among which is every end of a pulse."""
        states = [torch.nn.functional.pad(x0, (0, 2))]
        for now, later in pairwise(times):
            on = self.switches((now + later) / 2)[None]
            states.append(
                self.simulate(states[-1], on, float(later - now), method=method, tolerance=tolerance)[1]
            )
        path = torch.stack(states)
        return path[:, :-2], path[:, -1]


class PulseExperiment(Experiment):
    """`kind: multibody-pulses`. The robot starts at rest, and only its joints are driven.

    Attributes:
        system: A multibody plant whose joints are all revolute.
        pulses: The torques.
        duration: The length of the run, in seconds.
        dt: The time between samples. The integrator chooses its own steps within each.
        method: An adaptive integrator, as for `System.simulate`; `tolerance` likewise.
    """

    system: Component
    pulses: list[Pulse]
    duration: PositiveFloat
    dt: PositiveFloat = 0.25
    method: str = "dopri8"
    tolerance: PositiveFloat = 1e-13

    def check(self) -> None:
        robot = build(self.system, Multibody, "system")
        if not self.pulses or any(pulse.end <= pulse.start for pulse in self.pulses):
            raise ConfigError("pulses needs at least one pulse, and each must end after its start.")
        if self.duration / self.dt > _MOST_SAMPLES:
            raise ConfigError(f"duration / dt exceeds the limit of {_MOST_SAMPLES:,} samples. Raise dt.")
        if robot.input_limit is not None or self.system.get("prescribed"):
            raise ConfigError("The pulses are applied as given. Leave limits and prescribed out of system.")
        try:
            check_names({pulse.joint for pulse in self.pulses}, "pulses", robot.joint_names, "joint")
            Decoupled(robot)
            robot.simulate(robot.layout.origin(), None, self.dt, steps=1, **self._integrator())
        except ArgumentError as failure:
            raise ConfigError(str(failure)) from None

    def run(self, folder: RunFolder) -> dict[str, Any]:
        robot = build(self.system, Multibody, "system")
        classical, rest, count = Decoupled(robot), robot.layout.origin(), len(robot.joint_names)
        samples = torch.linspace(
            0, self.duration, math.ceil(self.duration / self.dt) + 1, dtype=torch.float64
        )
        edges = samples.new_tensor([min(t, self.duration) for p in self.pulses for t in (p.start, p.end)])
        times = torch.cat([samples, edges]).unique()
        driven = _Driven(robot, self.pulses, lambda x, u: robot.layout.split(x)["joint_rates"] @ u[-count:])
        with folder.progress("Integrating in dual quaternions"):
            x, work = driven.run(rest, times, **self._integrator())
        with folder.progress("Integrating the decoupled formulation"):
            y, _ = _Driven(classical, self.pulses, None).run(
                classical.state(rest), times, **self._integrator()
            )

        drifts = {"dual quaternion": _drifts(robot, x), "decoupled": _drifts(classical, y)}
        u = driven.torques(times[:, None], driven.switches(times[:, None]))
        solution, energy = robot.solve(x, u), robot.kinetic_energy(x)
        condition = torch.linalg.cond(solution.matrix)
        centres = dual_quaternion.transform_point(robot.link_poses(x), robot.centre)
        reduced = robot.dynamics(x, u)[:, -solution.acceleration.shape[1] :]
        with folder.progress("Drawing"):
            panels = {
                "centre of mass\ndrift (m)": {"drift": drifts["dual quaternion"]["centre_of_mass"]},
                "energy (J)": {"kinetic energy": energy, "work done": work},
                "condition\nnumber": {"condition": condition},
            }
            folder.figure("energy", histories("The run in dual quaternions", times, panels, log=False))
            panels = {label: {name: d[key] for name, d in drifts.items()} for key, label in _DRIFTS.items()}
            folder.figure("conservation", histories("Drift in each formulation", times, panels, log=True))
            even = x[torch.isin(times, samples)]
            folder.write("figures/motion.gif", animate(robot, even, float(samples[1])))

        worst = {name: {key: d.max().item() for key, d in found.items()} for name, found in drifts.items()}
        header = ["formulation", *(label.replace("\n", " ") for label in _DRIFTS.values())]
        rows = [[name, *found.values()] for name, found in worst.items()]
        folder.console.print(table(f"The largest drift in {self.duration:g} s", header, rows))
        metrics = {
            "peak_kinetic_energy": energy.max().item(),
            "energy_less_work": (energy - work).abs().max().item(),
            "distance_between_formulations": (centres - classical.bodies(y)[1]).norm(dim=-1).max().item(),
            "full_less_reduced_acceleration": (solution.acceleration - reduced).abs().max().item(),
            "condition_number": [condition.min().item(), condition.max().item()],
        }
        folder.say(
            "Kinetic energy peaks at {peak_kinetic_energy:.3g} J, and equals the work done to within "
            "{energy_less_work:.1e} J. The formulations place every body within "
            "{distance_between_formulations:.1e} m of each other.".format(**metrics)
        )
        return {"drift": {name.replace(" ", "_"): found for name, found in worst.items()}, **metrics}

    def _integrator(self) -> dict[str, Any]:
        return {"method": self.method, "tolerance": self.tolerance}


def _drifts(plant: Multibody | Decoupled, x: Tensor) -> dict[str, Tensor]:
    """How far each conserved vector is from its first value, shape (T + 1,)."""
    conserved = (plant.centre_of_mass(x), *plant.momentum(x).split(3, -1))
    return {key: (value - value[0]).norm(dim=-1) for key, value in zip(_DRIFTS, conserved, strict=True)}
