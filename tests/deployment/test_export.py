import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear

import koopnet
from koopnet.checkpoint.export import export_c
from koopnet.cli import main
from koopnet.control import (
    Controller,
    LinearMPC,
    LQRController,
    PoseController,
    closed_loop,
)
from koopnet.data import Trajectories, random_inputs, random_states
from koopnet.errors import ArgumentError, OutputError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import KoopmanModel, LTIModel
from koopnet.observables import (
    Encoder,
    Observables,
    Polynomial,
    PosePowers,
    RadialBasis,
    State,
    Trigonometric,
)
from koopnet.systems import RigidBody

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"),
    pytest.mark.filterwarnings("ignore:Outside the training data"),
]
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
TUMBLING = np.array([-0.5, 0.5, -0.5, 0.5, 0.09, -0.08, 0.05])


class Compiled(Controller):
    """The exported code, behind the interface that `closed_loop` takes."""

    def __init__(self, controller, folder, *flags, exported=False):
        super().__init__(controller.signature)
        if not exported:
            export_c(controller, "c", folder, references=False)
        (folder / "size.c").write_text('#include "c.h"\nconst int size = sizeof(c_workspace);\n')
        command = ["cc", *STRICT, *flags, "-shared", "-fPIC", "c.c", "size.c", "-o", "c.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "c.so"))
        self.reset()

    def reset(self):
        self.workspace = np.zeros(ctypes.c_int.in_dll(self.library, "size").value // 4, np.intc)

    def step(self, x):
        x, u = np.array(x, float), np.full(len(self.signature.inputs), np.nan)
        return self.library.c_step(self.workspace.ctypes, x.ctypes, u.ctypes), u

    def act(self, x):
        status, u = self.step(x.numpy())
        assert status == 0
        return torch.from_numpy(u)


def assert_same_loop(plant, controller, compiled, x0, steps, limit):
    python, c = (closed_loop(plant, each, x0, steps, method="rk4").u for each in (controller, compiled))
    assert np.abs(python).max() == pytest.approx(limit)
    np.testing.assert_allclose(c, python, atol=1e-6 * limit, rtol=0)


def linear(A, B, states=None, inputs=None):
    layout = StateLayout.plain(states or [f"x{i}" for i in range(len(A))])
    model = KoopmanModel(
        Signature(layout, inputs or [f"u{i}" for i in range(B.shape[1])], 0.1), State(layout)
    )
    model.K.data = torch.from_numpy(np.c_[A, B])
    return model


@pytest.fixture
def cart():
    return linear(np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]))


@pytest.fixture(scope="module")
def detumble(tmp_path_factory):
    folder = tmp_path_factory.mktemp("detumble")
    assert main(["export", "attitude-detumble", "--name", "c", "--out", str(folder), "--cc", "cc -O0"]) == 0
    controller = koopnet.load("attitude-detumble")
    return controller, Compiled(controller, folder, exported=True)


def test_the_shipped_mpc_matches_python_over_a_closed_loop(satellite, detumble):
    assert_same_loop(satellite, *detumble, TUMBLING, 80, 0.001)


@pytest.mark.parametrize(
    ("index", "value", "expected"), [(5, np.nan, 1), (0, np.inf, 1), (0, 3.0, 1), (4, 1e200, 2)]
)
def test_a_bad_state_gives_a_status_and_the_safe_input_and_is_then_forgotten(
    detumble, index, value, expected
):
    controller, compiled = detumble
    before, bad = compiled.step(TUMBLING)[1], TUMBLING.copy()
    bad[index] = value
    status, u = compiled.step(bad)
    assert (status, u.tolist()) == (expected, controller.condensed().fallback.tolist())
    np.testing.assert_allclose(compiled(TUMBLING), before, atol=1e-12)


