import os
from pathlib import Path

import numpy as np
import pytest
import pyulog
from pymavlink import DFReader
from scipy.spatial.transform import Rotation

from koopnet.data import LogSettings, read_samples
from koopnet.errors import DataError, KoopnetWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def long_flight(motion):
    flight = motion(np.arange(300) / 10)
    flight.u = np.round(1500 + 200 * flight.u)
    return flight


@pytest.fixture
def public():
    if not (folder := Path(os.environ.get("KOOPNET_DATA", "-"), "autopilot")).is_dir():
        pytest.skip("KOOPNET_DATA holds no autopilot logs")
    return folder


def spans(log):
    return [(origin.times[[0, -1]] - 20).round(6).tolist() for origin in log.origins]


def logged(samples, key):
    """The times and the values that one role's own messages gave."""
    rows = samples.logged[key]
    return samples.start + samples.t[rows], samples.values[key][rows]


@pytest.mark.parametrize("old", [False, True])
def test_ardupilot_events_leave_out_the_ground(tmp_path, read, writers, long_flight, old):
    events = [(1.95, 10), (4.95, 28), (10.05, 18), (14.95, 28), (25.05, 18), (26.05, 11)]
    form = ("B", "Id") if old else ("QB", "TimeUS,Id")
    writers.dataflash(
        tmp_path / "log.bin", {**writers.ardupilot_messages(long_flight, old), "EV": (*form, events)}
    )
    np.testing.assert_allclose(spans(read(tmp_path / "log.bin")), [[5, 10], [15, 25]], atol=0.11 * old)
    assert spans(read(tmp_path / "log.bin", keep_ground=True)) == [[0, 29.9]]
    np.testing.assert_allclose(spans(read(tmp_path / "log.bin", time_range="16..20")), [[16, 20]])


def test_idle_motors_and_a_crash_bound_a_flight_without_events(tmp_path, read, writers, long_flight):
    long_flight.u[:30] = long_flight.u[100:103] = 1000
    messages = writers.ardupilot_messages(long_flight, old=True)
    messages["IMU"][2][270, -1] = 120
    writers.dataflash(tmp_path / "log.bin", messages)
    np.testing.assert_allclose(spans(read(tmp_path / "log.bin")), [[3, 26.45]], atol=0.06)


def test_only_outputs_that_fly_the_vehicle_are_inputs(tmp_path, read, writers, long_flight):
    messages = writers.ardupilot_messages(long_flight)
    messages["RCOU"][2][:, 2] = 1200 + long_flight.t
    messages["PARM"] = ("QNf", "TimeUS,Name,Value", [(0, "SERVO1_FUNCTION", 33), (0, "SERVO2_FUNCTION", 7)])
    writers.dataflash(tmp_path / "log.bin", messages)
    assert read(tmp_path / "log.bin").trajectories.signature.inputs == ("output1",)


def test_a_named_field_replaces_its_own_role_alone(tmp_path, read, writers, long_flight):
    writers.dataflash(path := tmp_path / "log.bin", writers.ardupilot_messages(long_flight, old=True))
    with pytest.raises(DataError, match="--rate IMU:GyrX"):
        read(path, rate="GyrX,GyrY,GyrZ")
    (samples,) = read_samples(
        path, LogSettings(rate="IMU2:GyrX,GyrY,GyrZ", state="IMU.AccZ", position="none")
    )
    assert list(samples.values) == ["attitude", "velocity", "rate", "state", "input"]
    np.testing.assert_allclose(samples.values["rate"], long_flight.rate + 1, atol=1e-6)


def test_a_binary_log_is_read_on_after_damage(tmp_path, read, writers, long_flight):
    writers.dataflash(path := tmp_path / "log.bin", writers.ardupilot_messages(long_flight))
    whole, content = read(path).trajectories.x, path.read_bytes()
    path.write_bytes(content[:20_000] + content[20_011:40_000] + bytes(50) + content[40_000:-7])
    log = read(path)
    np.testing.assert_allclose(log.trajectories.x[:299, :3], whole[:299, :3], atol=0.01)
    assert "damaged" in str(log.report)


