"""The two promises: saved files keep opening, and public names stay."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors
import torch
import yaml

import koopnet
from koopnet import _registry
from koopnet.checkpoint.store import FORMAT_VERSION
from koopnet.control import Controller
from koopnet.experiments import load_config
from koopnet.experiments.config import KINDS
from koopnet.models import Model
from koopnet.systems import System

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")


def saved(pattern):
    return pytest.mark.parametrize(
        "path", sorted(HERE.glob(pattern)), ids=lambda path: f"{path.parent.name}-{path.stem}"
    )


def outputs(module, x):
    """What a module makes of four states, in one vector."""
    if isinstance(module, Model):
        u = 1e-3 * np.sin(np.arange(6 * len(module.signature.inputs))).reshape(6, -1)
        found = [module.predict(x[3], u[3:], mode=mode, history=(x[:3], u[:3])) for mode in module.modes]
        found += [
            module.predict(x[3], u),
            *(module.half_widths(2).values() if "intervals" in module.info else ()),
        ]
    elif isinstance(module, Controller):
        found = []
        for part in (
            part for part in module.modules() if isinstance(part, Controller) and part.layout == module.layout
        ):
            part.reset()
            found += [part(state) for state in x]
    elif isinstance(module, System):
        found = [module.dynamics(x, np.full((4, len(module.signature(1.0).inputs)), 1e-3))]
    else:
        found = [module(torch.tensor(x)).detach()]
    return np.concatenate([np.ravel(values) for values in found])


@saved("format-*/*.safetensors")
def test_a_saved_checkpoint_gives_what_it_gave(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    found = outputs(koopnet.load(path), np.array(expected["x"]))
    np.testing.assert_allclose(found, expected["outputs"], rtol=1e-5, atol=1e-9)


def within(old, new):
    if isinstance(old, dict):
        return all(key in new and within(value, new[key]) for key, value in old.items())
    return len(old) == len(new) and all(map(within, old, new)) if isinstance(old, list) else old == new


@saved("format-*/*.yaml")
def test_a_saved_config_opens_whole(path):
    assert within(yaml.safe_load(path.read_text()), load_config(path).model_dump(mode="json"))


def test_every_class_and_kind_has_a_file_in_the_present_format():
    folder, headers = HERE / f"format-{FORMAT_VERSION}", ""
    for path in folder.glob("*.safetensors"):
        with safetensors.safe_open(path, "pt") as file:
            headers += json.dumps(json.loads(json.loads(file.metadata()["koopnet"])["header"])["module"])
    built_in = [name for name, cls in _registry._classes.items() if cls.__module__.startswith("koopnet.")]
    assert [name for name in built_in if f'"{name}"' not in headers] == []
    assert {yaml.safe_load(path.read_text())["kind"] for path in folder.glob("*.yaml")} == set(KINDS)


def test_no_public_name_has_gone_and_the_reference_is_current():
    script = HERE.parent.parent / "scripts/reference"
    done = subprocess.run([sys.executable, script, "--check"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
