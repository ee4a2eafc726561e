import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import koopnet
from koopnet.checkpoint import store
from koopnet.errors import CheckpointError, OutputError
from koopnet.models import KoopmanModel
from koopnet.observables import Encoder, Observables, RadialBasis, State


@pytest.fixture(scope="module")
def model(tumbles):
    torch.manual_seed(3)
    layout = tumbles[0].signature.layout
    dictionary = RadialBasis(layout, 5) + RadialBasis(layout, 3, centres=1.0) + Encoder(layout, 2, [4])
    return KoopmanModel(tumbles[0].signature, dictionary, bilinear=True).fit(*tumbles[:2])


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.safetensors"
    koopnet.save(model, path)
    return path


def rewritten(source, target, change):
    """A copy with another header and a checksum that matches it."""
    header, tensors = store._read(source)
    text = json.dumps(change(header) or header)
    envelope = json.dumps({"sha256": store._digest(text, tensors), "header": text})
    safetensors.torch.save_file(tensors, target, {"koopnet": envelope})
    return target


def test_a_new_process_predicts_the_same_without_the_heavy_imports(model, saved):
    program = f"""
import json, sys, torch, koopnet
torch.manual_seed(99)
x = koopnet.load({str(saved)!r}).predict([0, 1, 0, 0, 0.05, 0, 0], steps=5)
controller = koopnet.load("attitude-detumble")
controller(x[0])
heavy = {{"lightning", "tensorboard", "matplotlib", "pandas"}} & set(sys.modules)
print(json.dumps([x.tolist(), sorted(heavy), str(torch.get_default_dtype())]))
"""
    x, heavy, dtype = json.loads(subprocess.check_output([sys.executable, "-c", program]))
    np.testing.assert_allclose(x, model.predict([0, 1, 0, 0, 0.05, 0, 0], steps=5), atol=1e-14)
    assert (heavy, dtype) == ([], "torch.float32")


def test_mode_and_facts_survive_and_loading_draws_no_random_numbers(model, tmp_path):
    model.mode, model.info["note"] = "once", {"path": Path("a"), "array": np.arange(3.0), "far": np.inf}
    koopnet.save(model, tmp_path / "m")
    state = torch.get_rng_state()
    loaded = koopnet.load(tmp_path / "m")
    assert torch.equal(state, torch.get_rng_state())
    assert (loaded.mode, loaded.info["fit"], loaded.info["note"]["far"]) == (
        "once",
        model.info["fit"],
        np.inf,
    )
    torch.testing.assert_close(loaded.half_widths(20), model.half_widths(20))


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_cut_or_altered_file_is_refused_or_means_the_same(saved, where, bits):
    content, damaged = bytearray(saved.read_bytes()), saved.with_name("damaged")
    at = int(where**3 * len(content))
    content[at] ^= bits
    damaged.write_bytes(content if bits else content[:at])
    try:
        loaded = koopnet.load(damaged)
    except CheckpointError:
        return
    torch.testing.assert_close(loaded.state_dict(), koopnet.load(saved).state_dict(), rtol=0, atol=0)


def encoder(header):
    return header["module"]["arguments"]["observables"]["arguments"]["parts"][1]["arguments"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h.update(format=99), "format 99.*Upgrade"),
        (lambda h: h["module"].update({"class": "os.system"}), 'No class is registered as "os.system"'),
        (lambda h: encoder(h).update(hidden=[8000] * 30), "more than it could fill"),
        (lambda h: encoder(h).update(size=10**12), "number of observables"),
        (lambda h: encoder(h).update(hidden=[5]), "does not fit"),
        (lambda h: h.update(module=json.loads("[" * 100 + "]" * 100)), "levels of nesting"),
        (lambda h: h.update(module=[h["module"]] * 200), "2000 objects"),
        (lambda h: h.update(module=3), "does not fit"),
        (lambda h: h.update(padding="x" * 2**24), "exceeds the limits"),
    ],
)
def test_a_file_that_asks_for_too_much_is_refused(saved, tmp_path, change, message):
    with pytest.raises(CheckpointError, match=message):
        koopnet.load(rewritten(saved, tmp_path / "other", change))


class Payload:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


def test_a_pickle_is_refused_and_runs_nothing(tmp_path):
    torch.save(Payload(tmp_path / "ran"), tmp_path / "model.safetensors")
    with pytest.raises(CheckpointError, match="not a koopnet checkpoint"):
        koopnet.load(tmp_path / "model.safetensors")
    assert not (tmp_path / "ran").exists()


def test_a_full_disk_leaves_the_earlier_file_whole(model, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OutputError, match="No space left"):
        koopnet.save(model, tmp_path / "m")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("base", [Observables, State])
def test_an_unregistered_class_is_refused_when_saving(model, tmp_path, base):
    with pytest.raises(CheckpointError, match="Cannot save a Mine.*register"):
        koopnet.save(type("Mine", (base,), {})(model.layout, ["wx"]), tmp_path / "m")


def test_a_wrong_name_or_a_folder_gets_a_hint(saved):
    with pytest.raises(CheckpointError, match='Did you mean "attitude"'):
        koopnet.load("atitude")
    with pytest.raises(CheckpointError, match="is a folder.*model.safetensors"):
        koopnet.load(saved.parent)
