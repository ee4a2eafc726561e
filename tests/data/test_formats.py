"""Every format gives the same flight, within the same limits."""

import contextlib
import gzip
import random
import runpy
import sys
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

from koopnet.data.logs import limits
from koopnet.data.logs.formats import bags
from koopnet.errors import DataError, KoopnetWarning

pytestmark = pytest.mark.filterwarnings("error")

FORMATS = runpy.run_path(str(Path(__file__).with_name("writers.py")))["FORMATS"]


@pytest.fixture
def flown(flight):
    flight.u = np.round(1500 + 200 * flight.u)
    return flight


@pytest.mark.parametrize("name", FORMATS)
def test_one_flight_in_each_format_gives_the_same_trajectories(tmp_path, read, flown, name):
    save, flags, held = FORMATS[name]
    save(tmp_path / name, flown)
    data = read(tmp_path / name, **flags).trajectories
    x, u = (each.numpy() for each in data[0])
    truth = np.c_[flown.position, flown.q, flown.velocity, flown.rate][:, held]
    attitude = data.signature.layout.slices["attitude"]
    x[:, attitude] *= np.sign(x[0, attitude] @ flown.q[0])
    assert data.signature.dt == 0.1
    np.testing.assert_allclose(x, truth, atol={".bin": 2e-4, ".ulg": 2e-7}.get(Path(name).suffix, 1e-12))
    if held == slice(None):
        np.testing.assert_array_equal(u, flown.u[:-1])


@pytest.mark.parametrize(
    "name",
    [
        "log.zip",
        "log.xlsx",
        "new.ulg",
        "new.bin",
        "text.log",
        "ros1.mcap",
        "log.a",
        "aem.xml",
        "v7.mat",
        "log.parquet",
    ],
)
def test_a_damaged_file_is_read_or_refused(tmp_path, read, motion, name):
    (save, flags, _), path, generator, flight = (
        FORMATS[name],
        tmp_path / name,
        random.Random(name),
        motion(np.arange(12) / 10),
    )
    flight.u = np.round(1500 + 200 * flight.u)
    save(path, flight)
    original, refused = path.read_bytes(), 0
    for _ in range(40 if name.endswith((".bin", ".log", ".a", ".xml")) else 10):
        content = bytearray(original)
        for _ in range(generator.choice([1, 3, 30])):
            place = generator.randrange(len(content) + 1)
            content[place : place + generator.choice([0, 1, 1, 1, 9])] = generator.randbytes(1)
        path.write_bytes(content[: generator.choice([None, None, generator.randrange(len(content))])])
        refused += 1
        with (
            warnings.catch_warnings(action="ignore", category=KoopnetWarning),
            contextlib.suppress(DataError),
        ):
            assert read(path, **flags).trajectories.x.isfinite().all()
            refused -= 1
    assert refused


@pytest.mark.parametrize("name", ["log.csv.gz", "log.zip", "log.tgz", "log.xlsx", "bz2.bag", "lz4.bag"])
def test_limits_hold_after_decompression(tmp_path, read, motion, monkeypatch, name):
    (save, flags, _), flight = FORMATS[name], motion(np.zeros(400))
    save(tmp_path / name, flight)
    monkeypatch.setitem(limits.LIMITS, "bytes", (tmp_path / name).stat().st_size + 1000)
    with pytest.raises(DataError, match="limit of .* bytes"):
        read(tmp_path / name, **flags)


def save_wide(path, columns):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(columns)
    else:
        {
            ".csv": lambda: pd.DataFrame(columns).to_csv(path, index=False),
            ".parquet": lambda: pd.DataFrame(columns).to_parquet(path),
            ".mat": lambda: savemat(path, columns, do_compression=True),
            ".npz": lambda: np.savez_compressed(path, **columns),
        }[path.suffix]()


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".mat", ".npz", ".h5"])
def test_columns_that_nobody_asked_for_count_for_nothing(tmp_path, read, monkeypatch, suffix):
    path, t = tmp_path / f"log{suffix}", np.arange(2000) / 8
    save_wide(path, {"t": t, "a": t, **{f"other{k}": t for k in range(30)}})
    monkeypatch.setitem(limits.LIMITS, "values", 5000)
    assert read(path, state="a").trajectories.x[:, 0].tolist() == t.tolist()
    with pytest.raises(DataError, match="limit of 5,000 values"):
        read(path, state="a,other1,other2")


