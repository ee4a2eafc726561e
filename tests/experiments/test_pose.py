import numpy as np
import pytest
import scipy.optimize
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import koopnet
from koopnet.control import DualQuaternionPD, closed_loop
from koopnet.errors import ConfigError
from koopnet.experiments import load_config, run
from koopnet.experiments.pose.optimum import optimum

SHORT = {"horizon": 5, "epochs": 1, "batches": 2, "batch_size": 2, "method": "euler"}
SMALL = {
    **{"data.train": 200, "data.validation": 10, "data.test": 10, "trial.steps": 20, "trial.starts": 2},
    **{"table.seeds": 2, "table.orders": [0, 1], "table.horizon": 5, "table.printed_steps": 60},
    "table.gain.training": SHORT,
    "lqr": {
        "observables": {"type": "body-position"},
        "near": {"pose_attitude": 1, "pose_position": 1, "rate": 1, "velocity": 1},
        "training": SHORT,
    },
    "mpc": {"observables": {"type": "pose-powers", "order": 1}, "horizon": 3},
    "baselines": {"nn": {"type": "nn", "hidden": [4], "training": {"horizon": 1, "epochs": 1, "batches": 2}}},
}


def test_each_reported_cost_is_that_of_a_saved_controller_flown_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "koopnet.experiments.folder.RunFolder.figure", lambda _, name, *__: drawn.append(name)
    )
    config, drawn = load_config("pose", SMALL), []
    metrics, problem = run(config, tmp_path, quiet=True), config._problem()
    reported = {name: metrics["manoeuvre"][name]["cost"] for name in metrics["controllers"]}
    reported |= {
        name: metrics["table"][name]["powers-1"]["costs"][0] for name in ("state-dependent", "trained")
    }
    assert list(reported)[:5] == ["pd", "lqr-untrained", "lqr", "mpc", "mpc-nn"]
    for name, figure in reported.items():
        x, u = closed_loop(
            problem.body,
            koopnet.load(tmp_path / f"{name}.safetensors"),
            problem.start.numpy(),
            20,
            method="rk4",
        )
        modified = problem.body.modified_input(x[:-1], u)
        assert figure == pytest.approx(
            5 * np.square(x[:-1] - np.eye(14)[0]).sum() + np.square(modified).sum()
        )
        assert figure > metrics["manoeuvre"]["optimum"]["cost"]
    assert metrics["table"]["trained"]["powers-1"]["random_starts"]["mean"] == pytest.approx(
        metrics["controllers"]["lqr"]["cost"], rel=0.2
    )
    assert list(metrics["table"]["printed"]) == ["powers-0", "powers-1", "gaussians-1"]
    assert {"figure-1-pose", "figure-2-velocities", "figure-3-wrench", "table-1"} <= set(drawn)
    tags = EventAccumulator(str(tmp_path / "tensorboard" / "lqr")).Reload().Tags()["scalars"]
    assert {"loss/validation", "manoeuvre/cost", "closed_loop/cost"} <= set(tags)


def test_the_optimum_is_scipys():
    problem = load_config("pose", {"trial.steps": 4, "data.dt": 0.5})._problem()

    def cost_and_slope(flat):
        points = torch.tensor(flat + 1e-7 * np.eye(25, 24, -1)).reshape(25, 4, 6)
        costs = problem.outcome(problem.fly(lambda step, _: points[:, step], 25))[0].numpy()
        return costs[0], (costs[1:] - costs[0]) / 1e-7

    least = scipy.optimize.minimize(cost_and_slope, np.zeros(24), jac=True, method="L-BFGS-B").fun
    found = optimum(problem, problem.fly(lambda _, x: 0 * x[:, :6]))
    assert problem.outcome(found)[0].item() == pytest.approx(least, rel=1e-4)


def test_the_baselines_gains_are_better_than_their_neighbours():
    config = load_config("pose", {"trial.steps": 160})
    problem, steps = config._problem(), [(0, 0), (0.2, 0), (-0.2, 0), (0, 0.2), (0, -0.2)]
    laws = [DualQuaternionPD(problem.signature, config.pd.kp + p, config.pd.kd + d) for p, d in steps]
    flights = problem.fly(
        lambda _, x: torch.stack([law.act(row) for law, row in zip(laws, x, strict=True)]), 5
    )
    assert problem.outcome(flights)[0].argmin() == 0


def test_a_flight_that_runs_away_costs_infinity_and_spoils_no_other():
    problem = load_config("pose", {"trial.steps": 30})._problem()
    gains = torch.tensor([[0.0], [100.0]], dtype=torch.float64)
    costs = problem.outcome(problem.fly(lambda _, x: gains * x[:, 8:].roll(3, -1), 2))[0]
    alone = problem.outcome(problem.fly(lambda _, x: 0 * x[:, 8:]))[0]
    assert costs.tolist() == pytest.approx([alone.item(), np.inf])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"system.type": "attitude"}, "system"),
        ({"system.wrench_limit": 1}, "Remove system.wrench_limit"),
        ({"manoeuvre.spin": 1}, 'nothing called "spin"'),
        ({"trial.start": {}}, "trial.start is missing"),
        ({"mpc": None}, "Add that section"),
        ({"mpc.observables.type": "powers"}, "mpc.observables"),
    ],
)
def test_mistakes_are_found_before_any_work(tmp_path, change, message):
    with pytest.raises(ConfigError, match=message):
        run(load_config("pose", SMALL | change), tmp_path / "run")
    assert not (tmp_path / "run").exists()
