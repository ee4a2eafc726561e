import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import koopnet
from koopnet.control import Objective, closed_loop
from koopnet.errors import ConfigError
from koopnet.experiments import load_config, run
from koopnet.geometry import Signature, StateLayout
from koopnet.report.closed_loops import Runs

SMALL = {
    **{"data.train": 150, "data.validation": 10, "data.test": 10, "data.steps": 10},
    **{"models.encoder": None, "models.nn": None, "models.lti": None},
    **{"trial.starts": 1, "trial.steps": 20, "trial.states": [], "controllers.slew.horizon": 5},
}


def test_controllers_are_saved_and_scored_side_by_side(tmp_path, satellite):
    config = load_config("attitude-slew", SMALL)
    metrics = run(config, tmp_path, quiet=True)["controllers"]
    assert list(metrics) == ["slew-bilinear", "slew-plant"]
    assert metrics["slew-bilinear"]["cost_ratio"] == pytest.approx(1, abs=1e-3)
    tags = []
    for name, figures in metrics.items():
        controller = koopnet.load(tmp_path / f"{name}.safetensors")
        x, u = closed_loop(satellite, controller, config.trial.draw(satellite.layout, 0).numpy(), 20)
        cost = (2 - 2 * abs(x[0, 1:, 0])).sum() + (x[0, 1:, 4:] ** 2).sum() + 1e3 * (u**2).sum()
        assert figures["cost"] == pytest.approx(cost)
        assert (tmp_path / "figures" / f"closed-loop-{name}.png").is_file()
        tags.append(EventAccumulator(str(tmp_path / "tensorboard" / name)).Reload().Tags()["scalars"])
    assert tags[0] == tags[1]
    assert "closed_loop/cost" in tags[0]


def test_lqr_on_a_learned_model_costs_what_it_does_on_the_plant(tmp_path):
    lqr = {"type": "lqr", "model": ["bilinear", "plant"], "input_weights": 1000.0}
    config = load_config("attitude-slew", SMALL | {"controllers": {"lqr": lqr}})
    assert run(config, tmp_path, quiet=True)["controllers"]["lqr-bilinear"]["cost_ratio"] == pytest.approx(
        1, abs=1e-3
    )


def test_a_run_has_settled_only_once_it_stays_within_tolerance():
    objective = Objective(Signature(StateLayout.plain(["x"]), ["u"], 0.5))
    x = torch.tensor([[3, 0, 2, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, 2.0]], dtype=torch.float64)[..., None]
    assert Runs(x, x[:, 1:], 0.5, objective, {"state": 1}, 0).settling.tolist() == [1.5, 0, math.inf]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controllers.slew.model": "bilnear"}, 'controllers.slew.model is "bilnear"'),
        ({"controllers.slew.horzon": 3}, 'Did you mean "horizon"'),
        ({"controllers.slew.type": "linear-mpc"}, "controllers.slew: Linear MPC needs"),
        ({"controllers.lti": {"type": "mpc", "model": "lti"}}, "Rename controllers.lti"),
        ({"trial.tolerance": {"spin": 1}}, 'trial: tolerance has "spin"'),
        ({"trial.states": [[1, 0]]}, "trial: states must be"),
        ({"trial.method": "rk5"}, "trial: method must be"),
    ],
)
def test_mistakes_are_found_before_any_work(tmp_path, change, message):
    with pytest.raises(ConfigError, match=message):
        run(load_config("attitude-slew", SMALL | change), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_config_trains_a_model_through_its_mpc_and_logs_the_cost_before_and_after(tmp_path, monkeypatch):
    monkeypatch.setattr("koopnet.experiments.folder.RunFolder.figure", lambda *_: None)
    smaller = {"trial.steps": 30, "trial.starts": 8, "controllers.reference": None}
    smaller |= {
        f"controllers.slew.training.{k}": v for k, v in {"epochs": 1, "batches": 4, "horizon": 15}.items()
    }
    costs = run(load_config("attitude-end-to-end", smaller), tmp_path, quiet=True)["controllers"]
    logged = EventAccumulator(str(tmp_path / "tensorboard" / "slew")).Reload()
    before, after = (event.value for event in logged.Scalars("closed_loop/cost_before_and_after"))
    assert [before, after] == pytest.approx([costs[name]["cost"] for name in ("slew-untrained", "slew")])
    assert after < before
    fitted, untrained, trained = (koopnet.load(tmp_path / f"{n}.safetensors") for n in ("encoder", *costs))
    assert untrained.model.A.equal(fitted.A)
    assert not trained.model.A.equal(fitted.A)