def test_wide_text_is_not_held_in_memory(write, read):
    path = write("t,a,note\n" + "".join(f"{k},{k},{'word ' * 1000}\n" for k in range(3000)))
    read(write("t,a\n0,1\n1,2\n", name="imports.csv"), state="a")
    tracemalloc.start()
    try:
        assert len(read(path, state="a").trajectories.x) == 3000
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 3
    finally:
        tracemalloc.stop()


def test_an_error_within_an_archive_names_the_member(tmp_path, read):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w") as archive:
        archive.writestr("day/one.csv.gz", gzip.compress(b"t,a\n0,1\n1,2\n2,oops\n3,4\n4,5\n"))
    with pytest.raises(DataError, match=r"Line 4 of \S*logs.zip.day.one.csv.gz"):
        read(tmp_path / "logs.zip", state="a")


def test_a_folder_gives_a_recording_once_although_it_holds_its_original(tmp_path, read, writers, flown):
    (tmp_path / "log_states.csv").write_bytes(writers.csv(flown))
    writers.excel(tmp_path / "log.xlsx", flown)
    writers.tarred(tmp_path / "backup.tgz", flown)
    assert len(read(tmp_path, **writers.FLAGS).trajectories) == 1


def test_a_missing_library_is_named_as_an_extra(tmp_path, read, flown, monkeypatch):
    for name, module, extra in (
        ("log.h5", "h5py", "hdf5"),
        ("new.ulg", "pyulog", "px4"),
        ("log.xlsx", "openpyxl", "excel"),
    ):
        FORMATS[name][0](tmp_path / name, flown)
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(DataError, match=rf"koopnet\[{extra}\]"):
            read(tmp_path / name, state="a")


def test_hdf5_links_to_other_files_are_not_followed(tmp_path, read):
    with h5py.File(tmp_path / "other.h5", "w") as other, h5py.File(tmp_path / "log.h5", "w") as file:
        other["a"] = file["t"] = np.arange(5.0)
        file["a"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "a")
    with pytest.raises(DataError, match='no column "a"'):
        read(tmp_path / "log.h5", state="a")


def test_hdf5_datasets_answer_to_their_paths(tmp_path, read, writers, flown):
    writers.hdf5(tmp_path / "log.h5", flown)
    x = read(tmp_path / "log.h5", state="/flight/y,flight/z,flight.vx", part="/flight").trajectories.x
    np.testing.assert_array_equal(x, np.c_[flown.position[:, 1:], flown.velocity[:, 0]])


def test_xml_entities_are_refused(write, read):
    with pytest.raises(DataError, match="no CCSDS attitude ephemeris"):
        read(write('<?xml version="1.0"?>\n<!DOCTYPE aem [<!ENTITY a "b">]>\n<aem version="2.0">&a;</aem>'))


@pytest.mark.parametrize("sequence", ["321", "123", "213", "313"])
def test_every_form_of_an_stk_file_gives_the_attitude(tmp_path, read, writers, motion, sequence):
    flight, axes = motion(np.arange(8) / 10), sequence.translate(str.maketrans("123", "XYZ"))

    def with_rates(axes, order):
        before, now, after = (
            motion(flight.t + h).attitude.as_euler(axes, degrees=True)[:, order] for h in (-1e-6, 0, 1e-6)
        )
        return np.c_[now, (after - before) / 2e-6]

    forms = {
        "QuatScalarFirst": flight.q,
        "DCMAngVels": np.c_[flight.attitude.inv().as_matrix().reshape(-1, 9), np.degrees(flight.rate)],
        "EulerAnglesAndRates": with_rates(axes, [0, 1, 2]),
    }
    if sequence != "313":
        forms["YPRAnglesAndRates"] = with_rates(axes.lower(), [axes.index(axis) for axis in "ZYX"])
    for form, values in forms.items():
        writers.stk(tmp_path / "log.a", flight, form, values, sequence)
        x = read(tmp_path / "log.a").trajectories.x.numpy()
        assert (
            Rotation.from_quat(x[:, :4], scalar_first=True).inv() * flight.attitude
        ).magnitude().max() < 1e-12
        np.testing.assert_allclose(x[:, 4:], flight.rate[:, : x.shape[1] - 4], atol=1e-7)


