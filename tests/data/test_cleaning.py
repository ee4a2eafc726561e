import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation, Slerp

from koopnet.errors import DataError
from koopnet.models import KoopmanModel
from koopnet.observables import Polynomial

pytestmark = pytest.mark.filterwarnings("error")

HEADER, ROLES = "t,qw,qx,qy,qz,wx,wy,wz,u", {"quaternion": "qw,qx,qy,qz", "rate": "wx,wy,wz", "input": "u"}


def rows_of(flight):
    return np.column_stack([flight.t, flight.q, flight.rate, flight.u])


@pytest.mark.parametrize("jitter", [0, 0.03])
def test_the_origin_of_time_does_not_change_the_model(write, read, motion, jitter):
    flight = motion(np.round(np.arange(200) / 10 + np.random.default_rng(0).uniform(0, jitter, 200), 4))
    found = []
    for origin in (0, 1, 1.7e9):
        data = read(
            write(HEADER, np.round(flight.t + origin, 4), rows_of(flight)[:, 1:]), **ROLES
        ).trajectories
        model = KoopmanModel(data.signature, Polynomial(data.signature.layout, degree=2))
        model.fit(data)
        found.append((data.signature.dt, data.x, model.predict(data.x[0], data.u[:20])))
    for other in found[1:]:
        torch.testing.assert_close(other, found[0], rtol=0, atol=0)


def test_uneven_samples_are_resampled_on_the_manifold(write, read, motion):
    flight = motion(np.round(np.cumsum(np.random.default_rng(0).uniform(0.07, 0.13, 80)), 6))
    signs = np.where(np.arange(80) % 7 < 3, 1, -1)[:, None]
    log = read(write(HEADER, flight.t, signs * flight.q, flight.rate, flight.u), dt=0.1, **ROLES)
    times, x = log.origins[0].times, log.trajectories.x.numpy()
    np.testing.assert_allclose(np.diff(times), 0.1)
    np.testing.assert_allclose(
        x[:, :4], Slerp(flight.t, flight.attitude)(times).as_quat(scalar_first=True), atol=1e-12
    )
    np.testing.assert_allclose(x[:, 4], np.interp(times, flight.t, flight.rate[:, 0]), atol=1e-12)
    assert f"Undid {np.count_nonzero(np.diff(signs, axis=0))} sign flips" in str(log.report)


def test_resampled_inputs_keep_their_integral(write, read):
    t = np.round(np.cumsum(np.random.default_rng(1).uniform(0.07, 0.13, 80)), 6)
    u = np.random.default_rng(2).normal(size=80)
    x = np.append(0, np.cumsum(u[:-1] * np.diff(t)))  # x' = u
    states, inputs = read(write("t,x,u", t, x, u), state="x", input="u", dt=0.25).trajectories[0]
    np.testing.assert_allclose(states.diff(dim=0), 0.25 * inputs, atol=1e-12)


def test_a_clock_printed_with_few_digits_is_still_even(write, read):
    x = np.random.default_rng(0).normal(size=300)
    for rate in (30, 400):
        data = read(write("t,x", np.round(np.arange(300) / rate, 3), x), state="x").trajectories
        np.testing.assert_allclose(data.x[:, 0], x, rtol=1e-14)
        assert data.signature.dt == pytest.approx(1 / rate, rel=2e-3)


def test_short_holes_are_filled_and_long_ones_split(write, read, flight):
    rows = rows_of(flight)
    rows[5, -1] = rows[10, 5] = np.nan
    rows[15, 1:5] = 0
    rows[40:46, -1] = np.nan
    path = write(HEADER, np.delete(rows, range(20, 26), 0))
    log = read(path, **ROLES)
    assert [origin.times[[0, -1]].round(9).tolist() for origin in log.origins] == [
        [0, 1.9],
        [2.6, 4],
        [4.6, 5.9],
    ]
    x, u = log.trajectories[0]
    assert u[5, 0] == flight.u[4, 0]
    assert np.flatnonzero(~log.origins[0].measured).tolist() == [10, 15]
    np.testing.assert_allclose(x, rows_of(flight)[:20, 1:8], atol=2e-3)
    for remark in ("1 quaternions of zero length", "Filled 2 samples that had no states", "Split at 2 gaps"):
        assert remark in str(log.report)
    assert len(read(path, max_gap=0.8, **ROLES).trajectories) == 1


@pytest.mark.parametrize(
    ("order", "remark"),
    [
        (np.r_[0:10, 9:60, 59], "Dropped 2 repeated rows"),
        (np.r_[0:10, 11, 10, 12:60], "Sorted 1 rows"),
        (np.r_[30:60, 0:30], "Sorted 1 rows"),
        (np.r_[59:-1:-1], "Reversed"),
        (np.random.default_rng(0).permutation(60), "out of order"),
    ],
)
def test_repeated_and_misplaced_rows_are_put_right(write, read, flight, order, remark):
    log = read(write(HEADER, rows_of(flight)[order]), **ROLES)
    np.testing.assert_allclose(log.trajectories.x, rows_of(flight)[:, 1:8], atol=1e-14)
    assert remark in str(log.report)


def test_a_clock_that_restarts_starts_an_episode(write, read):
    t = np.concatenate([np.arange(count) for count in (3, 4, 5, 50)]) / 10
    data = read(write("t,x", t, np.arange(62)), state="x").trajectories
    assert data.lengths.tolist() == [3, 4, 5, 50]
    assert data.x[:, 0].tolist() == list(range(62))


