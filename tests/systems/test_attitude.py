import numpy as np
import pytest
import torch

from koopnet.data import random_states
from koopnet.errors import SimulationError
from koopnet.systems import Attitude

SPINNING = [1.0, 0, 0, 0, 1, 2, 3]


def test_the_dynamics_follow_a_changed_inertia():
    plant = Attitude([1.0, 1.0, 1.0])
    np.testing.assert_allclose(plant.dynamics(SPINNING)[4:], 0, atol=1e-15)
    plant.load_state_dict(Attitude([1.0, 2.0, 4.0]).state_dict())
    np.testing.assert_allclose(plant.dynamics(SPINNING)[4:], [-12, 4.5, -0.5])


def test_a_large_batch_moves_as_its_members_do(satellite):
    x0, u = random_states(satellite.layout, 300, {"rate": 1.0}).reshape(2, 150, 7), torch.randn(2, 3).double()
    together = satellite.simulate(x0, u, 0.1, method="rk4")
    torch.testing.assert_close(together[1, -3:], satellite.simulate(x0[1, -3:], u, 0.1, method="rk4"))
    torch.testing.assert_close(
        satellite.simulate(x0.flatten(0, 1), u, 0.1, method="rk4"), together.flatten(0, 1)
    )


def test_compiled_dynamics_are_one_graph_and_give_the_same_states():
    graphs = []

    def backend(graph, _inputs):
        graphs.append(graph)
        return graph.forward

    plant = Attitude([1.0, 2.0, 2.5])
    expected = plant.simulate(SPINNING, np.ones((3, 3)), 0.1)
    plant.compile(backend=backend, fullgraph=True)
    np.testing.assert_allclose(plant.simulate(SPINNING, np.ones((3, 3)), 0.1), expected, atol=1e-13)
    assert graphs


def test_a_start_where_the_dynamics_overflow_is_named_at_once(satellite):
    with pytest.raises(SimulationError, match="singular at the starting state of trajectory 1"):
        satellite.simulate([SPINNING, [1, 0, 0, 0, 1e200, 1e200, 0]], np.zeros((1, 3)), 0.1)
