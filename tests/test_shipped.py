"""What holds for the package as a whole: every shipped file, and its metadata."""

import tomllib
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.requirements import Requirement
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import koopnet
from koopnet._files import shipped
from koopnet.control import Controller
from koopnet.experiments import load_config

pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
CHECKPOINTS = list(shipped("checkpoints", ".safetensors"))
CONTROLLERS = [name for name in CHECKPOINTS if name not in ("attitude", "space-arm")]


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_shipped_checkpoint_comes_from_a_config_as_it_stands(name):
    loaded = koopnet.load(name)
    assert isinstance(loaded, Controller) == (name in CONTROLLERS)
    assert load_config(loaded.info["config"]).model_dump(mode="json") in [
        load_config(config).model_dump(mode="json") for config in shipped("configs", ".yaml")
    ]


@pytest.mark.parametrize("name", CONTROLLERS)
def test_no_state_gets_a_nan_from_a_shipped_controller(name):
    controller = koopnet.load(name)
    good = controller.layout.origin().numpy() + 0.01
    controller.reset()
    expected = controller(good)
    controller.reset()
    for bad in (good[:-1], np.r_[good, 0], np.r_[good[:-1], np.nan], np.r_[np.inf, good[1:]], 1.0):
        for kind in (np.array, torch.tensor):
            with pytest.raises(koopnet.KoopnetError):
                controller(kind(bad))
    np.testing.assert_array_equal(controller(good), expected)
    for wild in (1e30, 1e300):
        try:
            u = controller(np.r_[good[:-1], wild])
        except koopnet.KoopnetError:
            continue
        assert np.isfinite(u).all()


def test_the_shipped_attitude_model_follows_scipy_for_100_steps():
    random, inertia = np.random.default_rng(5), np.array([0.010, 0.014, 0.018])
    x = [np.c_[Rotation.random(30, random).as_quat(scalar_first=True), random.uniform(-0.1, 0.1, (30, 3))]]
    u = random.uniform(-0.001, 0.001, (30, 100, 3))

    def field(_, flat, torque):
        q, w = np.split(flat.reshape(30, 7), [4], 1)
        turning = np.c_[-(q[:, 1:] * w).sum(1), q[:, :1] * w + np.cross(q[:, 1:], w)] / 2
        return np.c_[turning, (torque - np.cross(w, inertia * w)) / inertia].ravel()

    for torque in u.swapaxes(0, 1):
        x.append(
            solve_ivp(field, (0, 0.1), x[-1].ravel(), args=(torque,), rtol=1e-10, atol=1e-12)
            .y[:, -1]
            .reshape(30, 7)
        )
    true, model = (
        Rotation.from_quat(np.stack(x, 1)[..., :4].reshape(-1, 4), scalar_first=True),
        koopnet.load("attitude"),
    )
    for mode, limit in ((None, 1e-4), ("once", 3e-3)):
        predicted = Rotation.from_quat(
            model.predict(x[0], u, mode=mode)[..., :4].reshape(-1, 4), scalar_first=True
        )
        assert np.sqrt(np.mean((true.inv() * predicted).magnitude() ** 2)) < limit


def test_no_pin_stands_in_the_way_of_a_newer_dependency():
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
    for requirement in map(Requirement, project["dependencies"]):
        assert {bound.operator for bound in requirement.specifier} == {">="}
        assert version(requirement.name) in requirement.specifier
