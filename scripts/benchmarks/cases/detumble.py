"""One step of `attitude-detumble`: in Python, through `native`, and exported to C."""

from collections.abc import Iterator

import numpy as np
from cases._detumble import WithOsqp, closed_loop_states
from cases._exported import in_c
from cases._satellite import TORQUE
from harness import Row, Timing, measure_each

import koopnet


def rows() -> Iterator[Row]:
    controller = koopnet.load("attitude-detumble")
    states = np.tile(closed_loop_states(controller), (5, 1))
    osqp, fast = WithOsqp(controller), koopnet.native(controller)
    controller(states[0]), fast(states[0])
    (python, exact), (peer, theirs) = measure_each(controller, states), measure_each(osqp, states)
    peer_error = np.abs(np.array(theirs) - exact).max() / TORQUE
    accuracy = f"inputs agree to {peer_error:.0e} of the limit"
    yield Row(
        "One step of `attitude-detumble`", python, {"NumPy and OSQP": peer}, 2, accuracy, peer_error < 1e-4
    )

    inside = {"OSQP's own C, without the lifting": Timing(np.array(osqp.seconds))}
    for work, (ours, u), peers, target in (
        ("The same, through `native`", measure_each(fast, states), {"NumPy and OSQP": peer}, 10),
        ("The same, exported to C", in_c(controller, states[None]), inside, 10),
    ):
        error = np.abs(np.array(u) - exact).max() / TORQUE
        accuracy = f"off Python by {error:.0e} of the limit; OSQP {peer_error:.0e}"
        yield Row(work, ours, peers, target, accuracy, bool(error <= max(peer_error, 1e-9)))
