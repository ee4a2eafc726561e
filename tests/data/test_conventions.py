import re

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from koopnet.errors import DataError, KoopnetWarning

pytestmark = pytest.mark.filterwarnings("error")

HEADER, ROLES = "t,q1,q2,q3,q4,wx,wy,wz", {"quaternion": "q1,q2,q3,q4", "rate": "wx,wy,wz"}


def angles_to(data, attitude):
    return (Rotation.from_quat(data.x[:, :4], scalar_first=True).inv() * attitude).magnitude()


@pytest.mark.parametrize(
    ("logged", "remedy"),
    [
        (lambda f: (f.attitude.as_quat(), f.rate), "--quaternion q4,q1,q2,q3"),
        (lambda f: (f.q, np.degrees(f.rate)), "--units rate=deg/s"),
        (lambda f: (f.attitude.as_quat(), np.degrees(f.rate)), "--quaternion q4,q1,q2,q3 --units rate=deg/s"),
        (lambda f: (f.q * [1, -1, -1, -1], f.rate), "--attitude-direction reference-to-body"),
        (lambda f: (f.q, f.attitude.apply(f.rate)), "--rate-frame reference"),
    ],
)
def test_a_wrong_convention_is_warned_of_with_the_flags_that_mend_it(write, read, flight, logged, remedy):
    path = write(HEADER, flight.t, *logged(flight))
    with pytest.warns(KoopnetWarning, match=f"attitude and the rates disagree.* with {remedy}.$"):
        read(path, **ROLES)
    flags = {key.replace("-", "_"): value for key, value in re.findall(r"--(\S+) (\S+)", remedy)}
    data = read(path, **{**ROLES, **flags}).trajectories
    assert angles_to(data, flight.attitude).max() < 1e-12
    np.testing.assert_allclose(data.x[:, 4:], flight.rate, atol=1e-12)


def test_rates_that_no_convention_explains_are_warned_of(write, read, flight):
    with pytest.warns(KoopnetWarning, match="disagree.*Check the order"):
        read(write(HEADER, flight.t, flight.q, flight.rate[:, [1, 2, 0]]), **ROLES)


def test_times_in_milliseconds_taken_as_seconds_are_refused(write, read, flight):
    with pytest.raises(DataError, match="time=ms"):
        read(write(HEADER, np.arange(60) * 100, flight.q, flight.rate), **ROLES)


@pytest.mark.parametrize("speed", [0, 1])
def test_noise_and_bias_raise_no_doubt_and_split_nothing(write, read, motion, speed):
    t, random = np.arange(500) / 100, np.random.default_rng(0)
    flight = motion(speed * t)
    q = (flight.attitude * Rotation.from_rotvec(random.normal(0, 0.005, (500, 3)))).as_quat(scalar_first=True)
    noisy = [speed * flight.rate + 0.02, flight.position, speed * flight.velocity]
    path = write(f"{HEADER},x,y,z,vx,vy,vz", t, q, np.hstack(noisy) + random.normal(0, 0.005, (500, 9)))
    assert len(read(path, position="x,y,z", velocity="vx,vy,vz", **ROLES).trajectories) == 1


def test_a_scalar_named_last_is_doubted_without_rates(write, read, flight):
    with pytest.warns(KoopnetWarning, match="--quaternion qw,qx,qy,qz"):
        read(write("t,qx,qy,qz,qw", flight.t, flight.attitude.as_quat()), quaternion="qx,qy,qz,qw")


def test_columns_that_are_no_quaternion_are_refused(write, read, flight):
    with pytest.raises(DataError, match="no unit quaternion"):
        read(write(HEADER, flight.t, flight.q, flight.rate), quaternion="q2,q3,q4,wx")


def test_the_frame_and_unit_of_the_velocity_are_checked(write, read, flight):
    roles = {"position": "x,y,z", "quaternion": "q1,q2,q3,q4", "velocity": "u,v,w"}
    header, in_body = "t,x,y,z,q1,q2,q3,q4,u,v,w", flight.attitude.inv().apply(flight.velocity)
    path = write(header, flight.t, flight.position, flight.q, in_body)
    with pytest.warns(KoopnetWarning, match="--velocity-frame body"):
        read(path, **roles)
    assert (
        read(path, velocity_frame="body", **roles).trajectories.signature.layout.first("velocity").frame
        == "body"
    )
    with pytest.warns(KoopnetWarning, match=r"velocity times 1e\+03"):
        read(write(header, flight.t, 1000 * flight.position, flight.q, flight.velocity), **roles)


@pytest.mark.parametrize("axes", ["ZYX", "xyz", "ZXZ", "yxy", "YXZ"])
def test_euler_angles_convert_as_in_scipy(write, read, flight, axes):
    path = write("t,a,b,c", flight.t, flight.attitude.as_euler(axes, degrees=True))
    data = read(path, euler="a,b,c", euler_axes=axes, units="euler=deg").trajectories
    assert angles_to(data, flight.attitude).max() < 1e-12


def test_euler_angles_need_a_unit_and_axes_unless_their_names_give_them(write, read, flight):
    angles = flight.attitude.as_euler("ZYX", degrees=True)
    path = write("t,yaw_deg,pitch_deg,roll_deg", flight.t, angles)
    for names in ("roll_deg,pitch_deg,yaw_deg", "yaw_deg,pitch_deg,roll_deg"):
        assert angles_to(read(path, euler=names).trajectories, flight.attitude).max() < 1e-12
    path = write("t,a,b,c", flight.t, angles)
    with pytest.raises(DataError, match="--units euler=deg"):
        read(path, euler="a,b,c", euler_axes=321)
    with pytest.raises(DataError, match="--euler-axes"):
        read(path, euler="a,b,c", units="euler=deg")
