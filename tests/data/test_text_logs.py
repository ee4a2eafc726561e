import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from koopnet.data import LogSettings, read_samples
from koopnet.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

T, A, B = np.arange(8) / 4, 1234.5 + 0.25 * np.arange(8), -0.125 * np.arange(1, 9)
ROWS = [[f"{t:.2f}", f"{a:.2f}", f"{b:.3f}", str(k)] for k, (t, a, b) in enumerate(zip(T, A, B, strict=True))]


def table(header="t,a,b,u", separator=",", cell=str, end="\n"):
    lines = [header.replace(",", separator), *(separator.join(map(cell, row)) for row in ROWS)]
    return end.join(lines) + end


def comma(cell):
    return cell.replace(".", ",")


FORMS = {
    "plain": table(),
    "semicolons": table(separator=";"),
    "tabs": table(separator="\t"),
    "bars": table(separator="|"),
    "spaces": table(separator="   "),
    "padded": table(separator=" , "),
    "quoted": table('"t","a","b","u"', cell=lambda cell: f'"{cell}"'),
    "windows": table(end="\r\n"),
    "old mac": table(end="\r"),
    "trailing separator": table(end=",\n"),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table(separator="\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "code page in a title": ("Prüfstand Süd\n" + table()).encode("cp1252"),
    "decimal commas": table(separator=";", cell=comma),
    "decimal commas and spaces": table(separator=" ", cell=comma),
    "quoted decimal commas": table(cell=lambda cell: f'"{comma(cell)}"'),
    "thousands commas": table(cell=lambda cell: '"' + cell.replace("123", "1,23") + '"'),
    "thousands points": table(separator=";", cell=lambda cell: comma(cell).replace("123", "1.23")),
    "thousands spaces": table(separator=";", cell=lambda cell: comma(cell).replace("123", "1\u202f23")),
    "fortran exponents": table(cell=lambda cell: f"{float(cell):.8e}".replace("e", "D")),
    "typographic minus": table().replace("-", "−"),
    "title": "Run 7, bench 2\n\n" + table(),
    "metadata": "Exported,2024-01-31,,\nRate,4,,\n,,,\n" + table(),
    "numbers in the preamble": "Counts\n8,8,8,8\nParameters\n4\n" + table(),
    "sep line": "sep=;\n" + table(separator=";"),
    "comments": "# made by a logger\n" + table().replace("\n0.50", "\n% a pause, of 1, 2, 3\n\n0.50"),
    "commented header": "# a log\n" + table("# t,a,b,u", separator=" "),
    "ruled header": table("t,a,b,u\n----,----,----,----"),
    "markdown": re.sub(r"(?m)^(.+)$", r"|\1|", table("t,a,b,u\n---,---,---,---", separator="|")),
    "row of types": table("t,a,b,u\ns,m,rad,V\nfloat,float,double,uint8_t"),
    "each line quoted": re.sub(r"(?m)^(.+)$", r'"\1"', table()),
    "terminal colours": table(end="\x1b[0m\n\x1b[1;32m"),
    "early restart": table().replace("\n0.50", "\nt,a,b,u\n0.50"),
    "early remark": table().replace("\n0.50", "\ncalibrating\n0.50"),
    "repeated header": table().replace("\n1.00", "\nt,a,b,u\n1.00"),
    "empty units": table("#t [s],a [m],b [],u []"),
    "underscores": table("t,_a,b_,u"),
    "letter case": table("T,A,B,U"),
    "units in the header": table("t (s),a [m],b / rad,u(V)"),
    "units in a header of words": table("t [s],a [m],b [rad],u [V]", separator=" "),
    "row of units": table("t,a,b,u\ns,m,rad,V"),
    "units in a comment": table("t,a,b,u\n# s,m,rad,V"),
    "units after a blank line": table("t,a,b,u\n\ns,m,rad,V"),
    "row of groups": table(",States,,Inputs\nt,a,b,u"),
    "row of descriptions": table("t,a,b,u\nelapsed,height,pitch angle,drive"),
    "units in cells": re.sub(r"(?m)(,\d)$", r"\1 V", table()),
    "totals": table() + "Total,9883.00,-4.5,28\n,,,\n",
    "closing remark": "```\n" + table() + "End of log\n```\n",
    "text over two lines": table("t,a,b,u,note", end=',"one\ntwo, three"\n').replace(
        ',"one\ntwo, three"', "", 1
    ),
    "occasional note": table("t,a,b,u,note").replace(",3\n", ",3,gust\n"),
    "zeros after a power cut": table() + "\0" * 300,
    "row cut short": table() + "2.00,12",
    "newest first": "t,a,b,u\n" + "\n".join(",".join(row) for row in reversed(ROWS)),
    "index column": ",t,a,b,u\n" + "\n".join(f"{k},{','.join(row)}" for k, row in enumerate(ROWS)),
}


def check(log):
    np.testing.assert_allclose(log.trajectories.x, np.column_stack([A, B]), rtol=1e-15)
    assert log.trajectories[0][1].flatten().tolist() == list(range(7))
    assert log.trajectories.signature.dt == 0.25


@pytest.mark.parametrize("form", FORMS)
def test_the_same_log_saved_another_way_gives_the_same_result(write, read, form):
    check(read(write(FORMS[form]), time="t", state="a,b", input="u"))


def test_columns_without_a_header_are_numbered_or_named(write, read):
    path = write(table(""))
    check(read(path, time=1, state=[2, 3], input=4))
    check(read(path, columns="t,a,b,u", state="a,b", input="u"))
    with pytest.raises(DataError, match="no header.*--columns"):
        read(path, time="t", state="a,b")


def test_numbers_that_pandas_gave_as_names_are_not_a_row(write, read):
    check(read(write(table("0,1,2,3")), time="0", state="1,2", input="3"))


def test_a_row_that_counts_from_zero_below_a_header_is_a_row(write, read):
    assert read(write("t,a,b\n0,1,2\n1,1,2\n"), state="b").trajectories.x.tolist() == [[2], [2]]


@pytest.mark.parametrize("header", ["t,x\ns,mm", "t,x\n# s,mm", "# t,x\n# [s],[mm]", "t,x\nTS,mm\n,Avg"])
def test_a_unit_below_its_name_is_used(write, read, header):
    assert read(write(f"{header}\n0,5\n1,5\n"), position="x").trajectories.x[0, 0] == 0.005


@pytest.mark.parametrize("units", ["s,mm", "# s,mm", "# Units: s,mm"])
def test_a_unit_above_its_name_is_used(write, read, units):
    assert read(write(f"{units}\nt,x\n0,5\n1,5\n"), position="x").trajectories.x[0, 0] == 0.005


@pytest.mark.parametrize(
    ("role", "name", "size"),
    [
        *(("position", name, 1e-3) for name in ("x（mm）", "x {mm}", "x <mm>", "x (mm) raw", "x (unit: mm)")),
        *(("position", name, 1e-3) for name in ("pos_mm[0]", "pos_mm_x", "x-mm")),
        *(("position", name, 1) for name in ("x_foot", "left_foot_x", "x_in_world", "p_{x}", "p_{m}")),
        *(("velocity", name, 1e-3) for name in ("v_mm/s", "vMmPerSec", "v (mm_s)", "v_mm_s_x", "vx_mm")),
        *(("velocity", name, 1) for name in ("v_cm_x", "v_ms", "v_min_x")),
    ],
)
def test_a_unit_within_a_name_is_used_and_a_word_is_not(write, read, role, name, size):
    assert read(write(f"t,{name}\n0,5\n1,5\n"), **{role: [name]}).trajectories.x[0, 0] == 5 * size


def test_cm_in_a_name_is_never_guessed(write, read):
    path = write("t,x_cm\n0,5\n1,5\n")
    with pytest.raises(DataError, match="centre of mass.*--units"):
        read(path, position="x_cm")
    for unit, value in (("m", 5), ("cm", 0.05)):
        assert read(path, position="x_cm", units={"position": unit}).trajectories.x[0, 0] == value


def test_names_that_are_also_units_are_not_taken_as_units(write, read):
    check(read(write("Bench,north,side,two\n" + table("t,h,d,g")), state="h,d", input="g"))


def test_a_group_heading_tells_columns_of_one_name_apart(write, read):
    path = write(table("Time,Left,Right (rad),\n,X,X,u", separator=";"), name="left turn.csv")
    check(read(path, state="Left:X,Right:X", input="u"))
    check(read(path, state="left x,right_x", input="u"))
    with pytest.raises(DataError, match="several columns.*Left X, Right X"):
        read(path, state="X")


REFUSALS = [
    ("", {}, "is empty"),
    ("t,a,b,u\n0,1,2,4\n", {}, "a single row"),
    ("t,a,b,u\n", {}, "no rows of numbers"),
    (table("t,alpha,b,u"), {}, 'no column "a". Its columns are t, alpha, b, u'),
    (table("# t,a,b,u").replace("\n1.00", "\n# t,b,a,u\n1.00"), {}, "Line 6 .* another table"),
    (table("t,a,a,b"), {}, "several columns"),
    (table("a,b,u,"), {}, r"3 names but its rows have 4 cells.*--columns time,\.\.\."),
    (table(cell=comma), {}, "Decimal commas need quotes"),
    (table().replace("1235.00", "about 1235"), {}, 'Line 4 .* column "a", holds .about 1235.*--missing'),
    (table().replace("-0.250", "(0.250)"), {}, "Line 3 .*not a number"),
    (table().replace("1235.00", "1235 kg"), {}, "another unit or none"),
    (table().replace(",2\n", ",2,7\n").replace(",5\n", ",5,7\n"), {}, "Line 4 .* has 5 cells"),
    ("t;a;b\n0;1,250;2\n1;1,500;3\n", {}, "--decimal"),
    ("t;a;b\n0;1.250;2\n1;1.500;3\n", {}, "--decimal"),
    (table(), {"decimal": "comma"}, "Check --decimal"),
    (table("t,a (°),b,u").encode("cp1252"), {}, "--encoding"),
    (table(), {"units": "rate=deg/s"}, '--units names "rate"'),
    (table(), {"input": "a"}, "named twice"),
    (table(), {"part": "train"}, "no variables, sheets, topics"),
    (table("t,a,b,time"), {}, "several columns that may be its times"),
    (table("t,a (V),b,u"), {"state": (), "position": "a"}, '"V", which is no unit of position'),
    (table("k,a,b,u"), {"state": (), "rate": "a,b,u"}, "--sample-rate"),
    (table(), {"state": (), "rate": "a,b"}, "--rate takes 3 columns"),
    (table(), {"state": ()}, "No column is named as a state.*t, a, b, u"),
    (b"\x1f\x8b\x08" + bytes(40), {}, "compressed"),
    (b"\x80\x04\x95" + bytes(40), {}, "pickle"),
    (bytes(range(256)) * 4, {}, "not text"),
    ('[{"t": 0, "a": 1}]', {}, "JSON"),
]


@pytest.mark.parametrize(("content", "settings", "cause"), REFUSALS, ids=[cause for *_, cause in REFUSALS])
def test_what_cannot_be_read_is_refused_with_its_cause(write, read, content, settings, cause):
    with pytest.raises(DataError, match=cause):
        read(write(content), **{"state": "a,b", **settings})


def test_the_flag_that_a_refusal_names_settles_it(write, read):
    def first(content, **settings):
        return read(write(content), state="a", **settings).trajectories.x[0, 0].item()

    assert first("t;a\n0;1,250\n1;1,500\n", decimal="comma") == 1.25
    assert first("t;a\n0;1,250\n1;1,500\n", decimal="point") == 1250
    assert first("t,a (°)\n0,180\n1,90\n".encode("cp1252"), encoding="cp1252") == pytest.approx(np.pi)
    assert first(table("a,b,u,"), columns="time,...") == 1234.5
    assert first("t,a\n0,ERR\n1,-999\n2,5\n3,6\n", missing="err,-999") == 5


def test_a_marker_far_from_the_other_values_is_doubted(write, read):
    with pytest.warns(UserWarning, match="--missing=-999"):
        read(write("t,a\n0,1\n1,-999\n2,5\n"), state="a")


def test_a_marker_is_found_in_single_precision(tmp_path, read):
    np.savez(tmp_path / "log.npz", t=np.arange(5), a=np.float32([1, -999.9, 5, 6, 7]))
    with pytest.warns(UserWarning, match="--missing=-999.9"):
        read(tmp_path / "log.npz", state="a")
    assert read(tmp_path / "log.npz", state="a", missing="-999.9").trajectories.x[1, 0] == 3


def test_units_convert_wherever_they_are_written(write, read):
    path = write("time_ms,x [mm],wx_dps,wy,wz,n,u\n0,10,90,1 rpm,2,60 rpm,5 mV\n20,20,0,6 °/s,2,0 rpm,6 mV\n")
    log = read(path, position="x", rate="wx_dps,wy,wz", state="n", input="u", units="wz=mrad/s")
    expected = [[0.01, np.pi / 2, np.pi / 30, 0.002, 2 * np.pi], [0.02, 0, np.pi / 30, 0.002, 0]]
    np.testing.assert_allclose(log.trajectories.x, expected)
    assert log.trajectories.u[0, 0] == 5
    assert log.trajectories.signature.dt == 0.02
    assert "Converted position from mm to m" in str(log.report)


START = datetime(2024, 2, 29, 23, 59, 59, tzinfo=UTC)
CLOCKS = {
    "iso": lambda t: t.isoformat(),
    "zulu": lambda t: f"{t:%Y-%m-%dT%H:%M:%S.%f}Z",
    "offset": lambda t: f"{t + timedelta(hours=5.5):%Y-%m-%d %H:%M:%S.%f}+05:30",
    "day first": lambda t: f"{t:%d/%m/%Y %H:%M:%S.%f}",
    "month first": lambda t: f"{t:%m/%d/%Y %I:%M:%S.%f %p}",
    "dots": lambda t: f"{t:%d.%m.%Y %H:%M:%S,%f}",
    "month's name": lambda t: f"{t:%d %b %Y %H:%M:%S.%f}",
    "day of the year": lambda t: f"{t:%Y-%jT%H:%M:%S.%f}",
    "compact": lambda t: f"{t:%Y%m%dT%H%M%S.%f}",
    "seconds": lambda t: t.timestamp(),
    "milliseconds": lambda t: round(t.timestamp() * 1e3),
    "nanoseconds": lambda t: round(t.timestamp() * 1e3) * 10**6,
}


def clock_log(write, clock, header="t;a", separator=";"):
    rows = (f"{clock(START + timedelta(seconds=t))}{separator}{k}\n" for k, t in enumerate(T))
    return write(f"{header}\n{''.join(rows)}")


@pytest.mark.parametrize("form", CLOCKS)
def test_every_way_to_write_a_time_gives_the_same_instants(write, form):
    (samples,) = read_samples(clock_log(write, CLOCKS[form]), LogSettings(state="a"))
    assert samples.start == pytest.approx(START.timestamp(), abs=1e-6)
    assert samples.t.tolist() == T.tolist()


@pytest.mark.parametrize(
    ("clock", "header", "time"),
    [
        (lambda t: f"{t:%H:%M:%S.%f}", "t a", "t"),
        (lambda t: f"{t:%M:%S.%f}", "t a", "t"),
        (lambda t: f'"{t.day % 29} days {t:%H:%M:%S.%f}"', "t a", "t"),
        (lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}", "t a", "t"),
        (lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}", "date time a", "date,time"),
        (lambda t: f"{int(t.timestamp())} {t.microsecond * 1000}", "sec nanosec a", "sec,nanosec"),
    ],
)
def test_times_pass_midnight_and_come_in_two_columns(write, clock, header, time):
    (samples,) = read_samples(clock_log(write, clock, header, " "), LogSettings(time=time, state="a"))
    assert samples.t.tolist() == T.tolist()


def test_an_open_date_order_is_never_guessed(write, read):
    path = write("t,a\n01/02/2024,1\n01/03/2024,2\n")
    with pytest.raises(DataError, match="--date-order"):
        read(path, state="a")
    assert read(path, state="a", date_order="mdy").trajectories.signature.dt == 86400
    assert read(path, state="a", date_order="dmy").trajectories.signature.dt == 29 * 86400


def test_two_fields_of_a_clock_are_never_guessed(write, read):
    path = write("t,a\n10:58,1\n10:59,2\n11:00,2\n")
    with pytest.raises(DataError, match="hh:mm or mm:ss"):
        read(path, state="a")
    assert [
        read(path, state="a", units={"time": unit}).trajectories.signature.dt for unit in ("s", "min")
    ] == [1, 60]


def test_numbered_columns_are_an_array(write, read):
    check(read(write(table("t,x[0],x[1],u")), state="x", input="u"))


def test_a_spreadsheets_days_are_not_taken_as_seconds(write, read):
    path = write("t,a", np.round(45351.5 + np.arange(50) * 2 / 86400, 10), np.arange(50))
    with pytest.raises(DataError, match="time=day"):
        read(path, state="a")
    assert read(path, state="a", units="time=day").trajectories.signature.dt == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("header", ["# timestamp tx ty tz qx qy qz qw\n", ""])
def test_tum_poses_need_no_flags(write, read, flight, header):
    rows = np.column_stack([flight.t + 1305031098, flight.position, flight.attitude.as_quat()]).tolist()
    log = read(write(header + "\n".join(" ".join(map(repr, row)) for row in rows), name="poses.txt"))
    np.testing.assert_allclose(log.trajectories.x, np.hstack([flight.position, flight.q]), atol=1e-12)


def test_samples_stay_row_for_row_with_the_file(write):
    path = write("t,w,x,y,z\n00:00:02,1,0,0,0\n00:00:01,0,0,0,0\n,x,x,x,x\n00:00:01,0,-1,0,0\n")
    (samples,) = read_samples(path, LogSettings(quaternion="w,x,y,z"))
    np.testing.assert_array_equal(samples.t, [0, -1, np.nan, -1])
    np.testing.assert_array_equal(samples.values["attitude"][:, 1], [0, np.nan, np.nan, -1])
    assert samples.stamps.tolist() == ["00:00:02", "00:00:01", "", "00:00:01"]


def test_importing_the_readers_imports_no_pandas():
    code = "import sys, koopnet.data; sys.exit(bool({'pandas', 'pyarrow'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
