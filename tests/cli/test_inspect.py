import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from koopnet.cli import main


@pytest.fixture
def spin(tmp_path, monkeypatch):
    """A steady turn, with the quaternion's scalar last and a clock in microseconds since boot."""
    monkeypatch.chdir(tmp_path)
    t, rate = np.arange(300) / 100, np.array([0.3, -0.4, 0.5])
    q = (Rotation.from_rotvec([1, 2, 0]) * Rotation.from_rotvec(t[:, None] * rate)).as_quat()
    columns = np.c_[2e7 + 1e6 * t.round(2), q, np.tile(rate, (300, 1)), np.sin(9 * t)]
    return pd.DataFrame(
        columns.round(9), columns=["timestamp", "qx", "qy", "qz", "qw", "wx", "wy", "wz", "torque"]
    )


def test_inspect_lists_the_log_and_suggests_flags_that_read_it(tmp_path, spin, capsys):
    spin.drop(range(100, 120)).to_csv("my log.csv", index=False)
    assert main(["inspect", "my log.csv"]) == 0
    out = capsys.readouterr().out
    for fact in (
        "280 rows",
        "which has no unit",
        "1 gaps",
        "always 0.3",
        "Excitation",
        "0.01 s apart, in 2 episodes",
    ):
        assert fact in out
    flags = "--quaternion qw,qx,qy,qz --rate wx,wy,wz --input torque --units time=us"
    assert shlex.split(out.splitlines()[-1]) == ["koopnet", "fit", "my log.csv", *flags.split()]
    assert (tmp_path / "my log-inspect.png").read_bytes().startswith(b"\x89PNG")


def test_inspect_replaces_no_file_of_the_users(tmp_path, spin, capsys):
    spin.to_csv("log.csv", index=False)
    (tmp_path / "log-inspect.png").write_text("mine")
    assert main(["inspect", "log.csv"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "log-inspect.png").read_text() == "mine"


@pytest.mark.parametrize("lag", [0, 400])
def test_rates_makes_the_checks_of_fit_on_any_gyro_clock(tmp_path, spin, capsys, lag):
    (tmp_path / "topics").mkdir()
    spin[["timestamp", "qx", "qy", "qz", "qw"]].to_csv("topics/attitude.csv", index=False)
    gyro = np.degrees(spin[["wx", "wy", "wz"]]).assign(timestamp=spin.timestamp + lag)
    gyro.to_csv("topics/gyro.csv", index=False)
    line = shlex.split("rates topics --quaternion qw,qx,qy,qz --rate wx,wy,wz --no-plot --out rates.csv")
    assert main(line) == 2
    assert "--units time=us" in capsys.readouterr().err
    assert main([*line, "--units", "time=us"]) == 0
    out, err = capsys.readouterr()
    assert "--units rate=deg/s" in err
    assert "The logged rate differs by 39.8 rad/s" in out
    np.testing.assert_allclose(pd.read_csv("rates.csv").wz, np.full(300, 0.5), atol=1e-4)
