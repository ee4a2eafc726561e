import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from koopnet.cli import main

RATE = np.array([0.3, -0.2, 0.1])
QUATERNION = ["--time", "t", "--quaternion", "qw,qx,qy,qz"]


@pytest.fixture
def table():
    t = np.arange(100) / 10
    rotations = Rotation.from_rotvec(np.outer(t, RATE))
    columns = np.c_[
        t, rotations.as_quat(), rotations.inv().apply([0, 0, 9.8]), np.tile(RATE + 0.01, (100, 1))
    ]
    return pd.DataFrame(columns, columns=["t", "qx", "qy", "qz", "qw", "ax", "ay", "az", "p", "q", "r"])


@pytest.fixture
def run(tmp_path):
    def call(table, *flags):
        table.to_csv(tmp_path / "log.csv", index=False)
        return main(["rates", str(tmp_path / "log.csv"), "--out", str(tmp_path / "out.csv"), *flags])

    return call


def test_each_row_gets_its_rate_in_the_order_of_the_file(table, run, tmp_path, capsys):
    table.loc[40:49, "qw"] = np.nan
    table = table.iloc[[*range(20), 21, 20, 22, *range(22, 100)]]
    assert run(table, *QUATERNION, "--rate", "p,q,r") == 0
    out, empty = pd.read_csv(tmp_path / "out.csv"), table.qw.isna().to_numpy()
    assert np.allclose(out.t, table.t)
    assert np.allclose(out[["wx", "wy", "wz"]][~empty], RATE)
    assert out.iloc[empty, 1:].isna().all(axis=None)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    for remark in (
        "10 rows without a value",
        "1 rows that repeat a time",
        "1 gaps",
        "91 of 101",
        "0.0173 rad/s",
    ):
        assert remark in printed


def test_a_direction_stands_in_for_the_attitude(table, run, tmp_path):
    assert run(table, "--direction", "ax,ay,az", "--no-plot") == 0
    assert np.allclose(pd.read_csv(tmp_path / "out.csv")[["wx", "wy", "wz"]], RATE)
    assert not (tmp_path / "out.png").exists()


def test_the_smoothing_flags_reach_the_estimator(table, run, tmp_path, capsys):
    table.loc[50:, "t"] += 5
    assert (
        run(table, *QUATERNION, "--no-plot", "--alpha", "2", "--order", "2", "--modes", "1", "--max-gap", "6")
        == 0
    )
    assert "--alpha 2 --order 2" in capsys.readouterr().out
    assert set(pd.read_csv(tmp_path / "out.csv").segment) == {0}


def test_a_clock_that_restarts_starts_a_segment(table, run, tmp_path):
    assert run(pd.concat([table, table, table[:1]]), *QUATERNION, "--no-plot") == 0
    assert pd.read_csv(tmp_path / "out.csv").segment.fillna(-1).tolist() == [0] * 100 + [1] * 100 + [-1]


def test_only_an_earlier_result_is_replaced_unasked(table, run, tmp_path, capsys):
    (tmp_path / "out.csv").write_text("t,wx,wy,wz\n0,1,2,3\n")
    assert run(table, *QUATERNION, "--no-plot") == 2
    assert (tmp_path / "out.csv").read_text().endswith("0,1,2,3\n")
    assert run(table, *QUATERNION, "--no-plot", "--overwrite") == 0
    assert run(table, *QUATERNION, "--no-plot") == 0
    assert run(table, *QUATERNION, "--overwrite", "--out", str(tmp_path / "log.csv")) == 2
    assert "the log itself" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (100, [], "--quaternion"),
        (100, ["--rate", "p,q,r"], "--quaternion, --euler or --direction"),
        (100, ["--direction", "ax,ay"], "3 columns"),
        (100, [*QUATERNION, "--direction", "ax,ay,az"], "only one"),
        (100, [*QUATERNION, "--alpha", "0"], "alpha must be"),
        (100, [*QUATERNION, "--plot", "rates.pdf"], ".png"),
        (1, QUATERNION, "No rate can be found"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(table, run, tmp_path, capsys, rows, flags, message):
    assert run(table[:rows], *flags) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_ops_sat_runs_and_accounts_for_every_empty_row(shared_data, tmp_path, capsys):
    log, columns = shared_data / "opssat" / "O_Q_FB_FI_EST.csv", "CADC1002,CADC1003,CADC1004,CADC1005"
    assert (
        main(["rates", str(log), "--quaternion", columns, "--out", str(tmp_path / "out.csv"), "--no-plot"])
        == 0
    )
    lines, out = capsys.readouterr().out.splitlines(), pd.read_csv(tmp_path / "out.csv")
    left_out = [int(line.split()[2].replace(",", "")) for line in lines if line.startswith("Left out")]
    assert len(out) == 18_044
    assert len(left_out) == 3
    assert sum(left_out) == out.wx.isna().sum() < len(out) / 3
