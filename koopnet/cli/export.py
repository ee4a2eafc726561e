"""Write an LQR or input-limited linear MPC controller as C99."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", help="a controller: a shipped name, or a file")
    parser.add_argument("--name", required=True, help="a C identifier: the code defines NAME_step")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for NAME.h and NAME.c")
    parser.epilog = "The code needs libm alone, allocates nothing, and has a bound on its iterations."


def execute(arguments: argparse.Namespace) -> None:
    from koopnet.checkpoint import load
    from koopnet.checkpoint.export import export_c

    name = arguments.name
    header, source = export_c(controller := load(arguments.checkpoint), name, arguments.out)
    print(f"Wrote {header} and {source}, for {controller.signature}.")
    print(f"Zero a {name}_workspace, then call {name}_step(&workspace, x, u) at each step. Link with -lm.")
