import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from koopnet.data import LogSettings, read_samples
from koopnet.errors import DataError

pytestmark = pytest.mark.filterwarnings("error")

T, H = np.arange(5) / 10, 1e-6


def segment(rows, frames=("EME2000", "SC_BODY_1"), **keys):
    keys = {"REF_FRAME_A": frames[0], "REF_FRAME_B": frames[1], "TIME_SYSTEM": "UTC", **keys}
    data = (
        f"2024-060T00:00:{t:06.3f} {' '.join(map(repr, row))}"
        for t, row in zip(T, rows.tolist(), strict=True)
    )
    lines = ["META_START", "COMMENT a = b", *(f"{k} = {v}" for k, v in keys.items()), "META_STOP", ""]
    return "\n".join([*lines, "DATA_START", *data, "DATA_STOP", ""])


def message(version, *segments):
    return f"CCSDS_AEM_VERS = {version}\nORIGINATOR = TEST\n{''.join(segments)}"


def check(path, truth, with_rate, **settings):
    (samples,) = read_samples(path, LogSettings(**settings))
    found = Rotation.from_quat(samples.values["attitude"], scalar_first=True)
    assert (found.inv() * truth.attitude).magnitude().max() < 1e-12
    assert samples.t.tolist() == T.tolist()
    assert ("rate" in samples.values) == with_rate
    if with_rate:
        np.testing.assert_allclose(samples.values["rate"], truth.rate, atol=1e-8)


@pytest.mark.parametrize("order", ["FIRST", "LAST"])
@pytest.mark.parametrize("direction", ["A2B", "B2A"])
@pytest.mark.parametrize("body_first", [False, True])
def test_every_order_and_direction_gives_body_to_reference(write, motion, order, direction, body_first):
    def logged(t):
        attitude = motion(t).attitude
        return (attitude.inv() if (direction == "B2A") != body_first else attitude).as_quat(
            scalar_first=order == "FIRST"
        )

    rows = np.hstack([logged(T), (logged(T + H) - logged(T - H)) / (2 * H)])
    frames = ("SC_BODY_1", "EME2000") if body_first else ("EME2000", "SC_BODY_1")
    keys = {"ATTITUDE_TYPE": "QUATERNION/DERIVATIVE", "QUATERNION_TYPE": order, "ATTITUDE_DIR": direction}
    check(write(message("1.0", segment(rows, frames, **keys))), motion(T), with_rate=True)


@pytest.mark.parametrize(
    "axes", ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX", "XYX", "XZX", "YXY", "YZY", "ZXZ", "ZYZ"]
)
def test_euler_angles_and_their_derivatives_agree_with_scipy(write, motion, axes):
    before, angles, after = (motion(T + h).attitude.as_euler(axes, degrees=True) for h in (-H, 0, H))
    rows = np.hstack([angles, (after - before) / (2 * H)])
    text = message("2.0", segment(rows, ATTITUDE_TYPE="EULER_ANGLE/DERIVATIVE", EULER_ROT_SEQ=axes))
    check(write(text), motion(T), with_rate=True)

    digits = axes.translate(str.maketrans("XYZ", "123"))
    text = message(
        "1.0", segment(rows, ATTITUDE_TYPE="EULER_ANGLE/RATE", EULER_ROT_SEQ=digits, ATTITUDE_DIR="A2B")
    )
    check(write(text), motion(T), with_rate=False)


@pytest.mark.parametrize("frame", ["SC_BODY_1", "EME2000", "REF_FRAME_A"])
def test_angular_velocity_comes_in_the_body_frame(write, motion, frame):
    truth = motion(T)
    rate = truth.rate if frame == "SC_BODY_1" else truth.attitude.apply(truth.rate)
    rows = np.hstack([truth.attitude.as_quat(), np.degrees(rate)])
    check(
        write(message("2.0", segment(rows, ATTITUDE_TYPE="QUATERNION/ANGVEL", ANGVEL_FRAME=frame))),
        truth,
        True,
    )


def test_segments_are_never_bridged_and_spin_is_skipped_by_name(write, read, motion):
    q = motion(T).attitude.as_quat()
    plain, spin = segment(q, ATTITUDE_TYPE="QUATERNION"), segment(q, ATTITUDE_TYPE="SPIN")
    path = write(message("2.0", plain, spin, plain))
    log = read(path)
    assert [origin.name for origin in log.origins] == ["log.csv:1", "log.csv:3"]
    assert "Skipped segment 2: SPIN" in str(log.report)
    assert [origin.name for origin in read(path, part=3).origins] == ["log.csv:3"]


def test_what_the_standard_leaves_unsaid_is_refused(write, read, motion):
    q = motion(T).attitude.as_quat()
    plain = segment(q, ATTITUDE_TYPE="QUATERNION")
    cases = {
        "no ATTITUDE_DIR": message("1.0", plain),
        "no QUATERNION_TYPE": message("1.0", segment(q, ATTITUDE_TYPE="QUATERNION", ATTITUDE_DIR="A2B")),
        "no EULER_ROT_SEQ": message("2.0", segment(q[:, :3], ATTITUDE_TYPE="EULER_ANGLE")),
        'version "3.0"': message("3.0", plain),
        "SPIN/NUTATION, and spin types": message("2.0", segment(q, ATTITUDE_TYPE="SPIN/NUTATION")),
        "Line 12 .* 4 numbers": message("2.0", segment(q[:, :3], ATTITUDE_TYPE="QUATERNION")),
        "ends before DATA_STOP": message("2.0", plain)[:-40],
        "different frames": message("2.0", plain, plain.replace("EME2000", "LVLH")),
        "CCSDS OEM": "CCSDS_OEM_VERS = 2.0\n",
    }
    for cause, text in cases.items():
        with pytest.raises(DataError, match=cause):
            read(write(text))


@pytest.mark.parametrize("body", ["PROBA3_OSC", "MRO_SPACECRAFT", "B"])
@pytest.mark.parametrize("reference", ["EME2000", "ICRF3", "LVLH", "ITRF-93", "MARS_INERTIAL"])
def test_a_body_frame_is_known_under_a_missions_own_name(write, motion, body, reference):
    truth = motion(T)
    for frames, attitude in (((reference, body), truth.attitude), ((body, reference), truth.attitude.inv())):
        path = write(message("2.0", segment(attitude.as_quat(), frames, ATTITUDE_TYPE="QUATERNION")))
        check(path, truth, False)
    check(path, truth, False, attitude_direction="reference-to-body")


def test_two_unknown_frames_need_the_flag(write, read, motion):
    rows = motion(T).attitude.inv().as_quat()
    path = write(message("2.0", segment(rows, ("ALPHA", "BETA"), ATTITUDE_TYPE="QUATERNION")))
    with pytest.raises(DataError, match="--body-frame"):
        read(path)
    check(path, motion(T), False, body_frame="alpha")


def test_version_1_rates_join_the_attitude_on_a_missions_elapsed_time(write, motion):
    truth, keys = (
        motion(T),
        {"ATTITUDE_TYPE": "QUATERNION/RATE", "QUATERNION_TYPE": "FIRST", "ATTITUDE_DIR": "A2B"},
    )
    text = message("1.0", segment(np.c_[truth.q, np.degrees(truth.rate)], TIME_SYSTEM="MET", **keys))
    check(write(text.replace("2024-060", "0000-000")), truth, True, rate="rate1,rate2,rate3")
