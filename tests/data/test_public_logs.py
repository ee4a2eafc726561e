"""The public logs, against NumPy, SciPy and each other. A warning would fail a test."""

import csv

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from koopnet.data import LogSettings, read_samples
from koopnet.errors import DataError, KoopnetWarning

pytestmark = pytest.mark.filterwarnings("error")

DRONE = {"position": "x,y,z", "quaternion": "qw,qx,qy,qz", "velocity": "vx,vy,vz", "rate": "wx,wy,wz"}
CUBE = {"quaternion": "q0,q1,q2,q3", "rate": "Rates:X,Y,Z", "state": "Speeds:X,Y,Z", "input": "CMDs:X,Y,Z"}
OPSSAT = "CADC1002,CADC1003,CADC1004,CADC1005"


def unit(q):
    return q / np.linalg.norm(q, axis=-1, keepdims=True)


def rotations(samples):
    return Rotation.from_quat(samples.values["attitude"], scalar_first=True)


def test_nanodrone_flights_stay_whole_despite_empty_cells(shared_data, read):
    data = read(shared_data / "nanodrone", input="m1_erpm,m2_erpm,m3_erpm,m4_erpm", **DRONE).trajectories
    raw = np.genfromtxt(shared_data / "nanodrone/test/melon_1.csv", delimiter=",", skip_header=1)
    assert (len(data), data.signature.dt) == (8, 0.01)
    changed = (np.abs(data[0][0].numpy() - raw[:, [1, 2, 3, 7, 4, 5, 6, *range(8, 14)]]) > 1e-6).any(-1)
    held = np.append(False, (raw[1:, 4:8] == raw[:-1, 4:8]).all(-1))
    assert changed.sum() < 5
    assert held[changed].all()
    np.testing.assert_array_equal(np.where(np.isnan(raw[:-1, 14:]), np.nan, data[0][1]), raw[:-1, 14:])


def test_scalar_last_columns_of_a_real_flight_are_noticed(shared_data, read):
    with pytest.warns(KoopnetWarning) as caught:
        read(shared_data / "nanodrone/test", quaternion="qx,qy,qz,qw", rate="wx,wy,wz")
    assert "rates disagree" in str(caught[-1].message)
    assert "--quaternion qw,qx,qy,qz" in str(caught[-1].message)


def test_innocube_passes_are_joined_and_split_at_each_new_target(shared_data, read):
    log = read(shared_data / "innocube", **CUBE)
    assert {origin.name for origin in log.origins} == {"agent-1", "agent-2", "agent-3", "agent-4", "pd-1"}
    assert log.trajectories.signature.dt == 2
    for x, _ in log.trajectories:
        attitude = Rotation.from_quat(x[:, :4], scalar_first=True)
        due = (x[1:, 4:7] + x[:-1, 4:7]).numpy()
        assert np.abs((attitude[:-1].inv() * attitude[1:]).as_rotvec() - due).max() < 0.4

    (samples,) = read_samples(shared_data / "innocube/pd-1", LogSettings(**CUBE))
    for word, key, size in (
        ("Rates", "rate", np.pi / 180),
        ("Speeds", "state", np.pi / 30),
        ("CMDs", "input", 1),
    ):
        with next((shared_data / "innocube/pd-1").glob(f"*{word}*")).open(encoding="utf-8-sig") as file:
            raw = [[float(cell.split()[0]) for cell in row[1:]] for row in list(csv.reader(file))[1:]]
        np.testing.assert_allclose(samples.values[key], size * np.array(raw))


def test_mat_files_agree_with_scipy(shared_data, read):
    for path in (shared_data / "broad").glob("*.mat"):
        raw, settings = loadmat(path), {"quaternion": "opt_quat", "rate": "imu_gyr"}
        (samples,) = read_samples(path, LogSettings(**settings))
        np.testing.assert_allclose(samples.values["attitude"], unit(raw["opt_quat"]), atol=1e-15)
        np.testing.assert_array_equal(samples.values["rate"], raw["imu_gyr"])
        assert read(path, **settings).trajectories.signature.dt == pytest.approx(
            1 / raw["sampling_rate"].item()
        )

    (path,) = (shared_data / "soft_robot").glob("*.mat")
    found = read_samples(path, LogSettings(state="y", input="u", part="train"))
    for samples, raw in zip(found, loadmat(path, simplify_cells=True)["train"], strict=True):
        np.testing.assert_array_equal(samples.values["state"], raw["y"])
        np.testing.assert_allclose(samples.start + samples.t, raw["t"])
    assert len(read(path, state="y", input="u", part="train").trajectories) == 13


