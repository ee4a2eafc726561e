"""One step of `attitude-detumble` exported to C, against NumPy lifting and condensed, warm OSQP."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cases._detumble import closed_loop_states, with_osqp
from cases._satellite import TORQUE
from harness import Row, Timing, measure_each

import koopnet
from koopnet.checkpoint.export import export_c

# Reads states, and writes each one's input, status and seconds.
DRIVER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "detumble.h"

int main(void)
{
    static detumble_workspace w;
    double x[7], out[5];
    struct timespec start, end;
    while (fread(x, sizeof x, 1, stdin)) {
        clock_gettime(CLOCK_MONOTONIC, &start);
        out[3] = detumble_step(&w, x, out);
        clock_gettime(CLOCK_MONOTONIC, &end);
        out[4] = (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def rows() -> Iterator[Row]:
    controller = koopnet.load("attitude-detumble")
    states = closed_loop_states(controller)
    with tempfile.TemporaryDirectory() as folder:
        export_c(controller, "detumble", folder)
        Path(folder, "main.c").write_text(DRIVER)
        subprocess.run(["cc", "-std=c99", "-O2", "main.c", "detumble.c", "-lm"], cwd=folder, check=True)
        output = subprocess.run(
            [Path(folder, "a.out")], input=states.tobytes(), capture_output=True, check=True
        )
    results = np.frombuffer(output.stdout).reshape(-1, 5)
    peer, theirs = measure_each(with_osqp(controller), states)
    exact = controller(states)
    error, peer_error = (np.abs(u - exact).max() / TORQUE for u in (results[:, :3], np.array(theirs)))
    yield Row(
        "One step of `attitude-detumble`, exported to C",
        Timing(results[:, 4]),
        {"NumPy and OSQP": peer},
        20,
        f"off DAQP by {error:.0e} of the limit; OSQP {peer_error:.0e}",
        bool(error <= max(peer_error, 1e-9) and not results[:, 3].any()),
    )
