"""Each kind of misread, on seeded random logs: it is read right, or refused with the flags that settle it."""

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from koopnet.data import LogSettings, read_samples
from koopnet.errors import DataError, KoopnetWarning

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = {"state": "x", "input": "u"}


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def lag(rng, rows=200):
    """A first-order plant's state and input."""
    u, x = rng.uniform(-1, 1, rows // 5 + 1).repeat(5)[:rows], np.zeros(rows)
    for k in range(rows - 1):
        x[k + 1] = 0.9 * x[k] + 0.1 * u[k]
    return x, u


def check(log, x, dt):
    assert log.trajectories.signature.dt == pytest.approx(dt, rel=1e-6)
    np.testing.assert_allclose(log.trajectories.x[:, 0], x, atol=1e-12)


def with_named_units(read, path, **settings):
    """A log, read with the first --units that its refusal names."""
    with pytest.raises(DataError, match="--units") as refusal:
        read(path, **settings)
    return read(path, units=re.search(r"--units (\S+?)\.?( |$)", str(refusal.value))[1], **settings)


@pytest.mark.parametrize("per_second", [1e3, 1e6, 1e9])
def test_a_clock_since_boot_is_not_taken_as_seconds(write, read, motion, rng, per_second):
    dt = rng.choice([0.004, 0.01, 0.02, 0.1])
    boot, (x, u) = rng.choice([20, 300, 2000]), lag(rng)  # 2000 s in µs looks like a date
    stamps = np.round((boot + dt * np.arange(200)) * per_second)
    check(with_named_units(read, write("timestamp,x,u", stamps, x, u), **PLAIN), x, dt)
    flight = motion(dt * np.arange(200))
    path = write("t,a,b,c,d,p,q,r", stamps - stamps[0], flight.q, flight.rate)
    check(with_named_units(read, path, quaternion="a,b,c,d", rate="p,q,r"), flight.q[:, 0], dt)


@pytest.mark.parametrize(("start", "dt"), [(0, 2), (0, 4), (7200, 60), (0, 3600), (1.7e9, 10), (7e8, 10)])
def test_whole_seconds_stay_seconds(write, read, start, dt):
    x, u = lag(np.random.default_rng(0))
    check(read(write("time,x,u", start + dt * np.arange(200), x, u), **PLAIN), x, dt)


def test_a_gyro_shows_that_long_steps_are_seconds(write, read, motion):
    flight = motion(np.arange(100) / 10)
    path = write("timestamp,a,b,c,d,p,q,r", 5000 + 200 * flight.t, flight.q, flight.rate / 200)
    check(read(path, quaternion="a,b,c,d", rate="p,q,r"), flight.q[:, 0], 20)


CLOCKS = {"__time": 1, "sim_time": 1, "stamp": 1, "elapsed": 1, "X_Value": 1, "seconds": 1, "Zeit [s]": 1}


def test_a_clock_is_found_under_any_name(write, read, rng):
    dt, (x, u) = rng.choice([0.001, 0.02, 0.5]), lag(rng)
    t = np.arange(200) * dt
    for name, scale in (CLOCKS | {"millis": 1e3, "time_boot_ms": 1e3, "TimeUS": 1e6, "TIME (S)": 1}).items():
        check(
            read(write(f"x,solve_time,{name},u", x, rng.random(200), (t * scale).round(6), u), **PLAIN), x, dt
        )
    with pytest.raises(DataError, match='--time "tau"'):
        read(write("tau,x,u", t, x, u), **PLAIN)
    check(read(write("row,x,u", np.arange(200), x, u), **PLAIN), x, 1)


def test_a_pandas_index_is_a_clock(tmp_path, read, rng):
    ms, (x, u) = int(rng.choice([2, 10, 250])), lag(rng)
    steps = pd.to_timedelta(ms * np.arange(200), unit="ms")
    counted = pd.RangeIndex(0, 200 * ms, ms, name="time_ms")
    for index in (steps, steps.total_seconds(), pd.Timestamp("2024-03-01") + steps, counted):
        frame = pd.DataFrame({"x": x, "u": u}, index)
        frame.to_parquet(tmp_path / "log.parquet")
        frame.to_csv(tmp_path / "log.csv")
        for name in ("log.parquet", "log.csv"):
            check(read(tmp_path / name, **PLAIN), x, ms / 1000)


def test_a_column_or_variable_may_hold_the_step(tmp_path, write, read, rng):
    dt, (x, u) = rng.choice([0.01, 0.25, 4]), lag(rng)
    for name in ("Ts", "dt", "sample_time"):
        for column in (np.full(200, dt), np.append(dt, np.full(199, np.nan))):
            check(read(write(f"u,x,{name}", u, x, column), **PLAIN), x, dt)
        savemat(tmp_path / "log.mat", {"x": x, "u": u, name: dt})
        for flags in ({}, {"sample_rate": name}):
            check(read(tmp_path / "log.mat", **PLAIN, **flags), x, dt)
    check(read(write("ts,x,u", np.arange(200) * dt, x, u), **PLAIN), x, dt)


def test_an_even_clock_with_few_digits_keeps_every_row(tmp_path, write, read, rng):
    rate, (x, u) = rng.choice([60, 128, 160]), lag(rng, 1500)
    t = np.arange(1500) / rate
    for start, form in ((95, ".5g"), (0, ".4g"), (3, ".2f")):
        check(
            read(write("t,x,u", [float(f"{start + each:{form}}") for each in t], x, u), **PLAIN), x, 1 / rate
        )
    np.savez(tmp_path / "log.npz", t=np.float32(20000 + t), x=x, u=u)
    check(read(tmp_path / "log.npz", **PLAIN), x, 1 / rate)


def test_rows_that_are_missing_regularly_are_not_taken_for_rounding(write, read, rng):
    t, kept = np.arange(600) / 100, np.arange(600) % rng.integers(5, 12) != 3
    log = read(write("t,x", t[kept], np.sin(t)[kept]), state="x")
    assert log.trajectories.signature.dt == 0.01
    np.testing.assert_allclose(log.trajectories.x[:, 0], np.sin(log.origins[0].times), atol=1e-4)


@pytest.mark.parametrize("counted", [True, False])
def test_a_leap_second_loses_no_row(write, read, rng, counted):
    dt, (x, u) = rng.choice([0.25, 1, 10]), lag(rng)
    midnight = datetime(*[(2017, 1, 1), (2015, 7, 1), (2009, 1, 1)][rng.integers(3)])

    def stamp(t):
        text = f"{midnight + timedelta(seconds=t - (counted and t >= 0)):%Y-%m-%dT%H:%M:%S.%f}"
        return text.replace(":59.", ":60.") if counted and 0 <= t < 1 else text

    times = (np.arange(200) - 77) * dt + (3 if dt == 10 else 0)
    rows = "".join(f"{stamp(t)},{a},{b}\n" for t, a, b in zip(times.tolist(), x, u, strict=True))
    check(read(write("time,x,u\n" + rows), **PLAIN), x, dt)


@pytest.mark.parametrize("dealt", ["in turn", "at random", "in blocks"])
def test_a_table_dealt_over_parquet_parts_is_one_recording(tmp_path, read, rng, dealt):
    (x, u), count, rows = lag(rng), rng.integers(2, 6), np.arange(200)
    frame = pd.DataFrame({"t": rows / 100, "x": x, "u": u})
    owner = {
        "in turn": rows % count,
        "at random": rng.integers(count, size=200),
        "in blocks": rows * count // 200,
    }
    for part in range(count + 1):  # the last is empty
        frame[owner[dealt] == part].to_parquet(tmp_path / f"part-{part:05}-c000.snappy.parquet", index=False)
    (tmp_path / "_SUCCESS").touch()
    log = read(tmp_path, **PLAIN)
    check(log, x, 0.01)
    assert len(log.trajectories) == 1


def test_parquet_files_that_are_recordings_stay_apart(tmp_path, read, rng):
    for part in range(3):
        t = np.arange(200) / 100 + rng.uniform(0, 0.002, 200) * part
        pd.DataFrame({"t": t, "x": lag(rng)[0]}).to_parquet(tmp_path / f"part-{part}.parquet")
    assert len(read(tmp_path, state="x").trajectories) == 3


@pytest.mark.parametrize("delay", [0, 7e-6, 0.003])
def test_interleaved_sensors_are_not_read_as_one(write, read, rng, delay):
    count, (x, _) = rng.integers(2, 4), lag(rng)
    sensor = np.tile(np.arange(count), 200)
    columns = (np.arange(200).repeat(count) / 100 + delay * sensor, sensor, x.repeat(count) + 0.1 * sensor)
    path = write(f"t,{(name := rng.choice(['I', 'instance', 'sensor_id']))},x", *columns)
    with pytest.raises(DataError, match=f"--where {name}=0.*--episode {name}"):
        read(path, state="x")
    check(read(path, state="x", where=f"{name}=1"), x + 0.1, 0.01)
    assert len(read(path, state="x", episode=name).trajectories) == count
    if delay < 1e-3:
        with pytest.raises(DataError, match="--episode"):
            read(write("t,k,x", *columns), state="x")


def test_an_episode_column_splits_a_running_clock(write, read, rng):
    lengths = rng.integers(20, 60, 4)
    x = np.concatenate([2 * k + lag(rng, length)[0] for k, length in enumerate(lengths)])
    t, label = np.arange(len(x)) / 100, np.arange(4).repeat(lengths)
    for name in ("episode", "traj_id", "Run"):
        assert (
            read(write(f"t,{name},x", t, label, x), state="x").trajectories.lengths.tolist()
            == lengths.tolist()
        )
    assert len(read(write("t,segment,x", t, label, np.sin(t)), state="x").trajectories) == 1


@pytest.mark.parametrize(
    "preamble",
    [
        "Format Version,1.23,Length Units,{0},Coordinate Space,Global,Angle Units,{1}\n",
        "# Units: {0}, {1}",
        "# Exposure time (ms): 4\n# positions in {0}, angles in {1}",
        "LengthUnit={0}\nAngleUnit={1}\nMarker size (cm),2\n",
        "# x: {0}\n# a [{1}]",
    ],
)
def test_units_in_a_preamble_are_used(write, read, rng, preamble):
    (length, size), (x, a) = [("Millimeters", 1e-3), ("cm", 1e-2), ("m", 1)][rng.integers(3)], lag(rng)
    path = write(preamble.format(length, "degrees") + "\nt,x,a", np.arange(200) / 10, x / size, np.degrees(a))
    np.testing.assert_allclose(read(path, position="x", angle="a").trajectories.x, np.c_[x, a], atol=1e-12)


@pytest.mark.parametrize("turn", [2 * np.pi, 360, 4096, 10_000])
@pytest.mark.parametrize("speed", [0, 0.9])
def test_a_state_that_wraps_often_is_read_as_an_angle(write, read, rng, turn, speed):
    t = np.arange(300) / 100
    truth = speed * np.arange(300) + 0.05 * np.sin(rng.uniform(40, 90) * t + 1)
    logged = truth * turn / (2 * np.pi)
    path = write("t,a", t, (logged.round() if turn > 360 else logged) % turn)
    with pytest.raises(DataError, match="--angle a") as refusal:
        read(path, state="a")
    units = re.search(r"--units (\S+)\.$", str(refusal.value))
    log = read(path, angle="a", dt=0.015, units=units[1] if units else {})
    np.testing.assert_allclose(log.trajectories.x[:, 0], np.interp(log.origins[0].times, t, truth), atol=1e-3)
    if units:
        check(
            with_named_units(read, path, angle="a"),
            read(path, angle="a", units=units[1]).trajectories.x[:, 0],
            0.01,
        )


def test_a_counter_that_wraps_rarely_is_split_and_a_square_wave_is_not(write, read, rng):
    t = np.arange(400) / 100
    counts = np.cumsum(rng.integers(38, 43, 400))
    with pytest.warns(KoopnetWarning, match="--angle c --units c=4096/rev"):
        assert len(read(write("t,c", t, counts % 4096), state="c").trajectories) == counts[-1] // 4096 + 1
    square = 3 * rng.choice([-1, 1], 400) + 0.002 * rng.normal(size=400)
    check(read(write("t,x", t, square), state="x"), square, 0.01)


def test_angles_come_before_states_and_disturbances_after_inputs(write, read, rng):
    (x, u), t = lag(rng), np.arange(200) / 10
    zeroed = t + 2 * (t > 9.95)
    log = read(write("t,x,u,d,a", t, x, u, -u, zeroed % (2 * np.pi)), angle="a", disturbance="d", **PLAIN)
    signature, (states, inputs) = log.trajectories.signature, log.trajectories[0]
    assert (signature.layout.labels, signature.inputs, signature.disturbances) == (
        ("a", "x"),
        ("u", "d"),
        ("d",),
    )
    np.testing.assert_allclose(states, np.c_[t, x][:100], atol=1e-12)
    np.testing.assert_allclose(inputs, np.c_[u, -u][:99])


def test_each_body_of_an_export_is_found_by_its_name(write, read, motion, rng):
    names = rng.permutation(["cart", "drone", "cart 2"]).tolist()
    flights = [motion(np.arange(50) / 100 + k) for k in range(3)]
    rows = [
        "Format Version,1.23,Length Units,Millimeters\n",
        ",Type" + ",Rigid Body" * 21,
        ",Name" + "".join(f",{name}" * 7 for name in names),
        ",ID" + "".join(f",{k}" * 7 for k in range(3)),
        "," + (",Rotation" * 4 + ",Position" * 3) * 3,
        "Frame,Time (Seconds)" + ",X,Y,Z,W,X,Y,Z" * 3,
    ]
    poses = [np.c_[flight.attitude.as_quat(), 1000 * flight.position] for flight in flights]
    path = write("\n".join(rows), np.arange(50), np.arange(50) / 100, *poses)
    for name, flight in zip(names, flights, strict=True):
        x = read(path, quaternion=f"{name}:W,X,Y,Z", position=f"{name}:X,Y,Z").trajectories.x
        np.testing.assert_allclose(x, np.c_[flight.position, flight.q], atol=1e-12)
    with pytest.raises(DataError, match=f"{names[0]}:W"):
        read(path, quaternion="Rotation:W,X,Y,Z")


@pytest.mark.parametrize(
    "header",
    ["# timestamp tx ty tz qx qy qz qw", "#time(s) x y z qx qy qz qw", "t px py pz q_x q_y q_z q_w", ""],
)
@pytest.mark.parametrize("separator", [" ", "\t"])
def test_naming_one_role_keeps_the_other_roles_of_a_format(write, read, flight, header, separator):
    rows = np.c_[flight.t, flight.position, flight.attitude.as_quat()].tolist()
    text = "\n".join([header, *(" ".join(map(repr, row)) for row in rows)])
    paths = [
        write(re.sub(r"(?<!#) ", separator, text), name="poses.txt"),
        write("t,u,w", flight.t, flight.u, flight.rate[:, 0]),
    ]
    np.testing.assert_allclose(
        read(paths, input="u").trajectories.x, np.c_[flight.position, flight.q], atol=1e-12
    )
    if "tx" in header:
        assert read(paths, state="w").trajectories.x.shape == (60, 8)
        with pytest.warns(KoopnetWarning, match="--quaternion none"):
            chosen = read(paths[0], position="tx,ty,tz").trajectories
        assert chosen.x.equal(read(paths[0], quaternion="none").trajectories.x)
        assert chosen.x.equal(read(paths[0], chosen.signature).trajectories.x)


def test_matrices_and_rotation_vectors_give_the_attitude(write, rng):
    truth, t = Rotation.random(30, rng), np.arange(30) / 10
    matrices = write("t," + ",".join(f"R[{k}]" for k in range(9)), t, truth.as_matrix().reshape(-1, 9))
    vectors = write("t,a,b,c", t, truth.as_rotvec(degrees=True), name="vectors.csv")
    for path, settings in (
        (matrices, {"rotation_matrix": "R"}),
        (vectors, {"rotation_vector": "a,b,c", "units": "rotation_vector=deg"}),
    ):
        found = Rotation.from_quat(
            read_samples(path, LogSettings(**settings))[0].values["attitude"], scalar_first=True
        )
        assert (found.inv() * truth).magnitude().max() < 1e-12
    with pytest.raises(DataError, match="--units rotation_vector=deg"):
        read_samples(vectors, LogSettings(rotation_vector="a,b,c"))
    with pytest.raises(DataError, match="no rotation matrix"):
        read_samples(matrices, LogSettings(rotation_matrix=[f"R[{k}]" for k in (1, 0, *range(2, 9))]))


def test_a_time_range_counts_from_the_first_row_or_takes_dates(write, read):
    path = write("t,x", 1_700_000_000 + np.arange(100) / 2, np.arange(100))
    for span in ("5..10", "2023-11-14T22:13:25..2023-11-14 22:13:30Z"):
        assert read(path, state="x", time_range=span).trajectories.x.flatten().tolist() == list(range(10, 21))
    assert len(read(path, state="x", time_range="45..").trajectories.x) == 10
    with pytest.raises(DataError, match="seconds after the first row"):
        read(path, state="x", time_range="1700000010..")


def test_a_wrong_rate_is_found_in_a_log_that_mostly_rests(write, read, motion, rng):
    t = np.arange(1500) / 100
    flight = motion((t - 13).clip(0))
    q, rate = flight.q + 5e-5 * rng.normal(size=(1500, 4)), flight.rate * (t > 13)[:, None]
    with pytest.warns(KoopnetWarning, match="rate=deg/s"):
        read(write("t,a,b,c,d,p,q,r", t, q, np.degrees(rate)), quaternion="a,b,c,d", rate="p,q,r")


@pytest.mark.parametrize(
    "top", ["Objects\n250\n,,Global Angle a:a\nFrame,Sub Frame", "# Sample rate: 0.25 kHz\nk,j"]
)
def test_a_sample_rate_in_a_preamble_is_used(write, read, top):
    x, u = lag(np.random.default_rng(0))
    check(read(write(f"{top},x,u", np.arange(200), 0 * x, x, u), **PLAIN), x, 0.004)


def test_a_bad_cell_or_an_unknown_unit_is_no_reason_to_guess(write, read):
    rows = "".join(f"{'about ' * (k == 3)}{10 * k},{k % 3}\n" for k in range(20))
    with pytest.raises(DataError, match="Line 5 .* not a number"):
        read(write("time_boot_ms,x\n" + rows), state="x")
    with pytest.raises(DataError, match='"Furlongs".*--units position=m'):
        read(write("Length Units,Furlongs\n\nt,x,y\n0,1,1\n1,2,2\n"), position="x")


def test_a_switch_and_short_episodes_are_not_taken_for_sensors(write, read, rng):
    switch, t = rng.integers(2, size=200), np.arange(200) / 100
    check(read(write("t,c,x", t, switch, switch + t), state="x"), switch + t, 0.01)
    starts = rng.normal(size=(50, 1))
    path = write("t,x", (np.arange(50)[:, None] + t[:3]).ravel(), (starts * 0.99 ** np.arange(3)).ravel())
    assert read(path, state="x").trajectories.lengths.tolist() == [3] * 50
