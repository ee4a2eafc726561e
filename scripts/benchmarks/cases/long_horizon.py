"""Linear MPC with state limits over a long horizon: building the controller, and then ten steps.

Three masses in a chain of springs have a force each, and limits on the forces and the speeds. In one row they
are brought to rest, so only early limits are active. In the other the limits are active to the horizon's end.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import piqp
import scipy.linalg
from harness import Growth, Row, measure, measure_in_turn
from scipy import sparse

from koopnet.control import LinearMPC
from koopnet.data import Trajectories
from koopnet.geometry import Signature, StateLayout
from koopnet.models import LTIModel

DT, FORCE, SPEED, INPUT_WEIGHT, STEPS, HORIZON = 0.05, 1.0, 0.5, 0.1, 10, 1000
SPRINGS = np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]])
A, B = np.hsplit(scipy.linalg.expm(DT * (np.eye(9, k=3) + np.pad(SPRINGS, ((3, 3), (0, 6)))))[:6], [6])
GUSTS = 1e-3 * np.random.default_rng(0).normal(size=(STEPS, 6))


def fitted() -> LTIModel:
    rng, states = (
        np.random.default_rng(0),
        StateLayout.plain([f"{kind}{i}" for kind in "pv" for i in range(3)]),
    )
    x, u = rng.uniform(-1, 1, (200, 6)) * [50, 50, 50, 1, 1, 1], rng.uniform(-1, 1, (200, 3))
    signature = Signature(states, ["f0", "f1", "f2"], DT)
    return LTIModel(signature).fit(Trajectories(signature, np.stack([x, x @ A.T + u @ B.T], 1), u[:, None]))


def fly(controller, distance: float) -> np.ndarray:
    x, inputs = np.array([distance + 0.5, distance, distance - 0.3, 0, 0.2, 0]), []
    for gust in GUSTS:
        inputs.append(controller(x))
        x = A @ x + B @ inputs[-1] + gust
    return np.array(inputs)


def ours(model: LTIModel, distance: float, horizon: int = HORIZON) -> np.ndarray:
    limits = {"input_limits": FORCE, "state_limits": {f"v{i}": SPEED for i in range(3)}}
    controller = LinearMPC(model, 1.0, INPUT_WEIGHT, horizon=horizon, terminal_steps=0, **limits)
    inputs = fly(controller, distance)
    assert not controller.failures
    return inputs


def with_piqp(method: piqp.KKTSolver, distance: float) -> np.ndarray:
    """The variables are (u_k, x_{k+1}) stage by stage, with simple bounds. Each step updates only x_0."""
    weights = sparse.diags(np.tile([INPUT_WEIGHT] * 3 + [1.0] * 6, HORIZON), format="csc")
    dynamics = sparse.kron(sparse.eye(HORIZON), np.hstack([-B, np.eye(6)]), "csc")
    dynamics -= sparse.kron(sparse.eye(HORIZON, k=-1), np.hstack([0 * B, A]), "csc")
    bound, start = np.tile([FORCE] * 3 + [np.inf] * 3 + [SPEED] * 3, HORIZON), np.zeros(6 * HORIZON)
    solver = piqp.SparseSolver()
    solver.settings.kkt_solver = method
    solver.setup(weights, np.zeros(len(bound)), dynamics, start, x_l=-bound, x_u=bound)

    def controller(x: np.ndarray) -> np.ndarray:
        start[:6] = A @ x
        solver.update(b=start)
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.x[:3].copy()

    return fly(controller, distance)


def rows() -> Iterator[Row | Growth]:
    model, work = fitted(), f"Linear MPC at horizon {HORIZON:,}, built and stepped {STEPS} times"
    for distance, active in ((2.0, "early"), (40.0, "throughout")):
        calls = {
            "koopnet": partial(ours, model, distance),
            "PIQP multistage": partial(with_piqp, piqp.KKTSolver.sparse_multistage, distance),
            "PIQP sparse": partial(with_piqp, piqp.KKTSolver.sparse_ldlt, distance),
        }
        gap = np.abs(calls["koopnet"]() - calls["PIQP sparse"]()).max()
        peers = measure_in_turn(calls, 3)
        accuracy = f"inputs {gap:.0e} from PIQP's"
        yield Row(f"{work}, limits active {active}", peers.pop("koopnet"), peers, 0.5, accuracy, gap < 1e-5)
    short, long = (
        measure(partial(ours, model, 2.0, n), 0.3, 1, memory=True) for n in (HORIZON, 10 * HORIZON)
    )
    yield Growth(work, "horizon", short, long)