def test_pymavlink_reads_the_tests_own_logs_alike(tmp_path, writers, long_flight):
    writers.dataflash(path := tmp_path / "log.bin", writers.ardupilot_messages(long_flight))
    with DFReader.DFReader_binary(str(path)) as reader:
        messages = list(iter(lambda: reader.recv_match(type="IMU"), None))
    rates = [[each.GyrX, each.GyrY, each.GyrZ] for each in messages if each.I == 0]
    assert logged(read_samples(path, LogSettings())[0], "rate")[1].tolist() == rates


def test_px4_leaves_out_the_ground_and_an_invalid_position(tmp_path, read, writers, long_flight):
    topics, t = writers.px4_topics(long_flight), long_flight.t
    topics["vehicle_land_detected", 0] = {"t": [0, 4.95, 25.05], "landed": [1, 0, 1]}
    topics["vehicle_local_position", 0] |= {"xy_valid": t > 7.95, "z_valid": t >= 0}
    writers.ulog(tmp_path / "log.ulg", topics)
    assert spans(read(tmp_path / "log.ulg")) == [[8, 25]]
    topics["vehicle_local_position", 0]["xy_valid"] = t < 0
    writers.ulog(tmp_path / "log.ulg", topics)
    log = read(tmp_path / "log.ulg", state="vehicle_attitude_setpoint:q[0]")
    assert (spans(log), list(log.trajectories.signature.layout.slices)) == (
        [[5, 25]],
        ["attitude", "velocity", "rate", "state"],
    )


def test_a_real_ardupilot_log_reads_as_pymavlink_reads_it(public):
    found = {}
    with DFReader.DFReader_binary(str(public / "ardupilot.bin")) as reader:
        for message in iter(lambda: reader.recv_match(type=["ATT", "EKF1", "IMU", "RCOU"]), None):
            found.setdefault(message.get_type(), []).append(message)
    (samples,) = read_samples(public / "ardupilot.bin", LogSettings())
    for key, name, fields in (
        ("position", "EKF1", "PN PE PD"),
        ("attitude", "ATT", "Roll Pitch Yaw"),
        ("velocity", "EKF1", "VN VE VD"),
        ("rate", "IMU", "GyrX GyrY GyrZ"),
        ("input", "RCOU", "Ch1 Ch2 Ch3 Ch4"),
    ):
        rows = np.array(
            [[getattr(each, field) for field in ("TimeMS", *fields.split())] for each in found[name]]
        )
        (t, values), expected = logged(samples, key), rows[:, 1:]
        if key == "attitude":
            expected = Rotation.from_euler("xyz", expected, degrees=True).as_quat(scalar_first=True)
        np.testing.assert_allclose(np.c_[t, values], np.c_[rows[:, 0] / 1000, expected], atol=1e-12)


def test_a_real_px4_log_reads_as_pyulog_reads_it_and_its_motors_never_moved(public):
    data = pyulog.ULog(str(public / "px4.ulg"), ["vehicle_attitude"]).data_list[0].data
    with (
        pytest.warns(KoopnetWarning, match="no flight"),
        pytest.warns(KoopnetWarning, match="motors never moved"),
    ):
        (samples,) = read_samples(public / "px4.ulg", LogSettings())
    t, q = logged(samples, "attitude")
    np.testing.assert_allclose(t, data["timestamp"] / 1e6, atol=1e-9)
    np.testing.assert_allclose(q.T, [data[f"q[{k}]"] for k in range(4)], atol=1e-6)
    np.testing.assert_array_equal(
        logged(samples, "rate")[1].T, [data[f"{axis}speed"] for axis in ("roll", "pitch", "yaw")]
    )