def test_learned_and_analytic_observables_and_a_target_are_exported(satellite, tumbles, tmp_path):
    layout = satellite.layout
    dictionary = (
        Encoder(layout, 5, (24, 16), activation="silu")
        + RadialBasis(layout, 3, "thin-plate")
        + RadialBasis(layout, 25)
        + Polynomial(layout, 1, ["attitude"]) * Trigonometric(layout, ["wx"])
    )
    model = KoopmanModel(tumbles[0].signature, dictionary).fit(tumbles[0], ridge=1e-4)
    controller = LinearMPC(model, {"rate": 1, "attitude": 0.01}, 10, {"attitude": [0.6, 0.8, 0, 0]}, 7, 0.001)
    assert_same_loop(satellite, controller, Compiled(controller, tmp_path), TUMBLING, 40, 0.001)


def test_lqr_on_a_learned_encoder_matches_python_over_a_closed_loop(satellite, tumbles, tmp_path):
    dictionary = Encoder(satellite.layout, 5, (24,)) + Polynomial(satellite.layout, 2)
    model = KoopmanModel(tumbles[0].signature, dictionary).fit(tumbles[0], ridge=1e-6)
    weights, target = {"rate": 1, "attitude": 0.01}, {"attitude": [0.6, 0.8, 0, 0]}
    controller = LQRController(model, weights, 100, target, 0.001, horizon=30)
    compiled = Compiled(controller, tmp_path)
    assert_same_loop(satellite, controller, compiled, TUMBLING, 80, 0.001)
    assert compiled(TUMBLING * [-1, -1, -1, -1, 1, 1, 1]).tolist() == compiled(TUMBLING).tolist()


def test_lqr_on_a_linearised_model_is_exported_and_still_warns_in_python(satellite, tmp_path):
    controller = LQRController(
        koopnet.load("attitude-slew").model, 1, 1000, input_limits=0.001, discount=0.99
    )
    compiled = Compiled(controller, tmp_path)
    with pytest.warns(koopnet.KoopnetWarning, match="Outside the training data"):
        controller([1, 0, 0, 0, 5, 0, 0])
    assert_same_loop(satellite, controller, compiled, TUMBLING, 40, 0.001)


def test_exported_lqr_has_scipys_gain_and_a_safe_input_within_its_limits(cart, tmp_path):
    A, B = cart.state_space()[:2]
    P = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    K = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    controller = LQRController(cart, target=[2, 0], input_limits={"min": 0.25, "max": 3})
    compiled = Compiled(controller, tmp_path)
    for x in np.random.default_rng(0).normal(size=(20, 2)):
        np.testing.assert_allclose(compiled(x), np.clip(-K @ (x - [2, 0]), 0.25, 3), atol=1e-9)
    status, u = compiled.step([np.nan, 0])
    assert (status, u.tolist()) == (1, [0.25])


def test_pose_control_matches_python_over_a_closed_loop(tmp_path):
    body = RigidBody(2.0, [1.0, 1.5, 2.0])
    signature, u = body.modified_signature(0.1), random_inputs(200, 1, 6, 1.0)
    x = body.simulate(random_states(body.layout, 200, {"rate": 0.5, "velocity": 0.5}), u, 0.1, method="rk4")
    data = Trajectories(signature, x, body.modified_input(x[:, :-1], u))
    model = KoopmanModel(signature, PosePowers(body.layout, 2)).fit(data)
    target = {"pose_attitude": [0.6, 0, 0.8, 0], "pose_position": [1, 2, -1]}
    controller = PoseController(LQRController(model, horizon=30), body.mass, body.inertia, target)
    loops = (controller, Compiled(controller, tmp_path))
    python, c = (closed_loop(body, each, x[0, 0].numpy(), 30, method="rk4").u for each in loops)
    assert np.abs(python).max() > 0.1
    np.testing.assert_allclose(c, python, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("weight", "low", "high"),
    [
        (1.0, [-1, -1, -1], [1, 1, 1]),
        (1e-7, [-1e-3, -1e3, 0.5], [1e-3, np.inf, 2]),
        (1e-3, [-1, 0.2, -np.inf], [1, 0.2, np.inf]),
    ],
)
def test_the_solver_agrees_with_scipy_on_states_that_jump(tmp_path, weight, low, high):
    random = np.random.default_rng(0)
    model = linear(np.linalg.qr(random.normal(size=(4, 4)))[0], random.normal(size=(4, 3)))
    controller = LinearMPC(model, 1.0, weight, horizon=7, input_limits={"min": low, "max": high})
    compiled, qp = Compiled(controller, tmp_path), controller.condensed()
    root, free = np.linalg.cholesky(qp.H), qp.lower < qp.upper
    for x in random.normal(size=(150, 4)) * 10 ** random.uniform(-3, 3, (150, 1)):
        plan = np.where(free, 0, qp.lower)
        aim = -np.linalg.solve(root, qp.F @ x + qp.f0) - root.T @ plan
        plan[free] = lsq_linear(
            root.T[:, free], aim, (qp.lower[free], qp.upper[free]), "bvls", 1e-15, max_iter=500
        ).x
        u = compiled(x)
        np.testing.assert_allclose(u, plan[:3], atol=1e-6 * np.abs(plan).max(), rtol=0)
        assert np.all((low <= u) & (u <= high))


