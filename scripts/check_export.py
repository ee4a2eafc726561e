"""Test exported C: strict builds as C and C++, sanitizers, closed loops against Python, and hostile steps.

    python scripts/check_export.py [--steps N] [--precision single] [NAME_OR_CHECKPOINT ...]

By default it takes every shipped controller, flown on its true plant, and four that have the other
features. Those, and any checkpoints that are named, are flown on their own models.
It exits with 1 if anything fails.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import koopnet
from koopnet.control import Controller, KeepOut, LinearConstraint, LinearMPC, LQRController, NonlinearMPC
from koopnet.data import Trajectories
from koopnet.deployment import export_c
from koopnet.deployment.vectors import near, target_of
from koopnet.geometry import Part, Signature, StateLayout
from koopnet.models import DelayModel, KoopmanModel, LTIModel, with_delays
from koopnet.observables import State, Trigonometric
from koopnet.systems import Attitude, Multibody, RigidBody, ThreeBody

STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wdouble-promotion", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
SHARES = {  # of a thousand hostile steps; the slow controllers take fewer
    **{"attitude-detumble": 250, "attitude-slew": 6, "pose-lqr": 100, "pose-mpc": 0.5, "space-arm-mpc": 0.5},
    **{"moon-transfer": 100, "l4-transfer": 100, "l5-transfer": 100},
    **{"estimator": 260, "delays": 60, "swing-up": 20, "cone": 3},
}
COLD, APPLIED, TARGET = 1, 2, 4

# Reads records of (flags, x, applied, target), and answers each with (status, u).
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "c.h"
#ifndef c_REFERENCE_SIZE
#define c_REFERENCE_SIZE c_STATES
#define c_step_to(w, x, target, u) c_step(w, x, u)
#endif
enum { SIZE = 1 + c_STATES + c_INPUTS + c_REFERENCE_SIZE };

int main(int count, char **arguments)
{
    c_workspace *w = (c_workspace *)calloc(1, sizeof *w);
    double in[SIZE], out[1 + c_INPUTS];
    c_real given[SIZE], u[c_INPUTS];
    (void)arguments;
    while (fread(in, sizeof in, 1, stdin)) {
        const int flags = (int)in[0];
        for (int i = 0; i < SIZE; i++) given[i] = (c_real)in[i];
        if (flags & 1) memset(w, 0, sizeof *w);
        if (flags & 2) c_set_applied(w, given + 1 + c_STATES);
        if (flags & 4) {
            out[0] = c_step_to(w, given + 1, given + 1 + c_STATES + c_INPUTS, u);
            for (int i = 0; i < c_INPUTS; i++) out[1 + i] = (double)u[i];
        } else {
            out[0] = c_step(w, in + 1, out + 1);
        }
        fwrite(out, sizeof out, 1, stdout);
        if (count > 1) fflush(stdout);
    }
    free(w);
    return 0;
}
"""


def pendulum(delays=0):
    """A model of a pendulum in a measured wind. With delays it is linear, and for small swings."""
    layout = StateLayout([Part("angle", "angle", ["a"]), Part("rate", "vector", ["w"])])
    signature, random = Signature(layout, ["torque", "wind"], 0.1, ["wind"]), np.random.default_rng(0)
    u, x = random.uniform(-1, 1, (50, 8, 2)), [random.uniform(-1, 1, (50, 2)) * [0.3 if delays else 3, 2]]
    for k in range(8):
        rate = 0.98 * x[-1][:, 1] + 0.1 * (u[:, k] @ [1, 0.2] - 2 * np.sin(x[-1][:, 0]))
        x.append(np.c_[x[-1][:, 0] + 0.1 * rate, rate])
    if delays:
        signature = Signature(StateLayout.plain(["a", "w"]), ["torque", "wind"], 0.1, ["wind"])
    data = Trajectories(signature, np.stack(x, 1) + 1e-3 * random.normal(size=(50, 9, 2)), u)
    if delays:
        return DelayModel(LTIModel(with_delays(signature, delays))).fit(data)
    return KoopmanModel(signature, State(layout, ["w"]) + Trigonometric(layout, ["a"])).fit(data)


