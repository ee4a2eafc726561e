"""Fly a controller on the plants that its log leaves plausible, and give a verdict."""

import argparse
import math
from pathlib import Path

from koopnet.cli._named import add_named, named, names
from koopnet.cli._options import check_new_file
from koopnet.errors import ArgumentError

_MOST_STARTS = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CONTROLLER", help="a saved controller")
    parser.add_argument(
        "--model", metavar="CHECKPOINT", help="the model of the plant (default: the controller's)"
    )
    parser.add_argument(
        "--track",
        type=names,
        action="extend",
        metavar="PART,PART",
        help="the parts that must arrive (default: those that the controller tracks or weights)",
    )
    add_named(parser, "target", "the state to reach (default: the controller's)")
    add_named(
        parser, "tolerance", "the steady RMS error allowed (default: 5%% of the log's spread; more if noisy)"
    )
    parser.add_argument("--starts", type=int, metavar="N", help="the number of flights (default: 24)")
    parser.add_argument(
        "--duration", type=float, metavar="SECONDS", help="of a flight (default: until it settles)"
    )
    parser.add_argument(
        "--out", metavar="FILE.png", help="the plot (default: NAME.check.png, which is replaced)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.epilog = "The exit status is 0 if the controller passes, and 2 if it does not."


def execute(arguments: argparse.Namespace) -> None:
    target, tolerance = (named(getattr(arguments, name), name) for name in ("target", "tolerance"))
    if arguments.starts is not None and not 1 <= arguments.starts <= _MOST_STARTS:
        raise ArgumentError(f"--starts must be from 1 to {_MOST_STARTS}; got {arguments.starts}.")
    if arguments.duration is not None and not 0 < arguments.duration < math.inf:
        raise ArgumentError(f"--duration must be a time above zero; got {arguments.duration}.")
    check_new_file(arguments.out, arguments.overwrite, [arguments.checkpoint])

    from koopnet.experiments.tuning import CheckSettings, check_controller

    settings = CheckSettings(
        arguments.model, arguments.track, target, tolerance, arguments.starts, arguments.duration
    )
    checkpoint = Path(arguments.checkpoint)
    check_controller(
        arguments.checkpoint,
        settings,
        arguments.out or checkpoint.parent / f"{checkpoint.stem}.check.png",
        print,
    )
