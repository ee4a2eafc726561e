import shlex
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import koopnet
from koopnet.cli import main
from koopnet.control.tuning.excitation import Excitation
from koopnet.data import LogSettings, read_logs
from koopnet.experiments.logs.plausible import save_evidence
from koopnet.models import LTIModel, SparseModel

A, B = np.array([[1, 0.05], [0.1, 1]]), np.array([0.00125, 0.05])  # a mass on top of a hill
ONLY_SPARSE = "training=null models.structured=null models.edmd=null models.lti=null search.delays=[0]"


def write_log(file, dither):
    random, x, rows = np.random.default_rng(0), np.zeros(2), []
    for step, added in enumerate(dither):
        y = random.normal(x, 1e-3)
        u = added - 6 * y[0] - 3 * y[1]
        rows.append([0.05 * step, *y, u])
        x = A @ x + B * u
    np.savetxt(file, rows, delimiter=",", header="t,x,v,force", comments="")
    return file


def run(*words):
    return main([str(word) for each in words for word in (each.split() if isinstance(each, str) else [each])])


def fit(log, out):
    assert run("fit", log, "--state x,v --input force --horizon 10 --out", out, ONLY_SPARSE) == 0
    return shutil.copy(
        out / "koopman.safetensors", out.with_suffix(".safetensors")
    )  # it needs nothing beside it


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuning")
    dither = np.random.default_rng(1).uniform(-2, 2, 150).repeat(4)
    return fit(write_log(folder / "log.csv", dither), folder / "fit")


def test_a_tuned_controller_flies_on_positions_alone_and_its_flags_rebuild_it(model, tmp_path, capsys):
    tuned, rebuilt = tmp_path / "tuned.safetensors", tmp_path / "rebuilt.safetensors"
    assert run("control", model, "--tune --measured x --input-limits 4 --horizon 8 --out", tuned) == 0
    flags = shlex.split(capsys.readouterr().out.split("without --tune:\n")[1].splitlines()[0])
    assert main(["control", str(model), *flags, "--out", str(rebuilt)]) == 0
    controller, twin = koopnet.load(tuned), koopnet.load(rebuilt)
    assert controller.horizon == 8
    random, x = np.random.default_rng(2), np.array([0.2, 0.0])
    for step in range(120):
        y = random.normal(x[:1], 1e-3) * (np.nan if step % 10 == 5 else 1)
        u = controller(y)
        assert u == twin(y)
        x = A @ x + B * u
    assert abs(x[0]) < 0.005
    assert run("check", tuned) == 0
    assert "24 of 24 starts" in capsys.readouterr().out
    assert (tmp_path / "tuned.check.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "fault"),
    [("--input-limits 0.05", "diverged"), ("--weights 1e6 --input-limits 4", "one step of delay")],
)
def test_check_fails_a_controller_that_is_too_weak_or_too_bold(model, tmp_path, capsys, flags, fault):
    file = tmp_path / "controller.safetensors"
    assert run("control", model, "--type lqr", flags, "--out", file) == 0
    assert "--tune" in capsys.readouterr().out
    assert run("check", file, "--starts 4 --duration 5") == 2
    printed = capsys.readouterr()
    assert "Verdict: fail" in printed.out
    assert fault in printed.err


def test_a_plant_too_unstable_for_a_step_of_delay_passes_with_thin_margins(tmp_path, capsys):
    random, x, rows = np.random.default_rng(0), 0.0, []
    for step in range(600):
        y = random.normal(x, 1e-3)
        rows.append([0.05 * step, y, u := random.uniform(-0.3, 0.3) - 2.5 * y])
        x = 3 * x + u  # static feedback holds it only if the gain is right to within a third
    np.savetxt(log := tmp_path / "log.csv", rows, delimiter=",", header="t,x,force", comments="")
    assert run("fit", log, "--state x --input force --horizon 3 --out", tmp_path / "fit", ONLY_SPARSE) == 0
    file = tmp_path / "controller.safetensors"
    assert run("control", tmp_path / "fit/koopman.safetensors", "--tune --type lqr --out", file) == 0
    capsys.readouterr()
    assert run("check", file) == 0
    printed = capsys.readouterr()
    assert "Verdict: pass, with thin margins" in printed.out
    assert "grow 3 times in a step" in printed.err
    controller, x = koopnet.load(file), 0.2
    for _ in range(100):
        x = 3 * x + controller(random.normal([x], 1e-3))[0]
    assert abs(x) < 0.02


