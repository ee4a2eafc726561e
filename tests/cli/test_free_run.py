"""fit --free-run, evaluate --free-run, and the warning of a model that runs away."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import koopnet
from koopnet.cli import main
from koopnet.data import LogSettings, read_logs
from koopnet.errors import KoopnetWarning
from koopnet.experiments.logs.free_runs import end_spans, warn_of_runaway
from koopnet.experiments.logs.splits import SplitSettings
from koopnet.models import LTIModel

FLAGS = ["--time", "t", "--state", "y", "--input", "u"]


def write_log(path, seed, rows, noise=0.0):
    random = np.random.default_rng(seed)
    u = random.normal(size=rows)
    y = lfilter([0.3, 0.1, 0.05], [1, -1.6, 0.8], u) + noise * random.normal(size=rows)
    pd.DataFrame({"t": 0.125 * np.arange(rows), "y": y, "u": u}).to_csv(path, index=False)
    return y, u


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("free-run")
    write_log(folder / "log.csv", 0, 800)
    assert main(["fit", str(folder / "log.csv"), *FLAGS, "--free-run", "--out", str(folder / "run")]) == 0
    return folder / "run"


def test_fit_saves_the_winner_and_the_best_model_that_is_lifted_once(run):
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["best"] == metrics["best_lifted_once"] == "lti"
    assert metrics["models"]["lti"]["free_run"]["relative"] < 1e-6
    assert koopnet.load(run / "koopman.safetensors").feedthrough
    assert koopnet.load(run / "lifted.safetensors").lifted() is not None
    assert (run / "figures" / "free-run.png").exists()


def test_evaluate_scores_each_record_as_simulate_does(run, tmp_path):
    records = [write_log(tmp_path / f"{i}.csv", i, rows, 0.1) for i, rows in ((1, 200), (2, 150))]
    logs = [str(tmp_path / f"{i}.csv") for i in (1, 2)]
    words = ["evaluate", str(run / "koopman.safetensors"), *logs, "--free-run", "--history", "20"]
    assert main([*words, "--out", str(tmp_path / "scores.json")]) == 0
    scores, model = (
        json.loads((tmp_path / "scores.json").read_text()),
        koopnet.load(run / "koopman.safetensors"),
    )
    for (y, u), record in zip(records, scores["model"]["records"], strict=True):
        errors = model.simulate(u[20:-1], history=(y[:20], u[:20]))[:, 0] - y[20:-1]
        assert record["rms"]["y"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert main([*words, "--horizon", "5"]) == 2
    assert main([*words[:-1], "500"]) == 2


@pytest.mark.parametrize("steps", [[1023], [5000, 40, 3000], [300], [60] * 20])
def test_no_step_is_scored_in_two_sets(steps):
    sets, owners = end_spans(SplitSettings(), steps, 10, True), [np.zeros(count) for count in steps]
    for spans in sets.values():
        assert spans
        for episode, first, last in spans:
            owners[episode][first + 50 * (first > 0) : last] += 1
    assert all((own == 1).all() for own in owners)


def test_a_model_that_runs_away_from_a_stable_plant_is_reported(tmp_path):
    write_log(tmp_path / "log.csv", 0, 800, 0.01)
    log = read_logs(tmp_path / "log.csv", LogSettings(time="t", state="y", input="u"))
    model = LTIModel(log.trajectories.signature).fit(log.trajectories)
    with warnings.catch_warnings(action="error"):
        warn_of_runaway(model, [log], log.trajectories, "")
    with torch.no_grad():
        model.K[0, 0] = 1.01
    with pytest.warns(KoopnetWarning, match='runs away.*log.csv, "y" is far beyond'):
        warn_of_runaway(model, [log], log.trajectories, "")
