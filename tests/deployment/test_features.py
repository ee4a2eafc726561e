"""The checks of scripts/check_export.py, on fewer steps, and the C functions beside NAME_step."""

import ctypes
import runpy
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import koopnet
from koopnet.cli import main
from koopnet.control import Controller, LQRController, Phase, Schedule
from koopnet.deployment import export_c, footprint
from koopnet.errors import ArgumentError
from koopnet.geometry import Signature, StateLayout
from koopnet.models import KoopmanModel
from koopnet.observables import State

pytestmark = [
    pytest.mark.skipif(not (shutil.which("cc") and shutil.which("c++")), reason="there is no C compiler"),
    pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning"),
]
checks = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts/check_export.py")))


class Library:
    def __init__(self, controller, folder, **options):
        export_c(controller, "c", folder, **options)
        subprocess.run(["cc", "-shared", "-fPIC", "c.c", "-o", "c.so", "-lm"], cwd=folder, check=True)
        self.code, self.workspace = ctypes.CDLL(str(folder / "c.so")), np.zeros(10**5)

    def __call__(self, function, *arguments):
        """The status, and the one input."""
        u, arrays = np.zeros(1), [a if isinstance(a, int) else np.array(a, float).ctypes for a in arguments]
        return getattr(self.code, f"c_{function}")(self.workspace.ctypes, *arrays, u.ctypes), u[0]


@pytest.mark.parametrize(
    ("name", "precision"),
    [("estimator", "double"), ("delays", "single"), ("swing-up", "double"), ("moon-transfer", "double")],
)
def test_an_export_follows_python_and_survives_hostile_states(name, precision, tmp_path):
    controller = checks.FEATURES.get(name, lambda: koopnet.load(name))()
    export_c(controller, "c", tmp_path, precision=precision, references=name == "estimator")
    program = checks.build(tmp_path, *checks.SANITIZERS * (name != "swing-up"))
    assert checks.loop_error(name, controller, program, 220 if "transfer" in name else 15) < (
        1e-7 if precision == "double" else 1e-3
    )
    assert checks.hostile_steps(controller, program, 300)[1] > 0


def test_references_applied_inputs_and_disturbances_act_as_in_python(tmp_path):
    controller = checks.FEATURES["estimator"]()
    c, path, wind = Library(controller, tmp_path), np.c_[[0.1, 0.2, 0.25], [np.nan] * 3], [[0.3], [0.1]]
    c("set_disturbance", wind, 2)
    assert c("step", [0.1]) == (0, pytest.approx(controller([0.1], disturbance=wind)[0]))
    c("set_applied", [-0.4])
    expected = controller([0.12], {"angle": path[:, :1]}, [-0.4], wind)
    assert c("track", [0.12], path, 3) == (0, pytest.approx(expected[0]))
    assert c("step_to", [np.nan], [0.2, 0]) == (
        0,
        pytest.approx(controller([np.nan], [0.2, 0], None, wind)[0]),
    )
    safe = controller.steady()[1].item()
    assert c("track", [0.1], path, 0) == c("track", [0.1], [[0, 0], [0, np.nan]], 2) == (5, safe)


def test_the_evidence_passes_as_c_plus_plus_and_catches_a_changed_weight(tmp_path, capsys):
    koopnet.save(LQRController(checks.pendulum(), input_limits=1.0), tmp_path / "lqr.safetensors")
    flags = ["--name", "c", "--out", str(tmp_path), "--precision", "single", "--cc", "cc -O0"]
    assert main(["export", str(tmp_path / "lqr.safetensors"), *flags]) == 0
    assert (tmp_path / "c_check/footprint.txt").read_text() in capsys.readouterr().out
    assert [path.name for path in tmp_path.glob("*.c")] == ["c.c"]

    def passes():
        program = checks.build(tmp_path, compiler="c++", standard="c++11", main="c_check/check.c")
        return not subprocess.run([program], capture_output=True).returncode

    assert passes()
    export_c(LQRController(checks.pendulum(), 1.5, input_limits=1.0), "c", tmp_path / "b", precision="single")
    shutil.copy(tmp_path / "b/c.c", tmp_path)
    assert not passes()


class Spring(Controller):
    def act(self, x):
        return -x[..., :1] / x[..., 1:]


def test_a_step_takes_floats_or_doubles_and_its_footprint_is_the_compilers(tmp_path):
    export_c(Spring(LQRController(checks.pendulum()).signature), "c", tmp_path, precision="single")
    (tmp_path / "main.c").write_text("""#include <stdio.h>\n#include "c.h"\nstatic c_workspace w;
        int main(void) { float x[] = {1, 2}, u[1]; double y[] = {3, 4}, v[1];
        int status = c_step(&w, x, u); status += c_step(&w, y, v);
        printf("%g %g %d", (double)u[0], v[0], (int)sizeof w); return status; }\n""")
    *inputs, ram = subprocess.check_output([checks.build(tmp_path, main="main.c")], text=True).split()
    needs = footprint(tmp_path, "c")
    assert (inputs, needs.ram) == (["-0.5", "-0.75"], int(ram))
    assert 0 < needs.stack < 500 < needs.flash < 5000


def test_double_precision_refuses_a_short_double(tmp_path):
    export_c(Spring(LQRController(checks.pendulum()).signature), "c", tmp_path)
    command = ["cc", "-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24", "-fsyntax-only", "c.c"]
    assert (
        "--precision single" in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    )


def test_a_schedule_keeps_its_clock_through_a_step_with_no_finite_input(tmp_path):
    spring = Spring(LQRController(checks.pendulum()).signature)
    c = Library(Schedule([Phase(spring, duration=0.3), Phase()]), tmp_path)
    assert [c("step", x) for x in ([1, 2], [1, 0], [1, 4], [1, 2])] == [(0, -0.5), (2, 0), (0, -0.25), (0, 0)]


def test_an_act_that_keeps_a_state_is_refused_and_left_as_it_was(tmp_path):
    class Integrator(Controller):
        total = 0

        def act(self, x):
            self.total = self.total + x[..., :1]
            return -self.total

    controller = Integrator(LQRController(checks.pendulum()).signature)
    with pytest.raises(ArgumentError, match="Integrator: its act changes its own attributes"):
        export_c(controller, "c", tmp_path)
    assert controller.total == 0


@pytest.mark.parametrize("horizon", [None, 6])
def test_a_gain_that_depends_on_the_state_is_solved_for_in_c(horizon, tmp_path):
    signature = Signature(StateLayout.plain(["a", "b"]), ["u"], 0.1)
    model = KoopmanModel(signature, State(signature.layout), bilinear=True)
    model.K.data = torch.tensor([[1, 0.1, 0, 0.02, 0], [0, 1, 0.1, 0, 0.03]], dtype=torch.float64)
    controller = LQRController(model, horizon=horizon, state_dependent=True)
    c = Library(controller, tmp_path, references=False)
    for x in ([1.0, 0.5], [-0.3, 2.0]):
        assert c("step", x) == (0, pytest.approx(controller(x)[0], rel=1e-9))
