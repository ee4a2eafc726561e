"""Simulated training data, and the eigenfunctions that are discovered in it."""

from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor

from koopnet._settings import Settings
from koopnet.data import Trajectories, random_inputs
from koopnet.errors import ConfigError, SolverError
from koopnet.experiments.components import Component, build
from koopnet.models.families.eigenfunctions.discovery import discover
from koopnet.models.families.eigenfunctions.model import Eigenfunctions
from koopnet.observables import Observables
from koopnet.observables.orbital import InverseDistance, OrbitalElements
from koopnet.systems import System
from koopnet.systems.three_body import ThreeBody

_JACOBI_TERMS = ("x^2", "y^2", "vx^2", "vy^2", "1/p1", "1/p2")
_ORBIT_RADII = ((0.25, 0.65), (0.13, 0.4))  # about the larger body, and in Hill radii about the smaller
_LOCAL_DT, _LOCAL_STEPS, _LOCAL_COUNT, _LOCAL_SIZE = 0.1, 100, 24, 2e-4


class _CrashTolerant(System):
    """The plant, but a spacecraft that hits a surface is marked and halted while the rest fly on."""

    adaptive_method, tolerance = "dopri8", 1e-9

    def __init__(self, plant: ThreeBody) -> None:
        super().__init__(plant.layout, plant.inputs)
        self.plant, self.crashed = plant, torch.tensor(False)

    def clearances(self, x: Tensor) -> dict[str, Tensor]:
        self.crashed = self.crashed | (torch.stack(list(self.plant.clearances(x).values())) < 0).any(0)
        return {}

    def vector_field(self, x: Tensor, u: Tensor) -> Tensor:
        return self.plant.vector_field(x, u).masked_fill(self.crashed[..., None], 0.0)


def record(
    system: ThreeBody, starts: np.ndarray, steps: int, dt: float, amplitude: float = 0.0, noise: float = 0.0
) -> Trajectories:
    """Flights from starts (N, 4) under random inputs, with noise on the states. Crashes are left out."""
    u = random_inputs(len(starts), steps, len(system.inputs), amplitude, hold=5)
    batch = _CrashTolerant(system)
    paths = batch.simulate(torch.from_numpy(starts), u, dt)
    paths, u = paths[~batch.crashed], u[~batch.crashed]
    return Trajectories(system.signature(dt), paths + noise * torch.randn_like(paths), u)


def near(centre: np.ndarray, size: float, count: int) -> np.ndarray:
    """States (count, 4), uniform within ± `size` of one."""
    return centre + size * (2 * torch.rand(count, 4, dtype=torch.float64).numpy() - 1)


class DiscoveredIntegral(NamedTuple):
    """The discovered Jacobi integral, and how it did on trajectories that neither fitted nor chose it."""

    function: Eigenfunctions
    metrics: dict[str, Any]


class DiscoverySettings(Settings):
    """Finding the invariant from orbits about both bodies.

    Attributes:
        observables: The dictionary. The inverse distances to the two bodies are added to it.
        orbits: How many, in each of four sets: training, validation, test, and one with thrust.
        steps: Steps in each, of `dt`.
        noise: The standard deviation of the error in each recorded position and velocity.
        tolerance: As for `discover`.
    """

    observables: Component = {"type": "polynomial", "degree": 3}  # noqa: RUF012
    orbits: int = Field(default=100, ge=4)
    steps: PositiveInt = 200
    dt: PositiveFloat = 0.01
    noise: NonNegativeFloat = 1e-4
    tolerance: PositiveFloat = 0.02

    def library(self, system: ThreeBody) -> Observables:
        """The whole dictionary."""
        given = build(self.observables, Observables, "discovery.observables", layout=system.layout)
        return given + InverseDistance(system.layout, system.centres())

    def draw(self, system: ThreeBody, count: int, amplitude: float = 0.0) -> Trajectories:
        """Orbits from torch's generator: about each body in turn, either way round, of many shapes."""
        body = np.arange(count) % 2
        share, turn, pace, climb, sense = torch.rand(5, count, dtype=torch.float64).numpy()
        low, high = (np.array(_ORBIT_RADII) * [[1], [(system.mu / 3) ** (1 / 3)]])[body].T
        radius, outward = low + share * (high - low), np.exp(2j * np.pi * turn)
        circular = np.sqrt(np.array([1 - system.mu, system.mu])[body] / radius)
        along = circular * (0.8 + 0.3 * pace) * np.where(sense < 0.5, 1, -1) - radius
        position = system.centres()[body, 0] + radius * outward
        velocity = (0.4 * (climb - 0.5) * circular + 1j * along) * outward
        starts = np.stack([position.real, position.imag, velocity.real, velocity.imag], -1)
        return record(system, starts, self.steps, self.dt, amplitude, self.noise)

    def jacobi(self, system: ThreeBody, thrust: float) -> DiscoveredIntegral:
        """Discover it from coasting orbits, and then how thrust changes it from others."""
        coasts = self.draw(system, 3 * self.orbits)
        train, validation, test = (coasts.select(range(i, len(coasts), 3)) for i in range(3))
        library = self.library(system)
        found = discover(library, train, validation, tolerance=self.tolerance)
        if len(found) != 1 or "vx^2" not in found.terms():
            raise ConfigError(
                f"Discovery did not find one invariant that holds vx^2, but:\n{found}\n"
                "Raise discovery.orbits or discovery.steps, or lower discovery.tolerance."
            )
        found.normalise("vx^2", -1.0).fit_inputs(self.draw(system, self.orbits, thrust))
        true = dict(zip(_JACOBI_TERMS, (1, 1, -1, -1, 2 * (1 - system.mu), 2 * system.mu), strict=True))
        terms = found.terms()
        metrics = {
            "library": len(library.names),
            "terms": terms,
            "exactly_jacobi": set(terms) == set(true),
            "coefficient_error": max(abs(terms.get(name, 0) - true.get(name, 0)) for name in {*terms, *true}),
            "test_drift": found.drift(test)[0],
        }
        return DiscoveredIntegral(found, metrics)


def elements(system: ThreeBody, point: np.ndarray) -> OrbitalElements:
    """The elements of an orbit about the larger body, which are zero at the state `point`."""
    return OrbitalElements(system.layout, system.centres()[0], np.split(point, 2)[0])


def librations(system: ThreeBody, point: np.ndarray) -> Eigenfunctions:
    """The two oscillations about L4 or L5, discovered from small, noiseless, gently forced flights there.

    Each is scaled so that its size is the least Δv that would stop it. The faster comes first.
    """
    dictionary = elements(system, point)
    train, validation = (
        record(system, near(point, _LOCAL_SIZE, _LOCAL_COUNT), _LOCAL_STEPS, _LOCAL_DT, amplitude=_LOCAL_SIZE)
        for _ in range(2)
    )
    found = discover(dictionary, train, validation, eigenvalue=None)
    if len(found) != 4 or len(found.eigenvalues) != 2:
        raise SolverError(
            f"An arrival needs two oscillations about the target, but discovery found:\n{found}"
        )
    order = torch.arange(4).roll(2 * (found.eigenvalues[0].imag < found.eigenvalues[1].imag))
    rates = found.linearise(torch.from_numpy(point))[1] @ found.input_matrix
    scales = torch.linalg.matrix_norm(rates.reshape(2, 2, -1), 2).repeat_interleave(2)
    scaled = Eigenfunctions(
        found.signature,
        dictionary,
        (found.coefficients / scales[:, None])[order],
        found.generator[order][:, order],
    )
    return scaled.fit_inputs(train)
