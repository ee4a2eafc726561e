import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import koopnet
from koopnet.errors import ArgumentError, KoopnetWarning, SimulationError
from koopnet.systems import ThreeBody

PAPER = 0.012155099001906


def newton(system, x0, duration):
    """The same flight in an inertial frame, where the bodies move and there are no fictitious forces."""
    masses, arms = (1 - system.mu, system.mu), (-system.mu, 1 - system.mu)

    def field(t, x):
        offsets = [x[:3] - arm * np.array([np.cos(t), np.sin(t), 0]) for arm in arms]
        return [*x[3:], *-sum(m * r / np.linalg.norm(r) ** 3 for m, r in zip(masses, offsets, strict=True))]

    start = [*x0[:3], *(x0[3:] + np.cross([0, 0, 1], x0[:3]))]
    end = solve_ivp(field, (0, duration), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    c, s = np.cos(duration), np.sin(duration)
    position, velocity = end.reshape(2, 3) @ np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    return np.concatenate([position, velocity - np.cross([0, 0, 1], position)])


@pytest.mark.parametrize("mu", [3e-6, PAPER, 0.5])
def test_flight_agrees_with_newton_in_an_inertial_frame(mu):
    system, x0 = ThreeBody(mu, spatial=True), np.array([0.3, 0.7, 0.1, -0.2, 0.1, 0.3])
    assert np.abs(system.simulate(x0, None, 1.0, steps=1)[-1] - newton(system, x0, 1.0)).max() < 1e-9


def test_the_planar_plant_is_the_spatial_one_in_its_plane():
    planar = ThreeBody(0.2).dynamics([0.3, 0.5, 0.1, -0.2], [0.01, 0.02])
    spatial = ThreeBody(0.2, spatial=True).dynamics([0.3, 0.5, 0, 0.1, -0.2, 0], [0.01, 0.02, 0])
    assert np.allclose(planar, spatial[[0, 1, 3, 4]], rtol=1e-14)


@pytest.mark.filterwarnings("ignore:The path goes under")
@pytest.mark.parametrize("name", ["L2_Southern_10Orbits", "lyapunov_L1_orbits", "stability_orbits"])
def test_catalogue_orbits_close_after_one_period(shared_data, name):
    rows = np.loadtxt(shared_data / "cr3bp" / f"{name}.csv", delimiter=",", quotechar='"', skiprows=1)
    system = ThreeBody(mu=rows[0, -1], spatial=True)
    assert np.abs(system.jacobi(rows[:, 1:7]) - rows[:, 7]).max() < 1e-12
    hardest = rows[0 if name.startswith("L2") else -1]  # the nearest to the Moon, or the largest
    assert np.abs(system.simulate(hardest[1:7], None, hardest[8], steps=1)[-1] - hardest[1:7]).max() < 1e-6


def test_thrust_changes_the_jacobi_integral_by_minus_twice_its_power():
    system = ThreeBody(0.3, spatial=True)
    x, u = (
        torch.randn(20, 6, dtype=torch.float64, requires_grad=True),
        torch.randn(20, 3, dtype=torch.float64),
    )
    (gradient,) = torch.autograd.grad(system.jacobi(x).sum(), x)
    assert torch.allclose((gradient * system.dynamics(x, u)).sum(-1), -2 * (x[:, 3:] * u).sum(-1))


@pytest.mark.parametrize("mu", [1e-10, 3e-6, PAPER, 0.5])
def test_lagrange_points_are_equilibria_in_the_usual_order(mu):
    system = ThreeBody(mu)
    points = system.lagrange_points()
    assert np.abs(system.dynamics(points)).max() < 1e-13
    assert points[2, 0] < -mu < points[0, 0] < 1 - mu < points[1, 0]
    assert points[3, 1] > 0 > points[4, 1]


def test_the_papers_l1_is_ours():
    assert ThreeBody(PAPER).lagrange_points()[0, 0] == pytest.approx(0.83689291982029, abs=1e-12)


def test_zero_velocity_curves_join_as_the_necks_open():
    system = ThreeBody()
    curves = {level: system.zero_velocity_curves(level) for level in (3.2, 3.18, 3.1, 3.0, 2.9)}
    assert [len(found) for found in curves.values()] == [3, 2, 1, 2, 0]
    assert np.abs(system.jacobi(np.pad(curves[3.1][0], ((0, 0), (0, 2)))) - 3.1).max() < 1e-3


def test_units_give_the_sidereal_month_and_the_earths_gravity():
    system = ThreeBody()
    assert 2 * np.pi * system.time / 86400 == pytest.approx(27.32, abs=0.05)
    low = system.from_si([-system.mu * system.distance, 7e6, 0, 0])
    pull = np.linalg.norm(system.dynamics(low)[2:]) * system.speed / system.time
    assert pull == pytest.approx(3.986e14 / 7e6**2, rel=1e-3)
    assert system.to_si(low)[1] == pytest.approx(7e6)
    assert system.altitudes(low)[0] * system.distance == pytest.approx(7e6 - 6_378_137)


@pytest.mark.parametrize("system", [ThreeBody(), ThreeBody(PAPER), ThreeBody(0.3)])
@pytest.mark.parametrize("body", [0, 1])
def test_a_start_at_a_centre_is_reported(system, body):
    with pytest.raises(SimulationError, match=f"hit {system.bodies[body]} at t = 0"):
        system.simulate([*system.centres()[body], 0, 0], None, 0.01, steps=1)


def flyby(system, altitude, speed):
    """A state 0.05 before a perilune at this altitude in m."""
    perilune = [1 - system.mu + (system.radii[1] + altitude) / system.distance, 0, 0, speed]
    field = lambda _, x: [*x[2:], *system.acceleration(*x)]  # noqa: E731
    return solve_ivp(field, (0, -0.05), perilune, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("speed", [1.8, 2.4, 8.0])
def test_a_graze_of_a_metre_between_steps_is_reported_and_a_miss_is_not(speed):
    system = ThreeBody()
    with pytest.raises(SimulationError, match="hit the Moon") as failure:
        system.simulate(flyby(system, -1.0, speed), None, 0.1, steps=1)
    assert failure.value.time == pytest.approx(0.05, abs=1e-3)
    assert system.altitudes(system.simulate(flyby(system, 1.0, speed), None, 0.06, steps=1)).min() > 0


def test_a_launch_from_the_surface_is_no_impact():
    system = ThreeBody()
    x = system.simulate(
        [1 - system.mu + 1.001 * system.radii[1] / system.distance, 0, 3, 0], None, 0.01, steps=1
    )
    assert system.altitudes(x[-1])[1] > 0.01


def test_a_point_mass_moon_warns_of_its_surface_and_a_solid_one_stops():
    start = flyby(ThreeBody(PAPER), -5e5, 2.8)
    with pytest.warns(KoopnetWarning, match="under the surface of the Moon"):
        ThreeBody(PAPER).simulate(start, None, 0.06, steps=1)
    with pytest.raises(SimulationError, match="hit the Moon"):
        ThreeBody(PAPER, solid=True).simulate(start, None, 0.06, steps=1)


def test_simulation_is_differentiable():
    x0 = torch.tensor([0.5, 0.1, 0.0, 0.8], dtype=torch.float64, requires_grad=True)
    u = torch.full((1, 2), 0.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, u: ThreeBody().simulate(x, u, 0.02), (x0, u))


def test_another_system_keeps_its_sizes_in_a_checkpoint(tmp_path):
    koopnet.save(
        ThreeBody(3.003e-6, distance=1.496e11, speed=29_785, radii=[6.96e8, 6.378e6]), tmp_path / "p"
    )
    system = koopnet.load(tmp_path / "p")
    assert system.solid
    assert (system.lagrange_points()[1, 0] - 1) * system.distance == pytest.approx(1.5e9, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mu": 0.0}, "above zero"),
        ({"mu": 0.9}, "at most 0.5"),
        ({"mu": 0.3, "solid": True}, "Give distance"),
        ({"radii": (1.0, 1.0)}, "Give distance"),
        ({"distance": 384_400, "speed": 1.0, "radii": (6.4e6, 1.7e6)}, "touch"),
    ],
)
def test_impossible_systems_are_refused(arguments, message):
    with pytest.raises(ArgumentError, match=message):
        ThreeBody(**arguments)


def test_a_mass_ratio_alone_gives_no_metres():
    with pytest.raises(ArgumentError, match="sizes are unknown"):
        ThreeBody(0.3).to_si([1.0, 0, 0, 0])
