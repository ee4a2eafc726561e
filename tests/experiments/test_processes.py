"""Real processes, which meet over the loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence

import pytest
import torch
import yaml
from rich.console import Console

import koopnet
from koopnet._distributed import Team
from koopnet.cli import main
from koopnet.errors import ArgumentError
from koopnet.experiments import load_config
from koopnet.experiments.folder import RunFolder
from koopnet.experiments.learning import learn_all
from koopnet.experiments.processes import loopback_interface
from koopnet.models.fitting.transitions import distribute
from koopnet.training import distributed

TRAINING = {"horizon": 5, "validation_horizon": 5, "epochs": 2, "batches": 4, "batch_size": 31}
CONFIG = {
    "system": {"type": "attitude", "inertia": [0.010, 0.014, 0.018], "torque_limit": 0.001},
    "data": {
        "dt": 0.1,
        "steps": 10,
        "train": 12_000,
        "validation": 20,
        "test": 5,
        "start": {"rate": 0.1},
        "method": "euler",
    },
    "models": {
        # Three blocks of rows, and a dictionary whose plain fit magnifies any difference in rounding.
        "paper": {"type": "koopman", "observables": {"type": "attitude-41"}, "fit": {"ridge": 0.0}},
        "encoder": {
            "type": "koopman",
            "observables": {"type": "encoder", "size": 4, "hidden": [8]},
            "fit": {"ridge": 1e-8},
            "training": {**TRAINING, "refit": True},
        },
        "nn": {"type": "nn", "hidden": [8], "training": TRAINING},
    },
}
PLUGIN = """
import os, pathlib, koopnet
from koopnet.observables import Observables

@koopnet.register("counted")
class Counted(Observables):
    def __init__(self, layout):
        super().__init__(layout, ["square"])

    def forward(self, x):
        if len(x) > 100:
            with pathlib.Path(__file__).with_name(f"rows-{os.getpid()}").open("a") as file:
                print(len(x), file=file)
        return x[..., -1:] ** 2
