import numpy as np
import pytest

from koopnet.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

ROLES = {"quaternion": "q0,q1,q2,q3", "rate": "gyro:X,Y,Z", "input": "drive:X"}


@pytest.fixture
def export(write, motion):
    """The exports of one pass, which reuse column names and have their own clocks."""

    def export(prefix, origin, phase=0.0):
        slow, fast = np.arange(30) / 10, np.arange(-4, 70) / 20
        flight = motion(slow + phase)
        write("Time,q0,q1,q2,q3", np.round(origin + slow, 2), flight.q, name=f"{prefix}attitude.csv")
        write("Time,X,Y,Z", np.round(origin + fast, 2), motion(fast + phase).rate, name=f"{prefix}Gyro 1.csv")
        write("Time,X", np.round(origin + slow, 2)[::-1], flight.u[::-1], name=f"{prefix}Drive.csv")
        return flight

    return export


@pytest.mark.parametrize("passes", [{"a/": 0, "b/": 0}, {"a-": 1.7e9, "b-": 1.7e9 + 100.01}])
def test_exports_join_on_time_by_folder_or_by_overlap(tmp_path, write, read, export, passes):
    flights = [export(prefix, origin, phase) for phase, (prefix, origin) in enumerate(passes.items())]
    write("Recorded in 2024", name="README.txt")
    write("Time,volts\n0,3\n1,4\n", name="battery.csv")
    log = read(tmp_path, **ROLES)
    assert len({origin.name for origin in log.origins}) == 2
    for (x, u), flight in zip(log.trajectories, flights, strict=True):
        np.testing.assert_allclose(x, np.hstack([flight.q, flight.rate]), atol=1e-12)
        np.testing.assert_allclose(u, flight.u[:-1], atol=1e-12)
    assert "none of the named columns (battery.csv)" in str(log.report)


def test_a_name_in_two_exports_is_not_guessed(tmp_path, read, export):
    export("", 0)
    with pytest.raises(DataError, match='"X" is a column of .*--input (Gyro|Drive):X'):
        read(tmp_path, quaternion="q0,q1,q2,q3", input="X")


def test_a_pass_that_lacks_an_export_is_refused(tmp_path, read, export):
    export("a/", 0)
    export("b/", 100)
    (tmp_path / "b/Drive.csv").unlink()
    with pytest.raises(DataError, match='None of these has a column "drive:X"'):
        read(tmp_path, **ROLES)


def test_exports_on_different_clocks_are_refused(tmp_path, write, read):
    write("t,a\n0,1\n1,2\n", name="one.csv")
    write("t,b\n500,1\n501,2\n", name="two.csv")
    with pytest.raises(DataError, match="times do not overlap"):
        read(tmp_path, state="a,b")


def test_files_that_disagree_on_a_unit_are_refused(tmp_path, write, read):
    write("t,a,u (N)\n0,1,1\n1,2,1\n", name="one.csv")
    write("t,a,u (mN)\n0,1,1\n1,2,1\n", name="two.csv")
    with pytest.raises(DataError, match="in N in one.csv but in mN in two.csv"):
        read(tmp_path, state="a", input="u")


def test_a_named_file_without_the_columns_is_refused(write, read):
    paths = [write("t,a\n0,1\n1,2\n", name="one.csv"), write("t,alpha\n0,1\n1,2\n", name="two.csv")]
    with pytest.raises(DataError, match='two.csv has no column "a"'):
        read(paths, state="a")


def test_a_file_given_twice_counts_once(tmp_path, write, read):
    assert len(read([write("t,a\n0,1\n1,2\n"), tmp_path], state="a").trajectories) == 1


def test_missing_paths_and_empty_folders_are_named(tmp_path, read):
    for path, cause in (
        (tmp_path / "absent.csv", "does not exist"),
        (tmp_path, "holds no file"),
        ([], "No log"),
    ):
        with pytest.raises(DataError, match=cause):
            read(path, state="a")
