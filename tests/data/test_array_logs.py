import io
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from koopnet.data.logs import limits
from koopnet.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

ROLES = {"quaternion": "q", "rate": "w", "input": "u"}
MAT_HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"


def check(log, flight, episodes=1):
    assert len(log.trajectories) == episodes
    assert log.trajectories.signature.dt == 0.1
    for x, u in log.trajectories:
        np.testing.assert_allclose(x, np.hstack([flight.q, flight.rate]), atol=1e-14)
        np.testing.assert_array_equal(u, flight.u[:-1])


@pytest.fixture
def arrays(flight):
    return {"t": flight.t, "q": flight.q, "w": flight.rate, "u": flight.u}


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}, {"oned_as": "column"}])
def test_mat_files_of_each_version_are_read(tmp_path, read, flight, arrays, options):
    savemat(
        tmp_path / "log.mat", {**arrays, "w": flight.rate.T, "note": "calm", "z": 1j * flight.t}, **options
    )
    check(read(tmp_path / "log.mat", **ROLES), flight)


def test_a_big_endian_mat_file_with_numbers_stored_small_is_read(write, read):
    body = struct.pack(">IIII IIii HH4s II4h", 6, 8, 6, 0, 5, 8, 4, 1, 1, 1, b"a", 3, 8, 1, -2, 300, 4)
    content = MAT_HEADER[:124] + b"\1\0MI" + struct.pack(">II", 14, len(body)) + body
    assert read(write(content), state="a").trajectories.x.flatten().tolist() == [1, -2, 300, 4]


def test_structures_with_their_own_clocks_are_joined(tmp_path, read, flight, motion):
    fast = motion(np.arange(119) / 20)
    sensors = {
        "pose": {"t": flight.t, "q": flight.q, "drive": {"u": flight.u}},
        "imu": {"t": fast.t, "w": fast.rate},
    }
    savemat(tmp_path / "log.mat", sensors)
    check(read(tmp_path / "log.mat", **{**ROLES, "rate": "imu.w"}), flight)


def test_cells_of_structures_are_episodes_and_sets_of_them_are_not_mixed(tmp_path, read, flight, arrays):
    savemat(tmp_path / "log.mat", {"train": np.array([arrays] * 3), "val": np.array([arrays] * 2)})
    with pytest.raises(DataError, match="train, val. Choose with --part"):
        read(tmp_path, **ROLES)
    for part, count in (("train", 3), ("train[1:]", 2), ("train[2],val[0]", 2), ("train,val", 5)):
        check(read(tmp_path, part=part, **ROLES), flight, count)


def test_a_sample_rate_stands_for_times(tmp_path, read, flight, arrays):
    del arrays["t"]
    savemat(tmp_path / "log.mat", {**arrays, "hertz": 10})
    check(read(tmp_path, sample_rate="hertz", **ROLES), flight)
    check(read(tmp_path, sample_rate=10, **ROLES), flight)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_arrays_are_named_whole_or_by_column(tmp_path, read, flight, arrays, save):
    save(tmp_path / "log.npz", **{**arrays, "q": flight.attitude.as_quat(), "u": flight.u[:-1]})
    check(read(tmp_path, **{**ROLES, "quaternion": "q[3],q[0],q[1],q[2]"}), flight)


def test_a_stack_of_episodes_shares_its_times(tmp_path, read, flight):
    q, w, u = (np.stack([array] * 3) for array in (flight.q, flight.rate, flight.u[:-1]))
    np.savez(tmp_path / "log.npz", t=flight.t, q=q, w=w, u=u)
    check(read(tmp_path, **ROLES), flight, 3)


def test_the_axis_of_time_is_not_mistaken(tmp_path, read):
    x = np.random.default_rng(0).normal(size=(9, 3, 5))
    np.savez(tmp_path / "stack.npz", x=x, u=x[:, :2, 0])
    data = read(tmp_path / "stack.npz", state="x", input="u").trajectories
    np.testing.assert_array_equal(data.x, x.reshape(27, 5))
    np.testing.assert_array_equal(data[4][1][:, 0], x[4, :2, 0])

    savemat(
        tmp_path / "log.mat",
        {"tall": x[..., 0], "g": [0, 0, 1], "cube": x, "runs": {"t": [0, 1, 2], "wide": x[0]}},
    )
    np.testing.assert_array_equal(read(tmp_path / "log.mat", state="tall").trajectories.x, x[..., 0])
    np.testing.assert_array_equal(read(tmp_path / "log.mat", state="wide").trajectories.x, x[0])
    with pytest.raises(DataError, match="3-D arrays"):
        read(tmp_path / "log.mat", state="cube")


def test_cells_of_matrices_go_together(tmp_path, read, flight, arrays):
    cells = {name: np.empty(2, object) for name in arrays}
    for name, cell in cells.items():
        cell[0] = cell[1] = arrays[name]
    savemat(tmp_path / "log.mat", cells)
    check(read(tmp_path, **ROLES), flight, 2)


def test_arrays_of_unequal_lengths_are_refused(tmp_path, read, flight):
    np.savez(tmp_path / "log.npz", t=flight.t, a=flight.t[:40])
    with pytest.raises(DataError, match="t 60, a 40"):
        read(tmp_path, state="a")


