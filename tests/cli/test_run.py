import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import koopnet
from koopnet.cli import main
from koopnet.experiments.folder import RunFolder
from koopnet.training import ModelTraining

SMALL = {
    "system": {"type": "attitude", "inertia": [0.010, 0.014, 0.018], "torque_limit": 0.001},
    "data": {"dt": 0.1, "steps": 8, "train": 40, "validation": 12, "test": 5, "start": {"rate": 0.1}},
    "models": {
        "paper": {"type": "koopman", "observables": {"type": "attitude-41"}},
        "nn": {"type": "nn", "hidden": [8], "training": {"horizon": 2, "epochs": 6, "batches": 10}},
        "lti": {"type": "lti"},
    },
}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "small.yaml"
    path.write_text(yaml.safe_dump(SMALL, sort_keys=False))
    return str(path)


@pytest.fixture(scope="module")
def finished(config, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    assert main(["run", config, "--out", str(out)]) == 0
    return out


@pytest.fixture
def _no_figures(monkeypatch):
    monkeypatch.setattr(RunFolder, "figure", lambda *_, **__: None)


def results(folder):
    return {
        file.name: file.read_bytes()
        for file in folder.iterdir()
        if file.is_file() and file.suffix != ".partial"
    }


def test_a_run_leaves_the_promised_files(finished):
    assert set(results(finished)) >= {f"{name}.safetensors" for name in ("koopman", "nn", "lti", "paper")}
    assert {"error-against-horizon", "euler-errors", "spectrum"} < {
        f.stem for f in finished.glob("figures/*")
    }
    metrics, model = (
        json.loads((finished / "metrics.json").read_text()),
        koopnet.load(finished / "koopman.safetensors"),
    )
    assert (metrics["best"], model.mode) == ("paper", metrics["models"]["paper"]["mode"])
    assert model.info["config"] == yaml.safe_load((finished / "config.yaml").read_text())


def test_tensorboard_has_a_run_per_model_under_shared_tags(finished):
    metrics = json.loads((finished / "metrics.json").read_text())["models"]
    for name in SMALL["models"]:
        events = EventAccumulator(str(finished / "tensorboard" / name)).Reload()
        rms = metrics[name]["test"][metrics[name]["mode"]]["rms"]["attitude"]
        assert events.Scalars("test/attitude_rms")[0].value == pytest.approx(rms)
        assert len(events.Scalars("error_against_horizon/rate")) == 8
        assert "figures/predictions" in events.Tags()["images"]
        assert events.PluginTagToContent("hparams")


def test_a_killed_run_resumes_to_the_result_of_an_unbroken_one(config, finished, tmp_path):
    arguments = ["run", config, "--out", str(tmp_path)]
    with subprocess.Popen(
        [sys.executable, "-m", "koopnet", *arguments], stdout=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not (tmp_path / "progress" / "nn.ckpt").exists():
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert "metrics.json" not in results(tmp_path)
    assert results(tmp_path)["paper.safetensors"] == results(finished)["paper.safetensors"]
    assert main([*arguments, "--resume"]) == 0
    assert results(tmp_path) == results(finished)


@pytest.mark.usefixtures("_no_figures")
@pytest.mark.parametrize(
    ("fault", "status"), [(OSError(28, "No space left on device"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_ctrl_c_leaves_a_run_that_resumes(
    config, finished, tmp_path, monkeypatch, fault, status
):
    writes = iter([None] * 5 + [fault])

    def fsync(_):
        if (failure := next(writes, None)) is not None:
            raise failure

    monkeypatch.setattr("os.fsync", fsync)
    arguments = ["run", config, "--out", str(tmp_path)]
    assert main(arguments) == status
    assert main([*arguments, "--resume"]) == 0
    assert results(tmp_path) == results(finished)


def test_a_nan_loss_stops_the_run_and_keeps_the_best_model(config, tmp_path, monkeypatch, capsys):
    loss = ModelTraining.loss
    monkeypatch.setattr(
        ModelTraining, "loss", lambda self, batch: loss(self, batch) * (1, np.nan)[self.current_epoch]
    )
    assert main(["run", config, "--out", str(tmp_path)]) == 2
    assert "loss became nan" in capsys.readouterr().err
    assert np.isfinite(
        koopnet.load(tmp_path / "nn-stopped.safetensors").predict([1, 0, 0, 0, 0, 0, 0], steps=3)
    ).all()


@pytest.mark.usefixtures("_no_figures")
def test_an_existing_folder_is_never_overwritten(config, tmp_path, capsys):
    out = tmp_path / "out"
    arguments = ["run", config, "--out", str(out), "models.nn=null"]
    assert main(arguments) == 0
    earlier = results(out)
    assert main(arguments) == main([*arguments, "--resume", "--seed", "1"]) == 2
    assert main(["run", config, "--out", str(tmp_path), "--overwrite"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert results(out) == earlier
    assert main([*arguments, "--overwrite", "--seed=1"]) == 0
    assert results(tmp_path / "out.old-1") == earlier != results(out)


@pytest.mark.usefixtures("_no_figures")
def test_several_seeds_give_the_mean_and_spread_of_single_runs(config, finished, tmp_path):
    assert main(["run", config, "--out", str(tmp_path), "--seeds", "0,5", "--models.nn", "null"]) == 0
    found = json.loads((tmp_path / "summary.json").read_text())["metrics"]["models/paper/test/once/rms/rate"]
    single = json.loads((finished / "metrics.json").read_text())["models"]["paper"]["test"]["once"]["rms"][
        "rate"
    ]
    assert found["values"][0] == single != found["values"][1]
    assert [found["mean"], found["std"]] == pytest.approx(
        [np.mean(found["values"]), np.std(found["values"], ddof=1)]
    )


@pytest.mark.usefixtures("_no_figures")
def test_a_winning_baseline_is_reported(config, tmp_path, capsys):
    crippled = [
        "models.nn=null",
        "models.paper.fit.ridge=1e6",
        "models.lti.debias=true",
        "models.lti.max_radius=1.1",
    ]
    assert main(["run", config, "--out", str(tmp_path), *crippled]) == 0
    assert "A baseline wins: lti" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.trian=3", 'data.trian is not a setting. Did you mean "train"?'),
        ("data.train=many", "data.train: Input should be a valid integer"),
        ("data.train=1000000000", "limit of 1,000,000,000"),
        ("data.start.speed=1", '"speed" is not a part of the state'),
        ("horizon=9", "horizon"),
        ("models.nn.training.epoch=3", "models.nn.training.epoch is not a setting"),
        ("models.nn.training.horizon=9", "models.nn.training.horizon"),
        ("models.paper.bilinar=true", 'Did you mean "bilinear"?'),
        ("models.paper.bilinear=maybe", "models.paper.bilinear: Input should be a valid boolean"),
        ("models.paper.fit.rigde=1", 'Did you mean "ridge"?'),
        ("models.paper.observables.type=polynomal", 'Did you mean "polynomial"?'),
        ("models.paper.observables.type=polynomial", "observables.degree is missing"),
        ("models={../up: {type: lti}}", "cannot name a file"),
        ("system.inertia.1=-1", "positive definite"),
        ("system.inertia.7=1", 'no entry "7"'),
        ("format=2", "Upgrade"),
        ("kind=other", "kind must be one of"),
        ("--lonely", "needs a value"),
    ],
)
def test_a_mistake_in_a_config_is_named_before_any_folder_is_made(
    config, tmp_path, capsys, override, message
):
    assert main(["run", config, "--out", str(tmp_path / "out"), override]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_show_and_list(finished, capsys):
    assert main(["show", str(finished / "koopman.safetensors")]) == 0
    shown = yaml.safe_load(capsys.readouterr().out)
    assert (shown["lifted size"], shown["default mode"].split()[0]) == (41, "relift")
    assert main(["show", str(finished / "nn.safetensors"), "--config"]) == 0
    assert yaml.safe_load(capsys.readouterr().out) == yaml.safe_load((finished / "config.yaml").read_text())
    assert main(["list"]) == 0
    assert "attitude-paper" in capsys.readouterr().out
    assert main(["show", "nothing"]) == main(["run", "nothing"]) == 2


def test_help_answers_without_torch():
    command = [sys.executable, "-X", "importtime", "-m", "koopnet", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "export" in done.stdout
    assert "torch" not in done.stderr
