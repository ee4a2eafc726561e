import numpy as np
import pytest
import torch

from koopnet.errors import ArgumentError
from koopnet.observables import InverseDistance, OrbitalElements
from koopnet.systems import ThreeBody

LAYOUT = ThreeBody().layout


def test_inverse_distances_are_measured_from_each_centre():
    values = InverseDistance(LAYOUT, [[0, 0], [3, 2]])(torch.tensor([3.0, 4.0, 9.0, 9.0]))
    assert values.tolist() == pytest.approx([1 / 5, 1 / 2])


def test_elements_are_those_of_the_kepler_ellipse():
    a, e, f = 1.1, 0.02, 0.7
    p = a * (1 - e * e)
    r, turn = p / (1 + e * np.cos(f)), np.exp(1j * f)
    position, velocity = r * turn, (e * np.sin(f) / p**0.5 + 1j * (p**0.5 / r - r)) * turn
    x = 2 * torch.tensor([position.real + 1, position.imag, velocity.real, velocity.imag])
    E = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(f / 2))
    energy, longitude, *eccentricity = OrbitalElements(LAYOUT, [2, 0], [4, 0])(x).tolist()
    assert [energy, *eccentricity] == pytest.approx([0.5 - 0.5 / a, e * np.cos(f), e * np.sin(f)])
    assert longitude == pytest.approx(E - e * np.sin(E), abs=e * e)


def test_mismatched_points_are_refused():
    with pytest.raises(ArgumentError, match="centres must have shape"):
        InverseDistance(LAYOUT, [[0, 0, 0]])
    with pytest.raises(ArgumentError, match="planar"):
        OrbitalElements(ThreeBody(spatial=True).layout, [0, 0, 0], [1, 0, 0])