def test_parquet_lists_structures_text_and_timestamps_are_read(tmp_path, read, flight):
    columns = {
        "time": pa.array(1_700_000_000_000 + 100 * np.arange(60), pa.timestamp("ms", "Europe/Paris")),
        "q": flight.q.tolist(),
        "w": [dict(zip("xyz", row, strict=True)) for row in flight.rate.tolist()],
        "u": [f"{u} V" for u in flight.u[:, 0]],
    }
    pq.write_table(pa.table(columns), tmp_path / "log.parquet", row_group_size=25)
    log = read(tmp_path, **{**ROLES, "rate": "w.x,w.y,w.z"})
    check(log, flight)
    assert log.origins[0].times[0] == 1.7e9


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_in_an_npz_file_is_never_run(tmp_path, read, flight):
    np.savez(tmp_path / "log.npz", t=flight.t, b=flight.t, a=np.array([Trap(tmp_path / "ran")]))
    assert len(read(tmp_path, state="b").trajectories.x) == 60
    with pytest.raises(DataError, match=r"\(a\) are pickles"):
        read(tmp_path, state="a")
    assert not (tmp_path / "ran").exists()


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, shape, data=b""):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<2i", *shape)) + element(1, b"a")
    return element(14, head + data)


def nested(depth):
    return matrix(1, (1, 1), nested(depth - 1)) if depth else matrix(6, (0, 0))


def npz_declaring(shape):
    header, archive = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("a.npy", header.getvalue())
    return archive.getvalue()


def compressed(content):
    packed = zlib.compress(content)
    return struct.pack("<II", 15, len(packed)) + packed


OVERSIZED = {
    "unpacks to 4 GB": (MAT_HEADER + compressed(struct.pack("<II", 14, 2**32 - 8)), "limit .* bytes"),
    "unpacks past its tag": (MAT_HEADER + compressed(nested(0) + bytes(2**24)), "damaged"),
    "a huge array": (MAT_HEADER + matrix(6, (10**9, 10**9)), "limit .* values"),
    "a huge cell": (MAT_HEADER + matrix(1, (10**9, 1)), "limit .* variables"),
    "deep cells": (MAT_HEADER + nested(200), "limit .* nesting"),
    "a huge version 4 array": (struct.pack("<5i", 0, 10**5, 10**5, 0, 2) + b"a\0", "damaged"),
    "version 7.3": (MAT_HEADER[:124] + b"\0\2IM", "damaged HDF5"),
    "a huge npy": (npz_declaring((10**6, 10**6)), "limit .* values"),
    "a hollow npy": (npz_declaring((10**8,)), "damaged"),
    "many columns": (b"1," * 30_000, "limit .* columns"),
    "a long line": (b"1" * (2**20 + 1), "limit .* characters"),
}


@pytest.mark.parametrize("case", OVERSIZED)
def test_declared_sizes_are_refused_before_memory_is_set_aside(write, read, case):
    content, cause = OVERSIZED[case]
    path = write(content, name="log.mat")
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=cause):
            read(path, state="a")
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


def test_a_file_beyond_the_size_limit_is_not_opened(tmp_path, read):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(DataError, match="limit of 1,073,741,824 bytes"):
        read(tmp_path, state="a")


@pytest.mark.parametrize("what", ["bytes", "values", "rows"])
@pytest.mark.parametrize("name", ["log.mat", "log.npz", "log.parquet"])
def test_compressed_data_counts_at_its_full_size(tmp_path, read, monkeypatch, name, what):
    path, zeros = tmp_path / name, np.zeros(20_000)
    {
        "log.mat": lambda: savemat(path, {"a": zeros}, do_compression=True),
        "log.npz": lambda: np.savez_compressed(path, a=zeros),
        "log.parquet": lambda: pq.write_table(
            pa.table({"a": zeros}), path, use_dictionary=False, compression="gzip"
        ),
    }[name]()
    monkeypatch.setitem(limits.LIMITS, what, 10_000)
    assert path.stat().st_size < 10_000
    with pytest.raises(DataError, match=f"limit of 10,000 {what}"):
        read(path, state="a")


@pytest.mark.parametrize(
    "options",
    [{"data_page_version": "2.0"}, {"data_page_size": 64, "write_page_index": True}, {"compression": "zstd"}],
)
def test_every_layout_of_parquet_pages_passes_the_size_check(tmp_path, read, options):
    a = np.arange(5000) % 7.0
    columns = {"a": a, "flag": a > 3, "note": [None] * 5000, "ragged": [[1] * int(k) for k in a]}
    pq.write_table(pa.table(columns), tmp_path / "log.parquet", **options)
    np.testing.assert_array_equal(read(tmp_path, state="a,flag").trajectories.x, np.column_stack([a, a > 3]))


def test_deeply_nested_parquet_is_refused(tmp_path, read):
    column = pa.array([1.0, 2.0])
    for _ in range(30):
        column = pa.StructArray.from_arrays([column], ["a"])
    pq.write_table(pa.table({"a": column}), tmp_path / "log.parquet")
    with pytest.raises(DataError, match="levels of nesting"):
        read(tmp_path, state="a")


def test_a_step_that_would_fill_memory_is_refused(write, read):
    with pytest.warns(UserWarning, match="interpolated"), pytest.raises(DataError, match="step of 1e-09 s"):
        read(write("t,a\n0,1\n1,2\n2,3\n"), state="a", dt=1e-9)
