"""Steps recorded in Python, and the program that checks the C against them."""

from typing import Any, NamedTuple

import numpy as np
import torch

from koopnet._arrays import Array, as_tensor, check_finite, check_last_axis
from koopnet.codegen import syntax
from koopnet.control import Controller
from koopnet.control.law import Given, Law
from koopnet.deployment.machine import FOLDER
from koopnet.deployment.step import OUTCOMES, Outcome
from koopnet.errors import ArgumentError
from koopnet.solvers.algebra import as_array
from koopnet.solvers.status import Status

_STEPS, _ATTEMPTS = 20, 12
_SPREAD = 0.3  # of each coordinate's typical size
_TOLERANCES = {False: 1e-5, True: 1e-2}
_BEGINS, _FOLLOWS = 1, 2


class _Vector(NamedTuple):
    kind: int
    status: int
    x: np.ndarray
    u: np.ndarray


def checking_program(
    controller: Controller, states: Array, following: bool, single: bool, **fields: Any
) -> str:
    """The text of check.c. It has a run to the target, perhaps one along a reference, and a bad state."""
    law, name = Controller.design(controller), fields["name"]
    given = None if states is None else _checked(controller, states)
    d = law.usual_disturbance + np.zeros((1, law.preview, 1)) if controller.disturbances else None
    for attempt in range(_ATTEMPTS if states is None else 1):  # a law may coast in most of the state space
        vectors = _run(controller, law, given, Given(disturbance=d), single, attempt)
        if any((vector.u != vectors[0].u).any() for vector in vectors):
            break
    tables, call = {}, f"{name}_step{'_float' * single}(&workspace, x, u)"
    if following:
        target = target_of(controller)
        reference = syntax.rounded(np.linspace(near(controller, target, 1), target, law.preview), single)
        reference = syntax.rounded(controller.layout.project(torch.tensor(reference)).numpy(), single)
        vectors += _run(controller, law, given, Given(reference[None].astype(float), None, d), single)
        tables["reference"] = (f"{name}_real", reference)
        call = f"kinds[i] & 2 ? {name}_track(&workspace, x, reference, {law.preview}, u) : {call}"
    vectors.append(_Vector(_BEGINS, Outcome.BAD_STATE, np.full(len(vectors[0].x), np.inf), law.safe_input))
    kinds, statuses, x, u = map(np.array, zip(*vectors, strict=True))
    tables |= {"kinds": ("int", kinds), "statuses": ("int", statuses), "inputs": ("double", u)}
    tables |= {"states": (f"{name}_real", syntax.rounded(x, single)), "ranges": ("double", _ranges(law, u))}
    if d is not None:
        tables["disturbance"] = (f"{name}_real", syntax.rounded(d[0, 0], single))
    return syntax.template(
        "check.c",
        FOLDER,
        steps=len(vectors),
        tolerance=_TOLERANCES[single],
        tables="".join(syntax.table(kind, key, values) for key, (kind, values) in tables.items()),
        disturb="" if d is None else f"        {name}_set_disturbance(&workspace, disturbance, 1);\n",
        call=call,
        **fields,
    )


def _checked(controller: Controller, states: Array) -> np.ndarray:
    rows, layout = as_tensor(states, "states").detach().double(), controller.measured_layout
    check_last_axis(rows, "states", layout.labels)
    if rows.ndim != 2 or not len(rows):
        raise ArgumentError(
            f"states must have shape (T, {layout.size}), a row a step; got {tuple(rows.shape)}."
        )
    check_finite(rows.nan_to_num(0.0, np.inf, -np.inf) if controller.takes_dropouts else rows, "states")
    layout.check_rotations(rows, "states")
    return rows.numpy(force=True)


def target_of(controller: Controller) -> np.ndarray:
    """Its target, or the origin if it has no single one."""
    target = as_array(getattr(controller, "target", None))
    return target if np.shape(target) == (controller.layout.size,) else controller.layout.origin().numpy()


def near(controller: Controller, state: np.ndarray, seed: int, scale: float = 1.0) -> np.ndarray:
    """A state at `scale` times a typical distance from this one."""
    random, layout = np.random.default_rng(seed), controller.layout
    if (goals := getattr(Controller.design(controller), "goals", None)) is None:
        return layout.project(
            torch.tensor(state + scale * _SPREAD * random.uniform(-1, 1, layout.size))
        ).numpy()
    change = scale * _SPREAD * goals.setpoint.scales.x * random.uniform(-1, 1, goals.dynamics.tangent.size)
    whole = np.r_[state, goals.setpoint.x[0, 0, layout.size :]]
    return goals.dynamics.moved(whole, change)[: layout.size]


def _run(
    controller: Controller, law: Law, states: np.ndarray | None, given: Given, single: bool, attempt: int = 0
) -> list[_Vector]:
    """On the given states; or else in closed loop on the model; or with no model, on states that wander."""
    layout, goals = controller.layout, getattr(law, "goals", None)
    measured = [layout.labels.index(label) for label in controller.measured_layout.labels]
    x = near(controller, target_of(controller), attempt, 1.3**attempt)
    if goals is not None:
        x = goals.dynamics.steady(x, law.safe_input, goals.setpoint.d[0, 0])
    carry, vectors = law.start(x, 1), list[_Vector]()
    for step in range(_STEPS if states is None else len(states)):
        y = syntax.rounded(x[measured] if states is None else states[step], single).astype(float)
        with np.errstate(all="ignore"):
            u, carry, status = law.step(carry, y[None], given)
        kind = _BEGINS * (step == 0) + _FOLLOWS * (given.reference is not None)
        if not np.isfinite(u).all():
            return vectors or [_Vector(kind, Outcome.OVERFLOW, y, law.safe_input)]
        vectors.append(_Vector(kind, OUTCOMES[Status(int(status[0]))], y, u[0]))
        if goals is None:
            x = layout.project(torch.tensor(0.95 * x + 0.05 * near(controller, x, step))).numpy()
        elif (
            states is None
            and not np.isfinite(x := goals.dynamics.step(x, u[0], goals.setpoint.d[0, 0])).all()
        ):
            break
    return vectors


def _ranges(law: Law, inputs: np.ndarray) -> np.ndarray:
    """Between each input's limits, or else twice the largest value that it takes."""
    width = np.inf if law.limits is None else law.limits[1] - law.limits[0]
    seen = 2 * abs(inputs).max(0)
    return np.where((width > 0) & (width < np.inf), width, np.where(seen > 0, seen, 1.0))