def test_the_iteration_bound_holds_and_is_reported(cart, tmp_path):
    controller = LinearMPC(cart, input_limits={"min": 0.5, "max": 1})
    compiled = Compiled(controller, tmp_path, "-Dc_MAX_ITERATIONS=3")
    status, u = compiled.step([100, 0])
    assert (status, u.tolist(), compiled.workspace[0]) == (3, [0.5], 3)


def test_the_code_calls_nothing_but_libm_and_keeps_no_state_of_its_own(tmp_path, detumble):
    export_c(detumble[0], "c", tmp_path, references=False)
    subprocess.run(["cc", "-c", "-fno-stack-protector", "-fno-pic", "c.c"], cwd=tmp_path, check=True)
    symbols = [
        line.split()[-2:]
        for line in subprocess.check_output(["nm", "c.o"], cwd=tmp_path, text=True).splitlines()
    ]
    assert {name for kind, name in symbols if kind == "U"} <= {
        "sin",
        "cos",
        "sqrt",
        "fabs",
        "memcpy",
        "memset",
    }
    assert not [name for kind, name in symbols if kind in "bBdD"]
    assert subprocess.run(["cc", "-c", "-ffast-math", "c.c"], cwd=tmp_path, capture_output=True).returncode


def test_a_users_names_stay_text(tmp_path):
    states, inputs = ['a */ "b" /* c\\', "ω [°/s]??/\n#error $name %s"], ["int\r\t7"]
    compiled = Compiled(LinearMPC(linear(np.eye(2) / 2, np.ones((2, 1)), states, inputs)), tmp_path)
    for symbol, names in (("c_state_names", states), ("c_input_names", inputs)):
        found = (ctypes.c_char_p * len(names)).in_dll(compiled.library, symbol)
        assert [name.decode() for name in found] == names


class Special(Observables):
    def __init__(self, layout):
        super().__init__(layout, ["erf"])

    def forward(self, x):
        return x[..., :1].erf()


def test_what_cannot_be_exported_is_refused_by_name(cart, tmp_path):
    special = KoopmanModel(cart.signature, State(cart.layout) + Special(cart.layout))
    special.K.data = special.K.data / 2
    for controller, message in [
        (LTIModel(cart.signature), "LTIModel .* not a controller"),
        (LinearMPC(special), "Special: it uses torch's erf"),
        (LQRController(special, horizon=5), "Special: it uses torch's erf"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            export_c(controller, "c", tmp_path)
    for name in ("", "2c", "a-b", "../c", "é", "c\n", "math"):
        with pytest.raises(ArgumentError, match="name"):
            export_c(LinearMPC(cart), name, tmp_path)
    assert not list(tmp_path.iterdir())


def test_only_an_earlier_export_is_replaced(cart, tmp_path):
    header, source = export_c(LinearMPC(cart, horizon=3), "c", tmp_path)
    export_c(LinearMPC(cart, horizon=4), "c", tmp_path)
    source.write_text("int main(void);")
    with pytest.raises(OutputError, match="not an earlier export"):
        export_c(LinearMPC(cart, horizon=5), "c", tmp_path)
    assert source.read_text() == "int main(void);"
    assert "over 4 steps" in header.read_text()
