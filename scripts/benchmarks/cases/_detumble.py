"""The detumbling controller as one would write it by hand: NumPy lifting, and condensed, warm OSQP."""

import numpy as np
from cases._satellite import TORQUE, satellite, starts_and_torques


def closed_loop_states(controller, runs: int = 20, steps: int = 30) -> np.ndarray:
    """States (runs × steps, 7), run after run, over the 3 s in which the tumble is being stopped."""
    from koopnet.control import closed_loop

    x, _ = closed_loop(satellite(), controller, starts_and_torques(runs, 1)[0], steps - 1, method="rk4")
    return x.reshape(-1, 7)


def lift(x: np.ndarray) -> np.ndarray:
    q, rate = x[:4] if x[0] >= 0 else -x[:4], x[4:]
    w, a, b, c = q.tolist()
    matrix = [
        *(1 - 2 * (b * b + c * c), 2 * (a * b - w * c), 2 * (a * c + w * b)),
        *(2 * (a * b + w * c), 1 - 2 * (a * a + c * c), 2 * (b * c - w * a)),
        *(2 * (a * c - w * b), 2 * (b * c + w * a), 1 - 2 * (a * a + b * b)),
    ]
    return np.concatenate(
        [q, rate, matrix, q * q, rate * rate, (q[:, None] * rate).ravel(), np.sin(rate), np.cos(rate)]
    )


class WithOsqp:
    """The same QP as the controller's, scaled, and solved to about 1e-6 of the torque limit.

    Attributes:
        seconds: For each call, the time that OSQP itself reports for its update and its solve.
    """

    def __init__(self, controller) -> None:
        import osqp
        from scipy import sparse

        qp, self.solver, self.seconds = controller.condensed(), osqp.OSQP(), []
        scale, ones = qp.H.diagonal().mean(), np.ones(len(qp.H))
        self.F, self.f0 = (
            qp.F / (scale * TORQUE),
            (qp.f0 + qp.F_target @ controller.target) / (scale * TORQUE),
        )
        H, identity = sparse.csc_matrix(np.triu(qp.H / scale)), sparse.identity(len(ones), format="csc")
        settings = {"eps_abs": 1e-7, "eps_rel": 1e-7, "check_termination": 5, "verbose": False}
        self.solver.setup(H, self.f0, identity, -ones, ones, **settings)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.solver.update(q=self.F @ lift(x) + self.f0)
        found = self.solver.solve(raise_error=True)
        self.seconds.append(found.info.run_time)
        return found.x[:3] * TORQUE
