import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import xlogy
from torch.testing import assert_close

from koopnet import observables as ob
from koopnet.data import random_states
from koopnet.errors import ArgumentError
from koopnet.geometry import StateLayout

PLANE = StateLayout.plain(["a", "b"])


def test_the_41_are_the_papers(satellite):
    x = random_states(satellite.layout, 1, {"rate": 1.0})[0]
    q, w = x[:4].numpy(), x[4:].numpy()
    matrix = Rotation.from_quat(q, scalar_first=True).as_matrix()
    expected = np.r_[q, w, matrix.ravel(), q**2, w**2, np.outer(q, w).ravel(), np.sin(w), np.cos(w)]
    dictionary = ob.Attitude41(satellite.layout)
    np.testing.assert_allclose(dictionary(x), expected, atol=1e-14)
    assert len(set(dictionary.names)) == 41


def test_names_are_the_formulas_of_the_outputs():
    dictionary = (ob.Polynomial(PLANE, 3) + ob.Constant(PLANE)) * (
        ob.Trigonometric(PLANE, ["b"]) + ob.State(PLANE)
    )
    scope = {"a": 0.3, "b": -1.7, "sin": math.sin, "cos": math.cos}
    expected = [eval(name.replace("^", "**"), scope) for name in dictionary.names]
    assert len(expected) == (10 + 1) * 4
    np.testing.assert_allclose(dictionary(torch.tensor([0.3, -1.7], dtype=torch.float64)), expected)


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [("gaussian", lambda r: np.exp(-(r**2) / 2)), ("thin-plate", lambda r: xlogy(r**2, r))],
)
def test_radial_functions_match_their_formula_and_are_smooth_at_a_centre(kernel, formula):
    centres = torch.randn(5, 2, dtype=torch.float64)
    x = torch.cat([centres[:1], torch.randn(3, 2)]).requires_grad_()
    dictionary = ob.RadialBasis(PLANE, 5, kernel, centres=centres, width=2.0, trainable=True)
    np.testing.assert_allclose(dictionary(x).detach(), formula(cdist(x.detach(), centres) / 2), atol=1e-13)
    gradients = torch.autograd.grad(dictionary(x).sum(), [x, dictionary.centres])
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


@pytest.mark.parametrize("build", [lambda: ob.RadialBasis(PLANE, 6), lambda: ob.Encoder(PLANE, 3, [8])])
def test_calibrated_observables_do_not_depend_on_units(build):
    x, values = torch.randn(50, 2, dtype=torch.float64), []
    for data in (x, x * torch.tensor([1e-3, 1e4]) + 7):
        torch.manual_seed(1)
        dictionary = ob.Constant(PLANE) + build()
        dictionary.calibrate(data)
        values.append(dictionary(data))
    assert_close(*values)
    assert dictionary(torch.zeros(4, 3, 2)).dtype == torch.float32


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ob.Polynomial(StateLayout.plain([f"x{i}" for i in range(50)]), 30), "number of observables"),
        (lambda: ob.State(PLANE, ["c"]), 'nothing called "c"'),
        (lambda: ob.Attitude41(PLANE), "quaternion and a body rate"),
        (lambda: ob.State(PLANE) + ob.State(StateLayout.plain(["c"])), "different state layouts"),
        (lambda: ob.RadialBasis(PLANE, 3, centres=np.zeros((3, 3))), r"shape \(3, 2\)"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ArgumentError, match=message):
        build()
