from itertools import product

import numpy as np
import pytest
import torch

from koopnet.errors import ArgumentError
from koopnet.geometry import Part, StateLayout
from koopnet.observables import Harmonics


def angles(count):
    return StateLayout([Part("other", "vector", ["y"]), Part("angles", "vector", list("abcdef"[:count]))])


@pytest.mark.parametrize(
    ("count", "most", "order"), [(1, 9, 4), (3, 24, 1), (3, 25, 2), (3, 90, 3), (6, 90, 2)]
)
def test_they_are_an_independent_basis_of_the_highest_order_that_fits(count, most, order):
    x = torch.rand(300, 1 + count, dtype=torch.float64) * 2 * np.pi
    z = Harmonics(angles(count), most, ["angles"])(x).numpy()
    points = np.array(
        [k for k in product(range(-order, order + 1), repeat=count) if np.abs(k).sum() <= order]
    )
    waves = np.exp(1j * x[:, 1:].numpy() @ points.T)
    assert z.shape[1] == np.linalg.matrix_rank(z) == len(points) <= most
    assert np.abs(z @ np.linalg.lstsq(z, waves)[0] - waves).max() < 1e-10


def test_each_name_is_the_formula_of_its_value():
    harmonics = Harmonics(angles(2), 25, ["angles"])
    symbols = {"sin": np.sin, "cos": np.cos, "a": 0.3, "b": -1.1}
    z = harmonics(torch.tensor([9.0, 0.3, -1.1], dtype=torch.float64))
    assert z.tolist() == pytest.approx([eval(name, symbols) for name in harmonics.names])


def test_a_size_too_small_for_the_first_order_still_gives_it():
    assert Harmonics(angles(6), 1, ["angles"])(torch.zeros(2, 0, 7)).shape == (2, 0, 13)
    with pytest.raises(ArgumentError, match="most"):
        Harmonics(angles(1), 0)
