"""One step of `attitude-slew`: in Python against IPOPT, and compiled against compiled FATROP."""

from collections.abc import Iterator

import numpy as np
from cases._exported import in_c
from cases._satellite import TORQUE
from cases._slew import STEPS, Fatrop, Ipopt, Slews, slews
from harness import Row, Timing

import koopnet

TURNING = STEPS // 4


def _compared(ours: Slews, peer: Slews, name: str) -> tuple[str, bool]:
    ends = f"ends {ours.error:.0e} rad off, {name} {peer.error:.0e}"
    matched = ours.cost < 1.001 * peer.cost and ours.error <= peer.error
    return f"cost {ours.cost / peer.cost:.4f} of {name}'s; {ends}", matched


def _first(steps: int, runs: Slews) -> Timing:
    return Timing(runs.samples[:, :steps].ravel())


def rows() -> Iterator[Row]:
    controller = koopnet.load("attitude-slew")
    contenders = [controller, Ipopt(controller), koopnet.native(controller), Fatrop(controller)]
    python, ipopt, native, fatrop = slews(contenders, controller.objective.cost)
    for work, steps, statistic in (
        ("One step of `attitude-slew`, over 60 s slews", STEPS, "median"),
        ("The same, worst step", STEPS, "worst"),
        ("The same, median of the first 15 s", TURNING, "median"),
    ):
        peers = {"CasADi and IPOPT": _first(steps, ipopt)}
        yield Row(work, _first(steps, python), peers, 3, *_compared(python, ipopt, "IPOPT"), statistic)

    peers, accuracy = {"compiled FATROP": _first(TURNING, fatrop)}, _compared(native, fatrop, "FATROP")
    yield Row("The first 15 s through `native`", _first(TURNING, native), peers, 15, *accuracy)
    yield Row("The same, worst step", _first(TURNING, native), peers, None, *accuracy, "worst")

    states = python.states[:, :TURNING]
    timing, u = in_c(controller, states, "-march=native")
    controller.reset()
    expected = np.stack([controller(each) for each in states.swapaxes(0, 1)], 1).reshape(u.shape)
    error = np.abs(u - expected).max() / TORQUE
    accuracy = f"off Python by {error:.0e} of the limit", bool(error < 1e-5)
    yield Row("The first 15 s, exported to C", timing, peers, 15, *accuracy)
