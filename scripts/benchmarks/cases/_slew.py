"""The slew in closed loop, and its problem on the true plant for CasADi's solvers."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple

import casadi
import numpy as np
import torch
from cases._satellite import DT, INERTIA, TORQUE
from harness import clock

RATE_LIMIT, STEPS = 0.2, 600
STARTS = np.array(
    [[0, 0.6, 0, 0.8, 0, 0, 0], [0.5, -0.5, 0.5, 0.5, 0.1, 0.05, -0.1], [0.8, 0, -0.6, 0, 0, -0.1, 0.1]]
)
_TOLERANCE = 1e-6  # a looser one is quicker, but ends far further from the target than koopnet does
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": _TOLERANCE,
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
_FATROP = {"print_level": 0, "tol": _TOLERANCE, "mu_init": 1e-7, "bound_push": 1e-7, "bound_frac": 1e-7}
_COMMON = {"calc_lam_p": False, "print_time": False, "error_on_fail": True}
_STAGE_BOUNDS = [1] * 3 + [np.inf] * 4 + [RATE_LIMIT] * 3


def plant_step() -> casadi.Function:
    """One RK4 step of the true plant, with the torque in units of its limit."""
    x, u = casadi.SX.sym("x", 7), casadi.SX.sym("u", 3)

    def field(x):
        w, v, rate = x[0], x[1:4], x[4:]
        spin = (casadi.cross(INERTIA * rate, rate) + TORQUE * u) / INERTIA
        return casadi.vertcat(-casadi.dot(v, rate) / 2, (w * rate + casadi.cross(v, rate)) / 2, spin)

    k1 = field(x)
    k2 = field(x + DT / 2 * k1)
    k3 = field(x + DT / 2 * k2)
    return casadi.Function("step", [x, u], [x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + field(x + DT * k3))])


def _stage_costs(controller) -> Callable:
    """The controller's cost of input k, in units of its limit, and of the state that follows."""
    p, target = controller.design().solver.arrays, controller.target
    Q, R, terminal = (casadi.sparsify(casadi.DM(w[0, 0])) for w in (p.Q, p.R * TORQUE**2, p.terminal))
    last = controller.horizon - 1
    return lambda k, u, x: casadi.bilin(terminal if k == last else Q, x - target) + casadi.bilin(R, u)


class Ipopt:
    """The slew controller's problem by multiple shooting, warm-started from the shifted primal and dual."""

    def __init__(self, controller) -> None:
        self.steps, stage_cost = controller.horizon, _stage_costs(controller)
        plan, start, step = casadi.SX.sym("plan", 10, self.steps), casadi.SX.sym("start", 7), plant_step()
        x, cost, gaps = start, 0, []
        for k in range(self.steps):
            gaps.append(step(x, plan[:3, k]) - plan[3:, k])
            x = plan[3:, k]
            cost += stage_cost(k, plan[:3, k], x)
        nlp = {"x": casadi.vec(plan), "p": start, "f": cost, "g": casadi.vertcat(*gaps)}
        self.solver = casadi.nlpsol("slew", "ipopt", nlp, _COMMON | {"ipopt": _IPOPT})
        bound = casadi.DM(np.tile(_STAGE_BOUNDS, self.steps))
        self.bounds = {"lbx": -bound, "ubx": bound, "lbg": 0, "ubg": 0}

    def reset(self) -> None:
        self.guess = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        guess = self.guess or {"x0": np.tile(np.r_[0, 0, 0, x], self.steps)}
        found = self.solver(p=x, **guess, **self.bounds)
        rows = {key: found[key].full().reshape(self.steps, -1) for key in ("x", "lam_x", "lam_g")}
        self.guess = {f"{key}0": np.concatenate([v[1:], v[-1:]]).ravel() for key, v in rows.items()}
        return rows["x"][0, :3] * TORQUE


class Fatrop:
    """The same problem with its derivatives compiled, from the shifted plan. A call converts no arrays."""

    def __init__(self, controller) -> None:
        self.steps, stage_cost, step = controller.horizon, _stage_costs(controller), plant_step()
        x = [casadi.MX.sym(f"x{k}", 7) for k in range(self.steps + 1)]
        u, start = [casadi.MX.sym(f"u{k}", 3) for k in range(self.steps)], casadi.MX.sym("start", 7)
        gaps = [x[k + 1] - step(x[k], u[k]) for k in range(self.steps)]
        nlp = {
            "x": casadi.vertcat(*(each for k in range(self.steps) for each in (x[k], u[k])), x[-1]),
            "p": start,
            "f": sum(stage_cost(k, u[k], x[k + 1]) for k in range(self.steps)),
            "g": casadi.vertcat(gaps[0], x[0] - start, *gaps[1:]),
        }
        bound, closed = np.r_[[np.inf] * 7, _STAGE_BOUNDS * self.steps], np.zeros(nlp["g"].numel())
        options = {"structure_detection": "auto", "equality": [True] * len(closed), "fatrop": _FATROP}
        options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2", "-march=native"]}}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            options["jit_cleanup"] = options["jit_options"]["cleanup"] = False
            self.solver = casadi.nlpsol("slew", "fatrop", nlp, _COMMON | options)
        self.guess, self.plan, self.start = np.zeros(len(bound)), np.zeros(len(bound)), np.zeros(7)
        self.arrays = {"x0": self.guess, "p": self.start, "lbx": -bound, "ubx": bound}
        self.arrays |= {"lbg": closed, "ubg": closed}
        self.buffer, self.solve = self.solver.buffer()
        for name, array in self.arrays.items():
            self.buffer.set_arg(self.solver.index_in(name), memoryview(array))
        self.buffer.set_res(self.solver.index_out("x"), memoryview(self.plan))

    def reset(self) -> None:
        self.cold = True

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.cold:
            self.guess[7:], self.cold = np.tile(np.r_[0, 0, 0, x], self.steps), False
        self.guess[:7] = self.start[:] = x
        self.solve()
        self.guess[:-10], self.guess[-10:] = self.plan[10:], self.plan[-10:]
        return self.plan[7:10] * TORQUE


class Slews(NamedTuple):
    """Each step's state and time (runs, steps), the total cost, and the worst last attitude error in rad."""

    states: np.ndarray
    samples: np.ndarray
    cost: float
    error: float


def _slew(controller, start: np.ndarray, cost: Callable, steps: int = STEPS) -> Slews:
    step, samples, x, u = plant_step(), [], [start], []
    controller.reset()
    for _ in range(steps):
        began = clock()
        u.append(controller(x[-1]))
        samples.append(clock() - began)
        x.append(step(x[-1], u[-1] / TORQUE).full()[:, 0])
    total = cost(torch.tensor(np.array(x)), torch.tensor(np.array(u))).item()
    return Slews(np.array(x[:-1]), np.array(samples), total, 2 * float(np.linalg.norm(x[-1][1:4])))


def slews(controllers: list, cost: Callable) -> Iterator[Slews]:
    """The closed loops of each controller, cold first steps included. They take turns, after a warm-up."""
    for controller in controllers:
        _slew(controller, STARTS[0], cost, 50)
    runs = [[_slew(controller, start, cost) for controller in controllers] for start in STARTS]
    for own in zip(*runs, strict=True):
        states, samples, costs, errors = zip(*own, strict=True)
        yield Slews(np.array(states), np.array(samples), sum(costs), max(errors))
