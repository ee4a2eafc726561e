import numpy as np
import pytest
import scipy.linalg
import torch

from koopnet import KoopnetWarning
from koopnet.data import Trajectories, random_inputs, random_states
from koopnet.errors import DataError
from koopnet.geometry import quaternion
from koopnet.models import KoopmanModel, LTIModel
from koopnet.models.fitting.least_squares import LeastSquares
from koopnet.models.fitting.transitions import transitions
from koopnet.observables import Attitude41, Polynomial
from koopnet.systems import Attitude

ROWS = 12_000


def conditioned(random, width, weak, weakest):
    """Columns in wild units, whose last `weak` singular values fall to `weakest`."""
    values = np.r_[np.ones(width - weak), np.geomspace(1e-2, weakest, weak)]
    rotation = np.linalg.qr(random.normal(size=(width, width)))[0]
    return random.normal(size=(ROWS, width)) * values @ rotation * np.geomspace(1e-6, 1e6, width)


def with_repeats(random):
    columns = random.normal(size=(ROWS, 40))
    return np.c_[columns, np.zeros(ROWS), columns[:, 3], columns[:, 0] - 3 * columns[:, 1]]


def with_late_columns(random):
    columns = random.normal(size=(ROWS, 40))
    columns[:7000, 0], columns[:9500, 1] = 0, columns[:9500, 2]
    return columns * np.r_[1e-20, np.ones(39)]


CASES = {
    "a few weak directions": (lambda random: conditioned(random, 40, 3, 1e-8), 40),
    "many weak directions": (lambda random: conditioned(random, 40, 30, 1e-8), 40),
    "none weak": (lambda random: random.normal(size=(ROWS, 80)), 80),
    "zero and repeated columns": (with_repeats, 40),
    "columns that come alive late": (with_late_columns, 40),
    "growing rows": (lambda r: conditioned(r, 9, 2, 1e-6) * np.geomspace(1, 1e6, ROWS)[:, None], 9),
}


def streamed(regressors, targets):
    problem = LeastSquares(regressors.shape[1], targets.shape[1])
    for chunk in zip(
        *(torch.from_numpy(a).tensor_split([3000, *range(3500, ROWS, 500)]) for a in (regressors, targets)),
        strict=True,
    ):
        problem.add(*chunk)
    return problem


@pytest.mark.parametrize("name", CASES)
def test_streaming_is_as_accurate_as_an_svd_of_all_the_rows(name):
    random, (make, rank) = np.random.default_rng(0), CASES[name]
    regressors = make(random)
    scaled = regressors / np.linalg.norm(regressors, axis=0).clip(1e-300) * ROWS**0.5
    exact = scaled @ random.normal(size=scaled.shape[1])
    weakest = scipy.linalg.svd(scaled, full_matrices=False)[0][:, rank - 1] * ROWS**0.5
    targets = np.c_[exact, weakest, exact + random.normal(size=ROWS)]

    problem = streamed(regressors, targets)
    errors = np.abs(
        regressors @ problem.solve().numpy().T - scaled @ scipy.linalg.lstsq(scaled, targets, 1e-10)[0]
    )
    assert (problem.rank, problem.rows) == (rank, ROWS)
    assert errors[:, 0].max() < 1e-12 * np.abs(exact).max()
    assert errors.max() < 1e-5  # the normal equations cannot see the weakest direction, and miss by about 1

    gram = scaled.T @ scaled / ROWS + 1e-3 * np.eye(scaled.shape[1])
    ridged = scaled @ np.linalg.solve(gram, scaled.T @ targets / ROWS)
    np.testing.assert_allclose(regressors @ problem.solve(1e-3).numpy().T, ridged, atol=1e-8)
    np.testing.assert_allclose(problem.residuals(problem.solve(1e-3)), (ridged - targets).std(0), 0.01)


@pytest.mark.parametrize("column", [0, 2])
@pytest.mark.parametrize("row", [0, 5000])
def test_a_nan_is_reported_wherever_it_lies(row, column):
    rows = np.random.default_rng(0).normal(size=(ROWS, 3))
    rows[row, column] = np.nan
    with pytest.raises(DataError, match="infinite or NaN"):
        streamed(rows[:, :2], rows[:, 2:]).solve()


