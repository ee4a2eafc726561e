"""Whatever is written is read back; whatever is damaged is read or refused, and never crashes."""

import contextlib
import csv
import io
import random
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from koopnet.data import LogSettings, read_logs, read_samples, write_csv
from koopnet.errors import ArgumentError, DataError, KoopnetWarning

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = 150
WORDS = (
    *(bytes([byte]) for byte in b',;\t|" \n\r#.-e0:/[]()\0\xff'),
    *(
        b"1e308",
        b"1e-320",
        b"1e999",
        b"nan",
        b"9" * 30,
        b"\xff\xff\xff\x7f",
        b" rpm",
        b"2024-02-30",
        b"DATA_STOP",
    ),
    *(b"24:61", b"true", "²".encode(), "٣".encode(), b"\n\n", b",,,,"),
)
AEM = """CCSDS_AEM_VERS = 2.0
META_START
REF_FRAME_A = ICRF
REF_FRAME_B = SC_BODY_1
ATTITUDE_TYPE = EULER_ANGLE/DERIVATIVE
EULER_ROT_SEQ = ZYX
META_STOP
DATA_START
{}DATA_STOP
""".format("".join(f"2024-01-01T00:00:{k:02} {k} 20 30 1 0 0\n" for k in range(12)))


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def originals():
    t = np.arange(12.0)
    arrays = {"t": t, "a": np.column_stack([t, -t]), "u": t % 3}
    plain = {"state": "a", "input": "u"}
    dated = "".join(f'13/01/2024 10:00:{k:02};"{k},5 °/s";1;0;0;0;{k % 3}\n' for k in range(12))
    columns = {"t": t, "a": arrays["a"].tolist(), "u": list("012012012012")}
    return {
        "log.csv": (("t,a,u\n" + "".join(f"{k / 10},{k}.5,{k % 3}\n" for k in range(12))).encode(), plain),
        "dated.csv": (
            f"Run 1\n;Q;;;;;U\nTime;a;w;x;y;z;u\n{dated}".encode(),
            {**plain, "quaternion": "w,x,y,z"},
        ),
        "poses.tum": ("".join(f"{1.3e9 + k / 10} {k} 0 1 0 0 0.6 0.8\n" for k in range(12)).encode(), {}),
        "log.aem": (AEM.encode(), {}),
        "log.mat": (saved(lambda f: savemat(f, {"runs": np.array([arrays] * 2)})), plain),
        "packed.mat": (saved(lambda f: savemat(f, arrays, do_compression=True)), plain),
        "old.mat": (saved(lambda f: savemat(f, arrays, format="4")), plain),
        "log.npz": (saved(lambda f: np.savez_compressed(f, **arrays)), plain),
        "log.parquet": (saved(lambda f: pq.write_table(pa.table(columns), f, store_schema=False)), plain),
    }


def damaged(content, generator):
    content = bytearray(content)
    for _ in range(generator.randint(1, 4)):
        place, word = generator.randrange(len(content) + 1), generator.choice(WORDS)
        match generator.randrange(8):
            case 0:
                del content[place : place + generator.choice([1, 8, 10**6])]
            case 1:
                content[place:place] = word
            case 2:
                content[place:place] = content[generator.randrange(place + 1) : place]
            case 3 | 4:
                content[place : place + len(word)] = word
            case _:
                content[place : place + 1] = generator.randbytes(1)
    return bytes(content)


@pytest.mark.parametrize("name", originals())
def test_a_damaged_log_is_read_or_refused(write, name):
    content, roles = originals()[name]
    settings, generator, refused = LogSettings(**roles), random.Random(name), ROUNDS
    assert len(read_logs(write(content, name=name), settings).trajectories[0][0]) == 12
    for _ in range(ROUNDS):
        with warnings.catch_warnings(), contextlib.suppress(DataError):
            warnings.simplefilter("ignore", KoopnetWarning)
            data = read_logs(write(damaged(content, generator), name=name), settings).trajectories
            assert data.x.isfinite().all()
            refused -= 1
    assert refused > ROUNDS / 10


@given(
    rows=st.lists(
        st.tuples(*[st.floats(-1e30, 1e30) | st.integers(-(10**6), 10**6)] * 2), min_size=2, max_size=9
    ),
    separator=st.sampled_from(",;\t| "),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    title=st.sampled_from(["", "Flight 12\r\n", "# a, b; c\r\n", "Rate: 4 Hz\r\n\r\n"]),
)
def test_any_table_in_any_dialect_is_read_back(
    tmp_path_factory, rows, separator, mark, quoting, encoding, title
):
    text = io.StringIO()
    cells = [[repr(value).replace(".", mark) for value in (k / 4, *row)] for k, row in enumerate(rows)]
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([["t", "a", "b"], *cells])
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes((title + text.getvalue()).encode(encoding))
    with warnings.catch_warnings(action="ignore", category=KoopnetWarning):
        (samples,) = read_samples(path, LogSettings(time="t", state="a,b"))
    np.testing.assert_allclose(samples.values["state"], np.array(rows, float), rtol=1e-14, atol=1e-300)
    assert samples.t.tolist() == [k / 4 for k in range(len(rows))]


@given(name=st.text("=+-@ \t\r\n;,\"'(a1", min_size=1, max_size=6))
def test_no_name_is_written_as_a_formula(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_csv(path, [name, name], [[name], [-1.5]])
    for separator in ",;\t":
        with path.open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        risky = [cell for cell in cells if cell.lstrip(" ").startswith(("=", "+", "-", "@"))]
        assert all(cell.split(",")[0].lstrip("+-").replace(".", "").isdecimal() for cell in risky)


def test_written_columns_are_read_back_under_their_own_names(tmp_path):
    values = np.array([[0.1 + 0.2, -1e-7], [np.nan, 3.0]])
    write_csv(tmp_path / "out.csv", ["t", "=SUM(A1)", "-x"], [["00:00:01", "00:00:02"], *values.T])
    assert (tmp_path / "out.csv").read_text().splitlines()[::2] == ["t,'=SUM(A1),'-x", "00:00:02,,3.0"]
    (samples,) = read_samples(tmp_path / "out.csv", LogSettings(state=["=SUM(A1)", "-x"]))
    np.testing.assert_allclose(samples.values["state"], values, rtol=1e-15)
    with pytest.raises(ArgumentError, match="shapes"):
        write_csv(tmp_path / "out.csv", ["a", "b"], [[1, 2], [3]])
