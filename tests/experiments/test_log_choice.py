"""Which model of a log becomes koopman.safetensors."""

import json

import numpy as np
import pandas as pd
import pytest

import koopnet
from koopnet.cli import main
from koopnet.experiments.folder import RunFolder

QUICK = ["search.delays=[0,2]", "search.fourier=[]", "training=null", "models.edmd=null"]


def fit(table, folder, monkeypatch, *flags):
    monkeypatch.setattr(RunFolder, "figure", lambda *_, **__: None)
    pd.DataFrame(table).to_csv(folder / "log.csv", index=False)
    words = ["fit", str(folder / "log.csv"), "--sample-rate", "20", *flags, *QUICK]
    assert main([*words, "--out", str(folder / "run")]) == 0
    return koopnet.load(folder / "run/koopman.safetensors"), json.loads(
        (folder / "run/metrics.json").read_text()
    )


def test_an_inverted_pendulum_under_feedback_gives_the_plant_and_not_the_pilot(tmp_path, monkeypatch, capsys):
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for _ in range(1500):
        y = x + [0.002, 0.01] * rng.normal(size=2)
        u = -30 * y[0] - 7 * y[1] + rng.normal()
        rows.append({"tilt": y[0], "rate": y[1], "torque": u})
        x = x + 0.05 * np.array([x[1], 15 * np.sin(x[0]) + u])
    model, metrics = fit(rows, tmp_path, monkeypatch, "--state", "tilt,rate", "--input", "torque")
    assert "The plant is unstable" in capsys.readouterr().out
    assert (metrics["best"], model.memory_size) == ("sparse", 0)
    np.testing.assert_allclose(model.predict([0.02, 0.0], [1.0])[1], [0.02, 0.065], atol=1e-3)
    lti = koopnet.load(tmp_path / "run/lti.safetensors")
    assert lti.info["noise"]["sensor"]["state"] == pytest.approx([0.002, 0.01], rel=0.15)
    assert [metrics["models"][name]["form"] for name in ("sparse", "lti")] == [
        "re-lifted regression",
        "linear",
    ]


def test_a_larger_model_wins_where_it_is_clearly_better(tmp_path, monkeypatch):
    u, y = np.random.default_rng(0).normal(size=1500), np.zeros(1500)
    for k in range(1499):
        y[k + 1] = 0.7 * y[k] + u[k] + 0.4 * u[k] ** 2
    flags = ["--state", "y", "--input", "u", "models.sparse={type: sparse, degree: 1}"]
    assert fit({"y": y, "u": u}, tmp_path, monkeypatch, *flags)[1]["best"] == "structured"


@pytest.mark.filterwarnings("error::RuntimeWarning", "error:A baseline wins")
def test_a_noise_free_helix_is_fitted_exactly(tmp_path, monkeypatch, capsys):
    """Its steady climb makes a delayed signal constant, and so a column of the regression zero."""
    k = np.arange(300)
    helix = {"x": np.sin(k / 100).round(9), "y": np.cos(k / 100).round(9), "z": 1 + k / 1000}
    model, _ = fit(helix, tmp_path, monkeypatch, "--position", "x,y,z", "--horizon", "3")
    assert "sensor noise" not in capsys.readouterr().out
    path = np.column_stack(list(helix.values()))
    predicted = model.predict(path[200], steps=3, history=(path[190:200], np.zeros((10, 0))))
    np.testing.assert_allclose(predicted, path[200:204], atol=1e-7)
