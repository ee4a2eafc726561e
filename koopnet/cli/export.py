"""Write a controller as C99, with test vectors and its memory needs."""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", help="a controller: a shipped name, or a file")
    parser.add_argument("--name", required=True, help="a C identifier: the code defines NAME_step")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for NAME.h and NAME.c")
    parser.add_argument(
        "--precision", choices=("double", "single"), default="double", help="of the arithmetic"
    )
    parser.add_argument(
        "--no-references",
        action="store_true",
        help="leave out targets and references at run time, to save memory",
    )
    parser.add_argument(
        "--cc",
        metavar="COMMAND",
        help="the target's compiler and flags, with which to measure flash, RAM and stack",
    )
    parser.epilog = "The code needs libm alone, allocates nothing, and has a bound on its iterations."


def execute(arguments: argparse.Namespace) -> None:
    from koopnet._files import write_atomically
    from koopnet.checkpoint import load
    from koopnet.deployment import export_c, footprint
    from koopnet.errors import CompilerError

    name, controller = arguments.name, load(arguments.checkpoint)
    options = {"precision": arguments.precision, "references": not arguments.no_references}
    header, source = export_c(controller, name, arguments.out, **options)
    evidence = Path(arguments.out) / f"{name}_check"
    print(f"Wrote {header} and {source}, for {controller.signature}.")
    print(f"Zero a {name}_workspace, then call {name}_step(&workspace, x, u) at each step. Link with -lm.")
    print(f"To check it on the target, build {evidence / 'check.c'} with it, and run that.")
    try:
        needs = f"It needs {footprint(arguments.out, name, arguments.cc)}."
    except CompilerError as failure:
        if arguments.cc:
            raise
        needs = f"Its flash and stack were not measured; the header gives its RAM. {failure}"
    write_atomically(evidence / "footprint.txt", needs + "\n")
    print(needs)
