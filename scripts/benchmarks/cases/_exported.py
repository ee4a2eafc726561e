"""Timing an exported controller in a C program, without Python."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from harness import Timing

from koopnet.deployment import export_c

# Reads states, and writes each one's input, status and seconds. A state of zeros begins a run.
_DRIVER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <string.h>
#include <time.h>
#include "timed.h"

int main(void)
{
    static timed_workspace w;
    static const double zeros[timed_STATES] = {0};
    double x[timed_STATES], out[2 + timed_INPUTS];
    struct timespec start, end;
    while (fread(x, sizeof x, 1, stdin)) {
        if (!memcmp(x, zeros, sizeof x)) {
            memset(&w, 0, sizeof w);
            continue;
        }
        clock_gettime(CLOCK_MONOTONIC, &start);
        out[0] = timed_step(&w, x, out + 2);
        clock_gettime(CLOCK_MONOTONIC, &end);
        out[1] = (end.tv_sec - start.tv_sec) + 1e-9 * (end.tv_nsec - start.tv_nsec);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def in_c(controller, runs: np.ndarray, *flags: str) -> tuple[Timing, np.ndarray]:
    """The time and the input of each step on states (runs, steps, n). An unsolved step's input is NaN."""
    given = np.pad(runs, ((0, 0), (1, 0), (0, 0))).tobytes()
    with tempfile.TemporaryDirectory() as folder:
        export_c(controller, "timed", folder, references=False)
        Path(folder, "main.c").write_text(_DRIVER)
        subprocess.run(["cc", "-O2", *flags, "main.c", "timed.c", "-lm"], cwd=folder, check=True)
        output = subprocess.run([Path(folder, "a.out")], input=given, capture_output=True, check=True)
    results = np.frombuffer(output.stdout).reshape(runs.shape[0] * runs.shape[1], -1)
    return Timing(results[:, 1]), np.where(results[:, :1] == 0, results[:, 2:], np.nan)
