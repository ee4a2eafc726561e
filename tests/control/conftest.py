from types import SimpleNamespace

import numpy as np
import pytest
import torch

from koopnet.geometry import Part, Signature, StateLayout, quaternion
from koopnet.models import LTIModel, PlantModel
from koopnet.systems import System


def linear(A, B, inputs=None, disturbances=()):
    """An LTI model of x⁺ = A x + B u, set by hand."""
    n, m = np.shape(B)
    layout = StateLayout.plain([f"x{i}" for i in range(n)])
    model = LTIModel(Signature(layout, inputs or [f"u{i}" for i in range(m)], 0.1, disturbances))
    model.K.data[:n] = torch.tensor(np.c_[A, np.zeros(n), B])
    return model


def fly(controller, step, x, steps, **given):
    """A callable argument gets the step's number."""
    controller.reset()
    states, inputs = [np.array(x, float)], []
    for k in range(steps):
        measure = given.get("measure", lambda _, x: x)
        options = {key: v(k) if callable(v) else v for key, v in given.items() if key != "measure"}
        inputs.append(controller(measure(k, states[-1]), **options))
        states.append(step(states[-1], inputs[-1]))
    return np.array(states), np.array(inputs)


class Drone(System):
    """Thrust along the body's z axis, and angular accelerations."""

    def __init__(self):
        kinds = {"position": "position", "attitude": "quaternion", "velocity": "velocity", "rate": "rate"}
        super().__init__(StateLayout([Part(*pair) for pair in kinds.items()]), ["thrust", "ax", "ay", "az"])

    def vector_field(self, x, u):
        q, up = x[..., 3:7], torch.eye(3).double()[2]
        turning = quaternion.multiply(q, quaternion.pure(x[..., 10:])) / 2
        return torch.cat(
            [x[..., 7:10], turning, quaternion.rotate(q, u[..., :1] * up) - 9.81 * up, u[..., 1:]], -1
        )


class Swing(System):
    """A pendulum whose angle is 0 upright. A torque of 5 would hold it level."""

    def __init__(self):
        super().__init__(
            StateLayout([Part("angle", "angle", ["theta"]), Part("speed", "vector", ["w"])]), ["u"]
        )

    def vector_field(self, x, u):
        return torch.stack([x[..., 1], 15 * x[..., 0].sin() + 3 * u[..., 0]], -1)


def stepper(model):
    """The model as a plant on arrays."""
    return torch.no_grad()(lambda x, u: model.step(torch.tensor(x), torch.tensor(u)).numpy())


@pytest.fixture(scope="session")
def kit():
    drone, swing = PlantModel(Drone(), 0.02), PlantModel(Swing(), 0.05)
    return SimpleNamespace(linear=linear, fly=fly, stepper=stepper, drone=drone, swing=swing)
