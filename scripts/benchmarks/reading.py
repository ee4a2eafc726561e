"""How the CPU time and the memory of reading a log grow with its rows, and with columns that are not wanted.

    python scripts/benchmarks/reading.py [ROWS]

Needs the `test` extra, whose writers save the flight. Memory is the peak that tracemalloc sees, which leaves
out mapped files and pyarrow's own buffers.
"""

import runpy
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from koopnet.data import LogSettings, read_logs

TESTS = Path(__file__).resolve().parents[2] / "tests" / "data"
NAMES = (
    "log.csv.gz",
    "log.parquet",
    "v7.mat",
    "log.h5",
    "new.ulg",
    "new.bin",
    "text.log",
    "plain.bag",
    "ros2-mcap",
)


def seconds(path: Path, settings: LogSettings) -> float:
    start = time.process_time()
    read_logs(path, settings)
    return time.process_time() - start


def peak_bytes(path: Path, settings: LogSettings) -> int:
    tracemalloc.start()
    read_logs(path, settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main(rows: int, folder: Path) -> None:
    writers, motion = (
        runpy.run_path(str(TESTS / "writers.py")),
        runpy.run_path(str(TESTS / "conftest.py"))["_motion"],
    )
    print(f"| Format | {rows:,} rows (s) | {10 * rows:,} rows (s) | Ratio |\n|---|---|---|---|")
    for name in NAMES:
        (save, flags, _), times = writers["FORMATS"][name], []
        for count in (rows, 10 * rows):
            flight, path = motion(np.arange(count) / 10), folder / f"{count}-{name}"
            flight.u = np.round(1500 + 200 * flight.u)
            save(path, flight)
            times.append(min(seconds(path, LogSettings(**flags)) for _ in range(2 if count == rows else 1)))
        print(f"| {name} | {times[0]:.2f} | {times[1]:.2f} | {times[1] / times[0]:.1f} |", flush=True)

    print(f"\n| Format, {5 * rows:,} rows | 2 of 2 columns (MB) | 2 of 100 columns (MB) |\n|---|---|---|")
    save_wide = runpy.run_path(str(TESTS / "test_formats.py"))["save_wide"]
    values = np.random.default_rng(0).normal(size=(99, 5 * rows)).round(4)
    for suffix in (".csv", ".parquet", ".mat", ".npz", ".h5"):
        peaks = []
        for count in (1, 99):
            columns = {"t": np.arange(5 * rows) / 100, **{f"c{k}": values[k] for k in range(count)}}
            save_wide(path := folder / f"wide{count}{suffix}", columns)
            peaks.append(peak_bytes(path, LogSettings(state="c0")) / 1e6)
        print(f"| {suffix} | {peaks[0]:.1f} | {peaks[1]:.1f} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000, Path(temporary))
