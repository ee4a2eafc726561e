import numpy as np
import pytest

import koopnet
from koopnet.cli import main
from koopnet.control import LinearMPC, NonlinearMPC, closed_loop

X = np.array([0.6, 0.8, 0, 0, 0.02, -0.01, 0])


@pytest.fixture
def out(tmp_path):
    return tmp_path / "controller.safetensors"


def control(checkpoint, out, flags=""):
    return main(["control", checkpoint, "--out", str(out), *flags.split()])


def test_flags_build_the_controller_that_python_would(out):
    flags = (
        "--weights attitude=1 rate=2 wz=3 --input-weights 1e3,2e3,3e3 --target -0.8,0,0.6,0,0,0,0 "
        "--horizon 8 --input-limits -0.001:0.0005 --state-limits wx=-0.01: --soft 1e3 "
        "--input-rate-limits tx=0.002"
    )
    assert control("attitude-slew", out, flags) == 0
    expected = NonlinearMPC(
        koopnet.load("attitude-slew").model,
        [1, 1, 1, 1, 2, 2, 3],
        [1e3, 2e3, 3e3],
        {"attitude": [0.8, 0, -0.6, 0]},
        horizon=8,
        input_limits={"min": -0.001, "max": 0.0005},
        input_rate_limits=[0.002, np.inf, np.inf],
        state_limits={"wx": {"min": -0.01}},
        soft=1e3,
    )
    assert koopnet.load(out)(X) == pytest.approx(expected(X))


def test_a_linear_model_gets_linear_mpc_within_the_inputs_that_it_saw(out):
    assert control("attitude-detumble", out, "--weights rate=1") == 0
    assert isinstance(controller := koopnet.load(out), LinearMPC)
    assert 0.00099 < -controller(X)[0] <= 0.001


def test_lqr_on_a_bilinear_model_turns_the_satellite(out, satellite):
    assert control("attitude", out, "--type lqr --input-weights 1000") == 0
    x = closed_loop(satellite, koopnet.load(out), X, 250, method="midpoint").x
    assert x[-1] == pytest.approx([1, 0, 0, 0, 0, 0, 0], abs=2e-3)


def test_an_existing_file_is_kept_unless_asked(out, capsys):
    out.write_text("mine")
    assert control("attitude-detumble", out) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert out.read_text() == "mine"
    assert control("attitude-detumble", out, "--overwrite --disturbance-gain 0.1") == 0
    assert koopnet.load(out).disturbance_gain == 0.1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--weights spin=1", 'nothing called "spin"'),
        ("--weights 1 2", "commas"),
        ("--weights rate=fast", "needs numbers"),
        ("--target attitude=1,1,1,1", "length 2"),
        ("--type linear-mpc", "bilinear"),
        ("--type pid", "No controller is registered"),
        ("--discount 0.9", "discount is not a setting"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(out, capsys, flags, message):
    assert control("attitude-slew", out, flags) == 2
    assert message in capsys.readouterr().err
    assert not out.exists()