def test_an_mcap_file_is_read_up_to_where_its_recorder_was_killed(tmp_path, read, writers, flown):
    writers.mcap(path := tmp_path / "log.mcap", flown, "ros1")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.warns(KoopnetWarning, match="cut short"):
        x = read(path).trajectories.x
    assert 20 < len(x) < 60
    np.testing.assert_allclose(x[:, :3], flown.position[: len(x)])


def test_no_constant_of_a_ros_definition_becomes_code(tmp_path):
    definition = "string NOTE=a'\"\nint32 LIMIT=3\nfloat64 a"
    decode = bags.decoder(tmp_path, bags.Stream("/a", "lab/Sample", definition, "ros1"))
    message = decode(np.float64(2.5).tobytes())
    assert (message.a, hasattr(message, "NOTE"), hasattr(message, "LIMIT")) == (2.5, False, False)
    with pytest.raises(ValueError, match="not valid"):
        bags.decoder(tmp_path, bags.Stream("/a", "lab/Sample", "Other[99999999] a", "ros1"))


def test_two_bodies_in_a_bag_need_a_choice(tmp_path, read, writers, flown, motion):
    def both(flight, store):
        yield from writers.ros_messages(flight, store, "/drone/odom")
        yield from list(writers.ros_messages(motion(flight.t), store, "/cart/odom"))[1::2]
        yield from list(writers.ros_messages(motion(flight.t), store, "/drone/goal"))[1::2]

    writers.bag(tmp_path / "two.bag", flown, messages=both)
    with pytest.raises(DataError, match="/drone/odom, /cart/odom. .*--part /drone/odom"):
        read(tmp_path / "two.bag")
    assert read(tmp_path / "two.bag", part="/drone,/motor_command").trajectories.u.shape == (60, 1)


def test_poses_transforms_imus_and_joints_need_no_flags(tmp_path, read, writers, flown):
    def converted(kind):
        def messages(flight, store):
            make = {name.rpartition("/")[2]: each for name, each in store.types.items()}
            for k, (_, ns, odometry) in enumerate(list(writers.ros_messages(flight, store))[1::2]):
                header, pose, rate = odometry.header, odometry.pose.pose, odometry.twist.twist.angular
                moved = make["Transform"](make["Vector3"](*flight.position[k]), pose.orientation)
                joints = (
                    ["a", "b"][:: (-1) ** k],
                    flight.rate[k, :2][:: (-1) ** k].copy(),
                    np.zeros(0),
                    np.zeros(0),
                )
                yield (
                    "/tf" if kind == "tf" else "/body",
                    ns,
                    {
                        "pose": make["PoseStamped"](header, pose),
                        "tf": make["TFMessage"]([make["TransformStamped"](header, "body", moved)]),
                        "joints": make["JointState"](header, *joints),
                    }[kind],
                )
                if kind != "joints":
                    zeros = np.zeros(9)
                    yield (
                        "/imu",
                        ns,
                        make["Imu"](header, make["Quaternion"](0, 0, 0, 1), zeros, rate, zeros, rate, zeros),
                    )

        return messages

    for kind in ("pose", "tf", "joints"):
        writers.bag(tmp_path / kind, flown, messages=converted(kind))
        truth = flown.rate[:, :2] if kind == "joints" else np.c_[flown.position, flown.q, flown.rate]
        np.testing.assert_allclose(read(tmp_path / kind).trajectories.x, truth, atol=1e-12)