@pytest.fixture(scope="module")
def cube():
    """The rates of a cube are exactly linear in the torques. Its 41 observables are redundant."""
    plant, generator = Attitude([0.0117] * 3), torch.Generator().manual_seed(0)
    u = random_inputs(130, 100, 3, 0.001, generator=generator)
    x = plant.simulate(random_states(plant.layout, 130, {"rate": 0.1}, generator), u, 0.1, method="euler")
    return plant.signature(0.1), x, u


def test_a_stream_of_pieces_gives_the_whole_fit_and_exact_rates(cube):
    signature, x, u = cube
    stream = (Trajectories(signature, x[i : i + 40], u[i : i + 40]) for i in (0, 40, 80))
    whole, pieced = (
        KoopmanModel(signature, Attitude41(signature.layout), mode="once").fit(data, ridge=0.0)
        for data in (Trajectories(signature, x[:120], u[:120]), stream)
    )
    assert pieced.info["fit"] == whole.info["fit"]
    torch.testing.assert_close(pieced.info["range"]["rate"], whole.info["range"]["rate"])
    torch.testing.assert_close(
        *(m(x[120:, 0], u[120:], "relift") for m in (whole, pieced)), atol=1e-8, rtol=0
    )
    paths = [model(x[120:, 0], u[120:]) for model in (whole, pieced)]
    assert max((path - x[120:])[..., 4:].square().mean() for path in paths) < 1e-22


def test_pairs_are_those_of_each_episode_moved_to_the_side_of_the_identity(cube):
    signature, lengths = cube[0], [1, 4095, 1, 1, 2, 5000]
    angles = [0.03 * torch.arange(n, dtype=torch.float64)[:, None] * torch.rand(3) for n in lengths]
    episodes = [torch.cat([quaternion.exp(angle), angle], -1) for angle in angles]
    data = Trajectories(signature, episodes, [x[1:, 4:] for x in episodes])
    lift = Polynomial(signature.layout, 2)
    now, following = (torch.cat([x[rows] for x in episodes]) for rows in (slice(-1), slice(1, None)))
    signs = torch.where(torch.arange(7) < 4, now[:, :1].sign(), 1)
    found = [torch.cat(chunks) for chunks in zip(*transitions(data, lift), strict=True)]
    torch.testing.assert_close(found, [lift(now * signs), following[:, 4:], lift(following * signs)])


def test_an_input_is_excited_if_it_differs_between_pieces(oscillator):
    x, u = oscillator.arrays(3)
    held = [Trajectories(oscillator.signature, x, 0 * u + level) for level in (1, 2)]
    assert LTIModel(oscillator.signature).fit(held).info["fit"]["rank"] == 4
    with pytest.warns(KoopnetWarning, match='input "push"'):
        LTIModel(oscillator.signature).fit(held[:1] * 2)


def test_streams_that_cannot_be_fitted_are_named(oscillator, tumbles):
    still = Trajectories(oscillator.signature, np.zeros((3, 1, 2)), np.zeros((3, 0, 1)))
    for data, message in [
        (iter([]), "used up"),
        (np.zeros((3, 2)), "must be Trajectories"),
        (None, "an iterable"),
        ([oscillator.data(2), tumbles[0]], "but the data has"),
        (still, "2 samples"),
    ]:
        with pytest.raises(DataError, match=message):
            LTIModel(oscillator.signature).fit(data)


@pytest.mark.parametrize("steps", [1, 2, 17, 100])
def test_rollouts_in_blocks_equal_rollouts_step_by_step(oscillator, steps):
    model = LTIModel(oscillator.signature).fit(oscillator.data(5), ridge=0.0)
    x, u = map(torch.from_numpy, oscillator.arrays(3, steps))
    torch.testing.assert_close(model(x[:, 0], u, "once"), x, atol=1e-12, rtol=0)