def test_a_short_run_on_a_restarted_clock_is_not_sorted_into_a_long_one(write, read):
    t = np.append(np.arange(200), np.arange(10) + 0.37) / 10
    assert read(write("t,x", t, t > 1), state="x").trajectories.lengths.tolist() == [200, 10]


def test_an_input_logged_only_when_it_changes_is_held_up_to_max_gap(write, read):
    u = np.full(40, np.nan)
    u[[0, 2, 4, 25]] = 1, 2, 3, 4
    _, inputs = read(
        write("t,x,u", np.arange(40), np.arange(40), u), state="x", input="u", max_gap=60
    ).trajectories[0]
    assert inputs[:, 0].tolist() == [1] * 2 + [2] * 2 + [3] * 21 + [4] * 14


def test_vehicles_that_share_their_times_need_the_episode_column(write, read):
    path = write("t,id,x\n" + "".join(f"{k // 2},{'ba'[k % 2]},{k}\n" for k in range(12)))
    with pytest.raises(DataError, match="take turns.*--episode id"):
        read(path, state="x")
    episodes = [x[:, 0].tolist() for x, _ in read(path, state="x", episode="id").trajectories]
    assert episodes == [[0, 2, 4, 6, 8, 10], [1, 3, 5, 7, 9, 11]]


@pytest.mark.parametrize("roles", [ROLES, {"quaternion": "qw,qx,qy,qz"}])
def test_a_jump_of_the_attitude_splits(write, read, flight, roles):
    rows = rows_of(flight)
    rows[25:, 1:5] = (Rotation.from_rotvec([0, 1.5, 0]) * flight.attitude[25:]).as_quat(scalar_first=True)
    log = read(write(HEADER, rows), **roles)
    assert log.trajectories.lengths.tolist() == [25, 35]
    assert "1 jumps of the attitude" in str(log.report)


def test_a_frozen_attitude_is_missing_but_a_body_at_rest_is_not(write, read, flight, motion):
    rows = rows_of(flight)
    rows[11:13, 1:5], rows[31:45, 1:5] = rows[10, 1:5], rows[30, 1:5]
    log = read(write(HEADER, rows), **ROLES)
    assert log.trajectories.lengths.tolist() == [31, 15]
    np.testing.assert_allclose(log.trajectories[0][0][:, :4], flight.q[:31], atol=5e-3)
    assert "Treated 16 held attitudes" in str(log.report)

    resting = motion(np.interp(flight.t, [0, 2, 4, 6], [0, 2, 2, 4]))
    resting.rate[21:41] = 0
    data = read(write(HEADER, flight.t, rows_of(resting)[:, 1:]), **ROLES).trajectories
    np.testing.assert_allclose(data.x[:, :4], resting.q, atol=1e-14)


def test_a_reset_of_the_position_and_a_wrapped_angle_split(write, read, flight):
    moved = flight.position + 5 * (flight.t > 2.45)[:, None]
    path = write("t,x,y,z,a,step", flight.t, moved, np.angle(np.exp(1j * flight.t)), flight.t > 1)
    assert read(path, position="x,y,z").trajectories.lengths.tolist() == [25, 35]
    assert read(path, state="a").trajectories.lengths.tolist() == [32, 28]
    assert len(read(path, state="step").trajectories) == 1


def test_a_signature_sets_the_step_and_the_names(write, read, flight, motion):
    signature = read(write(HEADER, rows_of(flight)), **ROLES).trajectories.signature
    path = write("t,a,b,c,d,p,q,r,v", rows_of(motion(np.arange(119) / 20)))
    data = read(path, signature, quaternion="a,b,c,d", rate="p,q,r", input="v").trajectories
    assert data.signature == signature
    np.testing.assert_allclose(data.x, rows_of(flight)[:, 1:8], atol=1e-14)
    with pytest.raises(DataError, match="The model takes .* 3 of rate"):
        read(path, signature, quaternion="a,b,c,d", input="v")


@pytest.mark.parametrize("known", [1, 4])
@pytest.mark.parametrize("blank", [",,", ""])
def test_a_forecast_keeps_the_inputs_after_the_last_state(write, read, known, blank):
    signature = read(write("t,u,a,b\n0,0,0,0\n0.5,0,0,0\n"), state="a,b", input="u").trajectories.signature
    path = write("t,u,a,b\n" + "".join(f"{k / 2},{k}{',1,2' if k < known else blank}\n" for k in range(300)))
    log = read(path, signature, forecast=True, state="a,b", input="u")
    assert log.trajectories.x.tolist() == [[1, 2]] * known
    assert log.origins[0].later_inputs[:, 0].tolist() == list(range(known - 1, 299))


def test_a_forecast_starts_again_at_each_state_that_stands_alone(write, read):
    signature = read(write("t,a\n0,0\n1,0\n"), state="a").trajectories.signature
    path = write("t,a\n" + "".join(f"{k},{'' if k % 10 else k}\n" for k in range(25)) + "5e7,\n")
    log = read(path, signature, forecast=True, state="a")
    assert log.trajectories.x.tolist() == [[0], [10], [20]]
    assert [origin.later_inputs.shape for origin in log.origins] == [(10, 0), (10, 0), (4, 0)]