"""


def written(folder, config):
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    return str(folder / "config.yaml")


def history(run, name):
    return torch.load(run / "progress" / f"{name}.ckpt", weights_only=True)["koopnet"]["history"]


def test_two_processes_share_the_work_and_give_the_one_process_models(tmp_path, satellite):
    config = load_config(CONFIG)
    data, folder = (
        config.data.simulate(satellite, 0),
        RunFolder(tmp_path / "one", config, Console(quiet=True)),
    )
    alone = learn_all(config.models, data.train, data.validation, folder)
    folder.close()

    (tmp_path / "counted.py").write_text(PLUGIN)
    words = ["run", written(tmp_path, CONFIG), "--plugin", str(tmp_path / "counted.py")]
    words += ["models.counted={type: koopman, observables: {type: counted}}", "distributed.processes=2"]
    assert main([*words, "--out", str(tmp_path / "two")]) == 0

    x, u, _ = data.test.windows(10)
    for name, model in alone.items():
        shared = koopnet.load(tmp_path / "two" / f"{name}.safetensors")
        assert shared.info.get("fit") == model.info.get("fit")
        torch.testing.assert_close(shared.info["range"]["rate"], model.info["range"]["rate"])
        for mode in model.modes:
            torch.testing.assert_close(shared(x[:, 0], u, mode), model(x[:, 0], u, mode), atol=1e-8, rtol=0)
    for name in ("encoder", "nn"):
        one, two = (history(tmp_path / run, name)[1:] for run in ("one", "two"))
        torch.testing.assert_close(two, one, atol=0, rtol=1e-6)
        assert one[0] != one[1]
    assert alone["nn"].info["training"]["best_epoch"] > 0

    lifted = [sum(map(int, file.read_text().split())) for file in tmp_path.glob("rows-*")]
    assert lifted == pytest.approx([len(data.train.x) / 2] * 2, rel=0.02)
    assert len(list((tmp_path / "two" / "tensorboard" / "nn").iterdir())) == 1
    assert not torch.distributed.is_initialized()


def test_two_machines_resume_a_run_that_only_the_first_holds(tmp_path, monkeypatch, satellite):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    values = {**CONFIG, "data": {**CONFIG["data"], "train": 50}, "models": {"nn": CONFIG["models"]["nn"]}}
    values["distributed"] = {"machines": 2, "address": address, "timeout": 120}
    config = load_config(values)
    data = config.data.simulate(satellite, 0)
    whole, broken = (RunFolder(tmp_path / name, config, Console(quiet=True)) for name in ("whole", "first"))
    learn_all(config.models, data.train, data.validation, whole)

    def interrupt(_tag, _value, epoch):
        if epoch == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(broken.board("nn"), "scalar", interrupt)
        with pytest.raises(KeyboardInterrupt):
            learn_all(config.models, data.train, data.validation, broken)
    for folder in (whole, broken):
        folder.close()
    assert len(history(broken.path, "nn")) == 2

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback_interface())
    monkeypatch.setenv("NODE_RANK", "0")
    words = ["run", written(tmp_path, values), "--resume", "--out"]
    command = [sys.executable, "-m", "koopnet", *words, tmp_path / "second"]
    with subprocess.Popen(command, env={**os.environ, "NODE_RANK": "1"}) as second:
        try:
            assert (main([*words, str(broken.path)]), second.wait(120)) == (0, 0)
        finally:
            second.kill()
    torch.testing.assert_close(history(broken.path, "nn"), history(whole.path, "nn"), atol=0, rtol=1e-6)
    assert "nn" in json.loads((broken.path / "metrics.json").read_text())["models"]
    assert not (tmp_path / "second").exists()


def test_sigterm_during_training_ends_every_process(tmp_path):
    endless = {**CONFIG["models"]["nn"], "training": {**TRAINING, "epochs": 10**6, "patience": 10**6}}
    values = {**CONFIG, "data": {**CONFIG["data"], "train": 50}, "models": {"nn": endless}}
    words = ["run", written(tmp_path, values), "distributed.processes=2", "--out", tmp_path / "run"]
    (tmp_path / "scratch").mkdir()
    environment = {**os.environ, "TMPDIR": str(tmp_path / "scratch")}
    with subprocess.Popen([sys.executable, "-m", "koopnet", *words], env=environment) as parent:
        try:
            while parent.poll() is None and not (tmp_path / "run/progress/nn.ckpt").exists():
                time.sleep(0.05)
            parent.terminate()
            assert parent.wait(60) == -signal.SIGTERM
        finally:
            parent.kill()
    deadline = time.monotonic() + 60
    while list(tmp_path.glob("scratch/koopnet-*")):  # the other process removes this as it exits
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert len(history(tmp_path / "run", "nn")) > 1


def test_the_loopback_interface_is_found_by_its_flag_and_not_by_its_name(monkeypatch):
    flags = {b"lo": 0x1043, b"loop7": 0x49}
    monkeypatch.setattr(socket, "if_nameindex", lambda: [(1, "lo"), (2, "loop7")])
    monkeypatch.setattr(
        "fcntl.ioctl", lambda _, __, name: name[:16] + flags[name.rstrip(b"\0")].to_bytes(2, sys.byteorder)
    )
    assert loopback_interface() == "loop7"


def test_a_process_loads_only_the_first_piece_and_its_own(tumbles):
    loaded = []

    class Files(Sequence):
        def __len__(self):
            return 6

        def __getitem__(self, index):
            loaded.append(index)
            return tumbles[index % 3]

    _, shares = distribute(Files(), Team(1, 2))
    assert [piece for piece, _ in shares] == [tumbles[1], tumbles[0], tumbles[2]]
    assert loaded == [0, 1, 3, 5]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("{processes: 0}", "distributed.processes"),
        ("{machines: 2}", "need an address"),
        ("{address: '127.0.0.1:5000'}", "one machine takes none"),
        ("{machines: 2, address: '127.0.0.1:70000'}", "port"),
        ("{machines: 2, address: '127.0.0.1:5000'}", "set NODE_RANK"),
    ],
)
def test_mistakes_are_named_before_a_folder_is_made(tmp_path, capsys, monkeypatch, section, message):
    monkeypatch.delenv("NODE_RANK", raising=False)
    assert (
        main(["run", written(tmp_path, CONFIG), f"distributed={section}", "--out", str(tmp_path / "run")])
        == 2
    )
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_sharing_needs_a_process_group():
    with pytest.raises(ArgumentError, match="init_process_group"), distributed():
        pass
