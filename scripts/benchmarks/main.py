"""Time koopnet against its peers, each case in a fresh process, and print the results as Markdown."""

import argparse
import contextlib
import multiprocessing
import os
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

import tables
from harness import CLOCK_VARIABLE, Growth, Row

CASES = sorted(path.stem for path in (Path(__file__).parent / "cases").glob("[!_]*.py"))
PAGE = Path(__file__).resolve().parents[2] / "docs" / "benchmarks.md"
BEGIN, END = "<!-- scripts/benchmarks/run --write replaces from here -->", "<!-- to here -->"


def run_case(name: str) -> list[Row | Growth]:
    import torch

    torch.set_num_threads(1)
    torch.manual_seed(0)
    os.dup2(2, 1)  # whatever a peer prints stays out of the table
    with contextlib.redirect_stdout(sys.stderr):
        return list(import_module(f"cases.{name}").rows())


def write(results: str) -> None:
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(BEGIN)
    if END not in rest:
        sys.exit(f"{PAGE} has no place for the results. Restore its lines {BEGIN} and {END}.")
    PAGE.write_text(f"{before}{BEGIN}\n\n{results}\n\n{END}{rest.partition(END)[2]}", encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/benchmarks/run", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument(
        "--clock", choices=("wall", "cpu"), default="wall", help="cpu is steadier on a busy machine"
    )
    parser.add_argument("--write", action="store_true", help="also put the results in docs/benchmarks.md")
    arguments = parser.parse_args()
    if arguments.write and arguments.cases:
        parser.error("--write replaces all of the page's results, so it runs every case. Name none.")
    if unknown := sorted(set(arguments.cases) - set(CASES)):
        parser.error(f"there is no case {unknown[0]}. The cases are {', '.join(CASES)}.")
    os.environ[CLOCK_VARIABLE] = arguments.clock

    results, failed = [], []
    for name in arguments.cases or CASES:
        start = time.perf_counter()
        try:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                results += process.submit(run_case, name).result()
        except ModuleNotFoundError as failure:
            failed.append(f"{name} needs {failure.name}: run scripts/benchmarks/setup.")
        except Exception as failure:
            traceback.print_exc()
            failed.append(f"{name} failed: {failure}")
        print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)

    sections = [f"{tables.hardware()} Times are by the {arguments.clock} clock."]
    for kind, table in ((Row, tables.comparison), (Growth, tables.growth)):
        if rows := [row for row in results if isinstance(row, kind)]:
            sections.append(table(rows))
    print("\n\n".join(sections + failed))
    if arguments.write and failed:
        print(f"{PAGE} is unchanged, as a case failed.", file=sys.stderr)
    elif arguments.write:
        write("\n\n".join(sections))
    return 1 if failed else 0


if __name__ == "__main__":
    raise SystemExit(main())
