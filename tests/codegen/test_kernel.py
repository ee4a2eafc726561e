import copy
import pickle
from typing import NamedTuple

import numpy as np
import pytest
import torch

from koopnet.codegen import Kernel, iterate, when


def pendulum(x, u, nothing):
    return torch.cat([x[..., :1] + x[..., 1:], x[..., 1:] - x[..., :1].sin() * u, nothing], -1)


def untraceable(x, u, nothing):
    return pendulum(x, u, nothing) + x.erf() - x.erf()


@pytest.mark.parametrize("function", [pendulum, untraceable])
@pytest.mark.parametrize("kind", [np.array, torch.tensor])
@pytest.mark.parametrize("lead", [(), (1,), (0,), (3, 200)])
def test_a_kernel_gives_the_closed_form_jacobian_for_any_batch(function, kind, lead):
    x, u = np.random.default_rng(0).normal(size=(*lead, 2)), np.array([0.3])
    kernel = pickle.loads(pickle.dumps(Kernel(function, 2, 1, 0)))
    values, jacobian = kernel.linearise(kind(x), kind(u), np.zeros(0), wrt=2)
    assert type(values) is type(jacobian) is type(kind(x))
    a, one = x[..., 0], np.ones(lead)
    np.testing.assert_allclose(values, np.stack([x.sum(-1), x[..., 1] - 0.3 * np.sin(a)], -1), atol=1e-14)
    expected = np.stack([one, one, 0 * one, -0.3 * np.cos(a), one, -np.sin(a)], -1).reshape(*lead, 2, 3)
    np.testing.assert_allclose(jacobian, expected, atol=1e-14)
    np.testing.assert_allclose(copy.deepcopy(kernel)(kind(x), u, np.zeros(0)), values, atol=1e-14)


def test_the_jacobian_of_tensors_is_differentiable():
    kernel = Kernel(pendulum, 2, 1, 0)
    x, u = (torch.randn(3, size, dtype=torch.float64, requires_grad=True) for size in (2, 1))
    assert torch.autograd.gradcheck(lambda x, u: kernel.linearise(x, u, np.zeros(0)), (x, u))


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_a_scan_of_sums_is_a_cumulative_sum(kind):
    rows = np.arange(12.0).reshape(2, 3, 2)
    states = Kernel(torch.add, 2, 2).scan(kind(np.zeros(2)), kind(rows))
    np.testing.assert_array_equal(states, np.pad(rows.cumsum(1), [(0, 0), (1, 0), (0, 0)]))


class Pair(NamedTuple):
    value: np.ndarray
    absent: None = None


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_each_row_takes_its_own_branch(kind):
    def double_if_small(pair):
        return when(pair.value[:, 0] < 5, lambda: Pair(2 * pair.value), pair)

    assert iterate(4, double_if_small, Pair(kind([[1.0], [3.0]]))).value.tolist() == [[8], [6]]
    assert when(kind([False]), pytest.fail, None) is None
