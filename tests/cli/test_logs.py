"""fit, evaluate and predict."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

import koopnet
from koopnet.cli import main
from koopnet.data import Trajectories
from koopnet.data.logs.cleaning.glitches import glitch_bounds
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.logs.records import held_out_windows, open_with_logs
from koopnet.experiments.logs.splits import SplitSettings
from koopnet.geometry import Signature, StateLayout

FLAGS = ["--time", "t", "--state", "=y", "--input", "drive"]
SMALL = ["search.delays=[0,1]", "search.degrees=[1]", "search.fourier=[]", "--horizon", "10"]


def oscillator(seed, rows=1500, start=0.0):
    """A second-order plant of which only the output is logged."""
    u = np.random.default_rng(seed).normal(size=rows)
    return pd.DataFrame(
        {"t": start + 0.125 * np.arange(rows), "=y": lfilter([0, 0.1, 0.05], [1, -1.6, 0.8], u), "drive": u}
    )


def fit(folder, table, *flags):
    folder.mkdir(exist_ok=True)
    table.to_csv(folder / "log.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RunFolder, "figure", lambda *_, **__: None)
        assert main(["fit", str(folder / "log.csv"), *flags, "--out", str(folder / "run")]) == 0
    return folder / "run"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("fit"), oscillator(0)
    table.to_csv(folder / "log.csv", index=False)
    training = ["training.epochs=1", "training.batches=3"]
    assert (
        main(["fit", str(folder / "log.csv"), *FLAGS, *SMALL, *training, "--out", str(folder / "run")]) == 0
    )
    return folder / "run"


def test_fit_finds_the_delay_and_saves_every_model(run):
    metrics = json.loads((run / "metrics.json").read_text())
    relative = {name: own["test"][own["mode"]]["relative"] for name, own in metrics["models"].items()}
    assert set(relative) == {"sparse", "structured", "learned", "nn", "edmd", "lti", "hold"}
    assert relative[metrics["best"]] < 0.2 * relative["lti"]
    assert koopnet.load(run / "koopman.safetensors").delays == 1
    assert sum(metrics["steps"].values()) == 1499
    assert (run / "figures" / "spectrum.png").exists()


def test_evaluate_remembers_the_columns_and_scores_as_numpy_does(run, tmp_path, capsys):
    table = oscillator(1, 200)
    table[["drive", "t", "=y"]].to_csv(tmp_path / "other.csv", index=False, sep=";")
    words = [
        "evaluate",
        str(run / "lti.safetensors"),
        str(tmp_path / "other.csv"),
        "--out",
        str(tmp_path / "e.json"),
    ]
    assert main([*words, "--stride", "1"]) == 0
    found, y, u = (
        json.loads((tmp_path / "e.json").read_text()),
        table["=y"].to_numpy(),
        table["drive"].to_numpy(),
    )
    inputs = np.lib.stride_tricks.sliding_window_view(u[:-1], 10)[..., None].copy()
    predicted = koopnet.load(run / "lti.safetensors").predict(y[:-10, None], inputs)[:, -1, 0]
    assert found["model"]["final"]["state"] == pytest.approx(np.abs(predicted - y[10:]).mean())
    assert found["hold"]["final"]["state"] == pytest.approx(np.abs(y[:-10] - y[10:]).mean())
    assert main(words) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_evaluate_warns_where_the_model_fails(run, tmp_path, capsys):
    table = oscillator(1, 200)
    table["drive"] *= -5
    table.to_csv(tmp_path / "other.csv", index=False)
    assert main(["evaluate", str(run / "koopman.safetensors"), str(tmp_path / "other.csv")]) == 0
    warnings = capsys.readouterr().err
    assert "Outside the training data: drive" in warnings
    assert "A baseline wins" in warnings


def test_predict_runs_through_rows_that_have_only_inputs(run, tmp_path):
    table = oscillator(1, 60, start=100.0)
    table.assign(**{"=y": table["=y"].where(table.index < 45)}).to_csv(tmp_path / "plan.csv", index=False)
    words = [
        "predict",
        str(run / "edmd.safetensors"),
        str(tmp_path / "plan.csv"),
        "--out",
        str(tmp_path / "f.csv"),
    ]
    assert main([*words, "--beyond", "2"]) == 0
    found = pd.read_csv(tmp_path / "f.csv")
    assert list(found) == ["recording", "time", "steps_ahead", "'=y", "'=y_half_width"]
    np.testing.assert_allclose(found["time"], 100 + 0.125 * np.arange(len(found)))
    np.testing.assert_allclose(found["'=y"][11:60], table["=y"][11:], atol=1e-5)
    assert found["steps_ahead"].tolist() == [0, *[*range(1, 11)] * 4, 1, 2, 3, 4, *range(1, len(found) - 44)]
    assert len(found) >= 62
    assert found["'=y_half_width"].isna().equals(found["steps_ahead"] > 10)


def test_the_clock_empty_cells_and_a_glitch(tmp_path, capsys):
    models = []
    for start in (0.0, 1.0, 1.7e9):
        table = oscillator(0, start=start)
        table.loc[700, "drive"], table.loc[900, "drive"] = 6e6, np.nan
        folder = fit(tmp_path / str(start), table, *FLAGS, *SMALL, "training=null")
        models.append(koopnet.load(folder / "koopman.safetensors"))
    assert "Replaced 1 glitches in drive" in capsys.readouterr().out
    first, *others = (model.predict([0.3], np.ones(10)) for model in models)
    for other in others:
        np.testing.assert_array_equal(other, first)
    assert first[-1, 0] == pytest.approx(0.75, abs=0.3)


def test_an_impulse_that_moves_the_state_is_no_glitch():
    u = np.random.default_rng(0).normal(size=(3000, 1))
    u[1000] = 500
    data = Trajectories(
        Signature(StateLayout.plain(["y"]), ["u"], 1.0), [lfilter([0, 1], [1, -0.9], u, 0)], [u[:-1]]
    )
    assert glitch_bounds(data) == {}


def test_estimated_rates_know_nothing_of_later_rows(tmp_path):
    t = 0.05 * np.arange(900)
    q = Rotation.from_rotvec(np.sin(t[:, None] * [1.0, 0.7, 1.3]) / 2).as_quat(scalar_first=True)
    table = pd.DataFrame(np.c_[t, q], columns=["t", "w", "x", "y", "z"])
    run = fit(tmp_path, table, "--quaternion", "w,x,y,z", *SMALL, "training=null")
    table.loc[500, list("wxyz")] = np.nan
    starts = []
    for speed in (1.0, 1.05):
        turned = Rotation.from_rotvec(np.sin((t[500] + speed * (t - t[500]))[:, None] * [1.0, 0.7, 1.3]) / 2)
        table.loc[501:, list("wxyz")] = turned.as_quat(scalar_first=True)[501:]
        table.to_csv(tmp_path / "test.csv", index=False)
        model, log, _ = open_with_logs(run / "koopman.safetensors", [tmp_path / "test.csv"], {}, print)
        starts.append(held_out_windows(log, 10, model.delays, 1).x[:, 0])
    assert list(model.layout.slices) == ["attitude", "rate"]
    assert len(starts[0]) == 899 - 10 - 1  # none starts at the interpolated row
    assert torch.equal(starts[0][:499], starts[1][:499])
    assert not torch.equal(starts[0][499], starts[1][499])
    assert koopnet.report.score(model, held_out_windows(log, 10, model.delays)).relative < 0.7


@pytest.mark.parametrize("by", ["blocks", "episodes"])
@pytest.mark.parametrize("seed", range(5))
def test_every_step_is_in_exactly_one_set(by, seed):
    steps = np.random.default_rng(seed).integers(1, 3000, 20).tolist()
    sets = SplitSettings(by=by).spans(steps, 20, True)
    used = {
        name: [(e, k) for e, first, last in spans for k in range(first, last)] for name, spans in sets.items()
    }
    assert sorted(step for own in used.values() for step in own) == [
        (e, k) for e, n in enumerate(steps) for k in range(n)
    ]
    assert len(used["validation"]) / sum(steps) == pytest.approx(0.15, abs=0.05)


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (200, ["--state", "z"], 'no column "z"'),
        (10, FLAGS, "at least 30"),
        (200, [*FLAGS, "--horizon", "150"], "Shorten --horizon"),
        (200, [*FLAGS, "--test", "log.csv"], "also among the logs"),
        (200, [*FLAGS, "training.epoch=1"], 'Did you mean "epochs"'),
        (200, [*FLAGS, "search.delays=[[3,2]]"], "rising lags"),
    ],
)
def test_mistakes_are_named_before_a_folder_is_made(rows, flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    oscillator(0, rows).to_csv("log.csv", index=False)
    assert main(["fit", "log.csv", *flags, "--out", "run"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_simulated_models_columns_are_its_labels(tumbles, tmp_path):
    x, u = (values.numpy() for values in tumbles[2][0])
    model = koopnet.load("attitude")
    table = pd.DataFrame(
        np.c_[0.1 * np.arange(20), x[:-1], u], columns=["t", *model.layout.labels, *model.signature.inputs]
    )
    table.to_csv(tmp_path / "log.csv", index=False)
    assert (
        main(
            [
                "evaluate",
                "attitude",
                str(tmp_path / "log.csv"),
                "--horizon",
                "15",
                "--out",
                str(tmp_path / "e.json"),
            ]
        )
        == 0
    )
    assert json.loads((tmp_path / "e.json").read_text())["model"]["rms"]["attitude"] < 1e-4


def test_a_brief_fit_to_real_flights_beats_holding_the_state(shared_data, tmp_path, monkeypatch):
    monkeypatch.setattr(RunFolder, "figure", lambda *_, **__: None)
    flags = "--position x,y,z --quaternion qw,qx,qy,qz --velocity vx,vy,vz --rate wx,wy,wz"
    flags += " --input m1_erpm,m2_erpm,m3_erpm,m4_erpm"
    flags += " search.delays=[[1,2,4]] search.degrees=[1] search.fourier=[]"
    flags += " training.epochs=2 training.batches=20 models.nn=null models.edmd=null models.structured=null"
    flags += " models.sparse=null"
    assert (
        main(["fit", str(shared_data / "nanodrone/train"), *flags.split(), "--out", str(tmp_path / "run")])
        == 0
    )
    model, test = str(tmp_path / "run/koopman.safetensors"), str(shared_data / "nanodrone/test")
    assert main(["evaluate", model, test, "--out", str(tmp_path / "e.json")]) == 0
    found = json.loads((tmp_path / "e.json").read_text())
    assert all(found["model"]["final"][part] < error for part, error in found["hold"]["final"].items())