FEATURES = {
    "estimator": lambda: LQRController(
        pendulum(), input_limits=1.0, measured=["angle"], sensor_noise=0.01, disturbance_gain=0.1
    ),
    "delays": lambda: LinearMPC(
        pendulum(delays=2),
        horizon=8,
        input_limits={"min": -0.3, "max": 0.7},
        input_rate_limits=2.0,
        state_limits={"w": 1.0},
        constraints=[LinearConstraint({"w": 1.0, "torque": 1.0}, max=1.2)],
    ),
    "swing-up": lambda: NonlinearMPC(
        pendulum(), 1, 0.1, {"angle": np.pi}, 10, 1.0, iterations=2, line_search=True, starts=4
    ),
    "cone": lambda: NonlinearMPC(
        koopnet.load("attitude-slew").model,
        input_weights=1e3,
        horizon=10,
        input_limits=1e-3,
        constraints=[KeepOut([1, 0, 0], [0.8, 0.6, 0], 0.3)],
    ),
}


def build(folder, *flags, compiler="cc", standard="c99", main="driver.c"):
    """The path of a program around the export `c` in this folder."""
    (folder / "driver.c").write_text(DRIVER)
    language = ["-x", "c++"] if "++" in standard else []
    command = [compiler, f"-std={standard}", *STRICT, *flags, *language, "c.c", main, "-o", "program", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "program"


def flight_of(name, controller):
    """A start, a number of steps, and the step of the plant on NumPy arrays."""
    config = controller.info.get("config", {}) if name in SHARES else {}
    if name.startswith("attitude-"):
        plant, start, steps = (
            Attitude(config["system"]["inertia"]),
            [0.5, 0.5, -0.5, 0.5, 0.09, -0.08, 0.05],
            300,
        )
    elif name.startswith("pose-"):
        plant, steps = RigidBody(config["system"]["mass"], config["system"]["inertia"]), 200
        start = koopnet.control.objectives.named.named_state(plant.layout, config["manoeuvre"], "start")
    elif name.endswith("-transfer"):
        plant, start = ThreeBody(config["mu"]), config["task"]["start"]
        steps = min(round(config["task"]["stay"][1] / controller.dt), 4000)
    elif name == "space-arm-mpc":
        plant, steps = Multibody("four-body"), 100
        start = plant.layout.origin()
    else:
        goals = controller.design().goals
        start = near(controller, controller.layout.origin().numpy(), 0)
        start = goals.dynamics.steady(start, controller.design().safe_input, goals.setpoint.d[0, 0])
        return start, 100, lambda s, u: goals.dynamics.step(s, u, goals.setpoint.d[0, 0])
    return np.asarray(start), steps, lambda x, u: plant.simulate(x, u[None], controller.dt, method="rk4")[-1]


def loop_error(name, controller: Controller, program, most=10**6):
    """The C flies the plant, and Python is given the same measurements. Their gap, over the input's range."""
    state, steps, advance = flight_of(name, controller)
    layout, m, pairs = controller.layout, len(controller.signature.inputs), []
    measured, law = (
        [layout.labels.index(label) for label in controller.measured_layout.labels],
        controller.design(),
    )
    usual = {"disturbance": law.usual_disturbance[0, 0]} if controller.disturbances else {}
    controller.reset()
    with subprocess.Popen([program, "flush"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for step in range(min(steps, most)):
            y = state[measured] * (np.nan if controller.takes_dropouts and step % 7 == 6 else 1)
            process.stdin.write(np.r_[0, y, np.zeros(m + layout.size)].tobytes())
            process.stdin.flush()
            u = np.frombuffer(process.stdout.read(8 * (1 + m)))[1:].copy()
            pairs.append((u, controller(y, **usual)))
            state = advance(state, u)
    c, python = np.array(pairs).swapaxes(0, 1)
    assert np.ptp(python, 0).max() > 0, "the input never moved"
    width = np.inf if law.limits is None else law.limits[1] - law.limits[0]
    return (abs(c - python) / np.where(np.isfinite(width), width, np.ptp(python, 0).max())).max()


def hostile_rows(random, layout, centre, count):
    """States near `centre`, far from it and absurd. A few have an entry that is not a sound number."""
    powers = np.choose(random.integers(4, size=count), [*random.uniform(-3, 0.5, (2, count)),
        random.uniform(0, 8, count), random.uniform(-320, 308, count)])  # fmt: skip
    with np.errstate(all="ignore"):
        x = centre + random.normal(size=(count, layout.size)) * 10.0 ** powers[:, None]
        for where in (layout.slices[part.name] for part in layout.rotations):
            q = x[:, where.start : where.start + 4]
            q /= np.where(random.random((count, 1)) < 0.98, np.hypot.reduce(q, 1, keepdims=True), 1)
    spoiled = random.random(x.shape) < 0.05 / layout.size
    return np.where(spoiled, random.choice([np.nan, np.inf, -np.inf, 1e308, 5e-324, 0], x.shape), x)


def hostile_steps(controller: Controller, program, count):
    """Asserts that every input is finite and within its limits, and that bad states have a status."""
    random, law, layout = np.random.default_rng(count), controller.design(), controller.layout
    measured = [layout.labels.index(label) for label in controller.measured_layout.labels]
    centre = target_of(controller)
    x, targets = (hostile_rows(random, layout, centre, count) for _ in range(2))
    applied = hostile_rows(random, StateLayout.plain(controller.signature.inputs), law.safe_input, count)
    flags = (random.random((count, 3)) < [0.02, 0.05, 0.1]) @ [COLD, APPLIED, TARGET]
    records = np.c_[flags, x[:, measured], applied, targets]
    done = subprocess.run([program], input=records.tobytes(), stdout=subprocess.PIPE, check=True)
    answers = np.frombuffer(done.stdout).reshape(count, -1)
    status, u = answers[:, 0].astype(int), answers[:, 1:]
    assert np.isfinite(u).all(), "an input is not finite"
    assert set(status) <= set(range(6)), "a status is not in the header"
    bad = np.isinf(x[:, measured]) if controller.takes_dropouts else ~np.isfinite(x[:, measured])
    assert (status[bad.any(1)] == 1).all(), "a bad state has no status"
    if law.limits is not None:
        assert ((law.limits[0] <= u) & (u <= law.limits[1])).all(), "an input is outside its limits"
    if lengths := [part.limit for part in controller.modules() if getattr(part, "limit", None)]:
        assert (np.linalg.norm(u, axis=1) <= max(lengths)).all(), "an input is longer than its limit"
    if law.rate_limits is not None:
        change, (down, up) = np.diff(u, axis=0)[flags[1:] & (COLD | APPLIED) == 0], law.rate_limits
        assert ((down * 1.00001 <= change) & (change <= up * 1.00001)).all(), "an input moved too fast"
    return Counter(status.tolist())


def check(name, steps, precision):
    controller = FEATURES[name]() if name in FEATURES else koopnet.load(name)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        export_c(controller, "c", folder, precision=precision)
        program = build(folder, "-O0", compiler="c++", standard="c++11", main="c_check/check.c")
        vectors = subprocess.run([program], stdout=subprocess.PIPE, text=True)
        hostile_steps(controller, build(folder, "-O0", *SANITIZERS), min(steps // 20, 2000))
        program = build(folder, "-O2")
        error, statuses = loop_error(name, controller, program), hostile_steps(controller, program, steps)
    tally = dict(sorted(statuses.items()))
    print(f"{name}: closed loop off by {error:.1e}; {steps:,} hostile steps gave {tally}")
    print(f"    {vectors.stdout.splitlines()[-1]}", flush=True)
    return not vectors.returncode and error <= (1e-5 if precision == "double" else 1e-2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SHARES))
    parser.add_argument(
        "--steps", type=int, default=10**6, help="hostile steps, shared among the default set"
    )
    parser.add_argument("--precision", default="double")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", koopnet.KoopnetWarning)
    torch.set_num_threads(1)
    counts = {name: max(round(arguments.steps * SHARES.get(name, 2) / 1000), 100) for name in arguments.names}
    passed = [check(name, count, arguments.precision) for name, count in counts.items()]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
