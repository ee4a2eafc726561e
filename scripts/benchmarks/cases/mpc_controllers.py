"""One step of each shipped attitude controller, over the states of closed loops."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from cases._detumble import closed_loop_states, with_osqp
from cases._satellite import DT, INERTIA, TORQUE
from harness import Row, Timing, clock, measure_each

import koopnet

RATE_LIMIT, SLEW_STEPS = 0.2, 600
SLEW_STARTS = np.array(
    [[0, 0.6, 0, 0.8, 0, 0, 0], [0.5, -0.5, 0.5, 0.5, 0.1, 0.05, -0.1], [0.8, 0, -0.6, 0, 0, -0.1, 0.1]]
)
IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-6,  # a looser one is quicker, but ends far further from the target than koopnet does
    "mu_init": 1e-7,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
    # The problem is small and well scaled, so these safeguards only cost time.
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
    "nlp_scaling_method": "none",
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
    "mumps_mem_percent": 20,
}


def plant_step():
    """One RK4 step of the true plant, with the torque in units of its limit."""
    import casadi

    x, u = casadi.SX.sym("x", 7), casadi.SX.sym("u", 3)

    def field(x):
        w, v, rate = x[0], x[1:4], x[4:]
        spin = (casadi.cross(INERTIA * rate, rate) + TORQUE * u) / INERTIA
        return casadi.vertcat(-casadi.dot(v, rate) / 2, (w * rate + casadi.cross(v, rate)) / 2, spin)

    k1 = field(x)
    k2 = field(x + DT / 2 * k1)
    k3 = field(x + DT / 2 * k2)
    return casadi.Function("step", [x, u], [x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + field(x + DT * k3))])


class Ipopt:
    """The slew controller's problem by multiple shooting, warm-started from the shifted primal and dual."""

    def __init__(self, controller) -> None:
        import casadi

        problem, self.steps = controller._design().problem, controller.horizon
        Q, R, terminal = problem.Q[0, 0], problem.R[0, 0] * TORQUE**2, problem.terminal[0, 0]
        plan, start, step = casadi.SX.sym("plan", 10, self.steps), casadi.SX.sym("start", 7), plant_step()
        x, cost, gaps = start, 0, []
        for k in range(self.steps):
            u = plan[:3, k]
            gaps.append(step(x, u) - plan[3:, k])
            x = plan[3:, k]
            cost += casadi.bilin(
                terminal if k == self.steps - 1 else Q, x - controller.target
            ) + casadi.bilin(R, u)
        nlp = {"x": casadi.vec(plan), "p": start, "f": cost, "g": casadi.vertcat(*gaps)}
        self.solver = casadi.nlpsol(
            "slew",
            "ipopt",
            nlp,
            {"ipopt": IPOPT, "calc_lam_p": False, "print_time": False, "error_on_fail": True},
        )
        bound = casadi.DM(np.tile([1] * 3 + [np.inf] * 4 + [RATE_LIMIT] * 3, self.steps))
        self.bounds = {"lbx": -bound, "ubx": bound, "lbg": 0, "ubg": 0}

    def reset(self) -> None:
        self.guess = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        guess = self.guess or {"x0": np.tile(np.r_[0, 0, 0, x], self.steps)}
        found = self.solver(p=x, **guess, **self.bounds)
        rows = {key: found[key].full().reshape(self.steps, -1) for key in ("x", "lam_x", "lam_g")}
        self.guess = {f"{key}0": np.concatenate([v[1:], v[-1:]]).ravel() for key, v in rows.items()}
        return rows["x"][0, :3] * TORQUE


class Slew(NamedTuple):
    """The time of every step, the cold first one included; the cost; and the last attitude's error in rad."""

    samples: list[float]
    cost: float
    error: float


def slew(controller, start: np.ndarray, cost: Callable) -> Slew:
    step, samples, x, u = plant_step(), [], [start], []
    controller.reset()
    for _ in range(SLEW_STEPS):
        began = clock()
        u.append(controller(x[-1]))
        samples.append(clock() - began)
        x.append(step(x[-1], u[-1] / TORQUE).full()[:, 0])
    total = cost(torch.tensor(np.array(x)), torch.tensor(np.array(u))).item()
    return Slew(samples, total, 2 * float(np.linalg.norm(x[-1][1:4])))


def slews(controllers: list, cost: Callable) -> Iterator[tuple[np.ndarray, float, float]]:
    """Each controller's times (runs, steps), total cost and worst error. They take turns, after a warm-up."""
    runs = [[slew(c, start, cost) for c in controllers] for start in (SLEW_STARTS[0], *SLEW_STARTS)][1:]
    for own in zip(*runs, strict=True):
        samples, costs, errors = zip(*own, strict=True)
        yield np.array(samples), sum(costs), max(errors)


def rows() -> Iterator[Row]:
    controller = koopnet.load("attitude-detumble")
    states = np.tile(closed_loop_states(controller), (5, 1))
    controller(states[0])
    (ours, u), (peer, theirs) = measure_each(controller, states), measure_each(with_osqp(controller), states)
    gap = np.abs(np.array(u) - theirs).max() / TORQUE
    yield Row(
        "One step of `attitude-detumble`",
        ours,
        {"NumPy and OSQP": peer},
        2,
        f"inputs agree to {gap:.0e} of the limit",
        gap < 1e-4,
    )

    controller = koopnet.load("attitude-slew")
    (ours, cost, error), (peer, best, missed) = slews(
        [controller, Ipopt(controller)], controller.objective.cost
    )
    accuracy = f"cost {cost / best:.4f} of IPOPT's; ends {error:.0e} rad off, IPOPT {missed:.0e}"
    matched = cost < 1.001 * best and error <= missed
    for work, steps, statistic in (
        ("One step of `attitude-slew`, over 60 s slews", SLEW_STEPS, "median"),
        ("The same, worst step", SLEW_STEPS, "worst"),
        ("The same, median of the first 15 s", SLEW_STEPS // 4, "median"),
    ):
        own, other = (Timing(samples[:, :steps].ravel()) for samples in (ours, peer))
        yield Row(
            work,
            own,
            {"CasADi and IPOPT": other},
            3,
            accuracy,
            matched,
            statistic,
        )
