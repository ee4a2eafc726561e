"""Fitting and rolling out a linear model on the 36 monomials to degree 2, against pykoopman and pykoop.

pykoopman's environment runs this file too, so koopnet is imported inside the functions that use it.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from cases._satellite import DT, satellite, tumbles
from harness import Growth, Row, Timing, in_pykoopman, measure


def pairs(x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return x[:, :-1].reshape(-1, 7), x[:, 1:].reshape(-1, 7), u.reshape(-1, 3)


def pykoopman_side(x: np.ndarray, u: np.ndarray, x0: np.ndarray, inputs: np.ndarray) -> dict[str, np.ndarray]:
    import pykoopman

    model = pykoopman.Koopman(pykoopman.observables.Polynomial(degree=2), pykoopman.regression.EDMDc())
    now, following, held = pairs(x, u)
    fit = measure(lambda: model.fit(now, following, held, DT), seconds=3, memory=True)

    def roll() -> list[np.ndarray]:
        return [
            model.simulate(start, torques, len(torques)) for start, torques in zip(x0, inputs, strict=True)
        ]

    return {
        "fit": fit.samples,
        "memory": fit.memory,
        "roll": measure(roll).samples,
        "paths": np.array(roll()),
    }


def pykoop_fit(x: np.ndarray, u: np.ndarray) -> Timing:
    """Given ready-made pairs, as its own splitting into episodes takes far longer than the regression."""
    import pykoop

    now, following, held = pairs(x, u)

    def fit() -> None:
        lifting = pykoop.PolynomialLiftingFn(order=2).fit(now)
        regressors = np.c_[lifting.transform(now), np.ones(len(now)), held]
        pykoop.Edmd().fit(regressors, lifting.transform(following), n_inputs=4)

    with pykoop.config_context(skip_validation=True):
        return measure(fit, memory=True)


def rows() -> Iterator[Row | Growth]:
    from koopnet.data import Trajectories
    from koopnet.models import KoopmanModel
    from koopnet.observables import Polynomial

    signature = satellite().signature(DT)
    (x, u), (truth, inputs) = tumbles(5000, 100), tumbles(100, 100, seed=1)
    truth = truth * np.where(np.arange(7) < 4, np.sign(truth[:, :1, :1]), 1)  # where koopnet starts from
    data, x0 = Trajectories(signature, x, u), truth[:, 0]
    model = KoopmanModel(signature, Polynomial(signature.layout, 2), mode="once")

    peer = in_pykoopman(__file__, "pykoopman_side", x=x, u=u, x0=x0, inputs=inputs)
    peers = {"pykoopman": Timing(peer["fit"], float(peer["memory"])), "pykoop": pykoop_fit(x, u)}
    fit = measure(lambda: model.fit(data), seconds=2, memory=True)

    peer["paths"][..., :4] /= np.linalg.norm(peer["paths"][..., :4], axis=-1, keepdims=True)
    ours, theirs = (
        np.sqrt(np.mean((paths - truth[:, 1:]) ** 2))
        for paths in (model.predict(x0, inputs)[:, 1:], peer["paths"])
    )
    accuracy = f"held-out RMS error {ours:.5f}; pykoopman {theirs:.5f}", bool(ours <= 1.001 * theirs)
    yield Row("Closed-form fit, 500,000 transitions", fit, peers, 2, *accuracy)
    yield Row("The same, peak memory beyond the data", fit, peers, 10, *accuracy, statistic="memory")
    roll = measure(lambda: model.predict(x0, inputs), least=100, memory=True)
    yield Row("100 lifted rollouts of 100 steps", roll, {"pykoopman": Timing(peer["roll"])}, 50, *accuracy)

    for grown, starts, torques in (
        ("horizon", x0, np.tile(inputs, (1, 10, 1))),
        ("batch", np.tile(x0, (10, 1)), np.tile(inputs, (10, 1, 1))),
    ):
        large = measure(lambda: model.predict(starts, torques), seconds=0.3, memory=True)  # noqa: B023
        yield Growth("100 lifted rollouts of 100 steps", grown, roll, large)

    tenth = Trajectories(signature, x[:500], u[:500])
    yield Growth("Fit, 50,000 transitions", "data", measure(lambda: model.fit(tenth), 0.3, memory=True), fit)

    def stream(count: int) -> Timing:
        """Each piece is built afresh, as if read from a file, and that counts towards time and memory."""

        def fit_pieces() -> None:
            firsts = itertools.islice(itertools.cycle(range(0, len(x), 500)), count)
            model.fit(Trajectories(signature, x[i : i + 500], u[i : i + 500]) for i in firsts)

        return measure(fit_pieces, seconds=0, least=1, warmup=0, memory=True)

    yield Growth("Fit to a stream of 500,000 transitions", "data", stream(10), stream(100))
