"""The same task by constant-gain LQR on LTI, EDMD and neural-network models, each tuned on the task."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopnet.control.laws.eigenfunction import limit_norm
from koopnet.control.layers.lqr import LQR
from koopnet.data import Trajectories
from koopnet.errors import SolverError
from koopnet.experiments.three_body.identify import DiscoverySettings, elements, near, record
from koopnet.experiments.three_body.propagator import COARSE, Law, Propagator
from koopnet.experiments.three_body.task import Outcome, Task
from koopnet.models import KoopmanModel, LTIModel, NeuralModel
from koopnet.systems.three_body import ThreeBody
from koopnet.training import TrainingSettings, train

_REGIONS = (0.001, 0.01, 0.1)
_WEIGHTS = np.logspace(-3, 3, 13).tolist()
_DISCOUNTS = (0.9999, 0.99)  # below 1, since no input reaches the constant observable
_WAITS = np.linspace(0, 0.6, 7)  # as shares of the time until the stay
_FLIGHTS, _STEPS = 200, 20
_MAX_DELTA_V = 10_000.0  # m/s


class _LinearModel(NamedTuple):
    """z⁺ = A z + B u for z = lift(x), which begins with x."""

    A: Tensor
    B: Tensor
    lift: Callable[[Tensor], Tensor]


class _Design(NamedTuple):
    kind: str
    model: int
    description: str
    gain: Tensor
    wait: int


def _datasets(system: ThreeBody, task: Task, discovery: DiscoverySettings) -> dict[str, Trajectories]:
    """Flights under random thrust: near the target at several scales, and the orbits about both bodies."""
    target = task.equilibrium(system)
    local = {
        f"flights from within {size:g} of the target": record(
            system, near(target, size, _FLIGHTS), _STEPS, task.dt, min(task.thrust, 10 * size)
        )
        for size in _REGIONS
    }
    orbits = discovery.model_copy(update={"dt": task.dt, "steps": 5 * _STEPS})
    return local | {"orbits about both bodies": orbits.draw(system, _FLIGHTS, task.thrust)}


def _models(
    system: ThreeBody, task: Task, discovery: DiscoverySettings, network: TrainingSettings | None
) -> Iterator[tuple[str, _LinearModel, str]]:
    """Each kind of model on each set of data. EDMD tries both dictionaries that discovery uses."""
    target = task.equilibrium(system)
    dictionaries = {"the library": discovery.library(system), "orbital elements": elements(system, target)}
    for source, data in _datasets(system, task, discovery).items():
        training, validation = (data.select(range(i, len(data), 2)) for i in range(2))
        model: KoopmanModel = LTIModel(data.signature).fit(training, ridge=0.0)
        yield "lti", _LinearModel(model.A, model.B, model.lift), source
        for name, dictionary in dictionaries.items():
            model = KoopmanModel(data.signature, dictionary).fit(training, validation, mode="once")
            yield "edmd", _LinearModel(model.A, model.B, model.lift), f"{name} on {source}"
        if network is not None:
            with torch.enable_grad():
                trained = train(
                    NeuralModel(data.signature, (64, 64)).fit(training), training, validation, network
                )
                point = (torch.from_numpy(target), torch.zeros(len(system.inputs), dtype=torch.float64))
                A, B = torch.autograd.functional.jacobian(trained.step, point)
            yield "nn", _LinearModel(A, B, torch.clone), source


@torch.no_grad()
def baselines(
    system: ThreeBody, task: Task, discovery: DiscoverySettings, network: TrainingSettings | None
) -> dict[str, tuple[Outcome, str]]:
    """For "lti", "edmd" and "nn", the best flight of a sweep over data, weights and waits, and its design.

    The network is trained with the settings `network`, and linearised at the target. All steer to
    `task.equilibrium`, since no constant gain can aim at an orbit. The best is the cheapest that arrives, or
    else the one that stays nearest.
    """
    models: list[_LinearModel] = []
    designs: list[_Design] = []
    for kind, model, source in _models(system, task, discovery, network):
        models.append(model)
        on_state = (torch.arange(len(model.A)) < system.layout.size).double().diag()
        for weight, discount in product(_WEIGHTS, _DISCOUNTS):
            layer = LQR(weight * on_state, np.eye(len(system.inputs)), discount=discount)
            with suppress(SolverError):  # a design with no stabilising gain drops out of the sweep
                gain = layer(model.A, model.B).K
                for wait in np.rint(_WAITS * task.first_step).astype(int).tolist():
                    description = (
                        f"{source}; weight {weight:.3g}, discount {discount}, wait {wait * task.dt:g}"
                    )
                    designs.append(_Design(kind, len(models) - 1, description, gain, wait))
    goals = [model.lift(torch.from_numpy(task.equilibrium(system))) for model in models]

    def laws(rows: np.ndarray) -> Law:
        owners = torch.tensor([designs[row].model for row in rows])
        groups = [
            (i, owners == i, torch.stack([designs[row].gain for row in rows if designs[row].model == i]))
            for i in owners.unique().tolist()
        ]

        def law(x: np.ndarray) -> np.ndarray:
            states = torch.from_numpy(x).T
            u = [gains @ (goals[i] - models[i].lift(states[own])).unsqueeze(-1) for i, own, gains in groups]
            return limit_norm(torch.cat(u).squeeze(-1), task.thrust).T.numpy()

        return law

    propagator = Propagator(system, task, np.tile(task.start, (len(designs), 1)), COARSE, _MAX_DELTA_V)
    propagator.fly(None, np.array([design.wait for design in designs]))
    propagator.fly(laws, task.steps)
    outcome = propagator.outcome()
    best: dict[str, tuple[Outcome, str]] = {}
    missed = ~task.arrived(outcome)
    for row in np.lexsort((np.where(missed, outcome.distance, outcome.delta_v), missed)):
        best.setdefault(designs[row].kind, (Outcome(*np.array(outcome)[:, row]), designs[row].description))
    return dict(sorted(best.items()))
