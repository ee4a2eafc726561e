from functools import partial

import numpy as np
import pytest
import torch

import koopnet
from koopnet._registry import _classes, lookup
from koopnet.codegen.scalar import Untraceable, trace
from koopnet.geometry import Part, StateLayout, dual_quaternion, quaternion
from koopnet.observables import Attitude41, Encoder, Observables, Polynomial, RadialBasis

LAYOUT = StateLayout([Part("attitude", "quaternion"), Part("rate", "rate")])
MATRIX = torch.linspace(-1, 1, 49, dtype=torch.float64).reshape(7, 7)


def written_in_place(x):
    y = x.new_zeros(2, 4)
    y[0], y[1, 1:] = x[:4], 2.0
    y[1] += x[3:]
    return y.T * x[0]


def stepped(model, x):
    spread = x.repeat(5) * torch.linspace(0.2, 0.5, 35, dtype=x.dtype)
    return model.step(spread[: model.layout.size], spread[-len(model.signature.inputs) :])


FUNCTIONS = {
    "attitude-41": lambda: Attitude41(LAYOUT),
    "product": lambda: Polynomial(LAYOUT, 1, ["attitude"]) * Polynomial(LAYOUT, 3, ["wz", "wx"]),
    "gaussian": lambda: RadialBasis(LAYOUT, 30),
    "thin-plate": lambda: RadialBasis(LAYOUT, 3, "thin-plate"),
    **{
        name: lambda name=name: Encoder(LAYOUT, 5, (24, 16), activation=name)
        for name in ("tanh", "silu", "relu")
    },
    "signs": lambda: lambda x: LAYOUT.project(x * LAYOUT.signs(x, LAYOUT.origin())),
    "series": lambda: lambda x: dual_quaternion.log(dual_quaternion.exp(x[:6] / 2)),
    "rotation": lambda: lambda x: quaternion.to_rotation_vector(quaternion.normalise(x[:4])),
    "in place": lambda: written_in_place,
    "products": lambda: lambda x: torch.linalg.cross(x[:3], (MATRIX @ x)[4:]) * (x @ x) - x.cumprod(0)[2:5],
    "reductions": lambda: lambda x: x.outer(x)[:3].mean(0) + x.prod() + x.outer(x).sum(1, keepdim=True),
    "inverses": lambda: lambda x: (x.tanh().asin() + x.sin().acos() * x.atan() + x.tan()).clamp(-1, 2),
    "rounding": lambda: lambda x: x.round() + x.floor() * x.ceil() + x % 0.3 + x.fmod(0.4) + x.trunc(),
    "logic": lambda: (
        lambda x: torch.where((x.isfinite() & (x > 1).any()).logical_or(x.isnan()), x, x.lerp(x * x, 0.3))
    ),
    "extremes": lambda: (
        lambda x: x.amax(0) * x.min() + x.norm(p=1) + x.maximum(-x).nan_to_num() + x.norm(p=np.inf)
    ),
    "smooth": lambda: lambda x: torch.nn.functional.softplus(30 * x) + x.sinh() * x.cosh() + x.abs().log1p(),
    "bilinear": lambda: partial(stepped, koopnet.load("attitude-slew").model),
    "second order": lambda: partial(stepped, koopnet.load("space-arm")),
    "cholesky": lambda: (
        lambda x: torch.cholesky_solve(MATRIX, torch.linalg.cholesky_ex(x.outer(x) + x.exp().diag())[0])
    ),
    "powers": lambda: lambda x: x.abs() ** 1.5 + 2**x + x**-3 + (1 - x).sigmoid().rsqrt(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_trace_gives_the_values_and_the_jacobian_that_torch_does(name):
    function, points = FUNCTIONS[name](), torch.randn(4, 7, dtype=torch.float64)
    program = trace(function, 7).with_jacobian()
    expected = [
        torch.cat([function(x).flatten(), torch.autograd.functional.jacobian(function, x).flatten()]).tolist()
        for x in points
    ]
    np.testing.assert_allclose(list(map(program.on_floats(), points.tolist())), expected, 1e-9, 1e-11)
    np.testing.assert_allclose(program.on_columns()(points.numpy().T).T, expected, 1e-9, 1e-11)


POSE = StateLayout([Part("pose", "dual_quaternion"), Part("w", "rate"), Part("v", "velocity", frame="body")])
PLANE = StateLayout([Part("r", "position", ["x", "y"]), Part("v", "velocity", ["vx", "vy"])])
DICTIONARIES = {
    "constant": (PLANE,),
    "state": (PLANE, ["vy", "x"]),
    "trigonometric": (PLANE,),
    "harmonics": (PLANE, 20),
    "fourier": (PLANE, 40),
    "inverse-distance": (PLANE, [[0, 0], [1, 0]]),
    "orbital-elements": (PLANE, [0, 0], [0.5, 0.8]),
    "rotation-matrix": (LAYOUT,),
    "pose-powers": (POSE, 3),
    "body-position": (POSE,),
}


def test_every_built_in_dictionary_can_be_traced():
    for name, arguments in DICTIONARIES.items():
        dictionary = lookup(name)(*arguments)
        x = 0.3 * torch.randn(5, dictionary.layout.size, dtype=torch.float64)
        run = trace(dictionary, dictionary.layout.size).on_columns()
        np.testing.assert_allclose(run(x.numpy().T).T, dictionary(x).detach(), 1e-9, 1e-11, err_msg=name)
    built_in = {n for n, c in _classes.items() if issubclass(c, Observables) and "koopnet." in c.__module__}
    assert built_in - set(DICTIONARIES) == {
        "attitude-41",
        "polynomial",
        "rbf",
        "encoder",
        "concat",
        "product",
    }


def test_floats_overflow_as_tensors_do():
    run = trace(lambda x: torch.cat([1 / x, x.log(), x.exp()]), 2).on_floats()
    np.testing.assert_equal(run([0.0, -1e3]), [np.inf, -1e-3, -np.inf, np.nan, 1, 0])


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x[0] > 0 else -x, "branches"),
        (lambda x: x.erf(), "erf"),
        (lambda x: x.norm(p=3), "norm"),
        (lambda x: x.long(), "to_copy"),
        (lambda x: x[x > 0], "indexes"),
        (lambda x: torch.zeros(2, dtype=x.dtype).copy_(x), "writes into"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "other than torch"),
    ],
)
def test_what_has_no_straight_line_form_is_named(function, reason):
    with pytest.raises(Untraceable, match=reason):
        trace(function, 2)