@pytest.mark.parametrize(
    ("pattern", "roles", "options", "columns"),
    [
        ("qube/*.csv", {"state": "theta,alpha", "input": "plant_input"}, (",", 1), [3, 4, 7]),
        (
            "repoimu/*",
            {"quaternion": "Vicon:W,X,Y,Z", "rate": "Gyroscope:X,Y,Z"},
            (";", 2),
            [1, 2, 3, 4, 8, 9, 10],
        ),
        ("tum/*", {}, (None, 3), [1, 2, 3, 7, 4, 5, 6]),
    ],
)
def test_text_logs_agree_with_numpy(shared_data, read, pattern, roles, options, columns):
    for path in shared_data.glob(pattern):
        raw = np.loadtxt(path, delimiter=options[0], skiprows=options[1], usecols=[0, *columns])
        (samples,) = read_samples(path, LogSettings(**roles))
        np.testing.assert_allclose(np.hstack(list(samples.values.values())), raw[:, 1:], rtol=2e-4)
        np.testing.assert_allclose(samples.start + samples.t, raw[:, 0], rtol=0, atol=1e-6)
        assert len(read(path, **roles).trajectories.x) > 0.99 * len(raw)


def test_opssat_is_found_under_its_preamble_and_its_shifted_header_is_refused(shared_data, read):
    path = shared_data / "opssat/O_Q_FB_FI_EST.csv"
    raw = np.loadtxt(path, delimiter=",", skiprows=19, usecols=range(1, 5))
    q = read_samples(path, LogSettings(quaternion=OPSSAT))[0].values["attitude"]
    good = np.abs(np.linalg.norm(raw, axis=-1) - 1) < 0.05
    np.testing.assert_allclose(q[good], unit(raw[good]))
    assert np.isnan(q[~good]).all()
    assert read(path, quaternion=OPSSAT).trajectories.signature.dt == 10

    (path,) = (shared_data / "opssat").glob("data_2021*")
    with pytest.raises(DataError, match="19 names but its rows have 20 cells"):
        read(path, quaternion=OPSSAT)
    (samples,) = read_samples(path, LogSettings(quaternion=OPSSAT, columns="time,..."))
    raw = np.loadtxt(path, delimiter=",", skiprows=2, usecols=[0, 16, 17, 18, 19])
    np.testing.assert_allclose(samples.values["attitude"][1:], unit(raw[:, 1:]))
    np.testing.assert_allclose((samples.start + samples.t)[1:], raw[:, 0] / 1000, rtol=0, atol=1e-6)


def test_every_ephemeris_is_read_or_refused_for_its_spin_type(shared_data):
    for path in [*shared_data.glob("aem/*/AEM*"), *shared_data.glob("aem/*/*.aem")]:
        text = path.read_text()
        blocks = [block for block in text.split("META_START")[1:] if "= SPIN" not in " ".join(block.split())]
        if not blocks:
            with pytest.raises(DataError, match="spin types are not read"):
                read_samples(path, LogSettings())
            continue
        rows = [sum(line.strip()[:1].isdecimal() for line in block.splitlines()) for block in blocks]
        assert [len(samples.t) for samples in read_samples(path, LogSettings())] == rows


def test_ephemerides_of_one_motion_agree_across_types(shared_data, read):
    path = shared_data / "aem/orekit/AEMExample14.txt"
    euler, plain, spinning, spinning_euler = map(rotations, read_samples(path, LogSettings()))
    # The file's quaternions are its Euler angles with the last one 40 degrees on.
    assert np.abs((euler.inv() * plain[:10]).as_rotvec(degrees=True) - [0, 0, 40]).max() < 1e-3
    assert (spinning.inv() * spinning_euler).magnitude().max() < 1e-5

    # Logged rates fix the direction of the rotation, which two attitudes alone do not.
    for name, part in (("AEMExample04.txt", 1), ("AEMExample14.txt", 1)):
        (samples,) = read_samples(path.with_name(name), LogSettings(part=part))
        turn = (rotations(samples)[:-1].inv() * rotations(samples)[1:]).as_rotvec()
        due = (samples.values["rate"][1:] + samples.values["rate"][:-1]) / 2 * np.diff(samples.t)[:, None]
        assert np.linalg.norm(turn - due) < 0.1 * np.linalg.norm(due)
    with pytest.warns(KoopnetWarning, match="over half a turn"):  # given only if the rates explain the turns
        read(path, part="4,5")