def test_the_cart_under_a_pole_is_held_and_a_tight_tolerance_gets_one_that_passes(tmp_path, capsys):
    def step(x, u):  # the pole's angle, the cart's position, and their rates
        return x + 0.04 * np.array([x[2], x[3], 10 * np.sin(x[0]) - u * np.cos(x[0]), u])

    random, x, rows = np.random.default_rng(0), np.zeros(4), []
    for k in range(1200):
        y = random.normal(x, 1e-3)
        rows.append([0.04 * k, *y, u := random.uniform(-2, 2) + y @ [40, 3, 12, 5] + np.sin(k / 40)])
        x = step(x, u)
    np.savetxt(log := tmp_path / "log.csv", rows, delimiter=",", header="t,pole,cart,w,v,a", comments="")
    assert (
        run("fit", log, "--state cart,w,v --angle pole --input a --out", tmp_path / "fit", ONLY_SPARSE) == 0
    )
    tune = (
        "control",
        tmp_path / "fit/koopman.safetensors",
        "--tune --type lqr --out",
        tmp_path / "c.safetensors",
    )
    assert run(*tune, "--tolerance cart=1e-5") == 2
    assert run(*tune, capsys.readouterr().err.split("near enough, add ")[1].split(";")[0]) == 0
    assert "with pole, cart, w, v, in that order" in capsys.readouterr().out
    controller, x = koopnet.load(tune[-1]), np.array([0.05, 0.3, 0, 0])
    for _ in range(250):
        x = step(x, controller(random.normal(x, 1e-3))[0])
    assert abs(x).max() < 0.02


def test_nothing_is_saved_if_nothing_passes(model, tmp_path, capsys):
    file = tmp_path / "controller.safetensors"
    assert run("control", model, "--tune --type lqr --input-limits 0.05 --out", file) == 2
    assert "No controller passed" in capsys.readouterr().err
    assert not file.exists()


def test_a_log_without_dither_is_refused_and_the_signal_of_excite_mends_it(tmp_path, capsys):
    model = fit(write_log(tmp_path / "log.csv", np.zeros(600)), tmp_path / "fit")
    assert "lacks excitation along force" in capsys.readouterr().err
    assert run("control", model, "--tune --out", tmp_path / "controller.safetensors") == 2
    assert "lacks excitation along force" in capsys.readouterr().err
    assert run("excite", model, "--duration 30 --input-limits 4 --out", tmp_path / "signal.csv") == 0
    times, signal = np.loadtxt(tmp_path / "signal.csv", delimiter=",", skiprows=1).T
    assert times == pytest.approx(0.05 * np.arange(600))
    capsys.readouterr()
    mended = write_log(tmp_path / "mended.csv", signal)
    assert run("excite", mended, "--state x,v --input force --out", tmp_path / "next.csv") == 0
    assert float(capsys.readouterr().out.split("predict: ")[1].split("%")[0]) > 10


def test_a_checkpoint_without_a_log_is_checked_on_its_own_model(tmp_path, capsys):
    assert run("check attitude-detumble --starts 4 --out", tmp_path / "plot.png") == 0
    assert "own errors are not tested" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("check attitude", "koopnet control"),
        ("check attitude-slew --starts 0", "--starts"),
        ("check attitude-slew --model space-arm", "The controller is for"),
        ("excite attitude --amplitude 2 --input-limits 1", "does not fit"),
        ("control attitude --tolerance 1", "--tune"),
        ("control attitude --keep-out axis=0,0,1 degrees=30", "direction"),
        ("control attitude --constraint wx=1 wy=1", "min or max"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(tmp_path, capsys, command, message):
    assert run(command, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_constraint_flags_reach_the_controller(tmp_path):
    flags = "--constraint wx=1 tx=-2 max=0.1 soft=50 --keep-out axis=0,0,1 direction=1,0,0 degrees=90"
    assert run("control attitude-slew", flags, "--line-search --out", tmp_path / "out.safetensors") == 0
    controller = koopnet.load(tmp_path / "out.safetensors")
    linear, cone = controller.constraints
    assert linear == {"terms": {"wx": 1, "tx": -2}, "max": 0.1, "soft": 50}
    assert cone == {"axis": (0, 0, 1), "direction": (1, 0, 0), "angle": np.pi / 2}
    assert controller.line_search


def test_a_forecaster_that_imitates_the_pilot_gives_way_to_the_sparse_model(model, tmp_path, capsys):
    data = read_logs([model.parent / "log.csv"], LogSettings(state="x,v", input="force")).trajectories
    imitator = LTIModel(data.signature).fit(data)
    imitator.K.data[:2] = imitator.K.new_tensor(np.c_[A - np.outer(0.9 * B, [6, 3]), [0, 0], 0.1 * B])
    folder = SimpleNamespace(say=print, checkpoint_path=lambda name: tmp_path / f"{name}.safetensors")
    koopnet.save(imitator, best := folder.checkpoint_path("koopman"))
    shutil.copy(model, folder.checkpoint_path("sparse"))
    save_evidence(["sparse"], data, Excitation.of(data), folder)
    assert run("control", best, "--type lqr --out", tmp_path / "plain.safetensors") == 0
    assert "is for forecasts" in capsys.readouterr().err
    assert (
        run("control", best, "--tune --type lqr --input-limits 4 --out", folder.checkpoint_path("tuned")) == 0
    )
    assert isinstance(koopnet.load(folder.checkpoint_path("tuned")).model, SparseModel)
    assert run("check", folder.checkpoint_path("tuned"), "--starts 4") == 0
    assert "not saved by `koopnet fit`" not in capsys.readouterr().out
